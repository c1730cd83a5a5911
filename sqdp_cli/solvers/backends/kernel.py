"""The first back end: the compiled kernel, which starts each solve from the active set of the last."""

from functools import cached_property

import numpy as np

from sqdp_cli.core.arrays import Array, entries
from sqdp_cli.solvers.backends.base import Instances
from sqdp_cli.solvers.checking.rays import proves_infeasible
from sqdp_cli.solvers.checking.tolerances import ACCURATE
from sqdp_cli.solvers.kernel import host
from sqdp_cli.solvers.kernel.data import BOUND, COST, ERROR, FUTURE, SLOPE
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric, Restart
from sqdp_cli.solvers.programs.program import AffineCuts, Batch
from sqdp_cli.solvers.solver import Solver

_MOST_LINEAR_ROWS = 600
_LARGEST_BASIS = 2000
_MOST_UNCOUPLED = 250  # curved variables,
_CURVED_A_ROW = 10  # and so many more for each row
_MOST_LONG_EQUALITIES = 150  # with more entries than this
_NONE = np.zeros(0)


def suits_kernel(data: Parametric, curvature: Hessian | None = None) -> bool:
    """Return whether the kernel is faster than the libraries, by the crossovers that docs/kernel.md gives."""
    if not all(program.is_polyhedral for program in data.programs):
        return False
    curved = host.curved_variables(data, curvature)
    if not curved:
        return data.row_count <= _MOST_LINEAR_ROWS
    # With hardly any rows, DAQP works in their number alone, while the kernel's basis holds every free variable.
    is_dense = any(program.hessian.core is not None for program in data.programs)
    is_coupled = is_dense or curved <= _MOST_UNCOUPLED + _CURVED_A_ROW * data.row_count
    return is_coupled and curved + 2 * data.row_count <= _LARGEST_BASIS and not _has_small_null_space(data, curved)


def _has_small_null_space(data: Parametric, curved: int) -> bool:
    """The libraries eliminate many long equalities once, where the kernel works through them in every pivot."""
    program, table = data.programs[0], data.tables[0]
    equalities = int(np.count_nonzero((table.row_lower == table.row_upper).all(axis=0)))
    if equalities <= _MOST_LONG_EQUALITIES or curved < program.size - data.given - equalities:
        return False
    return len(entries(program.rows)[0]) > _MOST_LONG_EQUALITIES * int(program.rows.shape[0])


class WarmKernel:
    """`solve` makes the table of decisions, so that nothing is copied. `fill` then looks into its misses."""

    def __init__(
        self,
        data: Parametric,
        solver: Solver,
        curvature: Hessian | None,
        affine_cuts: AffineCuts,
        restart: Restart | None = None,
    ) -> None:
        self._data = data
        self._solver = solver
        self.kernel = host.Kernel(data, curvature, affine_cuts, solver.threads, restart)
        self._slope = np.s_[:, SLOPE : SLOPE + data.given]
        self._variables = np.s_[:, SLOPE + data.given : SLOPE + data.programs[0].size]
        self._duals = np.s_[:, SLOPE + data.programs[0].size :]

    def solve(
        self, states: Array, outcomes: Array | int | None, tilts: Array | None, box: float | None
    ) -> tuple[Decisions, int]:
        """Return the decisions of all instances, and how many of them are not accurate."""
        return self.decisions_of(*self.kernel.solve(states, outcomes, tilts, box))

    def solve_table(self, states: Array, table: Batch, constants: Array, tilts: Array | None) -> tuple[Decisions, int]:
        return self.decisions_of(*self.kernel.solve_table(states, table, constants, tilts))

    def decisions_of(self, answers: Array, misses: int) -> tuple[Decisions, int]:
        self._solver.solves += len(answers) - misses
        columns = answers.T
        variables, slope, duals = answers[self._variables], answers[self._slope], answers[self._duals]
        found = variables, columns[COST], columns[FUTURE], columns[BOUND], slope, duals, True, columns[ERROR], _NONE, ()
        return tuple.__new__(Decisions, found), misses  # the constructor would add a twentieth to a small solve

    def fill(self, decisions: Decisions, pending: Instances) -> Instances:
        """The kernel's word for "infeasible" is an error of NaN. A positive least violation must bear it out."""
        doubted = pending.take(np.isnan(decisions.error[pending.rows]))
        if len(doubted.rows) and not self._data.is_always_feasible:
            least = self._least_violation.solve(doubted.states, doubted.outcomes, None, None)[0]
            proved = doubted.rows[(least.error <= ACCURATE) & proves_infeasible(least.bound, least.variables)]
            decisions.mark_infeasible(proved)
            self._solver.solves += len(proved)
        pending = pending.take(~(decisions.error[pending.rows] <= ACCURATE))
        self._solver.fallbacks += len(pending.rows)
        self._solver.missed += len(pending.rows)
        return pending

    @cached_property
    def _least_violation(self) -> "WarmKernel":
        no_cuts = AffineCuts(len(self._data.programs[0].cut_columns))
        return WarmKernel(self._data.least_violation, self._solver.helper(), None, no_cuts)
