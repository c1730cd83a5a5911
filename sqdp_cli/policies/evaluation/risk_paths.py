"""A statistical upper bound on a policy's nested risk, from independent paths. docs/accuracy.md has the argument.

Around any guess of the branches' values, the measure is at most a sum of convex, rising functions of one branch each.
A path follows one branch, and on its way back puts what it found there into that branch's function.
"""

from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.layers import Layer, drawn
from sqdp_cli.policies.evaluation.walk import Level
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.progress import Places
from sqdp_cli.policies.stepping import step

_EXCURSIONS = 0.5  # on a path, to branches that the guess leaves out of the tail
_MOST_ASTRAY = 0.25  # the probability of one at a stage
_SAME_SHARE = 1e-12  # of the tail


class Guess:
    """Each node's value beyond its cuts at one depth, as other paths have found it. Any guess keeps the bound valid."""

    def __init__(self, level: Level, values: Array) -> None:
        excess = level.weights * (values - level.modelled)
        self._nodes, groups = np.unique(level.places.nodes, return_inverse=True)
        self._means = np.bincount(groups, excess) / np.bincount(groups, level.weights)
        self._mean = excess.sum() / level.weights.sum()

    def at(self, nodes: Array) -> Array:
        places = np.minimum(self._nodes.searchsorted(nodes), len(self._nodes) - 1)
        return np.where(self._nodes[places] == nodes, self._means[places], self._mean)


class _Majorant(NamedTuple):
    """How much the measure can rise when a branch's discounted value changes. Each field has an entry a branch."""

    slope: Array  # the risk-adjusted probability
    headroom: Array  # past such a rise the branch may take more of the tail,
    gained: Array  # and then this much probability
    footroom: Array  # past such a fall it may lose its part of the tail,
    lost: Array  # which is this much

    def __call__(self, change: Array) -> Array:
        entering = self.gained * np.maximum(change - self.headroom, 0.0)
        leaving = self.lost * np.maximum(-change - self.footroom, 0.0)
        return np.asarray(self.slope * change + entering + leaving)


class _Move(NamedTuple):
    """What the way back needs of one step, with an entry a path."""

    paths: Array
    excess: Array  # of the guessed value over the cut model that the path leaves
    guess: Array
    discount: Array
    odds: Array  # one over the probability that the path went on by this branch, or 0 if it ended
    majorant: _Majorant


def upper_costs(
    problems: NodeProblems,
    count: int,
    guesses: list[Guess],
    survivals: Array,
    last_excess: Array,
    rng: np.random.Generator,
) -> Array:
    """Independent numbers whose expectation is at least the nested risk. They are infinite if the policy fails.

    `guesses` has one for each stage, and `survivals` the probability that a path goes on after it. A path that outlasts
    them ends with its node's `last_excess`.
    """
    graph = problems.graph
    layers = graph.layers
    places = Places.at_root(graph, count)
    modelled = np.zeros(count)
    astray = min(_EXCURSIONS / graph.path_length, _MOST_ASTRAY)
    moves = []
    going = np.arange(count)
    for depth, survival in enumerate(survivals):
        survives = rng.random(count) < survival
        for layer, chosen in layers.split(places.nodes[going]):
            paths = going[chosen]
            rows = layers.row_of[places.nodes[paths]]
            costs, futures, states, _ = step(problems, layer, rows, places.states[paths])
            if np.isinf(costs).any():
                return np.full(count, np.inf)
            goes_on = layers.layer_of[layer.branch_nodes] >= 0
            is_last = depth + 1 == len(guesses)
            guess = last_excess[layer.branch_nodes] if is_last else goes_on * guesses[depth + 1].at(layer.branch_nodes)
            values = layer.discounts[rows] * (costs + futures + guess)
            majorant = _majorant(layer, rows, costs + futures + guess)

            # A branch after which nothing follows is known exactly, and is only drawn if there is no other.
            chances = (1 - astray) * majorant.slope + astray * layer.exposures[rows]
            chances = np.where((chances @ goes_on > 0)[:, None], chances * goes_on, chances)
            chances /= chances.sum(axis=1, keepdims=True)
            taken = (np.arange(len(paths)), drawn(chances, rng.random(len(paths))))
            excess = np.vecdot(majorant.slope, values) - modelled[paths]
            discounts = layer.discounts[rows, taken[1]]
            on_path = _Majorant(*(part[taken] for part in majorant))
            moves.append(
                _Move(paths, excess, guess[taken[1]], discounts, survives[paths] / (survival * chances[taken]), on_path)
            )
            places.nodes[paths] = layer.branch_nodes[taken[1]]
            places.states[paths] = states[taken]
            modelled[paths] = futures[taken]
        going = going[survives[going]]

    found = last_excess[places.nodes]
    for move in reversed(moves):
        change = move.discount * (found[move.paths] - move.guess)
        found[move.paths] = move.excess + move.odds * move.majorant(change)
    return found


def _majorant(layer: Layer, rows: Array, values: Array) -> _Majorant:
    adjusted = layer.adjusted(rows, values)
    if layer.risk is None:
        zeros = np.zeros(values.shape)
        return _Majorant(adjusted, zeros, zeros, zeros, zeros)
    weight = layer.risk.weight * layer.is_averse[rows, None]
    lost = adjusted - (1 - weight) * layer.probabilities[rows]
    gained = weight * layer.tail_limits[rows] - lost
    lost[lost < _SAME_SHARE * layer.tail_limits[rows]] = 0.0
    gained[gained < _SAME_SHARE * layer.tail_limits[rows]] = 0.0

    # The edge of the tail is put halfway between the values on its two sides, so that small changes meet no kink.
    values = layer.discounts[rows] * values
    is_full = (lost > 0) & (gained == 0)
    is_out = (lost == 0) & (gained > 0)
    high = _halfway(values, is_full, gained > 0)
    low = _halfway(values, lost > 0, is_out)
    headroom = np.where(gained > 0, np.where(is_out, low, high) - values, 0.0)
    footroom = np.where(lost > 0, values - np.where(is_full, high, low), 0.0)
    return _Majorant(adjusted, np.maximum(headroom, 0.0), gained, np.maximum(footroom, 0.0), lost)


def _halfway(values: Array, is_above: Array, is_below: Array) -> Array:
    above = values.min(axis=1, keepdims=True, where=is_above, initial=np.inf)
    below = values.max(axis=1, keepdims=True, where=is_below, initial=-np.inf)
    return np.asarray((above + below) / 2)
