"""The stopping rules that measure a policy's gap."""

import math
from collections import deque

from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.evaluation.gap_meter import GapMeter, Measurement
from sqdp_cli.methods.base import Step
from sqdp_cli.models.graphs.graph import count_in_words
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.runs.kinds import Kind
from sqdp_cli.runs.result import Result
from sqdp_cli.runs.rules.base import Rule
from sqdp_cli.runs.rules.stop import Stop

_SETTLES_AFTER = 1000  # paths
_SETTLES_FOR = 1e-2  # the relative gap

# Efforts, as shares of that of all training so far, or in seconds.
_CHECKS_SHARE, _FREE_EFFORT = 1 / 3, 0.5  # of all checks together
_FAR_SHARE, _FAR = 0.04, 4  # in its place, while the gap is so many times the tolerance, or no limit can be had
_EXACT_GROWTH = 0.2  # between two exact checks, unless the tree takes less
_IDLE_GROWTH = 8  # a factor, between two exact checks that are not expected to pass
_GROWTH = 0.1  # between two checks
_ESTIMATE_SHARE, _LEAST_FOR_ESTIMATE = 0.012, 0.01
_LIMIT_SHARE, _LEAST_FOR_LIMIT = 0.12, 0.15
_MOST_FOR_LIMIT = 30.0  # unless training itself has taken more
_MARGIN = 1.25  # a limit is expected to be so many times the gap


class _Measuring(Rule):
    measures_gap = True

    def start(self, meter: GapMeter | None) -> None:
        assert meter is not None
        self.meter = meter
        self.due = 0.0

    def _allowed_at(self, found: Measurement) -> float:
        """No default asks for more digits than the cost's own terms have."""
        return max(self.allowed(found.cost), 0.0 if self.stop.has_tolerance else found.rounding)

    def grounds(self, found: Measurement, lower: float) -> str | None:
        """Return the grounds for stopping, if the measurement meets the tolerance."""
        if found.limit is None or found.limit - lower > self._allowed_at(found):
            return None
        if found.kind == "exact":
            return f"exact: the bounds are {found.cost - lower:.3g} apart"
        limit = found.limit - lower + found.rounding
        if not found.paths:
            return f"sampled-gap: the largest residuals of all states keep the gap under {limit:.3g}"
        confidence = f"{100 * self.stop.confidence:g}% confidence"
        return f"sampled-gap: on {found.paths} paths the gap is under {limit:.3g}, with {confidence}"

    def review(self, result: Result, last: Step) -> None:
        """The measurement at the end counts like any other."""
        found = self.meter.current
        if found is None or last.lower is None or result.iterations < self.min_iterations:
            return
        if result.status in ("iteration_limit", "time_limit") and (grounds := self.grounds(found, last.lower)):
            result.end("converged", grounds)


class Exact(_Measuring):
    """The policy's cost on the whole tree is an upper bound. A large tree is not judged at every iteration."""

    name = "exact"
    policy_bound = "exact"

    @classmethod
    def check(cls, stop: Stop, kind: Kind) -> None:
        super().check(stop, kind)
        if (size := graph_of(kind.problem).tree_size) > limits.TREE_NODES:
            raise InputError(
                f"stop.rule: the tree has {count_in_words(size)} nodes, past the limit of {limits.TREE_NODES:,} for "
                "'exact'; use 'sampled-gap'"
            )

    def review(self, result: Result, last: Step) -> None:
        """The upper bound says all that an estimate would."""
        super().review(result, last)
        if self.stop.samples is None:
            result.estimated_cost = result.estimated_cost_half_width = None

    def measure(self, iteration: int, step: Step) -> Measurement | None:
        assert step.lower is not None
        trained = self.meter.training
        is_due = trained.seconds >= (self.due if step.may_be_optimal else _IDLE_GROWTH * self.due)
        if not is_due and iteration not in (self.stop.max_iterations, self.min_iterations):
            return None
        wait = min(self.meter.sizing.tree_effort(), _EXACT_GROWTH * trained.seconds)
        self.due = trained.seconds + wait
        return self.meter.exact(step.lower, most_wanted=1 + int(wait * trained.paths / trained.seconds))

    def verdict(self, iteration: int, step: Step) -> str | None:
        last = self.meter.last
        assert step.lower is not None and last is not None
        if last.cost < math.inf:
            step.upper = max(last.cost, step.lower)  # an earlier policy's cost still bounds the optimum
            if step.upper - step.lower <= self.allowed(step.upper):
                self.due = 0.0
        return None if step.measured is None else self.grounds(last, step.lower)


class SampledGap(_Measuring):
    """The upper confidence limit of the policy's gap is within the tolerance. A cheap estimate says when to try."""

    name = "sampled-gap"
    tolerances = Rule.tolerances | {"multistage": (1e-9, 1e-4)}

    def start(self, meter: GapMeter | None) -> None:
        super().start(meter)
        self.gap: float | None = None
        self.gaps_a_residual: deque[float] = deque(maxlen=2)  # at the last checks, for one may have met a rare path
        self.feasibility_cuts = 0  # when a limit was last tried
        self.was_too_dear = False  # that limit

    def measure(self, iteration: int, step: Step) -> Measurement | None:
        meter = self.meter
        assert step.lower is not None
        if meter.training.paths >= _SETTLES_AFTER and not self.stop.has_tolerance:
            self.relative = _SETTLES_FOR
        trained = meter.training.seconds
        is_due = trained >= self.due and meter.effort <= _FREE_EFFORT + self._share_of_checks(step) * trained
        if not is_due or iteration < self.min_iterations or iteration == self.stop.max_iterations:
            return None
        self.due = (1 + _GROWTH) * trained
        found = meter.estimate(step.lower, max(_ESTIMATE_SHARE * trained, _LEAST_FOR_ESTIMATE))
        if found.kind == "exact":
            return found
        effort = max(_LIMIT_SHARE * trained, _LEAST_FOR_LIMIT)
        expected = _MARGIN * (found.cost - step.lower) + meter.remembered_allowance(effort, self.stop.samples)
        if expected <= self._allowed_at(found) < math.inf:
            return self._try_limit(step.lower, self._allowed_at(found), effort)
        return found

    def verdict(self, iteration: int, step: Step) -> str | None:
        assert step.lower is not None
        grounds = None
        if step.measured is not None and (found := self.meter.last) is not None:
            grounds = self.grounds(found, step.lower)
            self.feasibility_cuts = self._count_feasibility_cuts() if found.limit is not None else self.feasibility_cuts
            self.gap = None if found.cost == math.inf else found.cost - step.lower
            self.gaps_a_residual.append(self.gap / step.residual if self.gap and step.residual else 1.0)
        step.gap = self.gap
        return grounds

    def _share_of_checks(self, step: Step) -> float:
        """Return the checks' share of the effort."""
        assert step.lower is not None
        is_far = min(self.gaps_a_residual, default=0.0) * (step.residual or 0.0) > _FAR * self.allowed(step.lower)
        return _FAR_SHARE if (is_far or self.was_too_dear) and Heuristic.RARE_CHECKS.is_on else _CHECKS_SHARE

    def _try_limit(self, lower: float, allowed: float, effort: float) -> Measurement:
        trained = self.meter.training.seconds
        spent = self.meter.effort
        found = self.meter.with_limit(lower, allowed, effort, max(trained, _MOST_FOR_LIMIT), self.stop.samples)
        self.was_too_dear = self.meter.effort == spent
        return found

    def grounds(self, found: Measurement, lower: float) -> str | None:
        """A cycle that still gains feasibility cuts may turn out infeasible further on than any path goes."""
        if self.meter.graph.is_cyclic and found.paths and self._count_feasibility_cuts() != self.feasibility_cuts:
            return None
        return super().grounds(found, lower)

    def _count_feasibility_cuts(self) -> int:
        return sum(map(len, self.meter.policy.feasibility_cuts))
