"""A subproblem in the plain form that libraries take.

    minimise w'Pw/2 + q'w  subject to  lower <= (w, Aw) <= upper

The last entry of w is the height of the max term, if there is one. The last rows of A are the cuts.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.arrays import Array, Matrix, dense
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program


class Instance(NamedTuple):
    """The limits are those of the variables, and then those of the rows."""

    cost: Array
    lower: Array
    upper: Array
    quadratic_linear: Array = np.zeros((0, 0))
    quadratic_upper: Array = np.zeros(0)


class Form(ABC):
    """Subclasses choose the change of variables."""

    def __init__(self, program: Program, rows: Matrix) -> None:
        self.program, self._rows = program, rows
        self.fixed_rows, self.size = rows.shape
        self.cut_ids: Array = np.zeros(0, dtype=int)
        self.cut_rows: Array = np.zeros((0, self.size))
        self.cut_upper: Array = np.zeros(0)
        self.cut_epoch = -1
        self._cost_shift = np.zeros(self.size)
        self._slopes = np.zeros((0, len(program.cut_columns)))  # of the cuts in use, less the reference's
        self._reference_slope = np.zeros(len(program.cut_columns))

    @property
    @abstractmethod
    def dense_hessian(self) -> Array: ...

    @property
    @abstractmethod
    def upper_hessian(self) -> Matrix:
        """The upper triangle, sparse by columns."""

    @abstractmethod
    def instance(self, one: Batch) -> Instance:
        """The vectors of a batch of one."""

    @abstractmethod
    def point(self, one: Batch, w: Array) -> Array:
        """The program's variables."""

    @abstractmethod
    def row_duals(self, one: Batch, point: Array, duals: Array) -> Array:
        """The multipliers of the program's rows, from those of the form's."""

    @abstractmethod
    def _in_form(self, slopes: Array) -> Array:
        """Gradients in the cuts' columns as gradients in w."""

    @cached_property
    def quadratic_roots(self) -> list[Matrix]:
        """For each quadratic constraint, R such that its quadratic term is |Rw|^2/2."""
        return []

    def holds_for(self, batch: Batch) -> bool:
        return True

    def dense_rows(self) -> Array:
        return np.concatenate([dense(self._rows), self.cut_rows])

    def sparse_rows(self) -> Matrix:
        if sparse.issparse(self._rows):
            return sparse.csr_matrix(sparse.vstack([self._rows, sparse.csr_array(self.cut_rows)]))
        return sparse.csr_matrix(self.dense_rows())

    def set_cuts(self, affine_cuts: AffineCuts, ids: Array, reference: int | None) -> None:
        """Use these pieces. Cuts are often nearly parallel, so the height may be measured from a reference piece."""
        self._reference_slope = (
            np.zeros(affine_cuts.slopes.shape[1]) if reference is None else affine_cuts.slopes[reference].copy()
        )
        self._slopes = affine_cuts.slopes.take(ids, axis=0) - self._reference_slope
        self.cut_upper = (
            0.0 if reference is None else affine_cuts.intercepts[reference]
        ) - affine_cuts.intercepts.take(ids)
        self.cut_rows, self._cost_shift, unit = self._in_form(self._slopes), np.zeros(self.size), 1.0
        if reference is not None:
            # The height's unit is the typical difference of slopes, unless that is lost in rounding.
            self._cost_shift = self._in_form(self._reference_slope[None])[0]
            spread = np.sort(np.vecdot(self.cut_rows, self.cut_rows))[len(ids) // 2]
            unit = math.sqrt(max(spread, 1e-8 * (1 + self._cost_shift.dot(self._cost_shift))))
        self._cost_shift[-1], self.cut_rows[:, -1] = unit, -unit
        self.cut_ids, self.cut_epoch = ids, affine_cuts.epoch

    def _no_limits(self) -> tuple[Array, Array]:
        lower, upper = np.empty((2, self.size + self.fixed_rows + len(self.cut_ids)))
        lower.fill(-np.inf)
        upper.fill(np.inf)
        return lower, upper
