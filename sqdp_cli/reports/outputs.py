"""The files that sum up a results folder."""

import json
from pathlib import Path

from sqdp_cli.core.files import write_atomically
from sqdp_cli.experiments.plan import Experiment
from sqdp_cli.experiments.provenance import environment
from sqdp_cli.reports.curves import curves_csv
from sqdp_cli.reports.tables import build_table, runs_csv
from sqdp_cli.reports.text import Table
from sqdp_cli.runs.result import Result


def write_tables(experiment: Experiment, results: list[Result], folder: Path, parallelism: str) -> Table:
    table = build_table(experiment, results)
    first = experiment.runs[0]
    problem = {key: value for key, value in first.resolved()["problem"].items() if key not in first.case}
    by_label = {run.label: run for run in experiment.runs}.values()
    methods = [{"label": run.label, **run.resolved()["method"], "stop": run.stop.model_dump()} for run in by_label]
    resolved = experiment.config.model_dump(exclude={"method", "methods"}) | {"problem": problem, "methods": methods}
    provenance = environment() | {"threads": first.threads, "parallelism": parallelism, "config": resolved}
    contents = {
        "runs.csv": runs_csv(experiment, results),
        "curves.csv": curves_csv(experiment, results),
        "table.csv": table.to_csv(),
        "table.md": table.to_markdown(),
        "table.tex": table.to_latex(),
        "provenance.json": json.dumps(provenance, indent=1, ensure_ascii=False) + "\n",
    }
    for name, content in contents.items():
        write_atomically(folder / name, content)
    return table
