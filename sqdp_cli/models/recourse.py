"""A two-stage linear program with fixed recourse, as stochastic decomposition reads it: checked, and scaled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, compact, dense, rescaled
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage_data import Outcome, StageData
from sqdp_cli.models.units import fit_units, in_units
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import Batch, Program
from sqdp_cli.solvers.programs.sets import FeasibleSet

Draw = tuple[Array, Array]  # right-hand sides and technology matrices; a fixed matrix comes once


class FirstStage(NamedTuple):
    variables: Layout
    state: Array
    cost: Array
    constant: float
    feasible: FeasibleSet


class SecondStage(NamedTuple):
    cost: Array
    matrix: Matrix
    lower: Array
    upper: Array
    inequalities: Array


class RecourseProgram:
    """A minimisation in the model's own units. `expected_cost` and `optimum` are in the user's."""

    expected_cost: Callable[[Array], float] | None = None
    optimum: float | None = None
    probabilities: Array | None = None  # of the examples, if these are all the scenarios

    def __init__(
        self,
        first: FirstStage,
        second: SecondStage,
        sample: Callable[[np.random.Generator, int], Draw],
        examples: Draw,
        sign: float,
    ) -> None:
        self.sign, self._sample, states = sign, sample, len(first.state)
        stages = [_as_parametric(first), _linked(second, examples)]
        (self.units, columns), self.cost_unit = fit_units(stages, {(0, 1)}, [0], np.zeros(0))
        self.state_units = self.units[first.state]

        opening = in_units(stages[0], self.units, self.cost_unit)[0]
        cost, lower, upper, row_lower, row_upper = (part[0] for part in opening.tables[0][:5])
        feasible = FeasibleSet(lower, upper, opening.programs[0].rows, row_lower, row_upper)
        self.first = first._replace(cost=cost, constant=first.constant / self.cost_unit, feasible=feasible)

        self.row_units, own = in_units(stages[1], columns, self.cost_unit)[1][0], columns[states:]
        matrix = compact(rescaled(second.matrix, 1 / self.row_units, own))
        self.second = SecondStage(
            second.cost * own / self.cost_unit, matrix, second.lower / own, second.upper / own, second.inequalities
        )
        self.examples = self._scaled(examples)

    def sample(self, rng: np.random.Generator, count: int) -> Draw:
        return self._scaled(self._sample(rng, count))

    def _scaled(self, draw: Draw) -> Draw:
        return draw[0] / self.row_units, draw[1] * (self.state_units / self.row_units[:, None])


def _as_parametric(first: FirstStage) -> Parametric:
    feasible = first.feasible
    program = feasible.program(Hessian.identity(feasible.size, 0.0), first.state)
    table = Batch.of_one(first.cost, feasible.lower, feasible.upper, feasible.row_lower, feasible.row_upper)
    return Parametric(0, [program], [table], [[0]], np.zeros(1))


def _linked(second: SecondStage, examples: Draw) -> Parametric:
    """The second stage over (state, its own variables), with the largest entries of the examples' matrices."""
    right_sides, technology = examples[0], np.abs(examples[1]).max(axis=0)
    rows, free = (
        sparse.hstack([sparse.csr_array(technology), sparse.csr_array(second.matrix)], format="csr"),
        np.full(technology.shape[1], np.inf),
    )
    table = Batch(
        np.append(np.zeros(len(free)), second.cost)[None],
        np.append(-free, second.lower)[None],
        np.append(free, second.upper)[None],
        np.where(second.inequalities, -np.inf, right_sides),
        right_sides,
    )
    program = Program(Hessian.identity(rows.shape[1], 0.0), rows, np.zeros(0, dtype=int))
    return Parametric(len(free), [program], [table], [list(range(len(right_sides)))], np.zeros(len(right_sides)))


def first_stage_of(data: StageData, incoming: Array, discount: float) -> FirstStage:
    if len(data.outcomes) > 1:
        raise InputError("stochastic decomposition needs a first stage that is not random")
    outcome, k = data.outcomes[0], len(incoming)
    if kind := _nonlinearity(outcome):
        raise InputError(f"stochastic decomposition needs a linear model, but stage 1 is {kind}")
    used = outcome.rows[:, :k] @ incoming
    return FirstStage(
        data.variables,
        data.state if len(data.state) else np.arange(data.variables.size),
        discount * outcome.cost[k:],
        discount * (outcome.constant + outcome.cost[:k] @ incoming),
        FeasibleSet(
            outcome.lower, outcome.upper, outcome.rows[:, k:], outcome.row_lower - used, outcome.row_upper - used
        ),
    )


def of_graph(graph: Graph) -> RecourseProgram:
    """A finite two-stage linear model of the multistage kind."""
    if not graph.is_chain or graph.is_risk_averse:
        raise InputError("stochastic decomposition needs a chain of two stages, and takes no risk measure; use sddp")
    if len(graph.nodes) != 2:
        raise InputError(f"stochastic decomposition needs two stages, but the model has {len(graph.nodes)}")
    (opening, starts), (later, goes_on) = [(node.data, probability) for node, probability in graph.chain()]
    discount = starts * opening.discount
    first = first_stage_of(opening, graph.given_state, discount)
    discount *= goes_on * later.discount
    outcomes, weights, k = later.outcomes, discount * later.probabilities, later.incoming.size
    _check_fixed_recourse(outcomes, k)
    first.cost[first.state] += weights @ np.array([outcome.cost[:k] for outcome in outcomes])
    first = first._replace(constant=first.constant + weights @ np.array([outcome.constant for outcome in outcomes]))

    # A random bound is a row with a random right-hand side.
    lower, upper = np.array([o.lower for o in outcomes]), np.array([o.upper for o in outcomes])
    floored, capped = np.flatnonzero((lower != lower[0]).any(axis=0)), np.flatnonzero((upper != upper[0]).any(axis=0))
    axes, extra = sparse.eye_array(later.variables.size, format="csr"), len(floored) + len(capped)
    second = SecondStage(
        discount * outcomes[0].cost[k:],
        compact(sparse.vstack([sparse.csr_array(outcomes[0].rows[:, k:]), -axes[floored], axes[capped]])),
        lower.min(axis=0),
        upper.max(axis=0),
        np.append(np.isinf(outcomes[0].row_lower), np.ones(extra, dtype=bool)),
    )
    right_sides = np.hstack([[o.row_upper for o in outcomes], -lower[:, floored], upper[:, capped]])
    distinct = outcomes if len(later.families) > 1 else outcomes[:1]
    technology = np.array([np.vstack([dense(o.rows[:, :k]), np.zeros((extra, k))]) for o in distinct])
    thresholds = np.cumsum(later.probabilities)[:-1]

    def sample(rng: np.random.Generator, count: int) -> Draw:
        drawn = thresholds.searchsorted(rng.random((count, 2))[:, 1], "right")  # as the second stage of a path
        return right_sides[drawn], technology[drawn] if len(technology) > 1 else technology

    program = RecourseProgram(first, second, sample, (right_sides, technology), graph.sign)
    program.probabilities = later.probabilities
    return program


def _nonlinearity(outcome: Outcome) -> str | None:
    if outcome.cones:
        return "conic"
    return None if outcome.hessian.is_zero and not outcome.quadratics else "quadratic"


def _check_fixed_recourse(outcomes: list[Outcome], k: int) -> None:
    if not k:
        raise InputError("stochastic decomposition needs a first stage with a state")

    def vectors(outcome: Outcome) -> list[Array]:
        return [
            outcome.cost[k:],
            *(np.isfinite(limits) for limits in (outcome.row_lower, outcome.lower, outcome.upper)),
        ]

    first = outcomes[0]
    for j, outcome in enumerate(outcomes, 1):
        if kind := _nonlinearity(outcome):
            raise InputError(f"stochastic decomposition needs a linear model, but stage 2, outcome {j} is {kind}")
        same_matrix = outcome.rows is first.rows or np.array_equal(dense(outcome.rows[:, k:]), dense(first.rows[:, k:]))
        if not same_matrix or not all(map(np.array_equal, vectors(outcome), vectors(first))):
            raise InputError(
                f"stochastic decomposition needs fixed recourse, but stage 2, outcome {j} differs from outcome 1 "
                "in the cost or matrix of its own variables (random recourse); use sddp"
            )
