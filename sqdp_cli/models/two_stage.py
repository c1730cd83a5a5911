"""Two-stage linear programs with fixed recourse, whose right-hand side and technology matrix come from a sampler."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sqdp_cli.arrays import Array, as_bounds, as_matrix, as_numbers, as_vector, dense
from sqdp_cli.errors import InputError, RunError, located
from sqdp_cli.models.layout import Layout
from sqdp_cli.models.multistage import Chain, MultistageModel, chain_of
from sqdp_cli.models.stage import Stage
from sqdp_cli.models.stage_data import StageData
from sqdp_cli.solvers.sets import FeasibleSet


class TwoStageModel:
    """Minimise the first stage's cost + E h(x), where x is the first stage's state and

        h(x) = min {recourse_cost'y : recourse_matrix y + T x = r,  recourse_lower <= y <= recourse_upper}.

    `sampler(rng, count)` returns `count` right-hand sides r, one a row, for the fixed `technology` matrix T; or a pair
    of those and `count` matrices T. Rows marked in `inequalities` have <= in place of =. `expected_cost(x)`, of all
    first-stage variables, and `optimum` are only used to judge answers.
    """

    def __init__(
        self,
        first_stage: Stage,
        *,
        recourse_cost: Any,
        recourse_matrix: Any,
        sampler: Callable[[np.random.Generator, int], Any],
        technology: Any = None,
        inequalities: Any = False,
        recourse_lower: Any = 0.0,
        recourse_upper: Any = None,
        expected_cost: Callable[[Array], float] | None = None,
        optimum: float | None = None,
    ) -> None:
        first = StageData(first_stage, 1, Layout({}), 1.0, {})
        self._program = program = RecourseProgram(first, np.zeros(0), 1.0)
        with located("stage 2"):
            program.recourse_cost = np.atleast_1d(as_numbers("recourse_cost", recourse_cost)).ravel()
            size = len(program.recourse_cost)
            program.recourse_matrix = as_matrix("recourse_matrix", recourse_matrix, size)
            rows = program.recourse_matrix.shape[0]
            program.inequalities = as_vector("inequalities", inequalities, rows) != 0
            program.recourse_bounds = as_bounds(recourse_lower, recourse_upper, size)
            fixed = None if technology is None else dense(as_matrix("technology", technology, len(program.state), rows))

            def sample(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
                try:
                    return _checked_draw(sampler(rng, count), fixed, (count, rows, len(program.state)))
                except InputError as error:
                    raise RunError(str(error)) from None

            _checked_draw(sampler(np.random.default_rng(0), 2), fixed, (2, rows, len(program.state)))
        program.sample, program.expected_cost, program.optimum = sample, expected_cost, optimum
        self.first_stage, self.sampler, self.technology = first.spelled_out(), sampler, fixed
        self.recourse_cost, self.recourse_matrix = program.recourse_cost, program.recourse_matrix
        program.recourse_cost = first.discount * program.recourse_cost
        self.inequalities, (self.recourse_lower, self.recourse_upper) = program.inequalities, program.recourse_bounds


def recourse_program(model: object) -> RecourseProgram:
    """The checked form of a sampled model, or of a multistage model with two linear stages."""
    if isinstance(model, MultistageModel):
        return RecourseProgram.of(chain_of(model))
    assert isinstance(model, TwoStageModel)
    return model._program


def _checked_draw(draw: Any, fixed: Array | None, shape: tuple[int, int, int]) -> tuple[Array, Array]:
    if isinstance(draw, tuple) and len(draw) == 2:
        draw, technology = draw[0], as_numbers("the sampler's technology matrix", draw[1])
        if technology.shape != shape:
            raise InputError(f"the sampler returned technology matrices of shape {technology.shape}, expected {shape}")
    elif fixed is None:
        raise InputError("give `technology`, or let the sampler return a pair (right-hand sides, technology matrices)")
    else:
        technology = fixed[None]
    right_sides = as_numbers("the sampler's right-hand side", draw)
    if right_sides.shape != shape[:2]:
        raise InputError(f"the sampler returned right-hand sides of shape {right_sides.shape}, expected {shape[:2]}")
    return right_sides, technology


class RecourseProgram:
    """A checked two-stage model, as a minimisation: `sign` turns its values back into the user's sense."""

    recourse_cost: Array
    recourse_matrix: Any
    recourse_bounds: tuple[Array, Array]
    inequalities: Array
    sample: Callable[[np.random.Generator, int], tuple[Array, Array]]  # a fixed technology matrix comes once
    expected_cost: Callable[[Array], float] | None = None
    optimum: float | None = None
    scenarios: tuple[Array, Array, Array] | None = None  # probabilities, right-hand sides and matrices, if finite

    def __init__(self, first: StageData, incoming: Array, sign: float) -> None:
        if len(first.outcomes) > 1:
            raise InputError("stochastic decomposition needs a first stage that is not random")
        outcome, k = first.outcomes[0], len(incoming)
        if outcome.quadratics or not outcome.hessian.is_zero:
            raise InputError("stochastic decomposition needs a linear model, but stage 1 is quadratic")
        self.sign, self.variables = sign, first.variables
        self.state = first.state if len(first.state) else np.arange(first.variables.size)
        self.cost = first.discount * outcome.cost[k:]
        self.constant = first.discount * (outcome.constant + outcome.cost[:k] @ incoming)
        used = outcome.rows[:, :k] @ incoming
        limits = (outcome.row_lower - used, outcome.row_upper - used)
        self.feasible = FeasibleSet(outcome.lower, outcome.upper, outcome.rows[:, k:], *limits)

    @staticmethod
    def of(chain: Chain) -> RecourseProgram:
        """A finite two-stage linear model of the multistage kind."""
        if len(chain.stages) != 2:
            raise InputError(f"stochastic decomposition needs two stages, but the model has {len(chain.stages)}")
        first, second = chain.stages
        program, k = RecourseProgram(first, chain.initial_state, chain.sign), second.incoming.size
        if not k:
            raise InputError("stochastic decomposition needs a first stage with a state")
        outcomes, weights = second.outcomes, chain.discounts[1] * second.probabilities
        for j, outcome in enumerate(outcomes, 1):
            if outcome.quadratics or not outcome.hessian.is_zero:
                raise InputError(
                    f"stochastic decomposition needs a linear model, but stage 2, outcome {j} is quadratic"
                )
            if not all(map(np.array_equal, _recourse(outcome, k), _recourse(outcomes[0], k))):
                raise InputError(
                    f"stochastic decomposition needs fixed recourse, but stage 2, outcome {j} differs from outcome 1 "
                    "in the cost or matrix of its own variables (random recourse); use sddp"
                )
        program.cost[program.state] += weights @ np.array([outcome.cost[:k] for outcome in outcomes])
        program.constant += weights @ np.array([outcome.constant for outcome in outcomes])
        program.recourse_cost = chain.discounts[1] * outcomes[0].cost[k:]

        # A random bound is a row with a random right-hand side.
        lower, upper = np.array([o.lower for o in outcomes]), np.array([o.upper for o in outcomes])
        floored, capped = (lower != lower[0]).any(axis=0), (upper != upper[0]).any(axis=0)
        program.recourse_bounds = (lower.min(axis=0), upper.max(axis=0))
        axes = np.eye(second.variables.size)
        program.recourse_matrix = np.vstack([dense(outcomes[0].rows[:, k:]), -axes[floored], axes[capped]])
        extra = int(floored.sum() + capped.sum())
        program.inequalities = np.append(np.isinf(outcomes[0].row_lower), np.ones(extra, dtype=bool))
        right_sides = np.hstack([[o.row_upper for o in outcomes], -lower[:, floored], upper[:, capped]])
        distinct = outcomes if len(second.families) > 1 else outcomes[:1]
        technology = np.array([np.vstack([dense(o.rows[:, :k]), np.zeros((extra, k))]) for o in distinct])

        def sample(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
            drawn = chain.sample_paths(rng, count)[:, 1]
            return right_sides[drawn], technology[drawn] if len(technology) > 1 else technology

        program.sample, program.scenarios = sample, (second.probabilities, right_sides, technology)
        return program


def _recourse(outcome: Any, k: int) -> tuple[Array, ...]:
    limited = [np.isfinite(limits) for limits in (outcome.row_lower, outcome.lower, outcome.upper)]
    return outcome.cost[k:], dense(outcome.rows[:, k:]), *limited
