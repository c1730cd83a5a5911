"""The stopping rules that go by a method's own figures."""

import math
from collections import deque
from functools import cached_property

import numpy as np
import scipy

from sqdp_cli.core.errors import RunError
from sqdp_cli.evaluation.gap_meter import GapMeter
from sqdp_cli.methods.base import Step
from sqdp_cli.runs.result import Result
from sqdp_cli.runs.rules.base import Rule

_SURPRISE = 10.0  # times the standard error and the tolerance


class Gap(Rule):
    name = "gap"

    def verdict(self, iteration: int, step: Step) -> str | None:
        if step.lower is not None and step.upper is not None and step.upper - step.lower <= self.allowed(step.upper):
            scope = "" if step.box is None else f", on the method's box [-{step.box:g}, {step.box:g}]"
            return f"gap: the bounds are {max(step.upper - step.lower, 0):.3g} apart{scope}"
        _fail_if_stuck(step)
        return None


class Target(Rule):
    name = "target"
    is_from_paper = True

    def verdict(self, iteration: int, step: Step) -> str | None:
        assert self.optimum is not None
        if self.kind.error(step, self.optimum) <= self.allowed(self.optimum):
            return f"target: within {self.allowed(self.optimum):.3g} of the known optimum"
        _fail_if_stuck(step)
        return None


def _fail_if_stuck(step: Step) -> None:
    if step.stuck and step.lower is not None and step.upper is not None:
        cause = step.note or "the tolerance is too small"
        raise RunError(f"rounding keeps the gap at {step.upper - step.lower:.3g}; {cause}")


class Residual(Rule):
    """The method's own test. That of stochastic decomposition is noisy, so it must hold for a whole window."""

    name = "residual"

    def start(self, meter: GapMeter | None) -> None:
        sampled = self.kind.name == "two-stage"
        self.window = self.stop.window or (20 if sampled else 1)
        self.passed = 0
        self.min_iterations = self.stop.min_iterations or (50 if sampled else 1)

    def verdict(self, iteration: int, step: Step) -> str | None:
        allowed = self.allowed(step.estimate or step.upper or 0.0)
        self.passed = self.passed + 1 if step.residual is not None and step.residual <= allowed else 0
        if self.passed < self.window:
            return None
        if self.kind.name == "two-stage":
            return f"residual: no gain above {allowed:.3g} was predicted in {self.window} iterations; no certificate"
        return f"residual: the aggregate cut's slope and error give {step.residual:.3g}"


class Excess(Rule):
    """A sampled decision's estimated excess cost is small. With no tolerance given, sampling error sets one in time."""

    name = "excess"
    tolerances = Rule.tolerances | {"two-stage": (1e-9, 1e-3)}
    fewest, settles_after = 1000, 4000  # samples

    def start(self, meter: GapMeter | None) -> None:
        self.due = self.min_iterations = self.stop.min_iterations or self.fewest

    def verdict(self, iteration: int, step: Step) -> str | None:
        assert step.meter is not None and step.estimate is not None
        if iteration < self.due:
            return None
        self.due = iteration + 1 + iteration // 20
        allowed = self.allowed(step.estimate)
        if iteration >= self.settles_after and not self.stop.has_tolerance:
            allowed = max(allowed, scipy.special.ndtri((1 + self.stop.confidence) / 2) * step.meter.standard_error())
        if step.meter.excess(allowed) > allowed:
            return None
        return f"excess: {iteration} samples suggest that no decision gains more than {allowed:.3g}; no certificate"

    def review(self, result: Result, last: Step) -> None:
        """The fresh samples are far more than those of training, and may hold an outcome that training never met."""
        if result.status != "converged" or result.estimated_cost is None or result.estimated_cost_half_width is None:
            return
        assert last.meter is not None and last.estimate is not None
        least_cost = result.sign * result.estimated_cost - result.estimated_cost_half_width
        if least_cost > last.estimate + _SURPRISE * (last.meter.standard_error() + self.allowed(last.estimate)):
            result.end("iteration_limit", "the rule was met, but on a sample that was too small")
            result.add_note("fresh samples do far worse than those of training; raise `min_iterations`")


class Stall(Rule):
    """The best value, or a multistage run's bound, has stopped moving."""

    name = "stall"
    is_from_paper = True
    tolerances = Rule.tolerances | {"multistage": (1e-9, 1e-5)}
    measures_gap = True

    def start(self, meter: GapMeter | None) -> None:
        self.values: list[float] = []
        self.transitions = meter.graph.transitions if meter else []

    @cached_property
    def window(self) -> int:
        """A multistage run waits longer where some outcomes are rare, for only they may move the bound."""
        if self.stop.window or self.kind.name == "deterministic":
            return self.stop.window or 1000
        chances = [
            transition.probabilities[transition.probabilities > 0]
            for transition in self.transitions
            if transition is not None
        ]
        odds = [each.max() / each.min() for each in chances]
        return round(20 * min(float(max(odds, default=1)), 25))

    def verdict(self, iteration: int, step: Step) -> str | None:
        value = self.kind.progress(step)
        if value is None:
            return None
        self.values.append(value)
        # Subgradient methods pause ever longer between gains. A bound can lie flat before it first moves.
        window = max(self.window, len(self.values) // 2) if self.kind.name == "deterministic" else self.window
        if abs(value - self.values[0]) <= self.allowed(value):
            window = max(window, 5 * self.window)
        if len(self.values) > window and abs(value - self.values[-1 - window]) <= self.allowed(value):
            return f"stall: no gain above {self.allowed(value):.3g} in {window} iterations; no certificate"
        return None


class GapOrStall(Gap, Stall):
    """For a custom method, which may or may not turn out to have bounds."""

    name = "gap-or-stall"

    def verdict(self, iteration: int, step: Step) -> str | None:
        rule = Gap if step.lower is not None and step.upper is not None else Stall
        return rule.verdict(self, iteration, step)


class Statistical(Rule):
    """The paper's: the upper end of a confidence interval for the last forward costs stands in for an upper bound."""

    name = "statistical"
    is_from_paper = True
    needs_costs = True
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
            costs.mean()
            + scipy.special.ndtri((1 + self.stop.confidence) / 2) * costs.std(ddof=1) / math.sqrt(len(costs))
        )
        assert step.lower is not None
        if step.upper - step.lower <= self.allowed(step.upper):
            return f"statistical: {len(costs)} forward costs average within {self.allowed(step.upper):.3g} of the bound"
        return None
