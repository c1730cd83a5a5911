"""Measuring how far a policy's cost is above its bound: on the whole tree, or on samples."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sqdp_cli.core.errors import RunError
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.evaluation.sampled_cost import (
    SAMPLES,
    VISITED_SHARE,
    Findings,
    SampledCost,
    SamplePlan,
    allowance_for,
    sample_cost,
)
from sqdp_cli.evaluation.sizing import Sizing
from sqdp_cli.evaluation.tree_paths import TreePaths
from sqdp_cli.evaluation.upper_bound import upper_bound
from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.policies.effort import Effort
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.small_states import Box, small_boxes
from sqdp_cli.solvers.solver import Solver

SpreadSampling = Callable[[NodeProblems, SamplePlan, np.random.Generator], list[Findings]]  # on a cluster's workers

_COST_ROUNDING = 1e-11  # of the size of a cost's terms
_CROSSING = 1e-7  # of the same: bounds that cross by more are wrong
_SEEN_ENOUGH = 1e-4  # of a cycle's weight: paths that leave less unreached can refute a bound
_WORTH_A_CAVEAT = 1e-3  # of a cycle's weight, left unreached
_BESIDE_A_BOUND = 2.0  # the effort that samples may take to do better than a deterministic upper bound
_USELESS = 100.0  # times the size of the cost and its bound: a limit that is further off says nothing
_LEAST_WITH_POOLS = 1.5  # the effort of a limit on all branches. A pooled policy's gap tends to sit on few paths
_FADING_WITH_POOLS = 0.6  # from one check to the next, of the largest residual that a limit allows for
_RARE = 0.05  # of the mean probability of a node's branches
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
    worst_points: Sequence[NodeStates] = ()  # those with the largest residuals, the deepest first


class GapMeter:
    """A meter has solvers of its own. It reads the policy and the effort of training, and changes neither."""

    def __init__(
        self,
        policy: CostToGo,
        training: Effort,
        confidence: float,
        rng: np.random.Generator,
        solver: Solver,
        spread_sampling: SpreadSampling | None,
    ) -> None:
        self._spread_sampling = spread_sampling
        self.policy = policy
        self.graph = policy.graph
        self.training = training
        self.decider = CutPolicy(policy, solver)
        self.problems = self.decider.problems
        self.last: Measurement | None = None
        self._confidence = confidence
        self._rng = rng
        self._started = time.perf_counter()
        self._seconds = 0.0  # of all checks
        self._largest_before = 0.0  # the largest weighted residual of the last check, times its paths

    @cached_property
    def sizing(self) -> Sizing:
        return Sizing(self.policy, is_pooled=bool(self.policy.pools))

    @cached_property
    def _sizing_of_all_branches(self) -> Sizing:
        return Sizing(self.policy, is_pooled=False)

    @cached_property
    def _has_rare_branch(self) -> bool:
        chances = (each.probabilities for each in self.graph.transitions if each is not None)
        return any((each * len(each) < _RARE).any(where=each > 0) for each in chances)

    def sizing_for_limit(self, effort: float, paths: int | None) -> Sizing:
        """Solving all branches is the surer way. The pools stand in only if that is dear, and no branch is rare."""
        if not self.sizing.is_pooled:
            return self.sizing
        whole = self._sizing_of_all_branches
        is_cheap = whole.effort_of_limit() <= max(effort, _LEAST_WITH_POOLS)
        has_few_paths = paths is not None and paths < self.sizing.fewest_paths
        return whole if is_cheap or self._has_rare_branch or has_few_paths else self.sizing

    def _effort_of_limit(self, sizing: Sizing, effort: float) -> float:
        return max(effort, _LEAST_WITH_POOLS) if self.policy.pools and not sizing.is_pooled else effort

    def remembered_allowance(self, effort: float, paths: int | None) -> float:
        """Return the least that a pooled policy's next limit would add for residuals that its paths may miss."""
        if not self.policy.pools:
            return 0.0
        sizing = self.sizing_for_limit(effort, paths)
        paths = paths or sizing.paths_of_limit(self._effort_of_limit(sizing, effort), self.graph.path_length)
        return self.graph.cost_unit * allowance_for(self._largest_before / paths, self._confidence)

    @cached_property
    def boxes(self) -> list[Box] | None:
        """Samples are at their weakest on a cycle and under risk. There a small state space is searched whole."""
        is_weak = self.graph.is_cyclic or self.graph.is_risk_averse
        return small_boxes(self.graph) if is_weak and not self.policy.pools and Heuristic.UPPER_BOUND.is_on else None

    @property
    def effort(self) -> float:
        """Return the effort of all checks so far."""
        return self.problems.effort.seconds

    @property
    def current(self) -> Measurement | None:
        """The last measurement, if the policy has not changed since."""
        return self.last if self.last and self.last.iteration == self.policy.iterations else None

    def seconds_for(self, effort: float) -> float:
        """The time to allow for so much effort, at the pace of the checks so far, or else of the training."""
        if self.effort:
            return effort * self._seconds / self.effort / _TIME_SHARE
        return effort * (time.perf_counter() - self._started) / self.training.seconds / _TIME_SHARE

    @contextmanager
    def _on_the_clock(self) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self._seconds += time.perf_counter() - start

    def effort_left(self) -> float:
        """What fits before the time limit."""
        return (self.problems.solver.deadline - time.perf_counter()) / self.seconds_for(1.0)

    def exact(self, lower: float, most_wanted: int = 0) -> Measurement:
        with self._on_the_clock():
            tree = TreePaths(self.graph).followed_by(self.decider)
        cost = math.inf
        if not tree.fails:
            cost = (tree.nested_values(np.zeros(0))[0] if self.graph.is_risk_averse else tree.plain_costs)[0]
        return self._noted(lower, tree, tree.worst_points(most_wanted), cost, cost, "exact")

    def estimate(self, lower: float, effort: float) -> Measurement:
        """A check with no limit."""
        size = self.sizing.for_estimate(min(effort, self.effort_left()))
        return self._sampled(lower, SamplePlan(*size, with_limit=False, is_pooled=self.sizing.is_pooled))

    def with_limit(
        self, lower: float, allowed: float, effort: float, most_effort: float, paths: int | None
    ) -> Measurement:
        """Add a limit to the current estimate, with about this effort or these paths, if `most_effort` allows one."""
        found = self.current
        assert found is not None
        certain = math.inf
        for_bound = min(max(most_effort, 2 * self.training.seconds), self.effort_left())
        if self.boxes is not None and self.sizing.upper_bound_effort(self.policy) <= for_bound:
            certain, worst = self._upper_bound(lower, self.boxes)
            found = self.last = found._replace(worst_points=[*found.worst_points, *worst])
        if certain < math.inf:
            found = self.last = found._replace(cost=min(found.cost, certain), limit=certain, paths=0, caveat=None)
            if self.policy.bound is None:  # only samples can refute one
                most_effort = min(most_effort, max(effort, _BESIDE_A_BOUND)) if certain > lower + allowed else 0.0

        accuracy = max(allowed, found.cost - lower) / (abs(lower) + abs(found.cost) + self.graph.cost_unit)
        most_effort = min(math.inf if paths else most_effort, self.effort_left())
        sizing = self.sizing_for_limit(effort, paths)
        effort, accuracy = self._effort_of_limit(sizing, effort), max(accuracy, _COST_ROUNDING)
        size = sizing.for_limit(effort, most_effort, accuracy, paths, may_extend=certain == math.inf)
        if size is not None and sizing.tree_effort() <= sizing.effort(size, True):
            return self.exact(lower, math.ceil(VISITED_SHARE * size.paths))
        if size is not None:
            sampled = self._sampled(lower, SamplePlan(*size, with_limit=True, is_pooled=sizing.is_pooled))
            is_tighter = certain == math.inf or (sampled.limit is not None and sampled.limit < certain)
            better = sampled if is_tighter else found._replace(cost=min(sampled.cost, certain))
            self.last = better._replace(worst_points=[*found.worst_points, *sampled.worst_points])
        elif found.limit is None:
            self.last = found._replace(caveat=self._why_no_limit(paths, sizing.fewest_paths))
        assert self.last is not None
        return self.last

    def _why_no_limit(self, paths: int | None, fewest: int) -> str:
        needed = f"at least {fewest} paths" + (" that outlast the cycle's discount" if self.graph.is_cyclic else "")
        if paths is not None and paths < fewest:
            return f"the gap has no confidence limit, for that needs {needed}; raise `samples`"
        remedy = "give `samples`" if self.problems.solver.deadline == math.inf else "allow more time"
        return f"the gap has no confidence limit, for that needs {needed}, which were too dear for this run; {remedy}"

    def _upper_bound(self, lower: float, boxes: list[Box]) -> tuple[float, list[NodeStates]]:
        assert self.last is not None
        with self._on_the_clock():
            certain, worst = upper_bound(self.decider, boxes)
        certain *= self.graph.cost_unit
        self._check_crossing(lower - certain, self.last.rounding / _COST_ROUNDING)
        return max(certain, lower), worst

    def _sampled(self, lower: float, plan: SamplePlan) -> Measurement:
        horizon = self.sizing.horizon
        with self._on_the_clock():
            sample, worst = self._sample(plan)
        self.problems.effort.seconds += self.sizing.sorting_effort(sample.stages)
        cost = float(sample.costs.mean())
        if sample.fails or sample.is_whole:
            return self._noted(lower, sample, worst, cost, cost, "sampled" if sample.fails else "exact")

        unreached = 0.0 if horizon is None else horizon.share_after(sample.stages)
        if unreached <= _SEEN_ENOUGH:
            self._check_crossing(self.graph.cost_unit * self._shortfall(sample, plan), self._size(lower, sample))
        limit = sample.limit(self._confidence, self._largest_before / plan.paths) if plan.with_limit else None
        remembered = _FADING_WITH_POOLS * self._largest_before if self.policy.pools else 0.0
        self._largest_before = max(sample.largest_gain * min(plan.paths, 8 * SAMPLES), remembered)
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
        return self._noted(lower, sample, worst, cost, limit, "sampled", plan.paths, caveat)

    def _shortfall(self, sample: SampledCost, plan: SamplePlan) -> float:
        """Pooled paths can all fall short where a branch that they miss makes up for it, so all branches must agree."""
        shortfall = sample.shortfall()
        if not plan.is_pooled or not shortfall:
            return shortfall
        with self._on_the_clock():
            whole, _ = self._sample(plan._replace(paths=SAMPLES, with_limit=False, is_pooled=False))
        return 0.0 if whole.fails else whole.shortfall()

    def _sample(self, plan: SamplePlan) -> tuple[SampledCost, list[NodeStates]]:
        if self._spread_sampling is not None:
            return SampledCost(self._spread_sampling(self.problems, plan, self._rng)), []
        findings, worst = sample_cost(self.decider, plan, self._rng)
        return SampledCost([findings]), worst

    def _size(self, lower: float, tree: TreePaths | SampledCost) -> float:
        return self.graph.cost_unit * (1 + tree.size) + abs(lower)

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
        tree: TreePaths | SampledCost,
        worst: list[NodeStates],
        cost: float,
        limit: float | None,
        kind: Literal["exact", "sampled"],
        paths: int = 0,
        caveat: str | None = None,
    ) -> Measurement:
        """The cost and its limit are scaled."""
        unit = self.graph.cost_unit
        size = abs(lower) + unit if tree.fails else self._size(lower, tree)
        if kind == "exact":
            self._check_crossing(lower - unit * cost, size)
        cost = max(unit * float(cost), lower)
        limit = None if limit is None or cost == math.inf else max(unit * float(limit), cost)
        self.last = Measurement(self.policy.iterations, cost, limit, _COST_ROUNDING * size, kind, paths, caveat, worst)
        return self.last
