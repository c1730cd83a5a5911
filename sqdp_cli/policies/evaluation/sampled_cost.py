"""A policy's cost and its upper confidence limit, from samples and in scaled units. See docs/accuracy.md."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.policies.evaluation.intervals import half_width
from sqdp_cli.policies.evaluation.risk_paths import Guess, upper_costs
from sqdp_cli.policies.evaluation.strata import Candidates, Strata, stratify
from sqdp_cli.policies.evaluation.walk import Walk
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.progress import Places

SAMPLES = 8  # independent ones in a check, whose spread gives its confidence limit
VISITED_SHARE = 0.25  # of a check's paths, for training to cut along next
_FEWEST_A_SAMPLE = 4  # paths
_BEYOND_DOUBT = 0.9999  # the confidence that it takes to overrule the residuals, or a bound
_LAST_SHARE = 0.25  # of a cycle's stages that were reached: their residual is extended over the rest


class Survey(NamedTuple):
    """What a check is to sample, or one worker's part of that."""

    paths: int  # about so many. On a cycle they grow fewer as their weight fades
    stages: float  # after which paths end; infinite without a cycle
    needed: float  # of those, for the accuracy that is asked for
    with_limit: bool
    samples: int = SAMPLES

    def split(self, workers: int) -> list[Survey]:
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


def survey(problems: NodeProblems, asked: Survey, rng: np.random.Generator) -> tuple[Findings, list[Places]]:
    """Also returns the states at which a cut would gain the most."""
    sampler = _Sampler(problems, asked, rng)
    return sampler.findings(), sampler.walk.worst_places(math.ceil(VISITED_SHARE * asked.paths))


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
    def __init__(self, problems: NodeProblems, asked: Survey, rng: np.random.Generator) -> None:
        self._problems = problems
        self._asked = asked
        self._samples = asked.samples
        self._horizon = Horizon(problems.graph) if problems.graph.is_cyclic else None
        self._rng = rng
        self.walk = Walk(problems, asked.samples, self._choose, asked.stages)

    def findings(self) -> Findings:
        walk = self.walk
        outline = (walk.fails, walk.is_whole, len(walk.levels), walk.size)
        none = np.zeros(0)
        if walk.fails:
            return Findings(*outline, none, np.full(self._samples, np.inf), none, 0.0, none, none)
        upper = none
        if walk.graph.is_risk_averse:
            plain = costs = self._nested_values[0]
            if self._asked.with_limit and not walk.is_whole:
                upper = self._upper_costs()
        else:
            plain = walk.plain_costs + self._over_unfinished(self._last_values)
            costs = self._gains.sum(axis=0) + self._over_unfinished(self._last_values - walk.unfinished.modelled)
        unreached = self._over_unfinished(self._unreached[walk.unfinished.places.nodes])
        gains = [float((level.weights * level.residuals).max()) for level in walk.levels[walk.whole_levels :]]
        return Findings(*outline, plain, costs, unreached, max(gains, default=0.0), self._excess(), upper)

    def _paths_at(self, depth: int) -> float:
        share = 1.0 if self._horizon is None else math.sqrt(self._horizon.share_after(depth))
        return max(share * self._asked.paths, self._samples)

    def _choose(self, candidates: Candidates, depth: int) -> Strata:
        return stratify(candidates, self._paths_at(depth) / self._samples, self._rng)

    @cached_property
    def _gains(self) -> Array:
        return self.walk.gains()

    @cached_property
    def _unreached(self) -> Array:
        """For each node, what is allowed for the residuals of a path that was left unfinished there."""
        graph = self.walk.graph
        if self._horizon is None or not len(self.walk.unfinished.weights):
            return np.zeros(len(graph.forks))
        last = self.walk.levels[1:][-max(int(_LAST_SHARE * len(self.walk.levels)), graph.turn) :]
        rates = [np.average(level.residuals, weights=level.weights) for level in last]
        return max(float(np.mean(rates or [0.0])), 0.0) * self._horizon.stages

    def _over_unfinished(self, values: Array) -> Array:
        unfinished = self.walk.unfinished
        return np.bincount(unfinished.samples, unfinished.weights * values, self._samples).astype(float)

    @cached_property
    def _last_values(self) -> Array:
        return np.asarray(self.walk.unfinished.modelled + self._unreached[self.walk.unfinished.places.nodes])

    @cached_property
    def _nested_values(self) -> list[Array]:
        return self.walk.nested_values(self._last_values)

    def _upper_costs(self) -> Array:
        """Their paths end after the stages that are needed, since they magnify the residuals of all that they meet."""
        needed = self._asked.needed
        guesses = list(map(Guess, self.walk.levels, self._nested_values))
        last_excess = 2 * self._unreached
        allowance = 0.0
        if needed < len(guesses):
            level = self.walk.levels[int(needed)]
            last_excess = guesses[int(needed)].at(np.arange(len(self._unreached)))
            allowance = abs(level.weights @ last_excess[level.places.nodes]) / self._samples
            guesses = guesses[: int(needed)]
        counts = np.array([self._paths_at(depth) for depth in range(len(guesses) + 1)])
        survivals = counts[1:] / counts[:-1]
        return allowance + upper_costs(self._problems, self._asked.paths, guesses, survivals, last_excess, self._rng)

    def _excess(self) -> Array:
        if self.walk.graph.is_risk_averse:
            pairs = zip(self.walk.levels[1:], self._nested_values[1:], strict=True)
            sums = [np.bincount(at.samples, at.weights * (values - at.modelled), self._samples) for at, values in pairs]
            excess = np.reshape(sums, (-1, self._samples))
        else:
            excess = np.cumsum(self._gains[:0:-1], axis=0)[::-1]
        # Near the end of an unfinished path, too little of its future has been seen.
        return excess[: len(excess) // 2] if len(self.walk.unfinished.weights) else excess


def _upper_limit(samples: Array, confidence: float, largest: float) -> float:
    """The samples are skewed, so a few more parts as large as the largest may have been missed."""
    mean = float(samples.mean())
    largest = max(largest, (float(samples.max()) - mean) / len(samples))
    return mean + half_width(samples, confidence) - math.log(1 - confidence) * largest
