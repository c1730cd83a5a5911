"""The stopping rules that measure a policy's gap."""

import math
from collections import deque

from sqdp_cli import limits
from sqdp_cli.errors import InputError
from sqdp_cli.methods.base import Step
from sqdp_cli.models.graphs.graph import count_in_words
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.runs.judging.gap_meter import SAMPLES, GapMeter, Measurement
from sqdp_cli.runs.judging.kinds import Kind
from sqdp_cli.runs.result import Result
from sqdp_cli.runs.rules.base import Rule
from sqdp_cli.runs.rules.stop import Stop

_SETTLES_AFTER, _SETTLES_FOR = 1000, 1e-2  # iterations, and the relative gap
_UNCERTAIN_SHARE = 0.1  # of the tolerance, for residuals under risk, which bound nothing
_CHECKED_SHARE = 0.2  # paths of checks for each iteration; a path costs about 1.5 iterations
_FEWEST_DECISIVE_PATHS = 8 * SAMPLES
_HINTS = 5  # iterations whose rises say that a check is worth it


class _Measuring(Rule):
    measures_gap = True

    def start(self, meter: GapMeter | None) -> None:
        assert meter is not None
        self.meter = meter
        self.due = 1

    def allowed_at(self, found: Measurement) -> float:
        """No default asks for more digits than the cost's own terms have."""
        return max(self.allowed(found.cost), 0.0 if self.stop.has_tolerance else found.rounding)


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
        if self.stop.samples is None:
            result.estimated_cost = result.estimated_cost_half_width = None

    def verdict(self, iteration: int, step: Step) -> str | None:
        meter = self.meter
        assert step.lower is not None
        is_judged = iteration >= self.due or iteration == self.stop.max_iterations
        if is_judged:
            wait = 1 + min(int(meter.graph.tree_size / meter.solves_a_path), iteration // 5)
            self.due = iteration + wait
            meter.exact(step.lower, most_paths=wait)
        assert meter.last is not None
        if meter.last.cost == math.inf:
            return None
        step.upper = max(meter.last.cost, step.lower)  # an earlier policy's cost still bounds the optimum
        gap = step.upper - step.lower
        if gap <= self.allowed_at(meter.last):
            self.due = iteration + 1
            return f"exact: the bounds are {gap:.3g} apart" if is_judged else None
        return None


class SampledGap(_Measuring):
    """The upper confidence limit of the policy's gap is within the tolerance."""

    name = "sampled-gap"
    tolerances = Rule.tolerances | {"multistage": (1e-9, 1e-4)}

    def start(self, meter: GapMeter | None) -> None:
        super().start(meter)
        self.due, self.checked_at = 2, 0
        self.gap: float | None = None
        self.rises: deque[float] = deque(maxlen=_HINTS)

    def verdict(self, iteration: int, step: Step) -> str | None:
        meter, lower = self.meter, step.lower
        assert lower is not None
        self.rises.append(math.inf if step.residual is None else step.residual)
        if iteration == _SETTLES_AFTER and not self.stop.has_tolerance:
            self.relative = _SETTLES_FOR
        share = _UNCERTAIN_SHARE if meter.graph.is_risk_averse else 1.0
        grounds = None
        if self._is_due(iteration, share * self.allowed(lower)):
            paths = self.stop.samples or max(meter.usual_paths(iteration), _FEWEST_DECISIVE_PATHS)
            rounding = 0.0 if meter.last is None else meter.last.rounding
            found = meter.sampled(lower, paths, max(share * self.allowed(lower), rounding))
            self.checked_at, self.due = iteration, iteration + 1 + iteration // 8
            if (
                found.margin is not None
                and math.isfinite(found.cost)
                and found.cost + found.margin - lower <= share * self.allowed_at(found)
            ):
                grounds = self._grounds(found, lower)
            self.gap = None if found.cost == math.inf or meter.graph.is_risk_averse else found.cost - lower
        step.gap = self.gap
        return grounds

    def _is_due(self, iteration: int, allowed: float) -> bool:
        """Checks keep to their share of the work, unless they are cheap or training itself has stopped gaining."""
        meter = self.meter
        if iteration < max(self.due, self.min_iterations):
            return False
        if meter.paths_taken <= _CHECKED_SHARE * iteration - meter.usual_paths(iteration) / SAMPLES:
            return True
        if iteration < 2 * self.checked_at:
            return False
        return meter.paths_taken < meter.cheap_paths or sum(self.rises) <= allowed * len(self.rises)

    def _grounds(self, found: Measurement, lower: float) -> str:
        gap = found.cost - lower
        if self.meter.graph.is_risk_averse:
            return f"sampled-gap: the residuals along risk-adjusted paths are {gap:.3g}; no certificate"
        if found.kind == "exact":
            return f"exact: the bounds are {gap:.3g} apart"
        limit = gap + (found.margin or 0.0) + found.rounding
        confidence = f"{100 * self.stop.confidence:g}% confidence"
        return f"sampled-gap: on {found.paths} paths the gap is under {limit:.3g}, with {confidence}"
