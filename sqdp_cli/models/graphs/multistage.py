"""Multistage stochastic programs as users state them: a chain, a Markov chain, or any graph of stages."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array, MatrixLike, VectorLike, as_matrix, as_vector, dense
from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.models.graphs.assembling import PROBABILITY_ROUNDING, Outline, assemble, stated_sense
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.graphs.scenarios import from_scenarios
from sqdp_cli.models.graphs.situations import starting_at
from sqdp_cli.models.processes.history import HistoryLike
from sqdp_cli.models.processes.timeline import Timeline, markov_name, unroll
from sqdp_cli.models.risk.kinds import AnyRisk
from sqdp_cli.models.stages.stage import Stage

Name = TypeVar("Name")  # of a node
Scenario: TypeAlias = Sequence[Mapping[str, Any] | tuple[int | str, Mapping[str, Any]]]


class _DefaultSense(str):
    """Reads as "min", but can be told from a "min" that the caller gave."""


_NOT_GIVEN = _DefaultSense("min")


class MultistageModel:
    """A chain of stages, whose expected total cost or nested risk `train` optimises.

    The outcomes of different stages are independent, unless the stages take a fitted process. The model then starts
    where the process's history ends. `cycle` makes an infinite horizon, and `markov` and `graph` take your own nodes.

    Args:
        stages: A `Stage` for each period, in order. One object may stand several times.
        initial_state: What the first stage takes in: a mapping from names to values, or a vector in the order of that
            stage's `state`. By default it takes in nothing.
        sense: "min" or "max". The default is that of the stages from CVXPY, and else "min".
        validation_scenarios: Paths for `Policy.simulate`, none by default. Each lists one outcome a stage, in the
            form of `Stage.outcomes`, and may end early.
        risk: A `Risk`, `Entropic` or `ChiSquared`. By default the expected cost is optimised.
        past: The last values of a fitted process before the first stage, as a history with the oldest row first. The
            default is the end of the history that was fitted. If both have dates, the model starts in the season that
            follows the past, and else the first season stays the same.

    Raises:
        InputError: Some data do not fit. The message names the stage and the outcome.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, train
        >>> def month(demand):  # an order costs its square
        ...     balance = {"stock_in": 1, "order": 1, "stock": -1}
        ...     return Stage(
        ...         ["stock", "order"], state="stock", hessian={"order": 2}, lower=0, A_eq=balance, b_eq=demand
        ...     )
        >>> model = MultistageModel([month(1), month(3)], {"stock": 0})
        >>> print(f"{train(model).lower_bound:.2f}")
        8.00
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        initial_state: VectorLike | None = None,
        *,
        sense: str = _NOT_GIVEN,
        validation_scenarios: Sequence[Scenario] = (),
        risk: AnyRisk | None = None,
        past: HistoryLike | None = None,
    ) -> None:
        unrolled, timeline = unroll(stages, initial_state, past, None)
        self._set_up(Outline(*unrolled), sense, validation_scenarios, risk, None, timeline)

    @classmethod
    def cycle(
        cls,
        stages: Sequence[Stage],
        initial_state: VectorLike | None = None,
        *,
        discount: float,
        sense: str = _NOT_GIVEN,
        validation_scenarios: Sequence[Scenario] = (),
        risk: AnyRisk | None = None,
        bound: float | None = None,
        past: HistoryLike | None = None,
    ) -> MultistageModel:
        """Make a model in which a list of stages repeats for ever.

        Args:
            stages: A `Stage` for each period of one turn, with any kind of noise.
            initial_state: As for a chain. By default the first stage takes in nothing.
            discount: It multiplies the costs once a turn, from the second turn on.
            sense: "min" or "max". The default is that of the stages from CVXPY, and else "min".
            validation_scenarios: As for a chain. By default there are none.
            risk: A `Risk`, `Entropic` or `ChiSquared`. By default the expected cost is optimised.
            bound: As in `graph`. By default it is derived from the stages.
            past: As for a chain. The default is the end of the history that was fitted.

        Returns:
            The `MultistageModel`.

        Raises:
            InputError: The costs are not discounted, or some data do not fit.

        Example:
            With `month` from the example of the class:

            >>> model = MultistageModel.cycle([month(1)], {"stock": 0}, discount=0.5)
            >>> print(f"{train(model, relative_tolerance=1e-2).lower_bound:.1f}")  # 1 + 1/2 + 1/4 + ...
            2.0
        """
        discount = float(as_vector("discount", discount, 1)[0])
        if not 0 < discount <= 1 or (discount == 1 and all(getattr(stage, "discount", 1) == 1 for stage in stages)):
            raise InputError(f"discount must lie between 0 and 1, so that the cost has a limit, but is {discount:g}")
        unrolled, timeline = unroll(stages, initial_state, past, discount)
        model = cls.__new__(cls)
        model._set_up(Outline(*unrolled), sense, validation_scenarios, risk, bound, timeline)
        return model

    @classmethod
    def markov(
        cls,
        stages: Sequence[Sequence[Stage]],
        transitions: Sequence[MatrixLike] | Array,
        initial_state: VectorLike | None = None,
        *,
        sense: str = _NOT_GIVEN,
        validation_scenarios: Sequence[Scenario] = (),
        risk: AnyRisk | None = None,
    ) -> MultistageModel:
        """Make a model whose stages follow a Markov chain. Counted from 1, state 2 of stage 3 is the node "t3_m2".

        Args:
            stages: For each stage, a list with a `Stage` for each Markov state.
            transitions: For each stage, a matrix of probabilities with a row for each Markov state of the stage
                before. The first matrix has one row.
            initial_state: As for a chain. By default the first stage takes in nothing.
            sense: "min" or "max". The default is that of the stages from CVXPY, and else "min".
            validation_scenarios: As in `graph`. By default there are none.
            risk: A `Risk`, `Entropic` or `ChiSquared`. By default the expected cost is optimised.

        Returns:
            The `MultistageModel`.

        Raises:
            InputError: A matrix has the wrong shape or does not hold probabilities, or a stage's data do not fit.

        Example:
            With `month` from the example of the class:

            >>> stages = [[month(1)], [month(1), month(3)]]
            >>> model = MultistageModel.markov(stages, [[[1]], [[0.5, 0.5]]], {"stock": 0})
            >>> print(f"{train(model).policy.decide('t2_m2', {'stock': 1})['order']:.2f}")
            2.00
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
        successors = {}
        before = [""]
        for t, (states, given) in enumerate(zip(stages, transitions, strict=True), 1):
            now = [markov_name(t, state) for state in range(1, len(states) + 1)]
            matrix = dense(as_matrix(f"the transition matrix into stage {t}", given, len(now), len(before)))
            nodes |= dict(zip(now, states, strict=True))
            for name, row in zip(before, matrix.tolist(), strict=True):
                successors[name] = dict(zip(now, row, strict=True))
            before = now
        start = successors.pop("")
        model = cls.graph(
            nodes, start, successors, initial_state, sense=sense, validation_scenarios=validation_scenarios, risk=risk
        )
        _warn_of_short_rows(graph_of(model), len(stages))
        return model

    @classmethod
    def graph(
        cls,
        nodes: Mapping[Name, Stage],
        start: Mapping[Name, float],
        successors: Mapping[Name, Mapping[Name, float]] | None = None,
        initial_state: VectorLike | None = None,
        *,
        sense: str = _NOT_GIVEN,
        validation_scenarios: Sequence[Scenario] = (),
        risk: AnyRisk | None = None,
        bound: float | None = None,
    ) -> MultistageModel:
        """Make a model from any graph of stages. A cycle stands for an infinite horizon.

        Args:
            nodes: A `Stage` for each node's name.
            start: The probability with which each node comes first.
            successors: For each node, the probabilities of the nodes that follow it. A sum under 1 discounts the
                future, which a cycle needs. By default nothing follows a node.
            initial_state: As for a chain. By default a first node takes in nothing.
            sense: "min" or "max". The default is that of the stages from CVXPY, and else "min".
            validation_scenarios: Paths for `Policy.simulate`, none by default. Each lists pairs of a node and its
                outcome, or the outcome alone where only one node can follow.
            risk: A `Risk`, `Entropic` or `ChiSquared`. By default the expected cost is optimised.
            bound: A lower limit on the cost of all that follows any node, or an upper limit in a maximisation. By
                default it is derived from the stages. A wrong one gives a wrong result.

        Returns:
            The `MultistageModel`.

        Raises:
            InputError: A name is unknown, a cycle has no discount, or some probabilities or data do not fit.

        Example:
            With `month` from the example of the class:

            >>> model = MultistageModel.graph({"m": month(1)}, {"m": 1}, {"m": {"m": 0.5}}, {"stock": 0})
            >>> print(f"{train(model, relative_tolerance=1e-2).lower_bound:.1f}")  # 1 + 1/2 + 1/4 + ...
            2.0
        """
        model = cls.__new__(cls)
        outline = Outline(nodes, start, {} if successors is None else successors, initial_state)
        model._set_up(outline, sense, validation_scenarios, risk, bound)
        return model

    def starting_at(
        self, stage: int | str, state: VectorLike | None = None, *, past: HistoryLike | None = None
    ) -> MultistageModel:
        """Give the model from a stage on, to plan again from what has happened since its start.

        Stages and nodes keep their numbers and names, and a policy of the whole model fits the new one. Costs count
        from that stage, and there are no validation scenarios.

        Args:
            stage: The stage's number, or a node's name. If you wrote several nodes for the stage, name one.
            state: The incoming state, by name or as a vector. For a first stage the default is the initial state.
            past: The values of the fitted processes before the stage, as in `Policy.decide`. An `Autoregression`
                needs them, but by default a `MarkovChain` is forecast from the end of its history.

        Returns:
            A new `MultistageModel`. This one stays as it is.

        Raises:
            InputError: The stage is unknown, the state or the past is missing or does not fit, or the past's dates
                end in the wrong season.

        Example:
            With the `model` from the example of the class:

            >>> later = model.starting_at(2, {"stock": 2})
            >>> print(f"{train(later, policy=train(model).policy).lower_bound:.2f}")
            1.00
        """
        later = copy.copy(self)
        later.validation_scenarios = ()
        later._graph = starting_at(self._graph, stage, state, past)
        return later

    def _set_up(
        self,
        outline: Outline,
        sense: str,
        scenarios: Sequence[Any],
        risk: Any,
        bound: Any,
        timeline: Timeline | None = None,
    ) -> None:
        if sense is _NOT_GIVEN:
            sense = stated_sense(outline.nodes)
        self.sense = names.resolve("sense", sense, ("min", "max"))
        self.validation_scenarios = scenarios
        self._graph = graph = assemble(outline, 1.0 if self.sense == "min" else -1.0, timeline)
        if bound is not None:
            graph.bound = graph.sign * float(as_vector("bound", bound, 1)[0]) / graph.cost_unit
        from_scenarios(graph, scenarios, "validation scenario")
        self._set_risk(risk)

    def _set_risk(self, risk: Any) -> None:
        if not isinstance(risk, AnyRisk | None):
            raise InputError(f"risk must be a Risk(weight, tail), Entropic or ChiSquared, not a {type(risk).__name__}")
        self.risk = risk
        if risk != self._graph.risk:
            self._graph = self._graph.with_risk(risk)


def _warn_of_short_rows(graph: Graph, stages: int) -> None:
    """What a row lacks is a discount. That is legal, but far more often a slip."""
    totals = {n: math.fsum(graph.arcs[n].values()) for n in [ROOT, *graph.order] if graph.depths.get(n, 0) < stages}
    if not (short := [n for n, total in totals.items() if total < 1 - PROBABILITY_ROUNDING]):
        return
    first = short[0]
    row = "its row" if first == ROOT else f"the row of {graph.nodes[first].label}"
    others = f" (and so do {len(short) - 1:,} more rows)" if len(short) > 1 else ""
    warn(
        f"in the transition matrix into stage {graph.depths.get(first, 0) + 1}, {row} sums to {totals[first]:.6g} and "
        f"falls short of 1{others}, so all later costs are multiplied by that. For probabilities, divide each row by "
        "its sum, and give an empty row some successor. For a discount, do the same and give the stages a `discount`."
    )


def graph_of(model: MultistageModel) -> Graph:
    """The checked form of a model, which is no part of its public face."""
    return model._graph


def with_risk(model: MultistageModel, risk: AnyRisk | None) -> MultistageModel:
    changed = copy.copy(model)
    changed._set_risk(risk)
    return changed
