"""Querying, simulating and saving policies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from sqdp_cli import limits
from sqdp_cli.arrays import Array, VectorLike
from sqdp_cli.errors import InputError, located
from sqdp_cli.files import write_atomically
from sqdp_cli.methods.base import Context
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.models.graphs.multistage import MultistageModel, Scenario, graph_of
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
    stages: Annotated[int, Field(ge=1, le=limits.SIMULATED_STAGES)] | None


class Value(NamedTuple):
    """What `Policy.value` returns, in the model's own sense and units.

    Attributes:
        value: The cost from the stage on.
        slope: Its gradient in the incoming state: a vector if the state was given as one, and else by name.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, train
        >>> stage = Stage(["x"], state="x", cost={"x": 3}, A_eq={"x": 1, "x_in": -1}, b_eq=0)
        >>> value, slope = train(MultistageModel([stage], {"x": 1})).policy.value(1, {"x": 2})
        >>> print(f"{value:.2f} {slope['x']:.2f}")
        6.00 3.00
    """

    value: float
    slope: dict[str, Array] | Array


class Policy:
    """A rule that decides in any stage, state and outcome. `train` and `Policy.load` make one.

    Stages and outcomes count from 1. The examples of the methods go on from this one.

    Example:
        In each of two months the demand is 1 or 3, and an order costs its square.

        >>> from sqdp_cli import MultistageModel, Policy, Stage, train
        >>> month = Stage(
        ...     ["stock", "order"], state="stock", hessian={"order": 2}, lower=0,
        ...     A_eq={"stock_in": 1, "order": 1, "stock": -1}, outcomes=[{"b_eq": 1}, {"b_eq": 3}],
        ... )
        >>> model = MultistageModel([month] * 2, {"stock": 0})
        >>> policy = train(model).policy
    """

    _cost_to_go: CostToGo

    @classmethod
    def load(cls, path: str | Path, model: MultistageModel) -> Policy:
        """Open a policy that `save` or the command line wrote.

        Args:
            path: The policy file.
            model: The model that it was trained on, with the same risk measure.

        Returns:
            The `Policy`.

        Raises:
            InputError: The file cannot be read, is damaged, or belongs to another model.

        Example:
            >>> policy.save("policy.json")
            >>> print(f"{Policy.load('policy.json', model).value(1).value:.2f}")
            9.75
        """
        if not isinstance(model, MultistageModel):
            raise InputError(f"model must be a MultistageModel, not a {type(model).__name__}")
        return policy_of(policy_file.load(Path(path), graph_of(model)))

    def save(self, path: str | Path) -> None:
        """Write the cuts to a JSON file. It does not hold the model, which `Policy.load` needs too.

        Args:
            path: The file to write or replace. Missing folders are made.

        Raises:
            OSError: The file cannot be written. It then holds what it held before.

        Example:
            >>> policy.save("policies/inventory.json")
        """
        write_atomically(Path(path), policy_file.dumps(self._cost_to_go))

    def decide(
        self,
        stage: int | str,
        state: VectorLike | None = None,
        outcome: int | Mapping[str, Any] | None = None,
        *,
        multipliers: bool = False,
    ) -> dict[str, Any]:
        """Make a stage's decision, once its outcome has been seen.

        Args:
            stage: The stage's number, or a node's name.
            state: The incoming state, by name or as a vector. For a first stage the default is the initial state.
            outcome: The number of one of the stage's outcomes, or a mapping in their form with any values. The
                default, None, is for a stage that is not random.
            multipliers: Whether to add the entry "multipliers", which says for each constraint how the stage's
                value changes with its right-hand side. The default is False.

        Returns:
            The stage's variables by name, in their shapes.

        Raises:
            InputError: The stage, the state or the outcome is missing or does not fit the model.
            RunError: No decision is feasible, or no solver finds one.

        Example:
            >>> print(f"{policy.decide(2, {'stock': 1}, {'b_eq': 2.5})['order']:.2f}")
            1.50
        """
        graph = self._cost_to_go.graph
        n, incoming = self._node_and_state(stage, state)
        data = graph.nodes[n].data
        with located(graph.nodes[n].label):
            if outcome is None and len(data.outcomes) > 1:
                raise InputError(f"give an outcome: a number from 1 to {len(data.outcomes)}, or its data")
            if multipliers and "multipliers" in data.variables.sizes:
                raise InputError("a variable is named 'multipliers', so they cannot be listed beside it")
            j = 0 if isinstance(outcome, Mapping | None) else _outcome_index(outcome, len(data.listed))
            given = data.outcome(outcome, {}) if isinstance(outcome, Mapping) else None
        if given is None and data.probabilities[j] == 0:
            given = data.listed[j]
            j = 0
        problem = NodeProblem(self._cost_to_go, n, Solver(), None if given is None else [given])
        decisions = problem.decide(incoming[None], j)
        if not decisions.is_feasible:
            raise StageError(problem, j, incoming, INFEASIBLE)
        named = data.variables.split(decisions.variables[0] * problem.stage.variable_units + 0.0)
        if multipliers:
            found = multipliers_of(problem, graph, decisions, np.zeros(1, dtype=int), np.array([j]))
            named["multipliers"] = {name: float(values[0]) for name, values in found.items()}
        return named

    def value(self, stage: int | str, state: VectorLike | None = None) -> Value:
        """Give the cost from a stage on, before its outcome is seen, and its slope in the incoming state.

        The figure comes from the cuts, so it is optimistic, and is closest to the truth where training has been.

        Args:
            stage: The stage's number, or a node's name.
            state: The incoming state, by name or as a vector. For a first stage the default is the initial state.

        Returns:
            A `Value`, which is the pair of `value` and `slope`.

        Raises:
            InputError: The stage or the state is missing or does not fit the model.
            RunError: In some outcome no decision is feasible, or no solver finds one.

        Example:
            >>> value, slope = policy.value(2, {"stock": 2})
            >>> print(f"{value:.2f} {slope['stock']:.2f}")
            0.50 -1.00
        """
        graph = self._cost_to_go.graph
        n, incoming = self._node_and_state(stage, state)
        data = graph.nodes[n].data
        problem = NodeProblem(self._cost_to_go, n, Solver())
        found = problem.solve(incoming[None])
        if not found.is_feasible:
            raise StageError(problem, int(found.cost.argmax()), incoming, INFEASIBLE)
        risks = {getattr(graph.forks[before], "risk", None) for before in graph.predecessors[n]}
        risk = risks.pop() if len(risks) == 1 else None
        weights = data.probabilities if risk is None else worst_probabilities(risk, data.probabilities, found.bound)
        weights = weights * (graph.sign * graph.cost_unit * data.discount)
        slope = weights @ found.slope / problem.stage.incoming_units + 0.0
        is_by_name = isinstance(state, Mapping | None)
        return Value(float(weights @ found.bound), data.incoming.split(slope) if is_by_name else slope)

    def simulate(
        self,
        samples: int = 1000,
        *,
        seed: int = 0,
        confidence: float = 0.95,
        scenarios: Sequence[Scenario] | None = None,
        tail: float = 0.05,
        multipliers: bool = False,
        stages: int | None = None,
    ) -> Simulation:
        """Follow the policy on fresh sample paths, or on given scenarios.

        Args:
            samples: The number of paths, 1,000 by default.
            seed: The seed of the paths, 0 by default. They are independent of those of training.
            confidence: The level of the interval around the mean, 0.95 by default.
            scenarios: Paths to follow, in the form of a model's `validation_scenarios`. By default paths are sampled.
            tail: The share of the worst paths that `tail_mean` averages, 0.05 by default.
            multipliers: Whether to keep the multipliers of the constraints. The default is False.
            stages: The length of a sampled path. By default it is the whole horizon, and on a cycle so many stages
                that the discount leaves out 0.01% of the weight.

        Returns:
            A `Simulation`. A path on which no decision is feasible raises no error, and is counted in `failures`.

        Raises:
            InputError: An argument is out of range, or a scenario does not fit the model.
            RunError: No solver can solve a stage.

        Example:
            >>> simulation = policy.simulate(1000)
            >>> abs(simulation.mean - 9.75) < 2 * simulation.half_width
            True
            >>> print(f"{policy.simulate(scenarios=[[{'b_eq': 3}, {'b_eq': 2}]]).mean:.2f}")
            13.00
        """
        given = validate(
            _Simulating, {"samples": samples, "seed": seed, "confidence": confidence, "tail": tail, "stages": stages}
        )
        paths = given.samples if scenarios is None else scenarios
        rng = Context(seed=given.seed).rng("evaluation")
        with blas().limit(limits=1):
            return simulate(self._cost_to_go, paths, rng, given.confidence, given.tail, multipliers, given.stages)

    def curvature(self, stage: int | str) -> Array:
        """Give the curvature of the cuts on a stage's value.

        Args:
            stage: The stage's number, or a node's name.

        Returns:
            The matrix P of the term x'Px/2 that all these cuts share, where x is the incoming state.

        Raises:
            InputError: The stage is unknown, or is a first stage, which has no such cuts.

        Example:
            >>> policy.curvature(2).shape
            (1, 1)
        """
        graph = self._cost_to_go.graph
        models = self._cost_to_go.models
        n = graph.find(stage)
        if not graph.predecessors[n]:
            raise InputError("stage: the first stage has no cuts on its value")
        before = next((before for before in graph.predecessors[n] if len(graph.arcs[before]) == 1), None)
        if before is not None and (model := models[before]) is not None:
            curvature = (
                model.curvature if graph.is_listed_in_turn else model.curvature.scaled(1 / graph.arcs[before][n])
            )
        else:
            future = models[n]
            curvature = Curvatures(graph, "matrix").of_node(n, None if future is None else future.curvature)
        return curvature.rescaled(1 / graph.nodes[n].stage.incoming_units, graph.cost_unit).dense()

    def _node_and_state(self, stage: int | str, state: VectorLike | None) -> tuple[int, Array]:
        """Find the node, and its incoming state in the model's units."""
        graph = self._cost_to_go.graph
        n = graph.find(stage)
        if n not in graph.depths and self._cost_to_go.is_bare(n):
            raise InputError(f"{graph.nodes[n].label} cannot be reached, so training has given it no cuts")
        if state is None and n in graph.arcs[ROOT]:
            return n, graph.initial_state
        layout = graph.nodes[n].data.incoming
        with located(graph.nodes[n].label):
            if isinstance(state, Mapping) and (missing := set(layout.sizes).difference(state)):
                raise InputError(f"state: there is no value for '{min(missing)}'")
            if state is None and layout.size:
                raise InputError("give the incoming state")
            return n, layout.vector("state", state) / graph.nodes[n].stage.incoming_units


def policy_of(cost_to_go: CostToGo) -> Policy:
    policy = Policy()
    policy._cost_to_go = cost_to_go
    return policy


def _outcome_index(number: object, count: int) -> int:
    if not isinstance(number, int | np.integer) or not 1 <= number <= count:
        raise InputError(f"outcome must be a whole number from 1 to {count}, not {number!r}")
    return int(number) - 1
