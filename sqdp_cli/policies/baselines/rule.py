"""A user's rule. It fixes some variables of a stage, and the others minimise that stage's own cost."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, RunError, located
from sqdp_cli.models.graphs.graph import Graph, Node
from sqdp_cli.models.processes.lags import PAST
from sqdp_cli.policies.baselines.planning import Planner
from sqdp_cli.policies.contract import Decided, Move
from sqdp_cli.policies.given_outcomes import Realised, Realiser
from sqdp_cli.policies.random_values import has_hidden_values, random_values
from sqdp_cli.solvers.programs.program import Batch
from sqdp_cli.solvers.solver import Solver

Rule = Callable[..., Mapping[str, Any] | None]
Past = Callable[[int], Mapping[str, Array]]  # of a path, before its first stage

_ROUNDING = 1e-9  # in scaled units: a value that is this far past a bound is on it


class RulePolicy:
    """No two paths may share a state, for a rule may remember or draw whatever it likes."""

    def __init__(self, graph: Graph, rule: Rule, past: Past, solver: Solver) -> None:
        self.graph = graph
        self._rule = rule
        self._first_past = past
        self._realise = Realiser(graph)
        self._planner = Planner(graph, solver, "what the rule leaves open")
        self._wants_past = "past" in _parameters(rule)
        self._seen: dict[int, dict[str, list[Any]]] = {}  # by path

    def decide(self, move: Move, states: Array) -> Decided:
        node, realised = self.graph.nodes[move.node], self._realise(move)
        variables = self._any_decisions(move, realised, states) if has_hidden_values(self.graph, move) else None
        values = random_values(self.graph, move, variables)
        fixed = np.full((len(states), node.data.variables.size), np.nan)
        incoming = node.data.incoming.without(PAST)
        for place, (path, row) in enumerate(zip(move.paths.tolist(), move.rows.tolist(), strict=True)):
            if variables is None or not np.isnan(variables[place]).any():
                state = incoming.split((states[row] * node.stage.incoming_units)[: incoming.size] + 0.0)
                outcome = {name: np.array(column[place])[()] for name, column in values.items()}
                fixed[row] = self._ask(node, self.graph.first_stage + move.stage, path, state, outcome)
        return self._completed(move, realised, states, fixed / node.stage.variable_units)

    def _any_decisions(self, move: Move, realised: Realised, states: Array) -> Array:
        """Return each path's variables in a feasible decision, which hold the values that the process has taken."""
        free = self._planner.decide(
            move.node, realised, states, [], lambda table, rows: table._replace(cost=0 * table.cost)
        )
        return np.asarray(free.decisions.variables[move.rows] * free.stage.variable_units)

    def _ask(self, node: Node, stage: int, path: int, state: dict[str, Any], outcome: dict[str, Any]) -> Array:
        """Return the variables that the rule fixes, and NaN for the others."""
        past = {"past": self._past(path, outcome)} if self._wants_past else {}
        try:
            answer = self._rule(stage, state, outcome, **past)
        except Exception as error:
            raise RunError(f"stage {stage}: the rule raised {type(error).__name__}: {error}") from error
        with located(f"stage {stage}"):
            if not isinstance(answer, Mapping):
                raise InputError(
                    f"the rule must return a mapping from variables to values, not a {type(answer).__name__}"
                )
            shown = node.data.variables.split(np.zeros(node.data.variables.size))
            for name, value in answer.items():
                if name not in shown:
                    raise InputError(f"the rule returned an {names.unknown('variable', name, shown)}")
                if np.ndim(value) and np.squeeze(value).shape != np.squeeze(shown[name]).shape:
                    raise InputError(f"the rule gave '{name}' the shape {np.shape(value)}, not {np.shape(shown[name])}")
            flat = {name: np.ravel(value, order="F") if np.ndim(value) else value for name, value in answer.items()}
            is_fixed = node.data.variables.vector("", dict.fromkeys(flat, 1.0)) > 0
            return np.where(is_fixed, node.data.variables.vector("the rule's value", flat), np.nan)

    def _past(self, path: int, outcome: Mapping[str, Any]) -> dict[str, Array]:
        """Return all values before this stage's, with the oldest first, and note this stage's."""
        if path not in self._seen:
            self._seen[path] = {}
        first, seen = self._first_past(path), self._seen[path]
        past = {}
        for name in {**first, **seen, **outcome}:
            shape = np.shape(first[name])[1:] if name in first else np.shape(seen.get(name, [outcome.get(name)])[0])
            since = np.reshape(seen.get(name, []), (-1, *shape))
            past[name] = np.concatenate([first[name], since]) if name in first else since
        for name, value in outcome.items():
            seen.setdefault(name, []).append(value)
        return past

    def _completed(self, move: Move, realised: Realised, states: Array, fixed: Array) -> Decided:
        fixed = np.pad(fixed, ((0, 0), (states.shape[1], 0)), constant_values=np.nan)
        is_outside = np.zeros(len(states), dtype=bool)

        def with_fixed(table: Batch, rows: Array) -> Batch:
            inside = np.clip(fixed[rows], table.lower, table.upper)
            is_outside[rows] = (np.abs(inside - fixed[rows]) > _ROUNDING * (1 + np.abs(inside))).any(axis=1)
            is_free = np.isnan(inside)
            return table._replace(
                lower=np.where(is_free, table.lower, inside), upper=np.where(is_free, table.upper, inside)
            )

        decided = self._planner.decide(move.node, realised, states, [], with_fixed)
        decided.decisions.mark_infeasible(np.flatnonzero(is_outside))
        return decided._replace(decisions=decided.decisions.with_feasibility())


def _parameters(rule: Rule) -> list[str]:
    try:
        return list(inspect.signature(rule).parameters)
    except ValueError:  # a built-in may have no signature
        return []
