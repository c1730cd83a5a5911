"""What the final evaluation is told of a run."""

from collections.abc import Callable
from dataclasses import dataclass

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.gap_meter import GapMeter
from sqdp_cli.methods.base import Context, Step
from sqdp_cli.runs.result import Result
from sqdp_cli.runs.rules.stop import Stop

_GRACE = 0.1  # of a time limit
_LEAST_GRACE = 0.5  # seconds


@dataclass(frozen=True)
class FinishedRun:
    result: Result  # which the evaluation fills in
    stop: Stop
    context: Context
    last: Step
    points: list[Array | None]  # along the result's history
    meter: GapMeter | None  # if the run has trained a policy
    allowed: Callable[[float], float]  # the gap that the rule allows at a bound of this size
    measures_gap: bool
    reports_tail: bool

    @property
    def grace(self) -> float:
        return grace_of(self.stop.time_limit or 0.0)


def grace_of(time_limit: float) -> float:
    """The evaluation may take so many seconds past the time limit."""
    return max(_GRACE * time_limit, _LEAST_GRACE)
