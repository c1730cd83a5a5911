"""A run's progress along its iterations, and curves.csv, which keeps enough of it to draw without the logs."""

import math
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.experiments.plan import Experiment, Run
from sqdp_cli.reports.text import csv_text
from sqdp_cli.runs.result import Result

COLUMNS = ["run", "iteration", "seconds", "oracle_calls", "value", "gap"]
_SPACING = 1.12  # of the iterations that are kept, which a log axis shows as a smooth line


class Curve(NamedTuple):
    name: str
    values: Array  # along the result's history, NaN where there is none


def series(result: Result, field: str) -> Array:
    return np.array([getattr(record, field) for record in result.history], dtype=float)


def progress_of(run: Run, result: Result) -> Curve:
    """The figure that tends to the optimum."""
    if run.kind == "deterministic":
        return Curve("best value", series(result, "upper_bound"))
    if run.kind == "multistage":
        return Curve("bound", series(result, "lower_bound" if result.sign > 0 else "upper_bound"))
    if result.true_costs:
        return Curve("true cost" if result.sign > 0 else "true value", np.array(result.true_costs))
    return Curve("in-sample estimate", series(result, "estimate"))


def has_gaps(result: Result) -> bool:
    """What the statistical rule logs is the distance to an estimate, which is no gap."""
    return result.policy_bound != "statistical" and bool(np.isfinite(series(result, "gap")).any())


def curves_csv(experiment: Experiment, results: list[Result]) -> str:
    """The column `run` counts the rows of runs.csv from 1."""
    rows = []
    for number, (run, result) in enumerate(zip(experiment.runs, results, strict=True), 1):
        if not result.is_finished:
            continue
        is_gap, due = has_gaps(result), 0.0
        for record, value in zip(result.history, progress_of(run, result).values.tolist(), strict=True):
            if record.iteration >= due or record is result.history[-1]:
                due = _SPACING * record.iteration
                gap = f"{record.gap:.4g}" if is_gap and record.gap is not None else None
                known = value if math.isfinite(value) else None
                rows.append([number, record.iteration, f"{record.seconds:.4g}", record.oracle_calls, known, gap])
    return csv_text(COLUMNS, rows)
