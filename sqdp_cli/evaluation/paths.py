"""Paths that take one branch a stage: sampled ones, and given ones. Their outcomes never depend on the policy."""

from collections.abc import Callable, Mapping

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.follow import Reached
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.layers import Layer, NodeStates
from sqdp_cli.models.graphs.scenarios import Scenarios
from sqdp_cli.policies.contract import Move
from sqdp_cli.policies.node_pool import NodePool

Draw = Callable[[int, Layer, Array, Array], Array]  # a branch for each path, from the stage, layer, rows and paths
ENDED = -1


class _SinglePaths:
    def __init__(self, states: Array, sources: Array) -> None:
        self._states = states
        self.sources = sources  # each path's row among the present states, until it fails
        self.discounts = np.ones(len(sources))

    def start(self) -> Array:
        return self._states

    def going_on(self, reached: Reached) -> slice:
        self.sources = np.full(len(self.sources), ENDED)
        start = 0
        for move, states, _ in reached.visits:
            rows = start + move.rows
            self.sources[move.paths] = np.where(reached.costs[rows] < np.inf, rows, ENDED)
            start += len(states)
        return slice(None)


class SampledPaths(_SinglePaths):
    """Paths that start from one row of `starts` share their solves until they part."""

    def __init__(self, graph: Graph, starts: NodeStates, sources: Array, stages: float, draw: Draw) -> None:
        super().__init__(starts.states, sources)
        self.nodes = starts.nodes[sources]
        self._layers = graph.layers
        self._stages = stages
        self._draw = draw

    def moves(self, stage: int) -> list[Move]:
        moves = []
        for layer, paths in self._layers.split(self.nodes) if stage < self._stages else []:
            rows = self._layers.row_of[self.nodes[paths]]
            taken = self._take(stage, layer, rows, paths)
            self.discounts[paths] *= layer.discounts[rows, taken]
            self.nodes[paths] = layer.branch_nodes[taken]
            is_going = self.sources[paths] != ENDED
            for node in np.unique(layer.branch_nodes[taken[is_going]]).tolist():
                is_there = is_going & (layer.branch_nodes[taken] == node)
                moves.append(self._move(stage, node, paths[is_there], layer.branch_outcomes[taken[is_there]]))
        return moves

    def _take(self, stage: int, layer: Layer, rows: Array, paths: Array) -> Array:
        return self._draw(stage, layer, rows, paths)

    def _move(self, stage: int, node: int, paths: Array, outcomes: Array) -> Move:
        sources = self.sources[paths]
        _, firsts, rows = np.unique(sources * (outcomes.max() + 1) + outcomes, return_index=True, return_inverse=True)
        return Move(stage, node, sources[firsts], outcomes[firsts], paths, rows, self.discounts[paths])


def by_the_model(graph: Graph, count: int, rng: np.random.Generator) -> Draw:
    """Draw with the model's probabilities. Without a cycle, the first paths are the same for any count."""
    if graph.is_cyclic:
        return lambda stage, layer, rows, paths: layer.draw(rows, rng.random(len(paths)))
    uniforms = rng.random((count, int(graph.path_length)))
    return lambda stage, layer, rows, paths: layer.draw(rows, uniforms[paths, stage])


class ControlledPaths(SampledPaths):
    """These paths also add up their luck, which is the pools' value of each branch taken less that of the mean one.

    Its expectation is zero for any policy that does not see the future, so it serves as a control variate.
    """

    def __init__(self, graph: Graph, pools: Mapping[int, NodePool], sources: Array, stages: float, draw: Draw) -> None:
        super().__init__(graph, graph.at_root(sources.max() + 1), sources, stages, draw)
        self.luck = np.zeros(len(sources))
        self._graph = graph
        self._pools = pools

    def going_on(self, reached: Reached) -> slice:
        self._states = reached.states
        return super().going_on(reached)

    def _take(self, stage: int, layer: Layer, rows: Array, paths: Array) -> Array:
        taken = super()._take(stage, layer, rows, paths)
        sources, places = np.unique(self.sources[paths], return_inverse=True)
        values = np.zeros((len(sources), len(layer.branch_nodes)))
        for node, columns in zip(layer.successors, layer.columns, strict=True):
            if node in self._pools:
                states = self._states[sources, : self._graph.nodes[node].data.incoming.size]
                values[:, columns] = np.nan_to_num(self._pools[node].minorants(states).values, neginf=0.0)
        values = values[places] * layer.discounts[rows]
        surprises = values[np.arange(len(paths)), taken] - np.vecdot(layer.probabilities[rows], values)
        self.luck[paths] += self.discounts[paths] * surprises
        return taken


class GivenPaths(_SinglePaths):
    def __init__(self, graph: Graph, scenarios: Scenarios) -> None:
        states = graph.at_root(len(scenarios.states)).states
        states[:, : scenarios.states.shape[1]] = scenarios.states / graph.first_node.stage.incoming_units
        super().__init__(states, np.arange(len(states)))
        self._graph = graph
        self._scenarios = scenarios

    def moves(self, stage: int) -> list[Move]:
        moves = []
        for batch in self._scenarios.stages[stage] if stage < len(self._scenarios.stages) else []:
            given = batch.take(self.sources[batch.paths] != ENDED)
            if not len(paths := given.paths):
                continue
            self.discounts[paths] *= self._graph.nodes[given.node].data.discount
            rows = np.arange(len(paths))
            moves.append(Move(stage, given.node, self.sources[paths], given, paths, rows, self.discounts[paths]))
            if self._scenarios.is_discounted_by_arcs:
                self.discounts[paths] *= sum(self._graph.arcs[given.node].values())
        return moves
