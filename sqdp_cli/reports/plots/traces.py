"""Each stored run with as much of its progress as its folder holds: curves.csv, else its log, else its end alone."""

import json
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from sqdp_cli.core import names
from sqdp_cli.core.errors import InputError
from sqdp_cli.experiments.plan import in_words
from sqdp_cli.models.problem import KindName
from sqdp_cli.reports.curves import COLUMNS
from sqdp_cli.reports.stored import Frame, StoredResults, damaged, read_results, read_table

_LOG = re.compile(r"(.+)-[0-9a-f]{10}\.csv")
_PATHS = ("factory", "path", "core", "time")  # of which the folder is no part of the problem


@dataclass(frozen=True, eq=False)
class Trace:
    folder: Path
    problem: dict[str, Any]  # its name and all its parameters
    varied: list[str]  # the parameters that its config's cases set
    label: str
    row: dict[str, Any]  # of runs.csv
    stop: dict[str, Any]
    points: Frame  # with the columns of curves.csv
    has_curve: bool  # or else the one point is the run's end

    @property
    def kind(self) -> KindName:
        return _kind(self.row)

    @property
    def is_finished(self) -> bool:
        return self.row["status"] not in ("failed", "interrupted")

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(json.loads(self.row["parameters"]))


def read_traces(folder: Path) -> list[Trace]:
    stored = _open(folder)
    stops = {method["label"]: method["stop"] for method in stored.config["methods"]}
    curves = _curves(stored)
    logs = [] if curves is not None else sorted(folder.glob("logs/*.csv"))
    traces = []
    for number, row in enumerate(stored.runs.to_dict("records"), 1):
        label = row["label"] if row["label"] in stops else row["label"].removeprefix("'")
        if label not in stops:
            raise InputError(f"{folder}: runs.csv has the method '{label}', which provenance.json lacks")
        case = {key.removeprefix("problem_"): row[key] for key in stored.case_columns if pd.notna(row[key])}
        problem = stored.config["problem"] | case
        problem |= {key: PureWindowsPath(problem[key]).name for key in _PATHS if isinstance(problem.get(key), str)}
        points = _from_log(logs, label, case, row) if curves is None else curves.get(number)
        has_curve = points is not None
        points = _end(row, problem["name"] in ("file", "python")) if points is None else points
        if row["repeats"] > 1 and points.seconds.iloc[-1] > 0:  # the curve is the first run's, and the time a median
            points = points.assign(seconds=points.seconds * (row["seconds"] / points.seconds.iloc[-1]))
        traces.append(Trace(folder, problem, list(case), label, row, stops[label], points, has_curve))
    if missing := stops.keys() - {trace.label for trace in traces}:
        raise InputError(f"{folder / 'runs.csv'}: the file is damaged (it has no run of '{min(missing)}')")
    return traces


def _open(folder: Path) -> StoredResults:
    if not folder.is_dir():
        raise InputError(f"{folder}: {'is not a folder' if folder.exists() else 'there is no such folder'}")
    try:
        return read_results(folder)
    except (FileNotFoundError, IsADirectoryError) as error:
        inner = [str(path.parent) for path in sorted(folder.glob("*/runs.csv"))]
        advice = f"; name the folders in it, such as {inner[0]}" if inner else "; `sqdp run` writes one"
        raise InputError(f"{folder}: is no results folder, for it lacks {Path(error.filename).name}{advice}") from None


def _kind(row: dict[str, Any]) -> KindName:
    if pd.notna(row["oracle_calls"]):
        return "deterministic"
    return "two-stage" if row["method"] == "stochastic-decomposition" else "multistage"


def _curves(stored: StoredResults) -> dict[int, Frame] | None:
    """The points by the number of their run."""
    path = stored.folder / "curves.csv"
    if not path.is_file():
        return None
    try:
        table = read_table(path, COLUMNS[:3], COLUMNS[3:])
        runs = stored.runs.set_axis(stored.runs.index + 1).query("status not in ['failed', 'interrupted']")
        if table.groupby("run").iteration.max().to_dict() != runs.iterations[runs.iterations > 0].to_dict():
            raise ValueError("its runs are not those of runs.csv, so one of the two is cut short or out of date")
    except (ValueError, KeyError) as error:
        raise damaged(path, error) from None
    return dict(list(table.groupby("run")))


def _from_log(logs: list[Path], label: str, case: dict[str, Any], row: dict[str, Any]) -> Frame | None:
    """Take the run's log out of the list. A log's name has no sampling seed, so its last row tells whose it is."""
    if pd.notna(row["true_cost"]):  # a log has only the estimates
        return None
    stem = names.slug(f"{label} {in_words(dict(sorted(case.items())))}") or "run"
    for path in [path for path in logs if (found := _LOG.fullmatch(path.name)) and found[1] == stem]:
        try:
            log = read_table(path, ["iteration", "seconds"], ["oracle_calls", "lower_bound", "upper_bound", "estimate"])
        except (ValueError, KeyError) as error:
            raise damaged(path, error) from None
        if len(log) and log.iteration.iloc[-1] == row["iterations"]:
            logs.remove(path)
            # The cuts give a bound in each iteration, and in a maximisation it is the upper one.
            bound = "upper_bound" if log.upper_bound.count() > log.lower_bound.count() else "lower_bound"
            value = {"deterministic": "upper_bound", "multistage": bound, "two-stage": "estimate"}[_kind(row)]
            gap = np.nan if row["policy_bound"] == "statistical" else log.get("gap", log.upper_bound - log.lower_bound)
            return log.assign(value=log[value], gap=gap)
    return None


def _end(row: dict[str, Any], is_users: bool) -> Frame:
    """The built-in problems are minimisations, and a user's may not be."""
    lower, upper = row["lower_bound"], row["upper_bound"]
    bound = upper if pd.isna(lower) else lower
    if pd.notna(lower) and pd.notna(upper) and is_users:  # runs.csv does not say which of the two the cuts gave
        bound = np.nan
    value = {"deterministic": upper, "multistage": bound, "two-stage": row["true_cost"]}[_kind(row)]
    gap = np.nan if row["policy_bound"] == "statistical" else upper - lower
    end = {"iteration": row["iterations"], "seconds": row["seconds"], "oracle_calls": row["oracle_calls"]}
    return pd.DataFrame([end | {"value": value, "gap": gap}], dtype=float)
