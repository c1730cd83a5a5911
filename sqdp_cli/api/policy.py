"""Querying, simulating and saving policies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError, located
from sqdp_cli.files import write_atomically
from sqdp_cli.methods.base import Context
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.graphs.risk import worst_probabilities
from sqdp_cli.parameters import Count, Fraction, NonNegative, Parameters, Seed, validate
from sqdp_cli.policies import policy_file
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation.simulation import Simulation, multipliers_of, simulate
from sqdp_cli.policies.node_problem import NodeProblem, StageError
from sqdp_cli.policies.training.curvature import Curvatures
from sqdp_cli.runs.driver import blas
from sqdp_cli.solvers.programs.program import INFEASIBLE
from sqdp_cli.solvers.solver import Solver


class _Simulating(Parameters):
    samples: Count = Field(le=10**7)
    seed: Seed
    confidence: Fraction
    tail: NonNegative = Field(le=1)


class Value(NamedTuple):
    value: float
    slope: Any  # by name if the state was given by name, and else a vector


class Policy:
    """The cuts that training found. `train` and `Policy.load` make one.

    Stages and outcomes count from 1. A node's name can stand wherever a stage's number does.
    """

    _cost_to_go: CostToGo

    @classmethod
    def load(cls, path: str | Path, model: MultistageModel) -> Policy:
        """A saved policy, which must have been trained on this model, with the same risk measure."""
        return policy_of(policy_file.load(Path(path), graph_of(model)))

    def save(self, path: str | Path) -> None:
        write_atomically(Path(path), policy_file.dumps(self._cost_to_go))

    def decide(
        self,
        stage: int | str,
        state: Any = None,
        outcome: int | Mapping[str, Any] | None = None,
        *,
        multipliers: bool = False,
    ) -> dict[str, Any]:
        """The stage's variables by name.

        `state` is the incoming state, as a vector or by name; the first stage's is known. `outcome` is the number of
        one of the stage's outcomes, or a mapping in their form; a stage that is not random needs none. `multipliers`
        adds an entry of that name: for each constraint, how the stage's value changes with its right-hand side.
        """
        graph, n = self._cost_to_go.graph, self._trained_node(stage)
        data = graph.nodes[n].data
        with located(graph.nodes[n].label):
            incoming = self._incoming(n, state)
            if outcome is None and len(data.outcomes) > 1:
                raise InputError(f"give an outcome: a number from 1 to {len(data.outcomes)}, or its data")
            if multipliers and "multipliers" in data.variables.sizes:
                raise InputError("a variable is named 'multipliers', so they cannot be listed beside it")
            j = 0 if isinstance(outcome, Mapping | None) else _index("outcome", outcome, len(data.listed))
            given = data.outcome(outcome, {}) if isinstance(outcome, Mapping) else None
        if given is None and data.probabilities[j] == 0:
            given, j = data.listed[j], 0
        problem = NodeProblem(self._cost_to_go, n, Solver(), given)
        decisions = problem.decide(incoming[None], j)
        if not decisions.is_feasible:
            raise StageError(problem, j, incoming, INFEASIBLE)
        named = data.variables.split(decisions.variables[0] * problem.stage.variable_units + 0.0)
        if multipliers:
            found = multipliers_of(problem, graph, decisions, np.zeros(1, dtype=int), np.array([j]))
            named["multipliers"] = {name: float(values[0]) for name, values in found.items()}
        return named

    def value(self, stage: int | str, state: Any = None) -> Value:
        """The cost from this stage on, before its outcome is seen, and its slope in the incoming state.

        It comes from the cuts, so it is never worse than the true value, and is closest where training has been.
        """
        graph, n = self._cost_to_go.graph, self._trained_node(stage)
        data = graph.nodes[n].data
        with located(graph.nodes[n].label):
            incoming = self._incoming(n, state)
        problem = NodeProblem(self._cost_to_go, n, Solver())
        found = problem.solve(incoming[None])
        if not found.is_feasible:
            raise StageError(problem, int(found.cost.argmax()), incoming, INFEASIBLE)
        risks = {getattr(graph.forks[before], "risk", None) for before in graph.predecessors[n]}
        risk = risks.pop() if len(risks) == 1 else None
        weights = data.probabilities if risk is None else worst_probabilities(risk, data.probabilities, found.bound)
        weights = weights * (graph.sign * graph.cost_unit * data.discount)
        slope = weights @ found.slope / problem.stage.incoming_units + 0.0
        return Value(
            float(weights @ found.bound), data.incoming.split(slope) if isinstance(state, Mapping | None) else slope
        )

    def simulate(
        self,
        samples: int = 1000,
        *,
        seed: int = 0,
        confidence: float = 0.95,
        scenarios: Sequence[Sequence[Any]] | None = None,
        tail: float = 0.05,
        multipliers: bool = False,
    ) -> Simulation:
        """Follow the policy on fresh sample paths, or on `scenarios` such as a model's `validation_scenarios`."""
        given = validate(_Simulating, {"samples": samples, "seed": seed, "confidence": confidence, "tail": tail})
        paths, rng = given.samples if scenarios is None else scenarios, Context(seed=given.seed).rng("evaluation")
        with blas().limit(limits=1):
            return simulate(self._cost_to_go, paths, rng, given.confidence, given.tail, multipliers)

    def curvature(self, stage: int | str) -> Array:
        """The matrix P of the cuts on this stage's value, in its incoming state. A first stage has none."""
        graph, models = self._cost_to_go.graph, self._cost_to_go.models
        n = graph.find(stage)
        if not graph.predecessors[n]:
            raise InputError("stage: the first stage has no cuts on its value")
        before = next((before for before in graph.predecessors[n] if len(graph.arcs[before]) == 1), None)
        if before is not None and (model := models[before]) is not None:
            curvature = model.curvature if graph.is_chain else model.curvature.scaled(1 / graph.arcs[before][n])
        else:
            future = models[n]
            curvature = Curvatures(graph, "matrix").of_node(n, None if future is None else future.curvature)
        return curvature.rescaled(1 / graph.nodes[n].stage.incoming_units, graph.cost_unit).dense()

    def _trained_node(self, stage: Any) -> int:
        graph = self._cost_to_go.graph
        n = graph.find(stage)
        if n not in graph.depths and self._cost_to_go.is_bare(n):
            raise InputError(f"{graph.nodes[n].label} cannot be reached, so training has given it no cuts")
        return n

    def _incoming(self, n: int, state: Any) -> Array:
        graph = self._cost_to_go.graph
        layout = graph.nodes[n].data.incoming
        if isinstance(state, Mapping) and (missing := set(layout.sizes).difference(state)):
            raise InputError(f"state: there is no value for '{min(missing)}'")
        if state is None and n in graph.arcs[ROOT]:
            return graph.initial_state
        if state is None and layout.size:
            raise InputError("give the incoming state")
        return np.asarray(layout.vector("state", state) / graph.nodes[n].stage.incoming_units)


def policy_of(cost_to_go: CostToGo) -> Policy:
    policy = Policy()
    policy._cost_to_go = cost_to_go
    return policy


def _index(name: str, number: Any, count: int) -> int:
    if not isinstance(number, int | np.integer) or not 1 <= number <= count:
        raise InputError(f"{name} must be a whole number from 1 to {count}, not {number!r}")
    return int(number) - 1
