"""A policy's cost from its residuals, on the whole tree or on weighted paths. docs/accuracy.md has the argument.

The paths advance together. All branches after each are solved, which gives its residual, and then all of those
branches go on, or a stratified sample of them. All is in scaled units.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.fans import Fan, fan_out
from sqdp_cli.evaluation.follow import Reached, follow
from sqdp_cli.evaluation.strata import Candidates, Strata
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.policies.contract import Decider, Move

Choose = Callable[[Candidates, int], Strata]  # says which candidates go on to this depth

_ADJUSTED_SHARE = 0.75  # under risk, of a path's weight; the rest goes to whatever the measure could turn to
_LEAST_WEIGHT = 1e-300
_WORTH_A_VISIT = 1e-2  # of the largest weighted residual


class Front(NamedTuple):
    """The paths at one depth, a row each."""

    points: NodeStates
    samples: Array
    modelled: Array  # the cut model's value
    weights: Array
    parents: Array  # in the front before
    residuals: Array  # filled in by the step that leaves the front

    def emptied(self) -> "Front":
        return Front(self.points.take(np.zeros(0, dtype=int)), *(part[:0] for part in self[1:]))


class _Tables(NamedTuple):
    """What risk needs of a fan on its way back."""

    fan: Fan
    costs: Array
    futures: Array
    candidates: Array  # each branch's number among the front's candidates, or -1


def choose_all(candidates: Candidates, depth: int) -> Strata:
    everyone = np.arange(len(candidates.weights))
    return Strata(everyone, candidates.weights, everyone, True)


class TreePaths:
    """The paths form so many independent samples of the tree, for at most so many stages."""

    _ends_go_on = False

    def __init__(self, graph: Graph, samples: int = 1, choose: Choose = choose_all, stages: float = math.inf) -> None:
        self.graph = graph
        self._choose = choose
        self._stages = stages
        self.fronts: list[Front] = []  # those that were left
        self._tables: list[tuple[list[_Tables], Array]] = []  # under risk: each front's, and its candidates' strata
        self._fans: list[Fan] = []
        self.plain_costs = np.zeros(samples)  # the weighted sums of the stages' costs
        self.size = 0.0  # of the terms that were summed, which sets their rounding
        self.whole_fronts = 0  # so many come before the first from which a branch was left out
        self.fails = False
        self._keeps_all = True
        each, zeros = np.arange(samples), np.zeros(samples)
        self.unfinished = Front(graph.at_root(samples), each, zeros, zeros + 1, each, zeros.copy())

    @property
    def is_whole(self) -> bool:
        return self._keeps_all and not len(self.unfinished.weights)

    def followed_by(self, policy: Decider) -> "TreePaths":
        for _ in follow(policy, self):
            pass
        return self

    def start(self) -> Array:
        return self.unfinished.points.states

    def moves(self, stage: int) -> list[Move]:
        if stage >= self._stages or self.fails:
            return []
        self._fans, moves = fan_out(self.graph.layers, stage, self.unfinished.points.nodes)
        return moves

    def going_on(self, reached: Reached) -> Array:
        front = self.unfinished
        self.whole_fronts += self._keeps_all
        self.fronts.append(front)
        parts, tables = [], []
        count = 0
        for fan in self._fans:
            costs, futures = reached.costs[fan.numbers], reached.futures[fan.numbers]
            weights = self._leave(front, fan, costs, futures)
            goes_on = (self.graph.layers.layer_of[fan.layer.branch_nodes] >= 0) | self._ends_go_on
            going = ((fan.layer.probabilities[fan.rows] > 0) & goes_on).nonzero()
            parents = fan.sources[going[0]]
            onward = np.maximum(front.weights[parents] * weights[going], _LEAST_WEIGHT)
            parts.append((parents, fan.layer.branch_nodes[going[1]], fan.numbers[going], onward))
            if self.graph.is_risk_averse:
                numbers = np.full(costs.shape, -1, dtype=np.int32)
                numbers[going] = count + np.arange(len(parents))
                tables.append(_Tables(fan, costs, futures, numbers))
            count += len(parents)
        parents, nodes, rows, weights = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        candidates = Candidates(front.samples[parents], nodes, reached.states[rows], reached.futures[rows], weights)
        strata = (choose_all if self.fails or not count else self._choose)(candidates, len(self.fronts))
        self._keeps_all &= strata.is_whole
        if self.graph.is_risk_averse:
            self._tables.append((tables, np.append(strata.of_candidate, -1).astype(np.int32)))
        samples, nodes, states, modelled, _ = (part[strata.chosen] for part in candidates)
        points = NodeStates(nodes, states)
        self.unfinished = Front(points, samples, modelled, strata.weights, parents[strata.chosen], np.zeros(len(nodes)))
        return np.asarray(rows[strata.chosen])

    def _leave(self, front: Front, fan: Fan, costs: Array, futures: Array) -> Array:
        """Fill in the residuals of the fan's paths, and return the weights with which their branches go on."""
        layer, paths, rows, _ = fan
        is_failed = np.isinf(costs).any(axis=1)
        self.fails |= bool(is_failed.any())
        values = costs + futures
        weighing = layer.weigh(rows, values)
        weights = weighing.weights
        front.residuals[paths] = np.where(is_failed, np.inf, weighing.total(values) - front.modelled[paths])
        self.size += float(front.weights[paths] @ np.vecdot(weights, np.abs(costs))) / len(self.plain_costs)
        np.add.at(self.plain_costs, front.samples[paths], front.weights[paths] * np.vecdot(weights, costs))
        if layer.measure is None:
            return weights
        exposures = layer.discounts[rows] * layer.exposures[rows]
        return np.asarray(_ADJUSTED_SHARE * weights + (1 - _ADJUSTED_SHARE) * exposures)

    def gains(self) -> Array:
        """Return the weighted sums of the residuals, with a row for each front and a column for each sample."""
        count = len(self.plain_costs)
        return np.array([np.bincount(front.samples, front.weights * front.residuals, count) for front in self.fronts])

    def nested_values(self, last_values: Array) -> list[Array]:
        """Return the nested risk of all that follows each path of each front, from that of the unfinished paths.

        A branch that did not go on takes the excess over the cuts' value that its stratum's path had.
        """
        found = []
        values = last_values
        after = self.unfinished
        for front, (tables, stratum_of) in zip(reversed(self.fronts), reversed(self._tables), strict=True):
            ends = np.append(values, 0.0)
            modelled = np.append(after.modelled, 0.0)
            values = np.zeros(len(front.weights))
            for fan, costs, futures, candidates in tables:
                children = stratum_of[candidates]
                totals = costs + (futures - modelled[children]) + ends[children]
                values[fan.sources] = fan.layer.weigh(fan.rows, totals).total(totals)
            found.append(values)
            after = front
        return found[::-1]

    def worst_points(self, most: int) -> list[NodeStates]:
        """Return the states at which a cut would gain the most, and those that led to them, the deepest first."""
        scores = np.concatenate([front.weights * front.residuals for front in self.fronts])
        scores[: len(self.plain_costs)] = 0.0  # the root takes no cut
        worst = np.argsort(-scores, kind="stable")[:most]
        is_wanted = np.zeros(len(scores), dtype=bool)
        is_wanted[worst[np.isinf(scores[worst]) | (scores[worst] > _WORTH_A_VISIT * scores.max())]] = True
        by_depth = np.split(is_wanted, np.cumsum([len(front.weights) for front in self.fronts])[:-1])
        found = []
        for depth in range(len(self.fronts) - 1, 0, -1):
            if len(paths := by_depth[depth].nonzero()[0]):
                found.append(self.fronts[depth].points.take(paths))
                by_depth[depth - 1][self.fronts[depth].parents[paths]] = True
        return found
