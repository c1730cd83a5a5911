"""Multistage stochastic programs as users state them: a chain, a Markov chain, or any graph of stages."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sqdp_cli import limits, names
from sqdp_cli.arrays import as_matrix, as_vector, dense
from sqdp_cli.errors import InputError, located
from sqdp_cli.models.graphs.assembling import Outline, assemble, stated_sense
from sqdp_cli.models.graphs.graph import Graph, markov_name
from sqdp_cli.models.graphs.risk import Risk
from sqdp_cli.models.stages.stage import Stage


class _DefaultSense(str):
    """Reads as "min", but can be told from a "min" that the caller gave."""


_NOT_GIVEN = _DefaultSense("min")


class MultistageModel:
    """Optimise the expected sum of the stages' costs, or its nested `risk`. `sense` is "min" or "max".

    Stages from CVXPY bring their own sense, which a model with no `sense` follows.
    `initial_state` maps names to values, or is a vector for the first stage's own state variables. Each validation
    scenario lists one outcome a stage, in the form of `Stage.outcomes`, and may end early.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        initial_state: Any = None,
        *,
        sense: str = _NOT_GIVEN,
        validation_scenarios: Sequence[Sequence[Mapping[str, Any]]] = (),
        risk: Risk | None = None,
    ) -> None:
        if not isinstance(stages, Sequence) or not 0 < len(stages) <= limits.STAGES:
            raise InputError(f"a model needs a list of 1 to {limits.STAGES:,} stages")
        nodes = {str(number): stage for number, stage in enumerate(stages, 1)}
        successors = {str(number): {str(number + 1): 1.0} for number in range(1, len(stages))}
        self._set_up(Outline(nodes, {"1": 1.0}, successors, initial_state), sense, validation_scenarios, risk, None)

    @classmethod
    def markov(
        cls,
        stages: Sequence[Sequence[Stage]],
        transitions: Sequence[Any],
        initial_state: Any = None,
        *,
        sense: str = _NOT_GIVEN,
        validation_scenarios: Sequence[Sequence[Any]] = (),
        risk: Risk | None = None,
    ) -> MultistageModel:
        """`stages[t]` has a `Stage` for each Markov state, and `transitions[t]` a row for each state before.

        The first matrix has one row. Counted from 1, state 2 of stage 3 is the node "t3_m2".
        """
        if not isinstance(stages, Sequence) or not stages or not all(isinstance(s, Sequence) and s for s in stages):
            raise InputError(
                "stages must be a list that has, for each stage, a list with a Stage for each Markov state"
            )
        if not isinstance(transitions, Sequence | np.ndarray) or len(transitions) != len(stages):
            raise InputError(
                f"transitions must have a matrix for each of the {len(stages)} stages; the first has one row"
            )
        nodes: dict[str, Stage] = {}
        successors, before = {}, [""]
        for t, (states, given) in enumerate(zip(stages, transitions, strict=True), 1):
            own = [markov_name(t, state) for state in range(1, len(states) + 1)]
            matrix = dense(as_matrix(f"the transition matrix into stage {t}", given, len(own), len(before)))
            nodes |= dict(zip(own, states, strict=True))
            for name, row in zip(before, matrix.tolist(), strict=True):
                successors[name] = dict(zip(own, row, strict=True))
            before = own
        start = successors.pop("")
        return cls.graph(
            nodes, start, successors, initial_state, sense=sense, validation_scenarios=validation_scenarios, risk=risk
        )

    @classmethod
    def graph(
        cls,
        nodes: Mapping[Any, Stage],
        start: Mapping[Any, float],
        successors: Mapping[Any, Mapping[Any, float]] | None = None,
        initial_state: Any = None,
        *,
        sense: str = _NOT_GIVEN,
        validation_scenarios: Sequence[Sequence[Any]] = (),
        risk: Risk | None = None,
        bound: float | None = None,
    ) -> MultistageModel:
        """`start` and each of `successors` map the names of nodes to probabilities. A sum under 1 discounts the future.

        `bound` limits the value of all that follows any node, for a cycle whose stage costs give no such limit. A
        validation scenario lists pairs of a node and its outcome.
        """
        model = cls.__new__(cls)
        outline = Outline(nodes, start, {} if successors is None else successors, initial_state)
        model._set_up(outline, sense, validation_scenarios, risk, bound)
        return model

    def _set_up(self, outline: Outline, sense: str, scenarios: Sequence[Any], risk: Any, bound: Any) -> None:
        if sense is _NOT_GIVEN:
            sense = stated_sense(outline.nodes)
        self.sense = names.resolve("sense", sense, ("min", "max"))
        self.validation_scenarios = scenarios
        self._graph = graph = assemble(outline, 1.0 if self.sense == "min" else -1.0)
        if bound is not None:
            graph.bound = graph.sign * float(as_vector("bound", bound, 1)[0]) / graph.cost_unit
        for number, scenario in enumerate(scenarios, 1):
            with located(f"validation scenario {number}"):
                visits(graph, scenario)
        self._set_risk(risk)

    def _set_risk(self, risk: Any) -> None:
        if not isinstance(risk, Risk | None):
            raise InputError(f"risk must be a Risk(weight, tail), not a {type(risk).__name__}")
        self.risk = risk
        if risk != self._graph.risk:
            self._graph = self._graph.with_risk(risk)


def graph_of(model: MultistageModel) -> Graph:
    """The checked form of a model, which is no part of its public face."""
    return model._graph


def with_risk(model: MultistageModel, risk: Risk | None) -> MultistageModel:
    changed = copy.copy(model)
    changed._set_risk(risk)
    return changed


def visits(graph: Graph, scenario: Sequence[Any]) -> list[tuple[int, Any]]:
    """A scenario's nodes with their outcomes. An entry needs no node where only one can follow."""
    found: list[tuple[int, Any]] = []
    for entry in scenario:
        possible = graph.arcs[found[-1][0] if found else -1]
        if not possible:
            raise InputError(f"it has {len(scenario)} stages, and the model ends after {len(found)}")
        if isinstance(entry, tuple | list) and len(entry) == 2:
            node, outcome = graph.find(entry[0]), entry[1]
        elif len(possible) == 1:
            node, outcome = next(iter(possible)), entry
        else:
            raise InputError(f"several nodes can be stage {len(found) + 1}, so give a pair of a node and its outcome")
        if node not in possible:
            raise InputError(
                f"it does not follow the graph: {graph.nodes[node].label} cannot come as stage {len(found) + 1}"
            )
        found.append((node, outcome))
    if not found:
        raise InputError("it has no stage")
    return found
