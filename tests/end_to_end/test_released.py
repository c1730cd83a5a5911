"""What was released keeps working. tests/stored/ has the real output of each release, and must never change."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import stored_models
from public_surface import plan, surface
from sqdp_cli import InputError, Policy, train

STORED = Path(__file__).parents[1] / "stored"
RELEASES = ["v1", "v2", "v3"]  # commits c83f774, 9dafd1c and ca09db8
VERDICTS = {"v1": 29, "v2": 29, "v3": 28}  # The last release reports one claim as a tie.
# The releases held the paper to a misprint, to a question of our own, and to limits that it does not state.
JUDGED_ANEW = ("Table 6: the lower", "Tables 1-5: ", "Figure 1: ", "Table 6: SQDP is much", "Table 7: SQDP is much")


def stored(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))


PLANNED = {
    f"{release}/configs/{name}": planned
    for release in RELEASES
    for name, planned in stored(f"{release}/configs/planned.json").items()
}


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_public_has_gone(release, sqdp):
    released, now = stored(f"{release}/surface.json"), surface(sqdp)
    for name, old in released.pop("signatures").items():
        new = now["signatures"][name]
        positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert all(parameter in new for parameter in old), name
        assert all(default is not None for _, _, default in (each for each in new if each not in old)), name
    for kind, old in released.items():
        assert set(old) - set(now[kind]) == set(), kind


# A config that several releases have, with the same text and the same plan, is planned once.
DISTINCT = {((STORED / name).read_bytes(), str(planned)): name for name, planned in PLANNED.items()}


@pytest.mark.parametrize("name", DISTINCT.values())
def test_a_released_config_plans_the_same_runs(name):
    assert plan(STORED / name) == PLANNED[name]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.usefixtures("blank_pictures")
def test_released_results_give_the_same_verdicts(release, sqdp):
    def verdicts(folder):
        report = (folder / "README.md").read_text(encoding="utf-8")
        return set(re.findall(r"^\| (.+?) +\| (reproduced|differs|not comparable) ", report, re.MULTILINE))

    released = STORED / release / "results"
    folder = Path(shutil.copytree(released, "results"))
    assert sqdp("report").exit_code == 0
    ties = re.findall(r"^\| (.+?) +\| tie ", (folder / "README.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert len(verdicts(released)) == VERDICTS[release] and len(ties) <= 2
    kept = {pair for pair in verdicts(released) if pair[0] not in ties and not pair[0].startswith(JUDGED_ANEW)}
    assert kept <= verdicts(folder) and len(kept) >= VERDICTS[release] - len(JUDGED_ANEW) - len(ties)


@pytest.mark.parametrize("name", ["linear", "quadratic", "by_name"])
def test_a_policy_of_version_1_opens_whole(name, tmp_path):
    model, figures = getattr(stored_models, name)(), stored("v1/policies/figures.json")[name]
    policy = Policy.load(STORED / "v1" / "policies" / f"{name}.json", model)
    assert policy.curvature(2) == pytest.approx(np.array(figures["curvature"]), abs=1e-14)
    assert policy.simulate(50).mean == pytest.approx(figures["mean_of_50_paths"], rel=1e-6)

    policy.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())["stages"]
    for old, new in zip(stored(f"v1/policies/{name}.json")["stages"], again, strict=True):
        assert {key: new[key] for key in old} == old

    more = train(model, policy=policy)
    assert more.status == "converged" and more.iterations == 1
    assert [more.lower_bound, more.upper_bound] == pytest.approx([figures["lower_bound"], figures["upper_bound"]])


@pytest.mark.parametrize("name", stored("v2/policies/figures.json"))
def test_a_policy_of_version_2_opens_whole(name, tmp_path):
    model = getattr(stored_models, name)()
    figures = stored("v2/policies/figures.json")[name]
    policy = Policy.load(STORED / "v2" / "policies" / f"{name}.json", model)
    assert policy.value(figures["first_node"]).value == pytest.approx(figures["value"], rel=1e-7)
    decision = policy.decide(figures["first_node"], outcome=1)
    for variable, value in figures["decision"].items():
        assert decision[variable] == pytest.approx(value, abs=1e-4)
    if "mean_of_50_paths" in figures:
        assert policy.simulate(50).mean == pytest.approx(figures["mean_of_50_paths"], rel=1e-5)

    policy.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())["stages"]
    for old, new in zip(stored(f"v2/policies/{name}.json")["stages"], again, strict=True):
        assert {key: new[key] for key in old} == old

    more = train(model, policy=policy)
    assert more.status == "converged"
    assert more.lower_bound == pytest.approx(figures["lower_bound"], rel=1e-4)


def test_a_policy_of_version_2_can_be_trusted_where_only_its_hash_differs(tmp_path):
    saved = stored("v2/policies/markov.json")
    path = tmp_path / "policy.json"
    path.write_text(json.dumps(saved | {"model": "as on another processor"}))
    with pytest.raises(InputError, match="trust=True"):
        Policy.load(path, stored_models.markov())
    Policy.load(path, stored_models.markov(), trust=True).save(path)
    figures = stored("v2/policies/figures.json")["markov"]
    assert Policy.load(path, stored_models.markov()).value(figures["first_node"]).value == pytest.approx(
        figures["value"]
    )


@pytest.mark.parametrize("name", stored("v3/policies/figures.json"))
def test_a_policy_of_version_3_opens_whole(name, tmp_path):
    model, figures = getattr(stored_models, name)(), stored("v3/policies/figures.json")[name]
    policy = Policy.load(STORED / "v3" / "policies" / f"{name}.json", model)
    answers = stored_models.figures_of(name, policy)
    for question, answer in figures["answers"].items():
        assert answers[question] == pytest.approx(np.array(answer), rel=1e-5, abs=1e-4), question

    policy.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())["stages"]
    for old, new in zip(stored(f"v3/policies/{name}.json")["stages"], again, strict=True):
        assert {key: new[key] for key in old} == old

    more = train(model, policy=policy, relative_tolerance=figures["tolerance"])
    assert more.status == "converged"
    assert more.lower_bound == pytest.approx(figures["lower_bound"], rel=2 * figures["tolerance"])
