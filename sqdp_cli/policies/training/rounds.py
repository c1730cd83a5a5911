"""Training in rounds of several paths, whose cuts are shared across each layer. All is in scaled units."""

import math
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.layers import Layer, drawn
from sqdp_cli.policies.progress import Places, fork_effort
from sqdp_cli.policies.stepping import step
from sqdp_cli.policies.training.cutting import layer_cuts
from sqdp_cli.policies.training.trainer import Trainer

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


class Share(NamedTuple):
    """A worker's part of a round."""

    is_wide: bool


class Rounds:
    """Every node must have a cut already. The trainer lends its problems, and guards them against runaway states."""

    def __init__(self, trainer: Trainer, rng: np.random.Generator, is_wide: bool) -> None:
        self._problems = trainer.problems
        self._solve = trainer.guard.solve
        self._graph = graph = trainer.graph
        self._rng = rng
        most_paths, stage_effort = _WIDE if is_wide else _NARROW
        self._most_paths = int(np.clip(stage_effort / fork_effort(graph), 1, most_paths))
        self._paths = 1
        self._has_gained = True  # in the last round
        self._adjusted = {layer: layer.probabilities.copy() for layer in graph.layers if layer.risk is not None}
        self._turns = max(math.ceil(min(2 * graph.path_length, _MOST_STAGES) / graph.turn), 1) if graph.is_cyclic else 1
        self._ends = Places.at_root(graph, 0)  # of the last round's paths
        self._fading = np.zeros(0)  # their discounts since they left the root

    def take(self) -> Pass:
        """Take one round, which narrows the next if it gains nothing."""
        return self._take(self._paths)

    def take_share(self, rng: np.random.Generator) -> Pass:
        """A worker sees the others' cuts only between rounds, so it takes no more paths than pay for that exchange."""
        self._rng = rng
        path_effort = self._turns * self._graph.turn * fork_effort(self._graph)
        return self._take(min(math.ceil(_SHARE_EFFORT / path_effort), self._paths))

    def _take(self, count: int) -> Pass:
        turns, cost = self.forward(count)
        rise = sum(map(self.backward, self._with_wanted(turns[::-1])))
        self._has_gained = rise > 0
        self._paths = min(self._paths + 1, self._most_paths) if rise else max(self._paths // 2, 1)
        return Pass(cost, rise)

    def _with_wanted(self, turns: list[Places]) -> list[Places]:
        """Add the states that checks ask for. They come deepest first, so a late cost goes back through all turns."""
        wanted = self._problems.progress.wanted
        length = self._graph.turn if self._graph.is_cyclic else max(len(wanted), 1)
        batches = [wanted[start : start + length] for start in range(0, len(wanted), length)]
        wanted.clear()
        if not batches:
            return turns
        return [*map(Places.joined, batches[:-1]), Places.joined([*batches[-1], *turns[:1]]), *turns[1:]]

    def forward(self, count: int) -> tuple[list[Places], float | None]:
        """Returns the trial states of each turn, and the mean cost if the paths are plain and whole."""
        graph = self._graph
        places, discounts = self._starts(count)
        self._problems.progress.paths += count
        costs = np.zeros(count)
        turns = []
        for _ in range(self._turns):
            trials = []
            for _ in range(graph.turn):
                trials += self._advance(places, discounts, costs)
            if trials:
                turns.append(Places.joined(trials))
        self._ends = places
        self._fading = discounts
        is_plain = not graph.is_cyclic and not graph.is_risk_averse and np.isfinite(costs).all()
        return turns, float(costs.mean()) if is_plain else None

    def _starts(self, count: int) -> tuple[Places, Array]:
        """On a cycle, paths go on from where the last round left them, and outlast the discount to meet late costs."""
        places = Places.at_root(self._graph, count)
        discounts = np.ones(count)
        if self._graph.is_cyclic:
            # Path i starts afresh after 2^i rounds unless they gain nothing, or once nothing is left of its weight.
            kept = np.flatnonzero(self._fading[:count] > np.finfo(float).eps)
            if self._has_gained:
                kept = kept[(self._problems.cost_to_go.iterations + 1) % 2 ** (kept + (count == 1)) > 0]
            places.nodes[kept], places.states[kept] = self._ends.take(kept)
            discounts[kept] = self._fading[kept]
        return places, discounts

    def _advance(self, places: Places, discounts: Array, costs: Array) -> list[Places]:
        """Move the paths by one stage, in place. One that ends or fails loses its weight, and waits."""
        layers = self._graph.layers
        going = np.flatnonzero(discounts)
        arrived = []
        for layer, chosen in layers.split(places.nodes[going]):
            paths = going[chosen]
            rows = layers.row_of[places.nodes[paths]]
            taken = self._draw(layer, rows)
            found = step(self._problems, layer, rows, places.states[paths], taken, self._solve)
            discounts[paths] *= layer.discounts[rows, taken]
            costs[paths] += discounts[paths] * found.costs[:, 0]
            places.nodes[paths] = layer.branch_nodes[taken]
            places.states[paths] = found.states[:, 0]
            goes_on = (found.costs[:, 0] < np.inf) & (layers.layer_of[places.nodes[paths]] >= 0)
            discounts[paths] *= goes_on
            arrived.append(places.take(paths[goes_on]))
        return arrived

    def _draw(self, layer: Layer, rows: Array) -> Array:
        """The paths take one part of the probability each. Under risk they lean towards the branches that count."""
        uniforms = (self._rng.permutation(len(rows)) + self._rng.random(len(rows))) / len(rows)
        if layer.risk is None:
            return layer.draw(rows, uniforms)
        return drawn(
            _ADJUSTED_SHARE * self._adjusted[layer][rows] + (1 - _ADJUSTED_SHARE) * layer.exposures[rows], uniforms
        )

    def backward(self, trials: Places) -> float:
        """Cut every layer at the trial states of its nodes, from the last to the first. Returns how far they rose."""
        rise = 0.0
        for layer, chosen in reversed(self._graph.layers.split(trials.nodes)):
            size = self._problems[layer.successors[0]].incoming_size
            rise += self.cut(layer, _distinct(trials.states[chosen, :size]))
        return rise

    def cut(self, layer: Layer, states: Array) -> float:
        """Returns how far the layer's models rose, on average over its nodes and the states."""
        rise = 0.0
        for cuts in layer_cuts(self._problems, layer, states, self._solve):
            rise += self._problems.cost_to_go.model(cuts.node).tighten_all(cuts.states, cuts.values, cuts.slopes)
            if layer.risk is not None:
                mean = self._adjusted[layer][self._graph.layers.row_of[cuts.node]]
                mean += (1 - _MEMORY) * (cuts.probabilities - mean)
        return rise / len(layer.nodes)


def _distinct(states: Array) -> Array:
    return states[list({state.tobytes(): i for i, state in enumerate(states)}.values())]
