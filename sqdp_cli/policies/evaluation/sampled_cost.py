"""A policy's cost and its upper confidence limit, from samples and in scaled units. See docs/accuracy.md."""

import math
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.policies.evaluation.risk_paths import Guess, upper_costs
from sqdp_cli.policies.evaluation.strata import Candidates, Strata, stratify
from sqdp_cli.policies.evaluation.walk import Walk
from sqdp_cli.policies.node_problem import NodeProblems

SAMPLES = 8  # independent ones in a check, whose spread gives its confidence limit
_BEYOND_DOUBT = 0.9999  # the confidence that it takes to overrule the residuals, or a bound
_LAST_SHARE = 0.25  # of a cycle's stages that were reached: their residual is extended over the rest


class SampledCost:
    """It takes about so many paths. On a cycle they grow fewer as their weight fades, and end after `stages`."""

    def __init__(
        self, problems: NodeProblems, paths: int, horizon: Horizon | None, stages: float, rng: np.random.Generator
    ) -> None:
        self._problems = problems
        self._paths = paths
        self._horizon = horizon
        self._rng = rng
        self.walk = Walk(problems, SAMPLES, self._choose, stages)

    def _paths_at(self, depth: int) -> float:
        share = 1.0 if self._horizon is None else math.sqrt(self._horizon.share_after(depth))
        return max(share * self._paths, SAMPLES)

    def _choose(self, candidates: Candidates, depth: int) -> Strata:
        return stratify(candidates, self._paths_at(depth) / SAMPLES, self._rng)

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
        return np.bincount(unfinished.samples, unfinished.weights * values, SAMPLES).astype(float)

    @cached_property
    def _last_values(self) -> Array:
        return np.asarray(self.walk.unfinished.modelled + self._unreached[self.walk.unfinished.places.nodes])

    @cached_property
    def _nested_values(self) -> list[Array]:
        return self.walk.nested_values(self._last_values)

    @cached_property
    def costs(self) -> Array:
        """One estimate from each sample."""
        if self.walk.fails:
            return np.full(SAMPLES, np.inf)
        if self.walk.graph.is_risk_averse:
            return self._nested_values[0]
        plain = self.walk.plain_costs + self._over_unfinished(self._last_values)
        from_residuals = self._gains.sum(axis=0) + self._over_unfinished(
            self._last_values - self.walk.unfinished.modelled
        )
        # The plain cost of the same paths is noisy but not skewed. Where the two disagree, it is trusted.
        difference = plain - from_residuals
        disagree = difference.mean() > half_width(difference, _BEYOND_DOUBT)
        return np.asarray(plain if disagree or self.walk.is_whole else from_residuals)

    @cached_property
    def largest_gain(self) -> float:
        """The most that one sampled state has added to the mean."""
        sampled = self.walk.levels[self.walk.whole_levels :]
        return max([float((level.weights * level.residuals).max()) for level in sampled], default=0.0) / SAMPLES

    def limit(self, confidence: float, missed: float, needed: float) -> float:
        """`missed` is the size of a residual that these paths may not have met. Under risk it takes further paths.

        Those end after the `needed` stages, since they magnify the large residuals of states that hardly count.
        """
        unreached = self._over_unfinished(self._unreached[self.walk.unfinished.places.nodes]).mean()
        limit = _upper_limit(self.costs, confidence, max(self.largest_gain, missed)) + unreached
        if not self.walk.graph.is_risk_averse:
            return float(limit)
        guesses = list(map(Guess, self.walk.levels, self._nested_values))
        last_excess = 2 * self._unreached
        allowance = 0.0
        if needed < len(guesses):
            level = self.walk.levels[int(needed)]
            last_excess = guesses[int(needed)].at(np.arange(len(self._unreached)))
            allowance = abs(level.weights @ last_excess[level.places.nodes]) / SAMPLES
            guesses = guesses[: int(needed)]
        counts = np.array([self._paths_at(depth) for depth in range(len(guesses) + 1)])
        upper = upper_costs(self._problems, self._paths, guesses, counts[1:] / counts[:-1], last_excess, self._rng)
        return float(np.maximum(limit, _upper_limit(upper, confidence, 0.0) + allowance))

    def shortfall(self) -> float:
        """How far the cost after some stage is under the cuts' value there, beyond doubt. Valid cuts leave none."""
        if self.walk.graph.is_risk_averse:
            pairs = zip(self.walk.levels[1:], self._nested_values[1:], strict=True)
            sums = [np.bincount(at.samples, at.weights * (values - at.modelled), SAMPLES) for at, values in pairs]
            excess = np.reshape(sums, (-1, SAMPLES))
        else:
            excess = np.cumsum(self._gains[:0:-1], axis=0)[::-1]
        # Near the end of an unfinished path, too little of its future has been seen.
        excess = excess[: len(excess) // 2] if len(self.walk.unfinished.weights) else excess
        confidence = 1 - (1 - _BEYOND_DOUBT) / max(len(excess), 1)
        return max(
            [-(float(row.mean()) + half_width(row, confidence)) for row in excess[excess.max(axis=1) < 0]], default=0.0
        )


def half_width(samples: Array, confidence: float) -> float:
    """Half the width of Student's two-sided interval for the mean."""
    if len(samples) < 2:
        return np.inf
    return float(stdtrit(len(samples) - 1, (1 + confidence) / 2) * samples.std(ddof=1) / np.sqrt(len(samples)))


def _upper_limit(samples: Array, confidence: float, largest: float) -> float:
    """The samples are skewed, so a few more parts as large as the largest may have been missed."""
    mean = float(samples.mean())
    largest = max(largest, (float(samples.max()) - mean) / len(samples))
    return mean + half_width(samples, confidence) - math.log(1 - confidence) * largest
