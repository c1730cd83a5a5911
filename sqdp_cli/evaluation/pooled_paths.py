"""Samples of the tree that need one decision a stage, with the pools' bounds as a control variate.

The bounds stand in for the values of all branches, and only the branches that go on are solved. What the policy then
spends beyond a branch's bound is part of the next residual. docs/accuracy.md has the argument.
"""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.follow import Reached
from sqdp_cli.evaluation.tree_paths import Choose, TreePaths
from sqdp_cli.policies.contract import Move
from sqdp_cli.policies.cost_to_go import CostToGo


class PooledPaths(TreePaths):
    _ends_go_on = True  # a last stage must be solved too

    def __init__(self, policy: CostToGo, samples: int, choose: Choose, stages: float) -> None:
        super().__init__(policy.graph, samples, choose, stages)
        self._pools = policy.pools
        self._order = np.zeros(0, dtype=int)  # of the front's paths among the decisions

    def moves(self, stage: int) -> list[Move]:
        front = self.unfinished
        has_ended = self.graph.layers.layer_of[front.points.nodes] < 0
        front.residuals[has_ended] = -front.modelled[has_ended]
        if not (branches := super().moves(stage)):
            if len(has_ended) and has_ended.all():
                self._end()
            return []
        sources = np.concatenate([np.repeat(move.sources, self._count(move.node)) for move in branches])
        outcomes = np.concatenate([np.tile(np.arange(self._count(move.node)), len(move.sources)) for move in branches])
        values = np.concatenate([*(self._bounds(move, front.points.states) for move in branches), [0.0]])
        # The outcome stands beside the state, so that no two branches pass for the same.
        marks = np.column_stack([front.points.states[sources], outcomes])
        rows = super().going_on(Reached([], np.zeros(len(values)), values, marks))
        nodes = self.unfinished.points.nodes
        self._order = np.argsort(nodes, kind="stable")
        chosen = [(node, rows[nodes == node]) for node in np.unique(nodes).tolist()]
        return [Move(stage, node, sources[own], outcomes[own]) for node, own in chosen]

    def going_on(self, reached: Reached) -> Array:
        rows = np.argsort(self._order)
        front, costs = self.unfinished, reached.costs[rows]
        is_failed = np.isinf(costs)
        self.fails |= bool(is_failed.any())
        self.fronts[-1].residuals[front.parents[is_failed]] = np.inf
        self.size += float(front.weights @ np.abs(costs)) / len(self.plain_costs)
        np.add.at(self.plain_costs, front.samples, front.weights * costs)
        points = front.points._replace(states=reached.states[rows])
        self.unfinished = front._replace(points=points, modelled=front.modelled - costs)
        return rows

    def _count(self, node: int) -> int:
        return len(self.graph.nodes[node].data.outcomes)

    def _bounds(self, move: Move, states: Array) -> Array:
        """Any function would keep the estimate unbiased, so an outcome that has no bound yet counts as zero."""
        incoming = states[move.sources, : self.graph.nodes[move.node].data.incoming.size]
        return np.nan_to_num(self._pools[move.node].minorants(incoming).values.ravel(), neginf=0.0)

    def _end(self) -> None:
        """Leave the last front, after which nothing follows."""
        self.fronts.append(self.unfinished)
        self._tables.append(([], np.zeros(0, dtype=int)))
        self.unfinished = self.unfinished.emptied()
