"""Forks, which say what may follow a node, and layers, which hold the forks of nodes that share successors."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.risk import Risk, worst_probabilities

_MOST_LINKED = 32  # successors of a layer,
_LINKED_RATIO = 4  # or so many times those of one of its nodes


@dataclass(frozen=True, eq=False)
class Fork:
    """What may follow a node. A branch is a successor with one of its outcomes."""

    successors: tuple[int, ...]
    nodes: Array  # of each branch
    outcomes: Array
    probabilities: Array  # given that anything follows
    discounts: Array  # the probability that anything follows, times the successor's own discount
    risk: Risk | None

    @cached_property
    def expectation(self) -> Array:
        return np.asarray(self.discounts * self.probabilities)

    @cached_property
    def thresholds(self) -> Array:
        return np.cumsum(self.probabilities)[:-1]

    def weights(self, values: Array) -> Array:
        """The value of all that follows is the sum of the branches' values times these. `values` may have rows."""
        if self.risk is None:
            return self.expectation
        return np.asarray(self.discounts * worst_probabilities(self.risk, self.probabilities, self.discounts * values))


class Layer:
    """Tables with a row for each of its nodes, and a column for each branch that any of them has."""

    def __init__(self, nodes: Sequence[int], forks: Sequence[Fork]) -> None:
        self.nodes = list(nodes)
        counts: dict[int, int] = {}
        for fork in {fork.successors: fork for fork in forks}.values():
            counts |= zip(fork.successors, np.unique(fork.nodes, return_counts=True)[1].tolist(), strict=True)
        self.successors = sorted(counts)
        sizes = [counts[successor] for successor in self.successors]
        ends = np.cumsum(sizes).tolist()
        self.columns = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self.branch_nodes = np.repeat(self.successors, sizes)
        self.branch_outcomes = np.concatenate([np.arange(size) for size in sizes])

        self.probabilities = np.zeros((len(forks), ends[-1]))
        self.discounts = np.zeros((len(forks), ends[-1]))
        for row, fork in enumerate(forks):
            columns = self.branch_nodes.searchsorted(fork.nodes) + fork.outcomes
            self.probabilities[row, columns] = fork.probabilities
            self.discounts[row, columns] = fork.discounts
        self.leads_to = self.discounts[:, [columns.start for columns in self.columns]] > 0  # a column a successor
        self.is_averse = np.array([fork.risk is not None for fork in forks])
        self.risk = next((fork.risk for fork in forks if fork.risk is not None), None)

    @cached_property
    def tail_limits(self) -> Array:
        """The largest share of the risk measure's tail that each branch can fill."""
        assert self.risk is not None
        if self.risk.tail == 0:
            return (self.probabilities > 0).astype(float)
        return np.minimum(self.probabilities / self.risk.tail, 1.0)

    @cached_property
    def exposures(self) -> Array:
        """Probabilities in proportion to the most that the measure can give each branch."""
        if self.risk is None:
            return self.probabilities
        weight = self.risk.weight * self.is_averse[:, None]
        most = (1 - weight) * self.probabilities + weight * self.tail_limits
        return np.asarray(most / most.sum(axis=1, keepdims=True))

    def adjusted(self, rows: Array, values: Array) -> Array:
        """The risk-adjusted probabilities of the nodes in these rows, each for its own row of the branches' values."""
        probabilities = self.probabilities[rows]
        if self.risk is None:
            return probabilities
        worst = worst_probabilities(self.risk, probabilities, self.discounts[rows] * values)
        return np.where(self.is_averse[rows, None], worst, probabilities)

    def weights(self, rows: Array, values: Array) -> Array:
        """The value of all that follows is the sum of the branches' values times these."""
        return np.asarray(self.discounts[rows] * self.adjusted(rows, values))

    def draw(self, rows: Array, uniforms: Array) -> Array:
        """A branch for each row, by the probabilities of the model."""
        return np.asarray(self._thresholds.searchsorted(2 * rows + uniforms, "right") - rows * len(self.branch_nodes))

    @cached_property
    def _thresholds(self) -> Array:
        """Those of all rows are in one rising list, in which row i starts at 2i."""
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

    def __init__(self, groups: Sequence[Sequence[int]], forks: Sequence[Fork | None]) -> None:
        self.layer_of = np.full(len(forks), -1)
        self.row_of = np.zeros(len(forks), dtype=int)
        for nodes in groups:
            self.layer_of[list(nodes)] = len(self)
            self.row_of[list(nodes)] = np.arange(len(nodes))
            self.append(Layer(nodes, [fork for n in nodes if (fork := forks[n]) is not None]))

    def split(self, nodes: Array) -> list[tuple[Layer, Array]]:
        """Each layer that some of these nodes are in, with their places in the list."""
        numbers = self.layer_of[nodes]
        if len(numbers) and numbers[0] >= 0 and (numbers == numbers[0]).all():
            return [(self[numbers[0]], np.arange(len(nodes)))]
        return [(self[i], np.flatnonzero(numbers == i)) for i in np.unique(numbers).tolist() if i >= 0]
