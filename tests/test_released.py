"""What was released keeps working. tests/stored/v1 is the real output of commit c83f774, and must never change."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import stored_models
from public_surface import surface

from sqdp_cli import Policy, train
from sqdp_cli.commands.run import load_experiments

STORED = Path(__file__).parent / "stored" / "v1"


def stored(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))


def test_nothing_public_has_gone(sqdp):
    released, now = stored("surface.json"), surface(sqdp)
    for name, old in released.pop("signatures").items():
        new = now["signatures"][name]
        positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert all(parameter in new for parameter in old), name
        assert all(default is not None for _, _, default in (each for each in new if each not in old)), name
    for kind, old in released.items():
        assert set(old) - set(now[kind]) == set(), kind


@pytest.mark.parametrize(("name", "planned"), stored("configs/planned.json").items())
def test_a_released_config_plans_the_same_runs(name, planned):
    (experiment,) = load_experiments([str(STORED / "configs" / name)], [], None)
    labels = list(dict.fromkeys(run.label for run in experiment.runs))
    assert {"runs": len(experiment.runs), "labels": labels} == planned


def test_released_results_give_the_same_verdicts(sqdp):
    def verdicts(folder):
        report = (folder / "README.md").read_text(encoding="utf-8")
        return set(re.findall(r"^\| (.+?) +\| (reproduced|differs|not comparable) ", report, re.MULTILINE))

    folder = Path(shutil.copytree(STORED / "results", "results"))
    assert sqdp("report").exit_code == 0
    assert len(verdicts(STORED / "results")) == 29 and verdicts(STORED / "results") <= verdicts(folder)


@pytest.mark.parametrize("name", ["linear", "quadratic", "by_name"])
def test_a_released_policy_opens_whole(name, tmp_path):
    model, figures = getattr(stored_models, name)(), stored("policies/figures.json")[name]
    policy = Policy.load(STORED / "policies" / f"{name}.json", model)
    assert policy.curvature(2) == pytest.approx(np.array(figures["curvature"]), abs=1e-14)
    assert policy.simulate(50).mean == pytest.approx(figures["mean_of_50_paths"], rel=1e-6)

    policy.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())["stages"]
    for old, new in zip(stored(f"policies/{name}.json")["stages"], again, strict=True):
        assert {key: new[key] for key in old} == old

    more = train(model, policy=policy)
    assert more.status == "converged" and more.iterations == 1
    assert [more.lower_bound, more.upper_bound] == pytest.approx([figures["lower_bound"], figures["upper_bound"]])
