"""The second stage of a two-stage model: its LPs, and the cost of a first-stage decision."""

from functools import cached_property

import numpy as np

from sqdp_cli.arrays import Array, dense
from sqdp_cli.errors import RunError
from sqdp_cli.models.two_stage import RecourseProgram
from sqdp_cli.solvers.hessian import Hessian
from sqdp_cli.solvers.program import INFEASIBLE, Batch, Program, Solution, UnsolvedError
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.solvers.subproblem import Subproblem

_SAMPLES_AT_ONCE = 2000
_FEASIBILITY_ADVICE = (
    " The method needs every sample to be feasible at every first-stage point: add slack with a penalty."
)


class Recourse:
    def __init__(self, program: RecourseProgram, solver: Solver) -> None:
        self._program, self._solver = program, solver
        self._subproblem = _linear_program(program.recourse_matrix, solver)
        self._floor_problem: tuple[Array, Subproblem] | None = None

    def vertices(self, points: Array, right_side: Array, technology: Array, number: int) -> tuple[Array, Array]:
        """For sample `number` at each point: a dual and a constant with h >= constant + dual'(r - Tx) everywhere."""
        limits = right_side - points @ technology[0].T
        solution = self._solve(limits, points, right_side, number)
        return -solution.row_duals, solution.bound + np.vecdot(solution.row_duals, limits)

    def floor(self, right_side: Array, technology: Array) -> float:
        """A lower bound on this sample's recourse cost over all first-stage decisions."""
        if self._is_nonnegative:
            return 0.0
        program, first = self._program, self._program.feasible
        if self._floor_problem is None or not np.array_equal(self._floor_problem[0], technology):
            linking = np.zeros((len(technology), first.size))
            linking[:, program.state] = technology
            unused = np.zeros((len(first.row_lower), len(program.recourse_cost)))
            rows = np.block([[dense(first.rows), unused], [linking, dense(program.recourse_matrix)]])
            self._floor_problem = technology, _linear_program(rows, self._solver)
        batch = Batch.of_one(
            np.append(np.zeros(first.size), program.recourse_cost),
            np.append(first.lower, program.recourse_bounds[0]),
            np.append(first.upper, program.recourse_bounds[1]),
            np.append(first.row_lower, np.where(program.inequalities, -np.inf, right_side)),
            np.append(first.row_upper, right_side),
        )
        try:
            return float(self._floor_problem[1].solve(batch).bound[0])
        except UnsolvedError as error:
            raise RunError(
                f"the least recourse cost over the first stage is {error.verdict}: bound the first stage"
            ) from None

    def sampled_costs(self, x: Array, rng: np.random.Generator, count: int) -> Array:
        """The total cost of the decision x on fresh samples."""
        starts = range(0, count, _SAMPLES_AT_ONCE)
        parts = [self._costs(x, *self._program.sample(rng, min(_SAMPLES_AT_ONCE, count - i)), i + 1) for i in starts]
        return np.concatenate(parts)

    def true_cost(self, x: Array) -> float | None:
        program = self._program
        if program.scenarios is not None:
            return float(program.scenarios[0] @ self._costs(x, *program.scenarios[1:], 1))
        return None if program.expected_cost is None else float(program.expected_cost(x))

    @cached_property
    def _is_nonnegative(self) -> bool:
        cost, (lower, upper) = self._program.recourse_cost, self._program.recourse_bounds
        return bool((lower[cost > 0] >= 0).all() and (upper[cost < 0] <= 0).all())

    def _costs(self, x: Array, right_sides: Array, technologies: Array, first_number: int) -> Array:
        program, state = self._program, x[self._program.state]
        solution = self._solve(right_sides - technologies @ state, state[None], right_sides, first_number)
        costs: Array = program.constant + program.cost @ x + solution.value
        return costs

    def _solve(self, limits: Array, points: Array, right_sides: Array, first_number: int) -> Solution:
        """Either `points` or `right_sides` has a single row."""
        program, (lower, upper) = self._program, self._program.recourse_bounds
        row_lower = np.where(program.inequalities, -np.inf, limits)
        try:
            return self._subproblem.solve(
                Batch(program.recourse_cost[None], lower[None], upper[None], row_lower, limits)
            )
        except UnsolvedError as error:
            sample, point = min(error.instance, len(right_sides) - 1), points[min(error.instance, len(points) - 1)]
            advice = _FEASIBILITY_ADVICE if error.verdict == INFEASIBLE else ""
            raise RunError(
                f"the recourse problem is {error.verdict} for sample {first_number + sample}, with right-hand side "
                f"{_shown(right_sides[sample])}, at the point {_shown(point)}." + advice
            ) from None


def _linear_program(rows: Array, solver: Solver) -> Subproblem:
    return Subproblem(Program(Hessian.identity(rows.shape[1], 0.0), rows, np.zeros(0, dtype=int)), solver)


def _shown(vector: Array) -> str:
    return "(" + ", ".join(f"{entry:.6g}" for entry in vector[:12]) + (", ...)" if len(vector) > 12 else ")")
