"""A statistical upper bound on a policy's nested risk, from independent paths. docs/accuracy.md has the argument.

Around any guess of the branches' values, the measure is at most a sum of convex, rising functions of one branch each.
A path follows one branch, and on its way back puts what it found there into that branch's function.
"""

from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.fans import Fan, fan_out
from sqdp_cli.evaluation.follow import Reached, follow
from sqdp_cli.evaluation.tree_paths import Front
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.layers import drawn
from sqdp_cli.policies.contract import Decider, Move

_EXCURSIONS = 0.5  # on a path, to branches that the guess leaves out of the tail
_MOST_ASTRAY = 0.25  # the probability of one at a stage


class Guess:
    """Each node's value beyond its cuts at one depth, as other paths have found it. Any guess keeps the bound valid."""

    def __init__(self, front: Front, values: Array) -> None:
        excess = front.weights * (values - front.modelled)
        self._nodes, groups = np.unique(front.points.nodes, return_inverse=True)
        self._means = np.bincount(groups, excess) / np.bincount(groups, front.weights)
        self._mean = excess.sum() / front.weights.sum()

    def at(self, nodes: Array) -> Array:
        points = np.minimum(self._nodes.searchsorted(nodes), len(self._nodes) - 1)
        return np.where(self._nodes[points] == nodes, self._means[points], self._mean)


class _Step(NamedTuple):
    """The way back needs this much of each step, with a row a path."""

    fan: Fan
    paths: Array
    values: Array  # of the branches, as they were guessed
    taken: Array
    excess: Array  # of the guessed value over the cut model that the path leaves
    guess: Array  # of the branch that was taken
    odds: Array  # one over the probability that the path went on by this branch, or 0 if it ended


class RiskPaths:
    """`guesses` has one for each stage, and `survivals` the probability that a path goes on after that stage.

    A path that outlasts them ends with its node's `last_excess`.
    """

    def __init__(
        self,
        graph: Graph,
        count: int,
        guesses: list[Guess],
        survivals: Array,
        last_excess: Array,
        rng: np.random.Generator,
    ) -> None:
        self._graph = graph
        self._guesses = guesses
        self._survivals = survivals
        self._last_excess = last_excess
        self._rng = rng
        self._nodes, self._states = graph.at_root(count)
        self._modelled = np.zeros(count)
        self._going = np.arange(count)
        self._fans: list[Fan] = []
        self._steps: list[_Step] = []
        self._stage = 0

    def upper_costs(self, policy: Decider) -> Array:
        """Return independent numbers whose expectation is at least the nested risk, or infinity on a failure."""
        if any(np.isinf(reached.costs).any() for reached in follow(policy, self)):
            return np.full(len(self._nodes), np.inf)
        found = self._last_excess[self._nodes]
        for fan, paths, values, taken, excess, guess, odds in reversed(self._steps):
            rises = fan.layer.largest_rises(fan.rows, values, (found[paths] - guess)[:, None])
            found[paths] = excess + odds * rises[np.arange(len(paths)), taken]
        return np.asarray(found)

    def start(self) -> Array:
        return self._states

    def moves(self, stage: int) -> list[Move]:
        self._stage = stage
        self._fans, moves = fan_out(self._graph.layers, stage, self._nodes[self._going])
        return moves if stage < len(self._survivals) else []

    def going_on(self, reached: Reached) -> Array:
        survives = self._rng.random(len(self._nodes)) < self._survivals[self._stage]
        rows = np.zeros(len(self._nodes), dtype=int)
        for fan in self._fans if np.isfinite(reached.costs).all() else []:
            paths = self._going[fan.sources]
            taken = self._step(fan, paths, (reached.costs + reached.futures)[fan.numbers], survives[paths])
            rows[paths] = fan.numbers[np.arange(len(paths)), taken]
            self._nodes[paths] = fan.layer.branch_nodes[taken]
            self._modelled[paths] = reached.futures[rows[paths]]
        self._going = self._going[survives[self._going]]
        return np.asarray(rows[self._going])

    def _step(self, fan: Fan, paths: Array, values: Array, survives: Array) -> Array:
        """Draw a branch for each path of the fan, and note what the way back needs."""
        layer = fan.layer
        goes_on = self._graph.layers.layer_of[layer.branch_nodes] >= 0
        if self._stage + 1 == len(self._guesses):
            guess = self._last_excess[layer.branch_nodes]
        else:
            guess = goes_on * self._guesses[self._stage + 1].at(layer.branch_nodes)
        values = values + guess
        weighing = layer.weigh(fan.rows, values)
        astray = min(_EXCURSIONS / self._graph.path_length, _MOST_ASTRAY)
        chances = (1 - astray) * weighing.probabilities + astray * layer.exposures[fan.rows]
        # A branch after which nothing follows is known exactly, and is only drawn if there is no other.
        chances = np.where((chances @ goes_on > 0)[:, None], chances * goes_on, chances)
        chances /= chances.sum(axis=1, keepdims=True)
        taken = drawn(chances, self._rng.random(len(paths)))
        odds = survives / (self._survivals[self._stage] * chances[np.arange(len(paths)), taken])
        excess = weighing.total(values) - self._modelled[paths]
        self._steps.append(_Step(fan, paths, values, taken, excess, guess[taken], odds))
        return taken
