"""Two-stage linear programs with fixed recourse, whose right-hand side and technology matrix come from a sampler."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqdp_cli.core.arrays import Array, MatrixLike, as_bounds, as_matrix, as_numbers, as_vector, dense
from sqdp_cli.core.errors import InputError, RunError, located
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.recourse import RecourseProgram, SecondStage, first_stage_of, of_graph
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage import Stage, fitted
from sqdp_cli.models.stages.stage_data import StageData


class TwoStageModel:
    """A two-stage linear program whose random data come from a sampler. `train` uses stochastic decomposition.

    It minimises the first stage's cost + E h(x), where x is the first stage's state and

        h(x) = min {recourse_cost'y : recourse_matrix y + T x = r,  recourse_lower <= y <= recourse_upper}.

    Args:
        first_stage: A `Stage` that is not random.
        recourse_cost: The cost of each entry of y.
        recourse_matrix: A dense or sparse matrix.
        sampler: `sampler(rng, count)` returns `count` right-hand sides r, one a row, or a pair of those and `count`
            matrices T. `rng` is a NumPy `Generator`.
        technology: The matrix T, if it is fixed. By default the sampler gives it.
        inequalities: True for each row that has <= in place of =. By default none has.
        recourse_lower: A vector or one number, 0 by default.
        recourse_upper: A vector or one number. By default there is no bound.
        expected_cost: The exact total cost as a function of all first-stage variables. It only judges the answer, and
            is unknown by default.
        optimum: The optimal value. It only judges the answer, and is unknown by default.

    Raises:
        InputError: The data, or the sampler's first two draws, have the wrong shape or are not finite.

    Example:
        A newsvendor pays 1 for a copy and 3 for a shortage, and the demand is uniform from 0 to 9.

        >>> from sqdp_cli import Stage, TwoStageModel, train
        >>> newsvendor = TwoStageModel(
        ...     Stage(["order"], state="order", cost=1, lower=0, upper=10),
        ...     recourse_cost=[3, 0], recourse_matrix=[[1, -1]], technology=[[1]],
        ...     sampler=lambda rng, count: rng.uniform(0, 9, (count, 1)),
        ... )
        >>> round(train(newsvendor, max_iterations=1000).first_stage["order"])
        6
    """

    def __init__(
        self,
        first_stage: Stage,
        *,
        recourse_cost: ArrayLike,
        recourse_matrix: MatrixLike,
        sampler: Callable[[np.random.Generator, int], ArrayLike | tuple[ArrayLike, ArrayLike]],
        technology: MatrixLike | None = None,
        inequalities: ArrayLike = False,
        recourse_lower: ArrayLike | None = 0.0,
        recourse_upper: ArrayLike | None = None,
        expected_cost: Callable[[Array], float] | None = None,
        optimum: float | None = None,
    ) -> None:
        with located("stage 1"):
            first_stage = fitted(first_stage, Layout({}), 1.0)
        data = StageData(first_stage, "stage 1", Layout({}), 1.0, {})
        first = first_stage_of(data, np.zeros(0), data.discount)
        self.first_stage = data.spelled_out()
        self.sampler = sampler
        with located("stage 2"):
            self.recourse_cost = np.atleast_1d(as_numbers("recourse_cost", recourse_cost)).ravel()
            size = len(self.recourse_cost)
            states = len(first.state)
            self.recourse_matrix = as_matrix("recourse_matrix", recourse_matrix, size)
            rows = self.recourse_matrix.shape[0]
            self.inequalities = as_vector("inequalities", inequalities, rows) != 0
            self.recourse_lower, self.recourse_upper = as_bounds(recourse_lower, recourse_upper, size)
            fixed = None if technology is None else dense(as_matrix("technology", technology, states, rows))
            self.technology = fixed
            examples = _checked_draw(sampler(np.random.default_rng(0), 2), fixed, (2, rows, states))

        def sample(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
            try:
                return _checked_draw(sampler(rng, count), fixed, (count, rows, states))
            except InputError as error:
                raise RunError(str(error)) from None

        bounds = (self.recourse_lower, self.recourse_upper)
        second = SecondStage(data.discount * self.recourse_cost, self.recourse_matrix, *bounds, self.inequalities)
        self._program = RecourseProgram(first, second, sample, examples, 1.0)
        self._program.expected_cost = expected_cost
        self._program.optimum = optimum


def recourse_program(model: object) -> RecourseProgram:
    """The checked form of a sampled model, or of a multistage model with two linear stages."""
    if isinstance(model, MultistageModel):
        return of_graph(graph_of(model))
    assert isinstance(model, TwoStageModel)
    return model._program


def _checked_draw(draw: Any, fixed: Array | None, shape: tuple[int, int, int]) -> tuple[Array, Array]:
    if isinstance(draw, tuple) and len(draw) == 2:
        technology = as_numbers("the sampler's technology matrix", draw[1])
        draw = draw[0]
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
