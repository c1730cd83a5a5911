"""The second stage of a two-stage model: its LPs, and the cost of a first-stage decision. All is in scaled units."""

from functools import cached_property

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, compact
from sqdp_cli.core.errors import RunError
from sqdp_cli.models.recourse import RecourseProgram
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import INFEASIBLE, Batch, Program, UnsolvedError
from sqdp_cli.solvers.repeated import RepeatedProblem
from sqdp_cli.solvers.solver import Solver

_SAMPLES_AT_ONCE = 2000
_MOST_SAMPLES, _FEWEST_SAMPLES, _ROWS_IN_ALL = 200_000, 2000, 4_000_000  # to judge a decision
_FEASIBILITY_ADVICE = (
    " The method needs every sample to be feasible at every first-stage point: add slack with a penalty."
)


def in_right_sides(program: RecourseProgram) -> Parametric:
    """The recourse LP over (b, y), with Wy - b = 0 or <= 0 for a given b = r - Tx. Its slope in b is its dual."""
    second, count = program.second, len(program.second.inequalities)
    rows = compact(sparse.hstack([-sparse.eye_array(count), sparse.csr_array(second.matrix)]))
    zeros = np.zeros(count)
    vectors = (np.append(zeros, part) for part in (second.cost, second.lower, second.upper))
    table = Batch.of_one(*vectors, np.where(second.inequalities, -np.inf, 0.0), zeros)
    return Parametric(count, [_linear(rows)], [table], [[0]], np.zeros(1))


class Recourse:
    def __init__(self, program: RecourseProgram, solver: Solver) -> None:
        self.program, self._solver = program, solver
        self._problem = RepeatedProblem(in_right_sides(program), solver)
        self._limit_problem: tuple[Array, Subproblem] | None = None

    def vertices(self, points: Array, right_side: Array, technology: Array, number: int) -> tuple[Array, Array]:
        """For sample `number` at each point: a dual and a constant with h >= constant + dual'(r - Tx) everywhere."""
        limits = right_side - points @ technology[0].T
        found = self._solve(limits, points, right_side, number)
        return found.slope, found.bound - np.vecdot(found.slope, limits)

    def lower_limit(self, right_side: Array, technology: Array) -> float:
        """A lower bound on this sample's recourse cost over all first-stage decisions."""
        if self._is_nonnegative:
            return 0.0
        first, second = self.program.first.feasible, self.program.second
        if self._limit_problem is None or not np.array_equal(self._limit_problem[0], technology):
            linking = np.zeros((len(technology), first.size))
            linking[:, self.program.first.state] = technology
            blocks = [
                [sparse.csr_array(first.rows), None],
                [sparse.csr_array(linking), sparse.csr_array(second.matrix)],
            ]
            self._limit_problem = technology, Subproblem(_linear(compact(sparse.block_array(blocks))), self._solver)
        batch = Batch.of_one(
            np.append(np.zeros(first.size), second.cost),
            np.append(first.lower, second.lower),
            np.append(first.upper, second.upper),
            np.append(first.row_lower, np.where(second.inequalities, -np.inf, right_side)),
            np.append(first.row_upper, right_side),
        )
        try:
            return float(self._limit_problem[1].solve(batch).bound[0])
        except UnsolvedError as error:
            raise RunError(
                f"the least recourse cost over the first stage is {error.verdict}: bound the first stage"
            ) from None

    def affordable(self) -> int:
        """A number of samples to judge a decision on. A large recourse problem gets fewer."""
        rows = max(len(self.program.second.inequalities), 1)
        return min(max(_ROWS_IN_ALL // rows, _FEWEST_SAMPLES), _MOST_SAMPLES)

    def sampled_costs(self, x: Array, rng: np.random.Generator, count: int) -> Array:
        """The total cost of the decision x on fresh samples."""
        starts = range(0, count, _SAMPLES_AT_ONCE)
        parts = [self._costs(x, *self.program.sample(rng, min(_SAMPLES_AT_ONCE, count - i)), i + 1) for i in starts]
        return np.concatenate(parts)

    def true_cost(self, x: Array) -> float | None:
        program = self.program
        if program.probabilities is not None:
            return float(program.probabilities @ self._costs(x, *program.examples, 1))
        if program.expected_cost is None:
            return None
        return float(program.expected_cost(x * program.units)) / program.cost_unit

    @cached_property
    def _is_nonnegative(self) -> bool:
        second = self.program.second
        return bool((second.lower[second.cost > 0] >= 0).all() and (second.upper[second.cost < 0] <= 0).all())

    def _costs(self, x: Array, right_sides: Array, technologies: Array, first_number: int) -> Array:
        first = self.program.first
        state = x[first.state]
        found = self._solve(right_sides - technologies @ state, state[None], right_sides, first_number)
        return np.asarray(first.constant + first.cost @ x + found.cost)

    def _solve(self, limits: Array, points: Array, right_sides: Array, first_number: int) -> Decisions:
        """Either `points` or `right_sides` has a single row."""
        try:
            found = self._problem.solve(limits)
            if not found.is_feasible:
                raise UnsolvedError(INFEASIBLE, int(found.cost.argmax()))
        except UnsolvedError as error:
            sample, point = min(error.instance, len(right_sides) - 1), points[min(error.instance, len(points) - 1)]
            advice = _FEASIBILITY_ADVICE if error.verdict == INFEASIBLE else ""
            raise RunError(
                f"the recourse problem is {error.verdict} for sample {first_number + sample}, with right-hand side "
                f"{_shown(right_sides[sample] * self.program.row_units)}, at the point "
                f"{_shown(point * self.program.state_units)}.{advice}"
            ) from None
        return found


def _linear(rows: Matrix) -> Program:
    return Program(Hessian.identity(rows.shape[1], 0.0), rows, np.zeros(0, dtype=int))


def _shown(vector: Array) -> str:
    return "(" + ", ".join(f"{entry:.6g}" for entry in vector[:12]) + (", ...)" if len(vector) > 12 else ")")
