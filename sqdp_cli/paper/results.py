"""A results folder as the report reads it, and the pieces that its sections are made of."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sqdp_cli.api.options import prepare
from sqdp_cli.core.errors import RunError
from sqdp_cli.experiments.plan import in_words
from sqdp_cli.problems.registry import PROBLEMS
from sqdp_cli.reports.stored import Frame, StoredResults, read_results
from sqdp_cli.reports.text import Cell, Table

NOT_COMPARABLE = "not comparable"
_SOLVERS = {"auto": "the default solver", "highs": "HiGHS", "osqp": "OSQP", "daqp": "DAQP", "clarabel": "Clarabel"}


class MissingResultsError(Exception):
    """A config that a section needs has not been run to its end, or not as the paper ran it."""

    def __init__(self, message: str, verdict: str = NOT_COMPARABLE) -> None:
        super().__init__(message)
        self.verdict = verdict


class Verdict(NamedTuple):
    claim: str
    verdict: str
    evidence: str


def verdict(claim: str, holds: Any, evidence: str) -> Verdict:
    return Verdict(claim, "reproduced" if holds else "differs", evidence)


class Section(NamedTuple):
    blocks: list[str]
    verdicts: Sequence[Verdict] = ()


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.read: dict[str, StoredResults] = {}  # by config

    def runs(self, config: str) -> Frame:
        """runs.csv, with the case in words as a further column."""
        try:
            stored = self.read[config] = self.read.get(config) or read_results(self.folder / config)
        except FileNotFoundError:
            raise MissingResultsError(f"`{config}` has not been run", "not run") from None
        runs = stored.runs
        if unfinished := runs.status.isin(["failed", "interrupted"]).sum():
            raise MissingResultsError(f"`{config}` has {unfinished} failed or interrupted runs")
        keys = [key for key in stored.case_columns if key != "problem_seed"]
        return runs.assign(case=[in_words({key: row[key] for key in keys}) for row in runs.to_dict("records")])

    def runs_if_any(self, config: str) -> Frame | None:
        """Return the runs of a config that a section can do without, and that earlier releases did not have."""
        try:
            return self.runs(config)
        except MissingResultsError:
            return None

    def solver_of(self, config: str) -> str:
        name = self.read[config].config["solver"]
        return _SOLVERS.get(name, name)

    def beside_paper(self, config: str) -> Frame:
        """Our runs, with the paper's figures as columns that end in `_paper`."""
        ours, theirs = self.runs(config), pd.read_csv(Path(__file__).with_name("published") / f"{config}.csv")
        keys = [key for key in ("T", "n", "M", "mu", "lambda0", "method", "label") if key in theirs]
        if not set(keys) <= set(ours) or ours.merge(theirs[keys], how="outer", indicator="side").side.ne("both").any():
            raise MissingResultsError(f"`{config}` was run with other cases or methods than the paper's")
        return ours.merge(theirs, on=keys, suffixes=("", "_paper"))

    def own_table(self, config: str) -> str:
        self.runs(config)
        return (self.folder / config / "table.md").read_text(encoding="utf-8").strip()


def built_in(name: str, **parameters: Any) -> Any:
    return PROBLEMS[name](**parameters).build(Path())


def short_run(problem: Any, method: str, **options: Any) -> Any:
    """The result of a run that the report makes itself, to check a single point."""
    result = prepare(problem, method, options).run()
    if not result.is_finished:
        raise RunError(f"a check for the report did not finish: {result.reason}")
    return result


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]], text_columns: int = 1) -> str:
    cells = [[cell if isinstance(cell, Cell) else str(cell) for cell in row] for row in rows]
    return Table("", [("", header) for header in headers], cells, text_columns).to_markdown().strip()


def span(values: Iterable[float], style: str = ".1f") -> str:
    listed = list(values)
    low, high = format(min(listed), style), format(max(listed), style)
    return low if low == high else f"{low} to {high}"


def ratio(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.1f}" if value >= 1.5 else f"{value:.2f}"
