"""Training in rounds of several paths, whose cuts are shared across each layer. All is in scaled units."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.evaluation.follow import follow
from sqdp_cli.evaluation.paths import ENDED, SampledPaths
from sqdp_cli.models.graphs.layers import Layer, NodeStates, drawn
from sqdp_cli.policies.contract import Decider
from sqdp_cli.policies.effort import transition_effort
from sqdp_cli.training.cutting import Bounds, layer_cuts
from sqdp_cli.training.trainer import Trainer

# The most paths of a round, and the most effort that they take at one stage. Over many stages, wide rounds gain more
# from each path. Narrow ones only share Python's overhead, and keep an iteration about as short as the paper's.
_WIDE = (32, 0.06)
_NARROW = (8, 0.002)
_SHARE_EFFORT = 0.15  # of a worker in a round
_MOST_STAGES = 100  # of a round on a cycle, unless one turn is longer
_MEMORY = 0.8  # of the running mean of a node's risk-adjusted probabilities
_ADJUSTED_SHARE = 0.9  # of a path's probabilities; the rest keeps every branch in reach


class Pass(NamedTuple):
    """What a forward and a backward pass have found."""

    cost: float | None  # the paths' mean, if that estimates the policy's cost
    rise: float  # of the cut models along a path
    trials: Sequence[NodeStates] = ()


class Share(NamedTuple):
    """A worker's part of a round."""

    is_wide: bool
    is_pooled: bool


class Rounds:
    """Every node must have a cut already. The trainer lends its problems, and guards them against runaway states."""

    _widening = 1  # paths, after a round that has gained

    def __init__(self, trainer: Trainer, rng: np.random.Generator, is_wide: bool) -> None:
        self._problems = trainer.problems
        self._trainer = trainer
        self._decider: Decider = trainer.guard
        self.share = Share(is_wide, is_pooled=False)
        self._graph = graph = trainer.graph
        self._rng = rng
        most_paths, stage_effort = _WIDE if is_wide else _NARROW
        self._stage_effort = transition_effort(graph)  # of one path
        self._most_paths = int(np.clip(stage_effort / self._stage_effort, 1, most_paths))
        self._paths = 1
        self._has_gained = True  # in the last round
        self._adjusted = {layer: layer.probabilities.copy() for layer in graph.layers if layer.measure is not None}
        self._turns = max(math.ceil(min(2 * graph.path_length, _MOST_STAGES) / graph.turn), 1) if graph.is_cyclic else 1
        self._ends = graph.at_root(0)  # of the last round's paths
        self._fading = np.zeros(0)  # their discounts since they left the root

    def take(self, proposed: Sequence[NodeStates]) -> Pass:
        """Take one round. The next is wider."""
        return self._take(self._paths, proposed)

    def take_share(self, proposed: Sequence[NodeStates], rng: np.random.Generator) -> Pass:
        """A worker sees the others' cuts only between rounds, so it takes no more paths than pay for that exchange."""
        self._rng = rng
        path_effort = self._turns * self._graph.turn * self._stage_effort
        return self._take(min(math.ceil(_SHARE_EFFORT / path_effort), self._paths), proposed)

    def conclude(self, proposed: Sequence[NodeStates], trials: Sequence[NodeStates]) -> None:
        """End a round whose paths, with these trial points, were taken by workers."""
        for points in self._with_proposed([], proposed):
            self.backward(points)

    def bound(self) -> float:
        return self._trainer.bound()

    def _take(self, count: int, proposed: Sequence[NodeStates]) -> Pass:
        turns, cost = self.forward(count)
        rise = sum(map(self.backward, self._with_proposed(turns[::-1], proposed)))
        self._has_gained = rise > 0
        most = self._most_paths if Heuristic.MANY_PATHS.is_on else 1
        self._paths = min(self._paths + self._widening, most)
        return Pass(cost, rise, turns)

    def _with_proposed(self, turns: list[NodeStates], proposed: Sequence[NodeStates]) -> list[NodeStates]:
        """Add the points that a check proposes. They come deepest first, so a late cost goes back through all turns."""
        length = self._graph.turn if self._graph.is_cyclic else max(len(proposed), 1)
        batches = [proposed[start : start + length] for start in range(0, len(proposed), length)]
        if not batches or not Heuristic.PROPOSED_STATES.is_on:
            return turns
        return [*map(NodeStates.joined, batches[:-1]), NodeStates.joined([*batches[-1], *turns[:1]]), *turns[1:]]

    def forward(self, count: int) -> tuple[list[NodeStates], float | None]:
        """Return the trial points of each turn, and the mean cost if the paths are plain and whole."""
        graph = self._graph
        starts, discounts = self._starts(count)
        self._problems.effort.paths += count
        paths = SampledPaths(graph, starts, np.arange(count), self._turns * graph.turn, self._draw)
        paths.discounts = discounts
        costs = np.zeros(count)
        trials = []
        for reached in follow(self._decider, paths):
            for move, _, decided in reached.visits:
                costs[move.paths] += move.discounts * decided.decisions.cost[move.rows]
            goes_on = (paths.sources != ENDED) & (graph.layers.layer_of[paths.nodes] >= 0)
            self._ends = NodeStates(paths.nodes.copy(), reached.states[paths.sources])
            self._fading = paths.discounts * goes_on
            trials.append(self._ends.take(goes_on))
        turns = [NodeStates.joined(trials[start : start + graph.turn]) for start in range(0, len(trials), graph.turn)]
        is_plain = not graph.is_cyclic and not graph.is_risk_averse and np.isfinite(costs).all()
        return turns, float(costs.mean()) if is_plain else None

    def _starts(self, count: int) -> tuple[NodeStates, Array]:
        """On a cycle, paths go on from where the last round left them, and outlast the discount to meet late costs."""
        points = self._graph.at_root(count)
        discounts = np.ones(count)
        if self._graph.is_cyclic and Heuristic.CONTINUED_PATHS.is_on:
            # Path i starts afresh after 2^i rounds unless they gain nothing, or once nothing is left of its weight.
            kept = np.flatnonzero(self._fading[:count] > np.finfo(float).eps)
            if self._has_gained:
                kept = kept[(self._problems.cost_to_go.iterations + 1) % 2 ** (kept + (count == 1)) > 0]
            points.nodes[kept], points.states[kept] = self._ends.take(kept)
            discounts[kept] = self._fading[kept]
        return points, discounts

    def _draw(self, stage: int, layer: Layer, rows: Array, paths: Array) -> Array:
        """The paths take one part of the probability each. Under risk they lean towards the branches that count."""
        if Heuristic.STRATIFIED_DRAWS.is_on:
            uniforms = (self._rng.permutation(len(rows)) + self._rng.random(len(rows))) / len(rows)
        else:
            uniforms = self._rng.random(len(rows))
        if layer.measure is None or not Heuristic.RISK_ADJUSTED_DRAWS.is_on:
            return layer.draw(rows, uniforms)
        return drawn(
            _ADJUSTED_SHARE * self._adjusted[layer][rows] + (1 - _ADJUSTED_SHARE) * layer.exposures[rows], uniforms
        )

    def backward(self, trials: NodeStates) -> float:
        """Cut every layer at the trial states of its nodes, from the last to the first. Returns how far they rose."""
        rise = 0.0
        for layer, chosen in reversed(self._graph.layers.split(trials.nodes)):
            size = self._problems[layer.successors[0]].incoming_size
            rise += self.cut(layer, _distinct(trials.states[chosen, :size]))
        return rise

    def cut(self, layer: Layer, states: Array) -> float:
        """Returns how far the layer's models rose, on average over its nodes and the states."""
        rise = 0.0
        for cuts in layer_cuts(self._problems, layer, states, self._branches):
            rise += self._problems.cost_to_go.model(cuts.node).tighten_all(cuts.states, cuts.values, cuts.slopes)
            if layer.measure is not None:
                mean = self._adjusted[layer][self._graph.layers.row_of[cuts.node]]
                mean += (1 - _MEMORY) * (cuts.probabilities - mean)
        return rise / len(layer.nodes)

    def _branches(self, node: int, states: Array) -> Bounds:
        """Return a bound and a slope for each state in turn with all outcomes."""
        solved = self._trainer.guard.solve(node, states)
        return Bounds(solved.bound, solved.slope)


def _distinct(states: Array) -> Array:
    return states[list({state.tobytes(): i for i, state in enumerate(states)}.values())]
