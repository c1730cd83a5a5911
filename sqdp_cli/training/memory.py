"""The answers that training has had. Late in a run most paths meet states that have been solved before."""

from typing import Any

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.training.runaways import RunawayGuard

_MOST_NUMBERS = 3_000_000  # in the answers of all nodes together
_OVERHEAD = 100  # of one answer, in numbers


class Memory:
    """The memory keeps an answer until the node's cuts change."""

    def __init__(self, problems: NodeProblems, guard: RunawayGuard) -> None:
        self._problems = problems
        self._guard = guard
        self._remembers = Heuristic.REMEMBERED_SOLVES.is_on
        self._graph = problems.graph
        # By state and outcome an answer, and by state and successors a mark that it has given its cuts.
        self._entries: list[dict[tuple[bytes, Any], Any]] = [{} for _ in self._graph.nodes]
        self._revisions: list[object] = [None] * len(self._graph.nodes)

    def solve(self, node: int, state: Array, outcome: int | None = None) -> Decisions:
        """Solve one outcome for the policy's decision, or all of them for their tangents."""
        key = (state.tobytes(), outcome)
        decisions: Decisions | None = self._current(node).get(key)
        if decisions is None:
            decisions = self._guard.solve(node, state[None], outcome)
            entries = self._current(node)
            if len(entries) * (decisions.variables.size + _OVERHEAD) * len(self._entries) > _MOST_NUMBERS:
                entries.clear()
            entries[key] = decisions
        return decisions

    def decide(self, node: int, state: Array, outcome: int) -> tuple[Array, float]:
        """Returns the outgoing state and the stage's cost. Where it can, it shares the backward pass's solve."""
        problem = self._problems[node]
        is_shared = problem.model is None or (state.tobytes(), None) in self._current(node)
        if is_shared and not problem.ties.may_change_state:
            decisions = self.solve(node, state)
            return decisions.variables[outcome].take(problem.state), decisions.cost[outcome]
        decisions = self.solve(node, state, outcome)
        return decisions.variables[0].take(problem.state), decisions.cost[0]

    def has_given_cuts(self, node: int, state: Array) -> bool:
        mark = (state.tobytes(), self._graph.transition(node).successors)
        return all(mark in self._current(successor) for successor in mark[1])

    def note_cuts(self, node: int, state: Array) -> None:
        mark = (state.tobytes(), self._graph.transition(node).successors)
        for successor in mark[1]:
            self._current(successor)[mark] = None

    def _current(self, node: int) -> dict[tuple[bytes, Any], Any]:
        revision = self._problems.revision(node)
        if revision != self._revisions[node] or not self._remembers:
            self._entries[node].clear()
            self._revisions[node] = revision
        return self._entries[node]
