"""The last stages after one node: solving them all at a state, and keeping each one's tangents. In scaled units."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.risk.measure import Weighing
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.solvers.checking.rays import proves_infeasible
from sqdp_cli.training.feasibility import cut_off

_MOST_NUMBERS = 25_000_000  # in the slopes of all tangents
_MOST_STATES = 200  # at which tangents are kept
_GROWTH = 4  # from one batch of branches to the next


class Solved(NamedTuple):
    """A row for each branch."""

    values: Array  # lower bounds on the costs
    slopes: Array
    costs: Array


class SecondStage:
    """An infeasible branch is dear to solve, and one gives a cut. So those that have failed before are tried first."""

    def __init__(self, problems: NodeProblems, node: int) -> None:
        self._problems = problems
        self._node = node
        self._transition = problems.graph.transition(node)
        self._suspects = [0]  # the latest first
        self._has_failed = False
        self._is_failing = False  # the last state was cut off
        self._last: tuple[bytes, Solved] | None = None

    def solve(self, state: Array) -> Solved | None:
        """Returns None if the state had to be cut off."""
        if self._last is not None and self._last[0] == state.tobytes():
            return self._last[1]
        if self._is_failing and self._cuts_off(state):
            return None
        transition = self._transition
        solved = Solved(
            np.empty(len(transition.nodes)),
            np.empty((len(transition.nodes), len(state))),
            np.empty(len(transition.nodes)),
        )
        for batch in self._batches():
            for successor in np.unique(transition.nodes[batch]).tolist():
                branches = batch[transition.nodes[batch] == successor]
                problem = self._problems[successor]
                if len(branches) == problem.outcomes:
                    decisions = problem.solve(state[None])
                else:
                    decisions = problem.solve(np.tile(state, (len(branches), 1)), transition.outcomes[branches])
                if len(failed := branches[np.isnan(decisions.bound)]):
                    worst = cut_off(self._problems, self._node, successor, state, transition.outcomes[failed])
                    self._suspects = list(dict.fromkeys([int(failed[worst]), *self._suspects]))
                    self._has_failed = self._is_failing = True
                    return None
                solved.values[branches] = decisions.bound
                solved.slopes[branches] = decisions.slope
                solved.costs[branches] = decisions.cost
        self._last = state.tobytes(), solved
        self._is_failing = False
        return solved

    def _cuts_off(self, state: Array) -> bool:
        """Try the branch that failed last. Its least violation has a warm start, which an infeasible solve has not."""
        successor = int(self._transition.nodes[self._suspects[0]])
        outcome = self._transition.outcomes[self._suspects[:1]]
        least = self._problems[successor].repeated.least_violation.solve(state[None], outcome)
        if is_infeasible := bool(proves_infeasible(least.bound, least.variables)[0]):
            cut_off(self._problems, self._node, successor, state, outcome)
        return is_infeasible

    def _batches(self) -> Iterator[Array]:
        """One batch is the fastest, once a state has left all branches feasible and none has failed."""
        branches = np.arange(len(self._transition.nodes))
        if self._last is not None and not self._has_failed:
            yield branches
            return
        order = np.append(self._suspects, np.setdiff1d(branches, self._suspects))
        start = 0
        while start < len(order):
            end = _GROWTH * start + 1
            yield np.sort(order[start:end])
            start = end


class Tangents:
    """Each branch's own cutting planes. Past a limit, those of the state that has been idle longest are dropped."""

    def __init__(self) -> None:
        self._planes: list[tuple[Array, Array]] = []  # the intercepts and slopes from one state, the idlest first

    def __len__(self) -> int:
        return len(self._planes)

    def add(self, state: Array, values: Array, slopes: Array) -> None:
        self._planes.append((values - slopes @ state, slopes))
        most = min(_MOST_NUMBERS // max(slopes.size, 1), _MOST_STATES)
        del self._planes[: max(len(self._planes) - most, 0)]

    def cut(self, state: Array, weigh: Callable[[Array], Weighing]) -> tuple[float, Array]:
        """The value and the slope of the cut in which each branch takes its highest plane at this state."""
        heights = np.array([intercepts + slopes @ state for intercepts, slopes in self._planes])
        highest = heights.argmax(axis=0)
        values = heights.max(axis=0)
        _, weights, offset = weigh(values)
        used = np.unique(highest).tolist()
        slope = np.sum([weights[highest == k] @ self._planes[k][1][highest == k] for k in used], axis=0)
        self._planes = [self._planes[k] for k in sorted(range(len(self)), key=set(used).__contains__)]
        return float(weights @ values - offset), slope
