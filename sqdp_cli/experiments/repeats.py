"""Repeated timings. The methods of a case take turns, so that a change in the machine's speed reaches them all."""

import math
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from sqdp_cli.experiments.plan import Run
from sqdp_cli.runs.result import Result, Status

Timings: TypeAlias = list[tuple[float, float]]  # the seconds and the CPU seconds of each repeat


@dataclass(frozen=True)
class Race:
    """The runs of one case and seed that are to be timed again, with the status and the times of their first run."""

    runs: list[Run]
    statuses: list[Status]
    first_timings: Timings

    @staticmethod
    def of(runs: list[Run], results: list[Result]) -> "Race":
        return Race(runs, [result.status for result in results], [result.timings[0] for result in results])

    def changed_files(self, suffix: str = "") -> list[Path]:
        return [file for run in self.runs for file in run.changed_files(suffix)]


def wants_repeat(run: Run, status: Status, timings: Timings) -> bool:
    if status not in ("converged", "iteration_limit") or not 0 < len(timings) < run.repeats.count:
        return False
    return sum(seconds for seconds, _ in timings) < (run.repeats.budget or math.inf)


def races_due(runs: list[Run], results: list[Result | None]) -> list[list[int]]:
    """List the places of the runs of each race. If one method of a case lacks repeats, all of them are timed afresh."""
    entrants: dict[tuple[str, int], list[int]] = {}
    due = set()
    for place, (run, result) in enumerate(zip(runs, results, strict=True)):
        if result is not None and wants_repeat(run, result.status, result.timings[:1]):
            key = repr(run.case), run.seed
            entrants.setdefault(key, []).append(place)
            if wants_repeat(run, result.status, result.timings):
                due.add(key)
    return [places for key, places in entrants.items() if key in due]


def record_timings(result: Result, timings: Timings) -> None:
    """The result reports the medians."""
    result.timings, result.repeats = timings, len(timings)
    result.seconds, result.cpu_seconds = map(statistics.median, zip(*timings, strict=True))
