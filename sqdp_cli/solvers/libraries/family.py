"""The libraries' way to one family of a parametric program: the given variables are put in, and the rest are solved."""

from dataclasses import replace

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.lp_file import describe
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch
from sqdp_cli.solvers.solver import Solver


class Family:
    def __init__(
        self, data: Parametric, f: int, curvature: Hessian | None, affine_cuts: AffineCuts, solver: Solver
    ) -> None:
        self._data, self._program, self._table, self._curvature = data, data.programs[f], data.tables[f], curvature
        program, k = self._program, data.given
        self._is_alone = len(data.members[f]) == 1
        self._given_rows = program.rows[:, :k]
        self._has_given_rows = abs(self._given_rows).sum() > 0
        hessian = program.hessian.trailing(k)
        if curvature is not None:
            hessian += curvature.placed(program.cut_columns - k, hessian.size)
        own = replace(
            program,
            hessian=hessian,
            rows=program.rows[:, k:],
            cut_columns=program.cut_columns - k,
            quadratics=tuple(quadratic.trailing(k) for quadratic in program.quadratics),
            makes_cuts=True,
        )
        self._subproblem = Subproblem(own, solver, affine_cuts)

    def solve(self, states: Array, outcomes: Array, costs: Array | None, box: float | None) -> Decisions:
        """A state for each of the outcomes. `costs` are minimised in place of the outcomes' own, if they are given."""
        program, k = self._program, self._data.given
        table, constants = self._table, self._data.constants[outcomes]
        if not self._is_alone:
            table = table.take(self._data.member_of[outcomes])
        v = np.zeros((len(outcomes), program.size))
        v[:, :k] = states
        bend = program.hessian.times(v)
        offset = np.vecdot(v, table.cost + 0.5 * bend) + constants
        cost = table.cost if costs is None else costs[outcomes]
        solution = self._subproblem.solve(self._with_given(v, table._replace(cost=cost + bend), box))

        v[:, k:] = solution.point
        bend = program.hessian.times(v)
        slope = (table.cost + bend)[:, :k]
        if self._has_given_rows:
            slope += solution.row_duals @ self._given_rows
        for i, quadratic in enumerate(program.quadratics):
            slope += solution.quadratic_duals[:, i, None] * (quadratic.times(v) + table.quadratic_linear[:, i])[:, :k]
        unused = np.zeros((len(v), self._data.row_count - program.rows.shape[0] - len(program.quadratics)))
        duals = np.concatenate([solution.row_duals, solution.quadratic_duals, unused], axis=1)
        own_cost = np.vecdot(v, table.cost + 0.5 * bend) + constants
        return Decisions(v[:, k:], own_cost, self._future(v), solution.bound + offset, slope, duals)

    def describe(self, state: Array, outcome: int) -> str:
        table = self._table.take(self._data.member_of[[outcome]])
        v = np.append(state, np.zeros(self._subproblem.program.size))[None]
        one = self._with_given(v, table._replace(cost=table.cost + self._program.hessian.times(v)), None)
        return describe(self._subproblem.program, self._subproblem.affine_cuts, one)

    def _with_given(self, v: Array, table: Batch, box: float | None) -> Batch:
        """With the state put in, each function of v = (state, z) is its expansion around (state, 0)."""
        k = self._data.given
        lower, upper = (table.lower, table.upper) if box is None else self._data.boxed(table.lower, table.upper, box)
        used = v[:, :k] @ self._given_rows.T if self._has_given_rows else 0.0
        batch = Batch(table.cost[:, k:], lower[:, k:], upper[:, k:], table.row_lower - used, table.row_upper - used)
        if not self._program.quadratics:
            return batch
        bends = np.stack([quadratic.times(v) for quadratic in self._program.quadratics], axis=1)
        room = table.quadratic_upper - np.vecdot(v[:, None], 0.5 * bends + table.quadratic_linear)
        return batch._replace(quadratic_linear=(bends + table.quadratic_linear)[:, :, k:], quadratic_upper=room)

    def _future(self, v: Array) -> Array:
        linked, affine_cuts = v[:, self._program.cut_index], self._subproblem.affine_cuts
        future = affine_cuts.at(linked).max(axis=1) if len(affine_cuts) else np.zeros(len(v))
        return np.asarray(future if self._curvature is None else future + self._curvature.half_square(linked))
