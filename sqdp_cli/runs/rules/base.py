"""What a stopping rule is: it reads each step, and ends the run by saying on what grounds."""

from typing import ClassVar, Literal

from sqdp_cli.core.errors import InputError
from sqdp_cli.evaluation.gap_meter import GapMeter, Measurement
from sqdp_cli.methods.base import Step
from sqdp_cli.models.problem import KindName
from sqdp_cli.runs.kinds import Kind
from sqdp_cli.runs.result import Result
from sqdp_cli.runs.rules.stop import Stop


class Rule:
    name: ClassVar[str]
    tolerances: ClassVar[dict[KindName, tuple[float, float]]] = {  # by default, in cost units and relative
        "deterministic": (1e-6, 0.0),
        "multistage": (1e-9, 1e-6),
        "two-stage": (1e-9, 5e-3),
    }
    measures_gap: ClassVar[bool] = False  # then a policy's gap is measured at the end, if the rule has not just done so
    is_from_paper: ClassVar[bool] = False  # or serves its experiments
    needs_costs: ClassVar[bool] = False  # an estimate from each iteration
    policy_bound: ClassVar[Literal["exact", "statistical"] | None] = None  # the kind of upper bound that it adds

    def __init__(self, stop: Stop, kind: Kind, optimum: float | None) -> None:
        self.stop = stop
        self.kind = kind
        self.optimum = optimum
        absolute, relative = self.tolerances[kind.name]
        self.absolute = (stop.tolerance or 0.0) if stop.has_tolerance else absolute * kind.cost_unit
        self.relative = (stop.relative_tolerance or 0.0) if stop.has_tolerance else relative
        self.min_iterations = stop.min_iterations or 1

    @classmethod
    def check(cls, stop: Stop, kind: Kind) -> None:
        """Raise InputError if the rule cannot end such a run."""
        if stop.has_tolerance and not (stop.tolerance or stop.relative_tolerance):
            raise InputError(
                "stop.tolerance: must be positive; for a fixed number of iterations use the rule 'iterations'"
            )

    def start(self, meter: GapMeter | None) -> None:
        """Set up what the rule remembers."""

    def measure(self, iteration: int, step: Step) -> Measurement | None:
        """Check the policy's gap if that is due, and return what was found."""
        return None

    def verdict(self, iteration: int, step: Step) -> str | None:
        """The grounds for stopping, if there are any."""
        return None

    def review(self, result: Result, last: Step) -> None:
        """Once the answer has been judged, the rule may change the status in that light."""

    def allowed(self, size: float) -> float:
        return max(self.absolute, self.relative * abs(size))


class Iterations(Rule):
    """Only a limit ends the run."""

    name = "iterations"
    is_from_paper = True

    @classmethod
    def check(cls, stop: Stop, kind: Kind) -> None:
        if stop.max_iterations is None and stop.time_limit is None:
            raise InputError("stop.rule: 'iterations' needs stop.max_iterations or stop.time_limit")
