"""A policy's cost from its residuals, on the whole tree or on weighted paths. docs/accuracy.md has the argument.

The paths advance together. All branches after each are solved, which gives its residual, and then all of those
branches go on, or a stratified sample of them. All is in scaled units.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.layers import Layer
from sqdp_cli.policies.evaluation.strata import Candidates, Strata
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.progress import Places
from sqdp_cli.policies.stepping import step

_ADJUSTED_SHARE = 0.75  # under risk, of a path's weight; the rest goes to whatever the measure could turn to
_LEAST_WEIGHT = 1e-300
_WORTH_A_VISIT = 1e-2  # of the largest weighted residual


class Level(NamedTuple):
    """The paths at one depth, a row each."""

    places: Places
    samples: Array
    modelled: Array  # the cut model's value
    weights: Array
    parents: Array  # in the level before
    residuals: Array  # filled in by the step that leaves the level


class _Fan(NamedTuple):
    """The branches after some paths of a level, a row a path. Risk needs them for its way back."""

    layer: Layer
    paths: Array
    rows: Array
    costs: Array
    futures: Array
    candidates: Array  # each branch's number among the level's candidates, or -1


def choose_all(candidates: Candidates, depth: int) -> Strata:
    everyone = np.arange(len(candidates.weights))
    return Strata(everyone, candidates.weights, everyone, True)


class Walk:
    """So many independent samples, for at most so many stages. `choose(candidates, depth)` says which paths go on."""

    def __init__(
        self,
        problems: NodeProblems,
        samples: int = 1,
        choose: Callable[[Candidates, int], Strata] = choose_all,
        most_stages: float = math.inf,
    ) -> None:
        self._problems = problems
        self.graph = problems.graph
        self.levels: list[Level] = []  # those that were left
        self._fans: list[tuple[list[_Fan], Array]] = []  # under risk: each level's, and its candidates' strata
        self.plain_costs = np.zeros(samples)  # the weighted sums of the stages' costs
        self.size = 0.0  # of the terms that were summed, which sets their rounding
        self.whole_levels = 0  # so many come before the first from which a branch was left out
        self.fails = False

        zeros = np.zeros(samples)
        start = Places.at_root(self.graph, samples)
        self.unfinished = Level(start, np.arange(samples), zeros, zeros + 1, np.arange(samples), zeros.copy())
        is_whole = True
        while len(self.unfinished.weights) and len(self.levels) < most_stages and not self.fails:
            self.whole_levels += is_whole
            self.levels.append(self.unfinished)
            candidates, parents, fans = self._leave(self.unfinished)
            strata = (choose_all if self.fails or not len(parents) else choose)(candidates, len(self.levels))
            is_whole &= strata.is_whole
            self.unfinished = _next_level(candidates, parents, strata)
            if self.graph.is_risk_averse:
                self._fans.append((fans, np.append(strata.of_candidate, -1).astype(np.int32)))
        self.is_whole = is_whole and not len(self.unfinished.weights)

    def _leave(self, level: Level) -> tuple[Candidates, Array, list[_Fan]]:
        """Fill in the level's residuals. Returns the branches that could go on, with their parents."""
        layers = self.graph.layers
        parts = []
        fans = []
        count = 0
        for layer, paths in layers.split(level.places.nodes):
            rows = layers.row_of[level.places.nodes[paths]]
            costs, futures, states, _ = step(self._problems, layer, rows, level.places.states[paths])
            is_failed = np.isinf(costs).any(axis=1)
            self.fails |= bool(is_failed.any())
            values = costs + futures
            weights = layer.weights(rows, values)
            level.residuals[paths] = np.where(is_failed, np.inf, np.vecdot(weights, values) - level.modelled[paths])

            self.size += float(level.weights[paths] @ np.vecdot(weights, np.abs(costs))) / len(self.plain_costs)
            np.add.at(self.plain_costs, level.samples[paths], level.weights[paths] * np.vecdot(weights, costs))
            if layer.risk is not None:
                exposures = layer.discounts[rows] * layer.exposures[rows]
                weights = _ADJUSTED_SHARE * weights + (1 - _ADJUSTED_SHARE) * exposures
            going = ((layer.probabilities[rows] > 0) & (layers.layer_of[layer.branch_nodes] >= 0)).nonzero()
            parents = paths[going[0]]
            onward = np.maximum(level.weights[parents] * weights[going], _LEAST_WEIGHT)
            parts.append(
                (level.samples[parents], layer.branch_nodes[going[1]], states[going], futures[going], onward, parents)
            )
            if self.graph.is_risk_averse:
                numbers = np.full(costs.shape, -1, dtype=np.int32)
                numbers[going] = count + np.arange(len(parents))
                fans.append(_Fan(layer, paths, rows, costs, futures, numbers))
            count += len(parents)
        *columns, parents = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        return Candidates(*columns), parents, fans

    def gains(self) -> Array:
        """The weighted sum of the residuals, with a row for each level and a column for each sample."""
        count = len(self.plain_costs)
        return np.array([np.bincount(level.samples, level.weights * level.residuals, count) for level in self.levels])

    def nested_values(self, last_values: Array) -> list[Array]:
        """Under risk, the value of all that follows each path of each level, from that of the unfinished paths.

        A branch that did not go on takes the excess over the cuts' value that its stratum's path had.
        """
        found = []
        values = last_values
        after = self.unfinished
        for level, (fans, stratum_of) in zip(reversed(self.levels), reversed(self._fans), strict=True):
            ends = np.append(values, 0.0)
            modelled = np.append(after.modelled, 0.0)
            values = np.empty(len(level.weights))
            for fan in fans:
                children = stratum_of[fan.candidates]
                totals = fan.costs + (fan.futures - modelled[children]) + ends[children]
                values[fan.paths] = np.vecdot(fan.layer.weights(fan.rows, totals), totals)
            found.append(values)
            after = level
        return found[::-1]

    def worst_places(self, most: int) -> list[Places]:
        """The states at which a cut would gain the most, and those that led to them, from the deepest level up."""
        scores = np.concatenate([level.weights * level.residuals for level in self.levels])
        scores[: len(self.plain_costs)] = 0.0  # the root takes no cut
        worst = np.argsort(-scores, kind="stable")[:most]
        is_wanted = np.zeros(len(scores), dtype=bool)
        is_wanted[worst[np.isinf(scores[worst]) | (scores[worst] > _WORTH_A_VISIT * scores.max())]] = True
        by_level = np.split(is_wanted, np.cumsum([len(level.weights) for level in self.levels])[:-1])
        found = []
        for depth in range(len(self.levels) - 1, 0, -1):
            if len(paths := by_level[depth].nonzero()[0]):
                found.append(self.levels[depth].places.take(paths))
                by_level[depth - 1][self.levels[depth].parents[paths]] = True
        return found


def _next_level(candidates: Candidates, parents: Array, strata: Strata) -> Level:
    chosen = strata.chosen
    places = Places(candidates.nodes[chosen], candidates.states[chosen])
    modelled = candidates.modelled[chosen]
    return Level(places, candidates.samples[chosen], modelled, strata.weights, parents[chosen], np.zeros(len(chosen)))
