"""What a run leaves behind."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

Status: TypeAlias = Literal["converged", "iteration_limit", "time_limit", "interrupted", "failed"]


class Record(NamedTuple):
    """One iteration, in the user's own sense. The fields are the columns of a log."""

    iteration: int
    seconds: float
    oracle_calls: int | None
    lower_bound: float | None
    upper_bound: float | None
    estimate: float | None
    residual: float | None
    gap: float | None = None  # between the bounds, or the policy's gap as last measured
    policy_cost: float | None = None  # where it was measured
    policy_cost_limit: float | None = None

    def with_measurement(self, cost: float, limit: float | None, sign: float) -> "Record":
        if cost == math.inf:
            return self
        return self._replace(policy_cost=sign * cost, policy_cost_limit=None if limit is None else sign * limit)


@dataclass
class Result:
    """The fields down to `note` are the columns of runs.csv."""

    status: Status
    iterations: int = 0
    oracle_calls: int | None = None
    solves: int = 0
    fallbacks: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    lower_bound: float | None = None
    upper_bound: float | None = None
    policy_bound: Literal["exact", "statistical"] | None = None  # where a multistage run's other bound comes from
    estimated_cost: float | None = None
    estimated_cost_half_width: float | None = None
    true_cost: float | None = None
    gap: float | None = None  # the policy's cost less the cuts' bound
    gap_limit: float | None = None  # its upper confidence limit
    gap_kind: Literal["exact", "sampled"] | None = None
    mean_cost: float | None = None  # of simulated paths, for a model with a risk measure
    tail_cost: float | None = None
    optimum: float | None = None
    repeats: int = 1
    curvature: str | None = None
    reason: str = ""
    note: str | None = None

    sign: float = 1.0
    confidence: float = 0.95
    is_of_sample: bool = False  # then the bounds and the gap are a sample's, and the estimates are from fresh scenarios
    milestones: list[tuple[float, int, float]] = field(default_factory=list)  # error, iteration, seconds
    timings: list[tuple[float, float]] = field(default_factory=list)  # seconds and CPU seconds, a pair a repeat
    history: list[Record] = field(default_factory=list)  # thinned, for plots
    true_costs: list[float] = field(default_factory=list)  # along the history
    solution: dict[str, Any] | None = None
    attachments: dict[str, str] = field(default_factory=dict)  # file suffix to content

    def end(self, status: Status, reason: str) -> None:
        self.status = status
        self.reason = reason

    def add_note(self, note: str) -> None:
        self.note = f"{self.note}; {note}" if self.note else note

    @property
    def excess_cost(self) -> float | None:
        return None if self.true_cost is None or self.optimum is None else self.sign * (self.true_cost - self.optimum)

    @property
    def is_finished(self) -> bool:
        return self.status not in ("failed", "interrupted")
