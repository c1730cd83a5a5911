"""Querying and saving a trained policy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

from sqdp_cli.api.baselines import checked_graph
from sqdp_cli.api.deciding import Deciding
from sqdp_cli.core.arrays import Array, VectorLike
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.files import write_atomically
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.graphs.situations import own_layout, situation
from sqdp_cli.models.processes.history import HistoryLike
from sqdp_cli.policies import policy_file
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.policies.reusing import with_borrowed_cuts
from sqdp_cli.policies.values import curvature_at, value_at
from sqdp_cli.solvers.solver import Solver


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


class Policy(Deciding):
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
        graph = checked_graph(model)
        return policy_of(policy_file.load(Path(path), graph, trusts=trust))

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
        for n in nodes:
            self._check_node(n)
        value, slope = value_at(cast(CutPolicy, self._warm()).problems, nodes, given_state)
        layout = own_layout(graph, next(iter(nodes)))
        return Value(value, layout.split(slope) if isinstance(state, Mapping | None) else slope[: layout.size])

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

    @property
    def _graph(self) -> Graph:
        return self._cost_to_go.graph

    def _decider(self, graph: Graph, solver: Solver) -> CutPolicy:
        return CutPolicy(with_borrowed_cuts(replace(self._cost_to_go, graph=graph)), solver)

    def _check_node(self, node: int) -> None:
        if cast(CutPolicy, self._warm()).cost_to_go.is_bare(node):
            label = self._graph.nodes[node].label
            raise InputError(f"{label} cannot be reached from where training started, so it has been given no cuts")


def policy_of(cost_to_go: CostToGo) -> Policy:
    policy = Policy()
    policy._cost_to_go = cost_to_go
    return policy
