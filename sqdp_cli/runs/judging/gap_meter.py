"""Measuring how far a policy's cost is above its bound: on the whole tree, or on samples."""

import math
import time
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sqdp_cli.errors import RunError
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation.ceiling import cost_ceiling
from sqdp_cli.policies.evaluation.sampled_cost import SAMPLES, VISITED_SHARE, SampledCost, Survey, survey
from sqdp_cli.policies.evaluation.walk import Walk
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.progress import Progress
from sqdp_cli.policies.small_states import Box, small_boxes
from sqdp_cli.policies.spreading.team import Team
from sqdp_cli.runs.judging.sizing import FEWEST_PATHS, Size, Sizing
from sqdp_cli.solvers.solver import Solver

_COST_ROUNDING = 1e-11  # of the size of a cost's terms
_CROSSING = 1e-7  # of the same: bounds that cross by more are wrong
_SEEN_ENOUGH = 1e-4  # of a cycle's weight: paths that leave less unreached can refute a bound
_WORTH_A_CAVEAT = 1e-3  # of a cycle's weight, left unreached
_BESIDE_A_CEILING = 2.0  # the effort that samples may take to do better than a ceiling
_USELESS = 100.0  # times the size of the cost and its bound: a limit that is further off says nothing
_TIME_SHARE = 0.6  # of the time that is left, for a check to plan with


class Measurement(NamedTuple):
    """As a minimum, in the user's units."""

    iteration: int  # of the policy
    cost: float  # infinite if the policy fails on some path
    limit: float | None  # the cost's upper confidence limit
    rounding: float
    kind: Literal["exact", "sampled"]
    paths: int = 0  # behind the limit; 0 if it needs no samples
    caveat: str | None = None


class GapMeter:
    """It has node problems of its own, and hands the states with the largest residuals to training."""

    def __init__(
        self,
        policy: CostToGo,
        training: Progress,
        confidence: float,
        rng: np.random.Generator,
        solver: Solver,
        team: Team | None,
    ) -> None:
        self._team = team
        self.policy = policy
        self.graph = policy.graph
        self.training = training
        self.problems = NodeProblems(policy, solver)
        self.last: Measurement | None = None
        self._confidence = confidence
        self._rng = rng
        self._started = time.perf_counter()
        self._largest_before = 0.0  # the largest weighted residual of the last check, times its paths

    @cached_property
    def sizing(self) -> Sizing:
        return Sizing(self.graph)

    @cached_property
    def boxes(self) -> list[Box] | None:
        """Samples are at their weakest on a cycle and under risk. There a small state space is searched whole."""
        return small_boxes(self.graph) if self.graph.is_cyclic or self.graph.is_risk_averse else None

    @property
    def effort(self) -> float:
        """That of all checks so far."""
        return self.problems.progress.effort

    @property
    def current(self) -> Measurement | None:
        """The last measurement, if the policy has not changed since."""
        return self.last if self.last and self.last.iteration == self.policy.iterations else None

    def seconds_for(self, effort: float) -> float:
        """The time to allow for so much effort, at this run's pace."""
        pace = (time.perf_counter() - self._started) / (self.training.effort + self.effort)
        return effort * pace / _TIME_SHARE

    def effort_left(self) -> float:
        """What fits before the time limit."""
        return (self.problems.solver.deadline - time.perf_counter()) / self.seconds_for(1.0)

    def exact(self, lower: float, most_wanted: int = 0) -> Measurement:
        walk = Walk(self.problems)
        self.training.wanted = walk.worst_places(most_wanted)
        cost = math.inf
        if not walk.fails:
            cost = (walk.nested_values(np.zeros(0))[0] if self.graph.is_risk_averse else walk.plain_costs)[0]
        return self._noted(lower, walk, cost, cost, "exact")

    def estimate(self, lower: float, effort: float) -> Measurement:
        """A check with no limit."""
        return self._sampled(lower, self.sizing.for_estimate(min(effort, self.effort_left())), with_limit=False)

    def with_limit(
        self, lower: float, allowed: float, effort: float, most_effort: float, paths: int | None
    ) -> Measurement:
        """Add a limit to the current estimate, with about this effort or these paths, if `most_effort` allows one."""
        found = self.current
        assert found is not None
        ceiling = math.inf
        for_ceiling = min(max(most_effort, 2 * self.training.effort), self.effort_left())
        if self.boxes is not None and self.sizing.ceiling_effort(self.policy) <= for_ceiling:
            ceiling = self._ceiling(lower, self.boxes)
        if ceiling < math.inf:
            found = self.last = found._replace(cost=min(found.cost, ceiling), limit=ceiling, paths=0, caveat=None)
            if self.policy.bound is None:  # only samples can refute one
                most_effort = min(most_effort, max(effort, _BESIDE_A_CEILING)) if ceiling > lower + allowed else 0.0

        accuracy = max(allowed, found.cost - lower) / (abs(lower) + abs(found.cost) + self.graph.cost_unit)
        most_effort = min(math.inf if paths else most_effort, self.effort_left())
        size = self.sizing.for_limit(
            effort, most_effort, max(accuracy, _COST_ROUNDING), paths, may_extend=ceiling == math.inf
        )
        if size is not None and self.sizing.tree_effort() <= self.sizing.effort(size, True):
            return self.exact(lower, math.ceil(VISITED_SHARE * size.paths))
        if size is not None:
            sampled = self._sampled(lower, size, with_limit=True)
            is_tighter = ceiling == math.inf or (sampled.limit is not None and sampled.limit < ceiling)
            self.last = sampled if is_tighter else found._replace(cost=min(sampled.cost, ceiling))
        elif found.limit is None:
            self.last = found._replace(caveat=self._why_no_limit(paths))
        assert self.last is not None
        return self.last

    def _why_no_limit(self, paths: int | None) -> str:
        needed = f"at least {FEWEST_PATHS} paths" + (
            " that outlast the cycle's discount" if self.graph.is_cyclic else ""
        )
        if paths is not None and paths < FEWEST_PATHS:
            return f"the gap has no confidence limit, for that needs {needed}; raise `samples`"
        remedy = "give `samples`" if self.problems.solver.deadline == math.inf else "allow more time"
        return f"the gap has no confidence limit, for that needs {needed}, which were too dear for this run; {remedy}"

    def _ceiling(self, lower: float, boxes: list[Box]) -> float:
        assert self.last is not None
        ceiling, worst = cost_ceiling(self.problems, boxes)
        self.training.wanted += worst
        ceiling *= self.graph.cost_unit
        self._check_crossing(lower - ceiling, self.last.rounding / _COST_ROUNDING)
        return max(ceiling, lower)

    def _sampled(self, lower: float, size: Size, with_limit: bool) -> Measurement:
        horizon = self.sizing.horizon
        sample = self._survey(Survey(*size, with_limit))
        self.problems.progress.effort += self.sizing.sorting_effort(sample.stages)
        cost = float(sample.costs.mean())
        if sample.fails or sample.is_whole:
            return self._noted(lower, sample, cost, cost, "sampled" if sample.fails else "exact")

        unreached = 0.0 if horizon is None else horizon.share_after(sample.stages)
        if unreached <= _SEEN_ENOUGH:
            self._check_crossing(self.graph.cost_unit * sample.shortfall(), self._size(lower, sample))
        limit = sample.limit(self._confidence, self._largest_before / size.paths) if with_limit else None
        self._largest_before = sample.largest_gain * min(size.paths, 8 * SAMPLES)
        caveat = None
        if limit is not None and not self.graph.cost_unit * (limit - cost) < _USELESS * self._size(lower, sample):
            limit = None
            caveat = "the gap has no confidence limit, for the policy's residuals are still too large for one"
        elif limit is not None and limit * self.graph.cost_unit < lower - _CROSSING * self._size(lower, sample):
            limit = None
            caveat = (
                f"the gap has no confidence limit, for the samples lie under the bound: {self._cause_of_crossing()}"
            )
        elif unreached > _WORTH_A_CAVEAT:
            caveat = (
                f"the check's paths end after {sample.stages:,} stages, with {unreached:.1%} of the cycle's weight "
                "left; the residuals of their last turns are extended over that"
            )
        return self._noted(lower, sample, cost, limit, "sampled", size.paths, caveat)

    def _survey(self, asked: Survey) -> SampledCost:
        if self._team is not None:
            return SampledCost(self._team.survey(self.problems, asked, self._rng))
        findings, wanted = survey(self.problems, asked, self._rng)
        self.training.wanted += wanted
        return SampledCost([findings])

    def _size(self, lower: float, walk: Walk | SampledCost) -> float:
        return self.graph.cost_unit * (1 + walk.size) + abs(lower)

    def _cause_of_crossing(self) -> str:
        if self.policy.bound is not None:
            return "the given `bound` is wrong"
        return "solves were inaccurate" + (", or its cuts rest on a wrong `bound`" if self.graph.is_cyclic else "")

    def _check_crossing(self, shortfall: float, size: float) -> None:
        if shortfall > _CROSSING * size:
            raise RunError(
                f"the bounds cross: the policy does better than the cuts' bound by {shortfall:.3g}, "
                f"so {self._cause_of_crossing()}"
            )

    def _noted(
        self,
        lower: float,
        walk: Walk | SampledCost,
        cost: float,
        limit: float | None,
        kind: Literal["exact", "sampled"],
        paths: int = 0,
        caveat: str | None = None,
    ) -> Measurement:
        """The cost and its limit are scaled."""
        unit = self.graph.cost_unit
        size = abs(lower) + unit if walk.fails else self._size(lower, walk)
        if kind == "exact":
            self._check_crossing(lower - unit * cost, size)
        cost = max(unit * float(cost), lower)
        limit = None if limit is None or cost == math.inf else max(unit * float(limit), cost)
        self.last = Measurement(self.policy.iterations, cost, limit, _COST_ROUNDING * size, kind, paths, caveat)
        return self.last
