"""Store a release's public names, configs, results and policies, as its own code gives them.

PYTHONPATH=<a checkout of the release> python tests/support/record_release.py tests/stored/v4
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

import sqdp_cli
import stored_models
from public_surface import plan, surface
from sqdp_cli.cli import app

CHECKOUT = Path(sqdp_cli.__file__).parents[1]


def write_by_line(path, entries):
    """Write a JSON object with one line for each key."""
    lines = [f" {json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def copy_from_checkout(patterns, folder):
    for pattern in patterns:
        for source in CHECKOUT.glob(pattern):
            target = folder / source.relative_to(CHECKOUT)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)


def record_surface(folder):
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        found = surface(lambda *arguments: CliRunner().invoke(app, arguments, catch_exceptions=False))
    write_by_line(folder / "surface.json", found)


def record_configs(folder):
    copy_from_checkout(["configs/**/*.yaml"], folder)
    configs = folder / "configs"
    plans = {path.relative_to(configs).as_posix(): plan(path) for path in sorted(configs.rglob("*.yaml"))}
    write_by_line(configs / "planned.json", plans)


def record_results(folder):
    patterns = ["results/README.md", "results/*/runs.csv", "results/*/table.md", "results/*/provenance.json"]
    copy_from_checkout(patterns, folder)


def record_policies(folder):
    figures = {}
    for name in stored_models.WITH_LISTED_OUTCOMES + stored_models.FITTED:
        model, path = getattr(stored_models, name)(), folder / "policies" / f"{name}.json"
        tolerance = 1e-2 if "cycle" in name else 1e-4
        training = sqdp_cli.train(model, relative_tolerance=tolerance)
        training.policy.save(path)
        answers = stored_models.figures_of(name, sqdp_cli.Policy.load(path, model))
        figures[name] = {
            "tolerance": tolerance,
            "lower_bound": training.lower_bound,
            "answers": {question: np.round(answer, 8).tolist() for question, answer in answers.items()},
        }
    write_by_line(folder / "policies" / "figures.json", figures)


if __name__ == "__main__":
    destination = Path(sys.argv[1]).resolve()
    destination.mkdir()  # A release that has been stored is never written again.
    for record in (record_surface, record_configs, record_results, record_policies):
        record(destination)
