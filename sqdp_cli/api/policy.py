"""Querying, simulating and saving policies."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple, cast

import numpy as np
from pydantic import Field

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array, VectorLike
from sqdp_cli.core.errors import InputError, RunError, located
from sqdp_cli.core.files import write_atomically
from sqdp_cli.core.parameters import Count, Fraction, NonNegative, Parameters, Seed, validate
from sqdp_cli.evaluation.simulating import simulate
from sqdp_cli.evaluation.simulation import Simulation
from sqdp_cli.methods.base import Context
from sqdp_cli.models.graphs.graph import Graph, Node
from sqdp_cli.models.graphs.multistage import MultistageModel, Scenario, graph_of
from sqdp_cli.models.graphs.scenarios import Given, Scenarios, from_scenarios
from sqdp_cli.models.graphs.situations import own_layout, situation, with_start
from sqdp_cli.models.graphs.windows import from_history
from sqdp_cli.models.processes.history import HistoryLike
from sqdp_cli.models.stages.vector_map import flattened
from sqdp_cli.policies import policy_file
from sqdp_cli.policies.contract import Decided, Move
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.policies.multipliers import Multipliers, multipliers_of
from sqdp_cli.policies.node_problem import in_words
from sqdp_cli.policies.reusing import with_borrowed_cuts
from sqdp_cli.policies.values import curvature_at, value_at
from sqdp_cli.runs.display import is_quiet, shown_share
from sqdp_cli.runs.driver import blas
from sqdp_cli.solvers.programs.program import INFEASIBLE
from sqdp_cli.solvers.solver import Solver

_FIRST = np.zeros(1, dtype=int)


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

    def __getstate__(self) -> dict[str, Any]:
        return {"_cost_to_go": self._cost_to_go}

    @classmethod
    def load(cls, path: str | Path, model: MultistageModel, *, trust: bool = False) -> Policy:
        """Open a policy that `save` or the command line wrote.

        Args:
            path: The policy file.
            model: The model that it was trained on, with the same risk measure. It may have another initial state or
                another past, and its numbers may differ by rounding.
            trust: Whether to open a file that fails only the comparison of the model's numbers, as one of version 1
                or 2 may on another processor. Its values are then not known to be bounds, and `train` says so. If
                the file shows that the model differs, `train` leaves its cuts aside. The default is False.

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
        return policy_of(policy_file.load(Path(path), graph_of(model), trusts=trust))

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
        node = self._cost_to_go.graph.nodes[n]
        if multipliers and "multipliers" in node.data.variables.sizes:
            raise InputError(f"{node.label}: a variable is named 'multipliers', so they cannot be listed beside it")
        named = node.data.variables.split(decided.decisions.variables[0] * node.stage.variable_units + 0.0)
        if multipliers:
            found = multipliers_of(decided, _FIRST)
            named["multipliers"] = Multipliers({name: float(values[0]) for name, values in found.items()})
        return named

    def value(self, stage: int | str, state: VectorLike | None = None, *, past: HistoryLike | None = None) -> Value:
        """Give the cost from a stage on, before its outcome is seen, and its slope in the incoming state.

        The figure comes from the cuts, so it is optimistic, and is closest to the truth where training has been. A
        level of a fitted chain that training could not reach has the cuts of the nearest one, and may err either way.

        Args:
            stage: The stage's number, or a node's name.
            state: The incoming state, by name or as a vector. For a first stage the default is the initial state.
            past: The values of a fitted process before this stage, as in `decide`. For the first stage the default is
                the model's past.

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
        nodes, given_state = situation(graph, stage, state, past)
        problems = self._deciding().problems
        for n in nodes:
            _check_has_cuts(problems.cost_to_go, n)
        value, slope = value_at(problems, nodes, given_state)
        layout = own_layout(graph, next(iter(nodes)))
        return Value(value, layout.split(slope) if isinstance(state, Mapping | None) else slope[: layout.size])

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
        history: HistoryLike | None = None,
        initial_state: VectorLike | None = None,
        past: HistoryLike | None = None,
        progress: bool | None = None,
    ) -> Simulation:
        """Follow the policy on fresh sample paths, on given scenarios, or through a history.

        Args:
            samples: The number of paths, 1,000 by default.
            seed: The seed of the paths, 0 by default. They are independent of those of training.
            confidence: The level of the interval around the mean, 0.95 by default.
            scenarios: Paths to follow, in the form of a model's `validation_scenarios`. By default paths are sampled.
            tail: The share of the worst paths that `tail_mean` averages, 0.05 by default.
            multipliers: Whether to keep the multipliers of the constraints. The default is False.
            stages: The length of a sampled path. By default it is the whole horizon, and on a cycle so many stages
                that the discount leaves out 0.01% of the weight. It is also the length of a window of `history`,
                where the default on a cycle is one turn, or as many as bring the seasons round.
            history: Observed values for a back-test, in the form that `Autoregression.fit` takes. There is a path for
                each window that starts in the model's first season, has its past, and has no gap. By default there
                is none.
            initial_state: Where all paths start. The default is the model's.
            past: The values of a fitted process before the first stage, as in `decide`. The default is the model's.
            progress: Whether a long simulation shows on standard error how far it is. By default it does so in a
                terminal or a notebook.

        Returns:
            A `Simulation`. A path on which no decision is feasible raises no error, and is counted in `failures`.

        Raises:
            InputError: An argument is out of range, a scenario does not fit the model, or the result would hold more
                than 400 million numbers.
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
        graph = self._cost_to_go.graph
        if initial_state is not None or past is not None:
            graph = with_start(graph, initial_state, past)
        paths = _given_paths(graph, scenarios, history, past, given.stages) or given.samples
        policy = CutPolicy(with_borrowed_cuts(replace(self._cost_to_go, graph=graph)), Solver())
        rng = Context(seed=given.seed).rng("evaluation")
        with blas().limit(limits=1), shown_share("simulation", is_quiet(progress)) as report:
            return simulate(policy, paths, rng, given.confidence, given.tail, multipliers, given.stages, report)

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
        n = graph.find(stage)
        if not graph.predecessors[n]:
            raise InputError("stage: the first stage has no cuts on its value")
        curvature = curvature_at(self._cost_to_go, n)
        size = own_layout(graph, n).size
        return curvature.rescaled(1 / graph.nodes[n].stage.incoming_units, graph.cost_unit).dense()[:size, :size]

    def _deciding(self) -> CutPolicy:
        """The solvers stay warm from call to call. Each thread has its own."""
        live = vars(self).get("_live") or vars(self).setdefault("_live", threading.local())
        if not hasattr(live, "deciding"):
            live.deciding = CutPolicy(with_borrowed_cuts(self._cost_to_go), Solver())
        deciding: CutPolicy = live.deciding
        return deciding


def policy_of(cost_to_go: CostToGo) -> Policy:
    policy = Policy()
    policy._cost_to_go = cost_to_go
    return policy


def decided_by(policy: Policy, stage: Any, state: Any, outcome: Any, past: Any) -> tuple[int, Decided]:
    """Return the node and the feasible decision for the arguments of `Policy.decide`."""
    graph = policy._cost_to_go.graph
    if hasattr(outcome, "to_dict"):
        outcome = cast(Any, outcome).to_dict()  # a row of a DataFrame
    nodes, given_state = situation(graph, stage, state, past, outcome)
    n = max(nodes, key=nodes.__getitem__)
    node = graph.nodes[n]
    deciding = policy._deciding()
    _check_has_cuts(deciding.cost_to_go, n)
    incoming = given_state / node.stage.incoming_units
    if isinstance(outcome, Mapping):
        given = Given(n, _FIRST, flattened([outcome]), lambda path: outcome, lambda path: node.label)
        decided = deciding.decide(Move(0, n, _FIRST, given), incoming[None])
    else:
        decided = deciding.decide_listed(n, _outcome_index(node, outcome), incoming)
    assert decided.outcomes is not None
    if not decided.decisions.is_feasible:
        raise RunError(in_words(node.label, decided.stage, decided.outcomes[0], incoming, INFEASIBLE))
    return n, decided


def _check_has_cuts(cost_to_go: CostToGo, node: int) -> None:
    if cost_to_go.is_bare(node):
        label = cost_to_go.graph.nodes[node].label
        raise InputError(f"{label} cannot be reached from where training started, so it has been given no cuts")


def _outcome_index(node: Node, number: object) -> int:
    count = len(node.data.listed)
    if number is None and count > 1:
        raise InputError(f"{node.label}: give an outcome: a number from 1 to {count}, or its data")
    if number is None:
        return 0
    if not isinstance(number, int | np.integer) or not 1 <= number <= count:
        raise InputError(f"{node.label}: outcome must be a whole number from 1 to {count}, not {number!r}")
    return int(number) - 1


def _given_paths(graph: Graph, scenarios: Any, history: Any, past: Any, stages: int | None) -> Scenarios | None:
    if history is not None:
        if scenarios is not None or past is not None:
            raise InputError("a `history` brings its own paths and their past; leave `scenarios` and `past` out")
        with located("history"):
            return from_history(graph, history, stages)
    if scenarios is None:
        return None
    if not len(scenarios):
        raise InputError("scenarios must hold at least one scenario")
    if stages is not None:
        raise InputError("`stages` is for sampled paths; a given scenario has its own length")
    return from_scenarios(graph, scenarios)
