"""Stopping rules. A rule reads each step, and ends the run by saying on what grounds."""

import math
from collections import deque
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from scipy.special import ndtri

from sqdp_cli.errors import RunError
from sqdp_cli.methods.base import Step
from sqdp_cli.models.problem import Kind
from sqdp_cli.runs.judging.gap_meter import GapMeter, Measurement
from sqdp_cli.runs.rules.stop import Stop


class Rule:
    """On its own, the rule `iterations`: only a limit ends the run."""

    tolerances: ClassVar[dict[Kind, tuple[float, float]]] = {  # in cost units and relative, by default
        "deterministic": (1e-6, 0.0),
        "multistage": (1e-9, 1e-6),
        "two-stage": (1e-9, 5e-3),
    }

    measures_gap: ClassVar[bool] = False  # then a policy's gap is measured at the end, if the rule has not just done so
    policy_bound: ClassVar[Literal["exact", "statistical"] | None] = None  # the kind of upper bound that it adds

    def __init__(self, stop: Stop, kind: Kind, optimum: float | None, cost_unit: float) -> None:
        self.stop, self.kind, self.optimum = stop, kind, optimum
        self.absolute, self.relative = self.tolerances[kind]
        self.absolute *= cost_unit
        if stop.tolerance is not None or stop.relative_tolerance is not None:
            self.absolute, self.relative = stop.tolerance or 0.0, stop.relative_tolerance or 0.0
        self.min_iterations = stop.min_iterations or 1

    def start(self, meter: GapMeter | None) -> None:
        """Set up what the rule remembers."""

    def verdict(self, iteration: int, step: Step) -> str | None:
        return None

    def allowed(self, size: float) -> float:
        return max(self.absolute, self.relative * abs(size))

    def allowed_at(self, found: Measurement) -> float:
        """No default asks for more digits than the cost's own terms have."""
        if self.stop.tolerance is None and self.stop.relative_tolerance is None:
            return max(self.allowed(found.cost), found.rounding)
        return self.allowed(found.cost)


class Gap(Rule):
    def verdict(self, iteration: int, step: Step) -> str | None:
        if step.lower is not None and step.upper is not None and step.upper - step.lower <= self.allowed(step.upper):
            scope = "" if step.box is None else f", on the method's box [-{step.box:g}, {step.box:g}]"
            return f"gap: the bounds are {max(step.upper - step.lower, 0):.3g} apart{scope}"
        _fail_if_stuck(step)
        return None


class Target(Rule):
    def verdict(self, iteration: int, step: Step) -> str | None:
        assert self.optimum is not None
        if error_of(step, self.kind, self.optimum) <= self.allowed(self.optimum):
            return f"target: within {self.allowed(self.optimum):.3g} of the known optimum"
        _fail_if_stuck(step)
        return None


def _fail_if_stuck(step: Step) -> None:
    if step.stuck and step.lower is not None and step.upper is not None:
        cause = step.note or "the tolerance is too small"
        raise RunError(f"rounding keeps the gap at {step.upper - step.lower:.3g}; {cause}")


class Residual(Rule):
    """The method's own test. That of stochastic decomposition is noisy, so it must hold for a whole window."""

    def start(self, meter: GapMeter | None) -> None:
        sampled = self.kind == "two-stage"
        self.window, self.passed = self.stop.window or (20 if sampled else 1), 0
        self.min_iterations = self.stop.min_iterations or (50 if sampled else 1)

    def verdict(self, iteration: int, step: Step) -> str | None:
        allowed = self.allowed(step.estimate or step.upper or 0.0)
        self.passed = self.passed + 1 if step.residual is not None and step.residual <= allowed else 0
        if self.passed < self.window:
            return None
        if self.kind == "two-stage":
            return f"residual: no gain above {allowed:.3g} was predicted in {self.window} iterations; no certificate"
        return f"residual: the aggregate cut's slope and error give {step.residual:.3g}"


class Excess(Rule):
    """A sampled decision's estimated excess cost is small. With no tolerance given, sampling error sets one in time."""

    tolerances = Rule.tolerances | {"two-stage": (1e-9, 1e-3)}
    fewest, settles_after = 1000, 4000  # samples

    def start(self, meter: GapMeter | None) -> None:
        self.due = self.min_iterations = self.stop.min_iterations or self.fewest

    def verdict(self, iteration: int, step: Step) -> str | None:
        assert step.meter is not None and step.estimate is not None
        if iteration < self.due:
            return None
        self.due, allowed = iteration + 1 + iteration // 20, self.allowed(step.estimate)
        if iteration >= self.settles_after and self.stop.tolerance is None and self.stop.relative_tolerance is None:
            allowed = max(allowed, ndtri((1 + self.stop.confidence) / 2) * step.meter.standard_error())
        if step.meter.excess(allowed) > allowed:
            return None
        return f"excess: {iteration} samples suggest that no decision gains more than {allowed:.3g}; no certificate"


class Stall(Rule):
    """The best value, or a multistage run's bound, has stopped moving."""

    tolerances = Rule.tolerances | {"multistage": (1e-9, 1e-5)}
    measures_gap = True

    def start(self, meter: GapMeter | None) -> None:
        self.values: list[float] = []
        self.forks = meter.graph.forks if meter else []

    @cached_property
    def window(self) -> int:
        """A multistage run waits longer where some outcomes are rare, for only they may move the bound."""
        if self.stop.window or self.kind == "deterministic":
            return self.stop.window or 1000
        chances = [fork.probabilities[fork.probabilities > 0] for fork in self.forks if fork is not None]
        odds = [own.max() / own.min() for own in chances]
        return round(20 * min(float(max(odds, default=1)), 25))

    def verdict(self, iteration: int, step: Step) -> str | None:
        value = step.upper if self.kind == "deterministic" else step.lower
        if value is None:
            return None
        self.values.append(value)
        # Subgradient methods pause ever longer between gains. A bound can lie flat before it first moves.
        window = max(self.window, len(self.values) // 2) if self.kind == "deterministic" else self.window
        if abs(value - self.values[0]) <= self.allowed(value):
            window = max(window, 5 * self.window)
        if len(self.values) > window and abs(value - self.values[-1 - window]) <= self.allowed(value):
            return f"stall: no gain above {self.allowed(value):.3g} in {window} iterations; no certificate"
        return None


class GapOrStall(Gap, Stall):
    """For a custom method, which may or may not turn out to have bounds."""

    def verdict(self, iteration: int, step: Step) -> str | None:
        rule = Gap if step.lower is not None and step.upper is not None else Stall
        return rule.verdict(self, iteration, step)


class Statistical(Rule):
    """The paper's: the upper end of a confidence interval for the last forward costs stands in for an upper bound."""

    tolerances = Rule.tolerances | {"multistage": (0.0, 0.1)}
    policy_bound = "statistical"

    def start(self, meter: GapMeter | None) -> None:
        self.costs: deque[float | None] = deque(maxlen=self.stop.window or 200)

    def verdict(self, iteration: int, step: Step) -> str | None:
        self.costs.append(step.estimate)
        if len(self.costs) != self.costs.maxlen or None in self.costs:
            return None
        costs = np.array(self.costs)
        step.upper = float(
            costs.mean() + ndtri((1 + self.stop.confidence) / 2) * costs.std(ddof=1) / math.sqrt(len(costs))
        )
        assert step.lower is not None
        if step.upper - step.lower <= self.allowed(step.upper):
            return f"statistical: {len(costs)} forward costs average within {self.allowed(step.upper):.3g} of the bound"
        return None


def error_of(step: Step, kind: Kind, optimum: float) -> float:
    """How far the best value, or a multistage run's bound, is from the optimum."""
    if kind == "deterministic":
        return math.inf if step.upper is None else step.upper - optimum
    return math.inf if step.lower is None else optimum - step.lower
