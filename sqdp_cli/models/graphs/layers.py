"""A transition says what may follow a node, and a layer holds the transitions of nodes that share successors."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.risk.measure import Measure, Weighing, weigh

_MOST_LINKED = 32  # successors of a layer,
_LINKED_RATIO = 4  # or so many times those of one of its nodes


@dataclass(frozen=True, eq=False)
class Transition:
    """A transition lists what may follow a node. A branch is a successor with one of its outcomes."""

    successors: tuple[int, ...]
    nodes: Array  # of each branch
    outcomes: Array
    probabilities: Array  # given that anything follows
    discounts: Array  # the probability that anything follows, times the successor's own discount
    measure: Measure | None

    @cached_property
    def expectation(self) -> Array:
        return np.asarray(self.discounts * self.probabilities)

    @cached_property
    def thresholds(self) -> Array:
        return np.cumsum(self.probabilities)[:-1]

    @cached_property
    def _mean(self) -> Weighing:
        return Weighing(self.probabilities, self.expectation, 0.0)

    def weigh(self, values: Array) -> Weighing:
        """Weigh the branches' values, which may have several rows."""
        return self._mean if self.measure is None else weigh(self.measure, self.probabilities, self.discounts, values)


class Layer:
    """A layer's tables have a row for each of its nodes, and a column for each branch that any of them has."""

    def __init__(self, nodes: Sequence[int], transitions: Sequence[Transition]) -> None:
        self.nodes = list(nodes)
        counts: dict[int, int] = {}
        for transition in {transition.successors: transition for transition in transitions}.values():
            counts |= zip(
                transition.successors, np.unique(transition.nodes, return_counts=True)[1].tolist(), strict=True
            )
        self.successors = sorted(counts)
        sizes = [counts[successor] for successor in self.successors]
        ends = np.cumsum(sizes).tolist()
        self.columns = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self.branch_nodes = np.repeat(self.successors, sizes)
        self.branch_outcomes = np.concatenate([np.arange(size) for size in sizes])

        self.probabilities = np.zeros((len(transitions), ends[-1]))
        self.discounts = np.zeros((len(transitions), ends[-1]))
        for row, transition in enumerate(transitions):
            columns = self.branch_nodes.searchsorted(transition.nodes) + transition.outcomes
            self.probabilities[row, columns] = transition.probabilities
            self.discounts[row, columns] = transition.discounts
        self.leads_to = self.discounts[:, [columns.start for columns in self.columns]] > 0  # a column a successor
        self.is_averse = np.array([transition.measure is not None for transition in transitions])
        self.measure = next((each.measure for each in transitions if each.measure is not None), None)

    @cached_property
    def exposures(self) -> Array:
        """Return probabilities in proportion to the most that the measure can give each branch."""
        if self.measure is None:
            return self.probabilities
        most = self.measure.largest_probabilities(self.probabilities)
        most = np.where(self.is_averse[:, None], most, self.probabilities)
        return np.asarray(most / most.sum(axis=1, keepdims=True))

    def weigh(self, rows: Array, values: Array, by_envelope: bool = False) -> Weighing:
        """Weigh each row of the branches' values for the node in that row of the layer."""
        probabilities, discounts = self.probabilities[rows], self.discounts[rows]
        if self.measure is None:
            return Weighing(probabilities, discounts * probabilities, 0.0)
        averse = weigh(self.measure.envelope if by_envelope else self.measure, probabilities, discounts, values)
        probabilities = np.where(self.is_averse[rows, None], averse.probabilities, probabilities)
        return Weighing(probabilities, discounts * probabilities, self.is_averse[rows] * averse.offset)

    def largest_rises(self, rows: Array, values: Array, changes: Array) -> Array:
        """Return each branch's part in the most that these changes of the values can add to the weighed total."""
        probabilities, discounts = self.probabilities[rows], self.discounts[rows]
        linear = np.asarray(discounts * probabilities * changes)
        if self.measure is None:
            return linear
        shared = discounts.max(axis=1, keepdims=True)
        rises = self.measure.largest_rises(probabilities, discounts / shared * values, discounts / shared * changes)
        return np.where(self.is_averse[rows, None], shared * rises, linear)

    def draw(self, rows: Array, uniforms: Array) -> Array:
        """A branch for each row, by the probabilities of the model."""
        return np.asarray(self._thresholds.searchsorted(2 * rows + uniforms, "right") - rows * len(self.branch_nodes))

    @cached_property
    def _thresholds(self) -> Array:
        """Return the cumulative probabilities of all rows in one rising list, in which row i starts at 2i."""
        sums = np.cumsum(self.probabilities, axis=1)
        sums[sums == sums[:, -1:]] = 1.5  # so that rounding leads to no branch after the last possible one
        return np.ravel(sums + 2 * np.arange(len(sums))[:, None])


def drawn(chances: Array, uniforms: Array) -> Array:
    """A column for each row of probabilities."""
    sums = np.cumsum(chances, axis=1)
    return np.asarray((sums <= uniforms[:, None] * sums[:, -1:]).sum(axis=1))


def linked(nodes: Sequence[int], successors: Sequence[Collection[int]]) -> list[list[int]]:
    """Group the nodes that shared successors link. A group stops growing before it has far more than any member."""
    members: list[list[int]] = []
    reached: list[set[int]] = []
    groups_at: dict[int, list[int]] = {}  # by successor
    for siblings in _by_successors(nodes, successors):
        theirs = set(successors[siblings[0]])
        most = max(_MOST_LINKED, _LINKED_RATIO * len(theirs))
        joined = len(members)
        members.append(siblings)
        reached.append(theirs)
        for other in sorted({group for successor in theirs for group in groups_at.get(successor, [])}):
            if members[other] and len(reached[joined] | reached[other]) <= most:
                members[joined] = members[other] + members[joined]
                reached[joined] |= reached[other]
                members[other] = []
        for successor in reached[joined]:
            groups_at[successor] = [*(group for group in groups_at.get(successor, []) if members[group]), joined]
    return [group for group in members if group]


def _by_successors(nodes: Sequence[int], successors: Sequence[Collection[int]]) -> list[list[int]]:
    groups: dict[tuple[int, ...], list[int]] = {}
    for n in nodes:
        groups.setdefault(tuple(successors[n]), []).append(n)
    return list(groups.values())


class Layers(list[Layer]):
    """A graph's layers, the root's first, with each node's layer and row. A node with no successor has the layer -1."""

    def __init__(self, groups: Sequence[Sequence[int]], transitions: Sequence[Transition | None]) -> None:
        self.layer_of = np.full(len(transitions), -1)
        self.row_of = np.zeros(len(transitions), dtype=int)
        for nodes in groups:
            self.layer_of[list(nodes)] = len(self)
            self.row_of[list(nodes)] = np.arange(len(nodes))
            self.append(Layer(nodes, [transition for n in nodes if (transition := transitions[n]) is not None]))

    def split(self, nodes: Array) -> list[tuple[Layer, Array]]:
        """Each layer that some of these nodes are in, with their places in the list."""
        numbers = self.layer_of[nodes]
        if len(numbers) and numbers[0] >= 0 and (numbers == numbers[0]).all():
            return [(self[numbers[0]], np.arange(len(nodes)))]
        return [(self[i], np.flatnonzero(numbers == i)) for i in np.unique(numbers).tolist() if i >= 0]


class NodeStates(NamedTuple):
    """Some nodes, each with an outgoing state that is filled with zeros to the width of the graph's largest."""

    nodes: Array
    states: Array

    @staticmethod
    def joined(parts: "Iterable[NodeStates]") -> "NodeStates":
        return NodeStates(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Array) -> "NodeStates":
        return NodeStates(self.nodes[chosen], self.states[chosen])
