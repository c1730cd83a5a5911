"""What a policy can do if it does not see the future, which is to make one decision at a time."""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from sqdp_cli.api.following import Following
from sqdp_cli.core.arrays import Array, VectorLike
from sqdp_cli.core.errors import InputError, RunError
from sqdp_cli.evaluation.path_set import PathSet
from sqdp_cli.models.graphs.graph import Graph, Node
from sqdp_cli.models.graphs.scenarios import Given
from sqdp_cli.models.graphs.situations import situation
from sqdp_cli.models.processes.history import HistoryLike
from sqdp_cli.models.stages.vector_map import flattened
from sqdp_cli.policies.contract import Decided, Decider, Move
from sqdp_cli.policies.multipliers import Multipliers, multipliers_of
from sqdp_cli.policies.node_problem import in_words
from sqdp_cli.solvers.programs.program import INFEASIBLE
from sqdp_cli.solvers.solver import Solver

_FIRST = np.zeros(1, dtype=int)


class Deciding(Following):
    def decide(
        self,
        stage: int | str,
        state: VectorLike | None = None,
        outcome: int | Mapping[str, Any] | None = None,
        *,
        multipliers: bool = False,
        past: HistoryLike | None = None,
    ) -> dict[str, Any]:
        """Make a stage's decision, once its outcome has been seen.

        Args:
            stage: The stage's number, or a node's name.
            state: The incoming state, by name or as a vector. For a first stage the default is the initial state.
            outcome: The number of one of the stage's outcomes, or a mapping in their form with any values. The
                default, None, is for a stage that is not random.
            multipliers: Whether to add the entry "multipliers", which says for each constraint how the stage's
                value changes with its right-hand side. It lists each entry, as "balance[2]", and gives all of them in
                the constraint's shape under "balance". The default is False.
            past: The values of a fitted process before this stage, as a history with the oldest row first. An
                `Autoregression` needs them. If they have dates, they must end in the season before the stage's. For
                the first stage the default is the model's past.

        Returns:
            The stage's variables by name, in their shapes.

        Raises:
            InputError: The stage, the state or the outcome is missing or does not fit the model.
            RunError: No decision is feasible, or no solver finds one.

        Example:
            >>> print(f"{policy.decide(2, {'stock': 1}, {'b_eq': 2.5})['order']:.2f}")
            1.50
        """
        n, decided = decided_by(self, stage, state, outcome, past)
        node = self._graph.nodes[n]
        if multipliers and "multipliers" in node.data.variables.sizes:
            raise InputError(f"{node.label}: a variable is named 'multipliers', so they cannot be listed beside it")
        named = node.data.variables.split(decided.decisions.variables[0] * node.stage.variable_units + 0.0)
        if multipliers:
            found = multipliers_of(decided, _FIRST)
            named["multipliers"] = Multipliers({name: float(values[0]) for name, values in found.items()})
        return named

    @abstractmethod
    def _decider(self, graph: Graph, solver: Solver) -> Decider:
        """Return the policy for this start of its model."""

    @abstractmethod
    def _check_node(self, node: int) -> None:
        """Refuse a node at which the policy cannot decide."""

    def _follower(self, paths: PathSet, solver: Solver, report: Callable[[float], None]) -> Decider:
        return self._decider(paths.graph, solver)

    def _warm(self) -> Decider:
        """The solvers stay warm from call to call. Each thread has its own."""
        live = vars(self).get("_live") or vars(self).setdefault("_live", threading.local())
        if not hasattr(live, "decider"):
            live.decider = self._decider(self._graph, Solver())
        decider: Decider = live.decider
        return decider


def decided_by(policy: Deciding, stage: Any, state: Any, outcome: Any, past: Any) -> tuple[int, Decided]:
    """Return the node and the feasible decision for the arguments of `Policy.decide`."""
    graph = policy._graph
    if hasattr(outcome, "to_dict"):
        outcome = cast(Any, outcome).to_dict()  # a row of a DataFrame
    nodes, given_state = situation(graph, stage, state, past, outcome)
    n = max(nodes, key=nodes.__getitem__)
    node = graph.nodes[n]
    policy._check_node(n)
    incoming = given_state / node.stage.incoming_units
    met: Given | Array
    if isinstance(outcome, Mapping):
        met = Given(n, _FIRST, flattened([outcome]), lambda path: outcome, lambda path: node.label)
    else:
        met = np.array([_outcome_index(node, outcome)])
    decided = policy._warm().decide(Move(0, n, _FIRST, met), incoming[None])
    assert decided.outcomes is not None
    if not decided.decisions.is_feasible:
        raise RunError(in_words(node.label, decided.stage, decided.outcomes[0], incoming, INFEASIBLE))
    return n, decided


def _outcome_index(node: Node, number: object) -> int:
    count = len(node.data.listed)
    if number is None and count > 1:
        raise InputError(f"{node.label}: give an outcome: a number from 1 to {count}, or its data")
    if number is None:
        return 0
    if not isinstance(number, int | np.integer) or not 1 <= number <= count:
        raise InputError(f"{node.label}: outcome must be a whole number from 1 to {count}, not {number!r}")
    return int(number) - 1
