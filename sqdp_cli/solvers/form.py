"""A subproblem in the plain form that libraries take.

    minimise w'Pw/2 + q'w  subject to  lower <= (w, Aw) <= upper

w holds the variables, scaled to unit curvature; one variable a low-rank term, which keeps P sparse; and the
height of the max term.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.arrays import Array, Matrix, dense
from sqdp_cli.solvers.program import Batch, Pieces, Program

_DENSE_ENTRIES = 1_000_000


class Instance(NamedTuple):
    """The limits list the variables first, then the program's rows, the low-rank rows and the cuts."""

    cost: Array
    lower: Array
    upper: Array
    quadratic_linear: Array
    quadratic_upper: Array


class Form:
    def __init__(self, program: Program, has_cuts: bool) -> None:
        self.program = program
        hessian = program.hessian
        self._factor = np.zeros((program.size, 0)) if hessian.factor is None else hessian.factor
        self.rank = self._factor.shape[1]
        self.size = program.size + self.rank + has_cuts
        self.fixed_rows = program.rows.shape[0] + self.rank
        self._is_dense = self.size * (self.fixed_rows + 1) <= _DENSE_ENTRIES and self.size <= 2000

        curvature = hessian.diagonal if hessian.core is None else hessian.diagonal + hessian.core.diagonal()
        curved = curvature > 0
        typical = np.exp(np.log(curvature[curved]).mean()) if curved.any() else 1.0
        self.scale = 1 / np.sqrt(np.where(curved, curvature, typical))
        self._cut_scale = self.scale[program.cut_columns]

        self.cut_ids: Array = np.zeros(0, dtype=int)
        self.cut_rows: Array = np.zeros((0, self.size))
        self.cut_upper: Array = np.zeros(0)
        self.cut_epoch = -1
        self._height_scale = 1.0
        self._cost_shift = np.zeros(self.size)

    @cached_property
    def dense_hessian(self) -> Array:
        hessian = np.diag(self._lifted_diagonal())
        if self.program.hessian.core is not None:
            n = self.program.size
            hessian[:n, :n] += dense(self.program.hessian.core) * self.scale * self.scale[:, None]
        return hessian

    @cached_property
    def upper_hessian(self) -> Matrix:
        """The upper triangle, by columns."""
        if self.size <= 100:
            return sparse.csc_matrix(np.triu(self.dense_hessian))
        hessian = sparse.diags_array(self._lifted_diagonal(), format="csc")
        if self.program.hessian.core is not None:
            core = sparse.csc_array(sparse.csr_array(self.program.hessian.core) * self.scale * self.scale[:, None])
            core.resize(hessian.shape)
            hessian = hessian + core
        return sparse.csc_matrix(sparse.triu(hessian))

    @cached_property
    def _fixed(self) -> Matrix:
        n, m = self.program.size, self.program.rows.shape[0]
        if self._is_dense:
            rows = np.zeros((self.fixed_rows, self.size))
            rows[:m, :n] = dense(self.program.rows) * self.scale
            rows[m:, :n] = dense(self._factor).T * self.scale
            rows[m:, n : n + self.rank] = -np.eye(self.rank)
            return rows
        left = sparse.vstack([sparse.csr_array(self.program.rows), sparse.csr_array(self._factor.T)]) * self.scale
        right = sparse.eye_array(self.fixed_rows, self.size - n, k=-m)
        return sparse.hstack([left, -right], format="csr")

    def dense_rows(self) -> Array:
        return np.concatenate([dense(self._fixed), self.cut_rows])

    def sparse_rows(self) -> Matrix:
        if self._is_dense:
            return sparse.csr_matrix(self.dense_rows())
        return sparse.csr_matrix(sparse.vstack([self._fixed, sparse.csr_array(self.cut_rows)]))

    def set_cuts(self, pieces: Pieces, ids: Array, reference: int) -> None:
        """Use these pieces. In a QP the height is measured from the reference piece, for cuts are nearly parallel."""
        slopes, intercepts = pieces.slopes[ids] * self._cut_scale, pieces.intercepts[ids]
        if not self.program.is_linear:
            base = pieces.slopes[reference] * self._cut_scale
            slopes -= base
            intercepts = intercepts - pieces.intercepts[reference]
            spread = np.sort(np.vecdot(slopes, slopes))[len(ids) // 2]
            self._height_scale = float(np.sqrt(spread)) or 1.0
            self._cost_shift[self.program.cut_index] = base
        self._cost_shift[-1] = self._height_scale
        self.cut_rows = np.zeros((len(ids), self.size))
        self.cut_rows[:, self.program.cut_index] = slopes
        self.cut_rows[:, -1] = -self._height_scale
        self.cut_upper, self.cut_ids, self.cut_epoch = -intercepts, ids, pieces.epoch

    def instance(self, batch: Batch) -> Instance:
        """The vectors of a batch of one."""
        n, rows_end = self.program.size, self.size + self.program.rows.shape[0]
        cost = self._cost_shift.copy()
        cost[:n] += batch.cost[0] * self.scale
        lower, upper = np.empty((2, self.size + self.fixed_rows + len(self.cut_ids)))
        lower[n:], upper[n:] = -np.inf, np.inf
        lower[:n], upper[:n] = batch.lower[0] / self.scale, batch.upper[0] / self.scale
        lower[self.size : rows_end], upper[self.size : rows_end] = batch.row_lower[0], batch.row_upper[0]
        lower[rows_end : rows_end + self.rank] = upper[rows_end : rows_end + self.rank] = 0.0
        upper[rows_end + self.rank :] = self.cut_upper
        return Instance(cost, lower, upper, batch.quadratic_linear[0], batch.quadratic_upper[0])

    def _lifted_diagonal(self) -> Array:
        diagonal = np.zeros(self.size)
        diagonal[: self.program.size] = self.program.hessian.diagonal * self.scale**2
        diagonal[self.program.size : self.program.size + self.rank] = 1.0
        return diagonal
