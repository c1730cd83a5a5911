"""A policy's cost and its upper confidence limit, from samples and in scaled units. See docs/accuracy.md."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.intervals import half_width
from sqdp_cli.evaluation.pooled_paths import PooledPaths
from sqdp_cli.evaluation.risk_paths import Guess, RiskPaths
from sqdp_cli.evaluation.strata import Candidates, Strata, stratify
from sqdp_cli.evaluation.tree_paths import TreePaths
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.policies.cut_policy import CutPolicy

SAMPLES = 8  # independent ones in a check, whose spread gives its confidence limit
VISITED_SHARE = 0.25  # of a check's paths, for training to cut along next
_FEWEST_A_SAMPLE = 4  # paths
_BEYOND_DOUBT = 0.9999  # the confidence that it takes to overrule the residuals, or a bound
_LAST_SHARE = 0.25  # of a cycle's stages that were reached: their residual is extended over the rest


class SamplePlan(NamedTuple):
    """What a check is to sample, or one worker's part of that."""

    paths: int  # about so many. On a cycle they grow fewer as their weight fades
    stages: float  # after which paths end; infinite without a cycle
    needed: float  # of those, for the accuracy that is asked for
    with_limit: bool
    samples: int = SAMPLES
    is_pooled: bool = False  # the pools stand in for the branches that do not go on

    def split(self, workers: int) -> list[SamplePlan]:
        """Beyond one sample a worker, there are more samples, as long as each keeps a few paths."""
        total = max(self.samples, min(workers, self.paths // _FEWEST_A_SAMPLE))
        counts = [len(part) for part in np.array_split(range(total), min(workers, total))]
        return [self._replace(paths=math.ceil(self.paths * count / total), samples=count) for count in counts]


class Findings(NamedTuple):
    """What some samples have shown. The arrays have an entry for each, along their last axis."""

    fails: bool
    is_whole: bool
    stages: int
    size: float  # of the terms that were summed
    plain_costs: Array
    costs: Array  # from the residuals
    unreached: Array  # the allowance in those for the rest of a cycle
    largest_gain: float  # the most that one sampled state has added to its sample
    excess: Array  # of the cost over the cuts' value, with a row for each stage
    upper_costs: Array  # under risk, from paths of their own


def sample_cost(policy: CutPolicy, plan: SamplePlan, rng: np.random.Generator) -> tuple[Findings, list[NodeStates]]:
    """Return what the samples show, and the states at which a cut would gain the most."""
    sampler = _Sampler(policy, plan, rng)
    return sampler.findings(), sampler.tree.worst_points(math.ceil(VISITED_SHARE * plan.paths))


class SampledCost:
    """The findings of all samples together."""

    def __init__(self, parts: list[Findings]) -> None:
        self._parts = parts
        self.fails = any(part.fails for part in parts)
        self.is_whole = all(part.is_whole for part in parts)
        self.stages = max(part.stages for part in parts)
        self.size = max(part.size for part in parts)
        self.costs = np.concatenate([part.costs for part in parts])  # one estimate from each sample
        self.largest_gain = max(part.largest_gain for part in parts) / len(self.costs)
        if not self.fails:
            # The plain cost of the same paths is noisy but not skewed. Where the two disagree, it is trusted.
            plain = np.concatenate([part.plain_costs for part in parts])
            difference = plain - self.costs
            if self.is_whole or difference.mean() > half_width(difference, _BEYOND_DOUBT):
                self.costs = plain

    def limit(self, confidence: float, missed: float) -> float:
        """`missed` is the size of a residual that these paths may not have met."""
        unreached = np.concatenate([part.unreached for part in self._parts]).mean()
        limit = _upper_limit(self.costs, confidence, max(self.largest_gain, missed)) + unreached
        upper_costs = np.concatenate([part.upper_costs for part in self._parts])
        return float(np.maximum(limit, _upper_limit(upper_costs, confidence, 0.0)) if len(upper_costs) else limit)

    def shortfall(self) -> float:
        """How far the cost after some stage is under the cuts' value there, beyond doubt. Valid cuts leave none."""
        stages = min(len(part.excess) for part in self._parts)
        excess = np.hstack([part.excess[:stages] for part in self._parts])
        confidence = 1 - (1 - _BEYOND_DOUBT) / max(stages, 1)
        rows = excess[excess.max(axis=1) < 0]
        return max([-(float(row.mean()) + half_width(row, confidence)) for row in rows], default=0.0)


class _Sampler:
    def __init__(self, policy: CutPolicy, plan: SamplePlan, rng: np.random.Generator) -> None:
        self._policy = policy
        self._plan = plan
        self._samples = plan.samples
        self._horizon = Horizon(policy.graph) if policy.graph.is_cyclic else None
        self._rng = rng
        settings = plan.samples, self._choose, plan.stages
        cost_to_go = policy.cost_to_go
        paths = PooledPaths(cost_to_go, *settings) if plan.is_pooled else TreePaths(policy.graph, *settings)
        self.tree = paths.followed_by(policy)

    def findings(self) -> Findings:
        tree = self.tree
        outline = (tree.fails, tree.is_whole, len(tree.fronts), tree.size)
        none = np.zeros(0)
        if tree.fails:
            return Findings(*outline, none, np.full(self._samples, np.inf), none, 0.0, none, none)
        upper = none
        if tree.graph.is_risk_averse:
            plain = costs = self._nested_values[0]
            if self._plan.with_limit and not tree.is_whole:
                upper = self._upper_costs()
        else:
            plain = tree.plain_costs + self._over_unfinished(self._last_values)
            costs = self._gains.sum(axis=0) + self._over_unfinished(self._last_values - tree.unfinished.modelled)
        unreached = self._over_unfinished(self._unreached[tree.unfinished.points.nodes])
        gains = [float((front.weights * front.residuals).max()) for front in tree.fronts[tree.whole_fronts :]]
        return Findings(*outline, plain, costs, unreached, max(gains, default=0.0), self._excess(), upper)

    def _paths_at(self, depth: int) -> float:
        share = 1.0 if self._horizon is None else math.sqrt(self._horizon.share_after(depth))
        return max(share * self._plan.paths, self._samples)

    def _choose(self, candidates: Candidates, depth: int) -> Strata:
        return stratify(candidates, self._paths_at(depth) / self._samples, self._rng)

    @cached_property
    def _gains(self) -> Array:
        return self.tree.gains()

    @cached_property
    def _unreached(self) -> Array:
        """For each node, what is allowed for the residuals of a path that was left unfinished there."""
        graph = self.tree.graph
        if self._horizon is None or not len(self.tree.unfinished.weights):
            return np.zeros(len(graph.transitions))
        last = self.tree.fronts[1:][-max(int(_LAST_SHARE * len(self.tree.fronts)), graph.turn) :]
        rates = [np.average(front.residuals, weights=front.weights) for front in last]
        return max(float(np.mean(rates or [0.0])), 0.0) * self._horizon.stages

    def _over_unfinished(self, values: Array) -> Array:
        unfinished = self.tree.unfinished
        return np.bincount(unfinished.samples, unfinished.weights * values, self._samples).astype(float)

    @cached_property
    def _last_values(self) -> Array:
        return np.asarray(self.tree.unfinished.modelled + self._unreached[self.tree.unfinished.points.nodes])

    @cached_property
    def _nested_values(self) -> list[Array]:
        return self.tree.nested_values(self._last_values)

    def _upper_costs(self) -> Array:
        """Follow paths for the needed stages only, since they magnify the residuals of all that they meet."""
        needed = self._plan.needed
        guesses = list(map(Guess, self.tree.fronts, self._nested_values))
        last_excess = 2 * self._unreached
        allowance = 0.0
        if needed < len(guesses):
            front = self.tree.fronts[int(needed)]
            last_excess = guesses[int(needed)].at(np.arange(len(self._unreached)))
            allowance = abs(front.weights @ last_excess[front.points.nodes]) / self._samples
            guesses = guesses[: int(needed)]
        counts = np.array([self._paths_at(depth) for depth in range(len(guesses) + 1)])
        survivals = counts[1:] / counts[:-1]
        paths = RiskPaths(self.tree.graph, self._plan.paths, guesses, survivals, last_excess, self._rng)
        return allowance + paths.upper_costs(self._policy)

    def _excess(self) -> Array:
        if self.tree.graph.is_risk_averse:
            pairs = zip(self.tree.fronts[1:], self._nested_values[1:], strict=True)
            sums = [np.bincount(at.samples, at.weights * (values - at.modelled), self._samples) for at, values in pairs]
            excess = np.reshape(sums, (-1, self._samples))
        else:
            excess = np.cumsum(self._gains[:0:-1], axis=0)[::-1]
        # Near the end of an unfinished path, too little of its future has been seen.
        return excess[: len(excess) // 2] if len(self.tree.unfinished.weights) else excess


def allowance_for(largest: float, confidence: float) -> float:
    """The samples are skewed, so a few more parts as large as the largest may have been missed."""
    return -math.log(1 - confidence) * largest


def _upper_limit(samples: Array, confidence: float, largest: float) -> float:
    mean = float(samples.mean())
    largest = max(largest, (float(samples.max()) - mean) / len(samples))
    return mean + half_width(samples, confidence) + allowance_for(largest, confidence)
