"""A parametric program as subproblems: the given variables are put in, and the rest are solved for.

A coefficient of a given variable then only moves a limit. So families that differ in nothing else share a subproblem.
"""

from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.backends.base import Instances
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.lp_file import describe
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, UnsolvedError
from sqdp_cli.solvers.solver import Solver

_MOST_LIVE_ROWS = 100_000  # of all families together. HiGHS keeps about 2 kB for each
_TILT = 1e-7  # of a typical cost
_MOST_TYPICAL = 100.0  # cost units; if most costs are larger than this, they are penalties


class Family:
    """In v = (state, z), each function with the state put in is its expansion around (state, 0)."""

    def __init__(
        self, data: Parametric, alike: tuple[int, ...], solver: Solver, curvature: Hessian | None, cuts: AffineCuts
    ) -> None:
        self._data = data
        self._program = data.programs[alike[0]]
        self._solver = solver
        self._curvature, self._affine_cuts = curvature, cuts
        self._given_rows = {f: data.programs[f].rows[:, : data.given] for f in alike}
        self._table = Batch.joined([data.tables[f] for f in alike], [len(data.members[f]) for f in alike])
        self._place = {outcome: row for row, outcome in enumerate(chain(*(data.members[f] for f in alike)))}

    @cached_property
    def _subproblem(self) -> Subproblem:
        program, k = self._program, self._data.given
        hessian = program.hessian.trailing(k)
        if self._curvature is not None:
            hessian += self._curvature.placed(program.cut_columns - k, hessian.size)
        quadratics = tuple(quadratic.trailing(k) for quadratic in program.quadratics)
        rest = replace(program, hessian=hessian, rows=program.rows[:, k:], cut_columns=program.cut_columns - k)
        rest = replace(rest, is_one_of_many=len(self._data.programs) * self._data.row_count > _MOST_LIVE_ROWS)
        return Subproblem(replace(rest, quadratics=quadratics, makes_cuts=True), self._solver, self._affine_cuts)

    @cached_property
    def _tilt_price(self) -> float:
        """A library adds the tilt to the cost, at a price that is too small to matter beside a typical cost."""
        sizes = np.abs(self._data.costs[0])
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        return _TILT * float(np.clip(typical, 1, _MOST_TYPICAL))

    def solve(self, instances: Instances, table: Batch | None = None) -> Decisions:
        """Return the best answers, whatever their errors. Raises UnsolvedError for an unbounded instance.

        A table has the vectors of each instance, in place of its outcome's.
        """
        program, k = self._program, self._data.given
        v, table, batch = self._put_in(instances, table)
        constants = self._data.constants[instances.outcomes]
        offset = np.vecdot(v, table.cost + 0.5 * program.hessian.times(v)) + constants
        try:
            found = self._subproblem.attempt(batch, breaks_ties=instances.tilts is not None)
        except UnsolvedError as error:
            raise UnsolvedError(error.verdict, int(instances.rows[error.instance])) from None

        v[:, k:] = found.variables
        product, m = program.hessian.times(v), program.rows.shape[0]
        slope = (table.cost + product)[:, :k] + self._times_given_rows(found.duals[:, :m], instances.outcomes)
        for i, quadratic in enumerate(program.quadratics):
            slope += found.duals[:, m + i, None] * (quadratic.times(v) + table.quadratic_linear[:, i])[:, :k]
        cost = np.fmin(np.vecdot(v, table.cost + 0.5 * product) + constants, np.inf)  # NaN becomes infinity
        if self._curvature is not None:
            found.future[:] += self._curvature.half_square(v[:, program.cut_index])
        duals = np.concatenate([found.duals, np.zeros((len(v), self._data.row_count - found.duals.shape[1]))], axis=1)
        return found._replace(cost=cost, bound=found.bound + offset, slope=slope, duals=duals)

    def describe(self, one: Instances) -> str:
        return describe(self._subproblem.program, self._affine_cuts, self._put_in(one)[2])

    def _put_in(self, instances: Instances, table: Batch | None = None) -> tuple[Array, Batch, Batch]:
        """Return the points (state, 0), the outcomes' vectors, and the vectors of the subproblem in z."""
        _, states, outcomes, tilts, box = instances
        program, k = self._program, self._data.given
        if table is None:
            table = self._table.take([self._place[outcome] for outcome in outcomes.tolist()])
        v = np.zeros((len(outcomes), program.size))
        v[:, :k] = states
        cost = table.cost + program.hessian.times(v)
        if tilts is not None:
            cost += self._tilt_price * tilts[outcomes]
        lower, upper = (table.lower, table.upper) if box is None else self._data.boxed(table.lower, table.upper, box)
        used = self._times_given_rows(states, outcomes, transposed=True)
        batch = Batch(cost[:, k:], lower[:, k:], upper[:, k:], table.row_lower - used, table.row_upper - used)
        if program.quadratics:
            products = np.stack([quadratic.times(v) for quadratic in program.quadratics], axis=1)
            slack = table.quadratic_upper - np.vecdot(v[:, None], 0.5 * products + table.quadratic_linear)
            linear = (products + table.quadratic_linear)[:, :, k:]
            batch = batch._replace(quadratic_linear=linear, quadratic_upper=slack)
        return v, table, batch

    def _times_given_rows(self, vectors: Array, outcomes: Array, transposed: bool = False) -> Array:
        """Multiply each vector by its outcome's coefficients of the given variables."""
        family_of = self._data.family_of[outcomes]
        products = np.empty((len(vectors), self._program.rows.shape[0] if transposed else self._data.given))
        for f in set(family_of.tolist()):
            members = family_of == f if len(self._given_rows) > 1 else slice(None)
            products[members] = vectors[members] @ (self._given_rows[f].T if transposed else self._given_rows[f])
        return products
