"""A subproblem in the plain form that libraries take.

    minimise w'Pw/2 + q'w  subject to  lower <= (w, Aw) <= upper

The last entry of w is the height of the max term, if there is one. The last rows of A are the cuts.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, dense
from sqdp_cli.solvers.checking.tolerances import SUM_ROUNDING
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

    def __init__(self, program: Program, rows: Matrix, diagonal: Array, core: Matrix | None = None) -> None:
        """P is this diagonal, plus the core on the first variables."""
        self.program = program
        self._rows = rows
        self._diagonal, self._core = diagonal, core
        self.fixed_rows, self.size = rows.shape
        self.cut_ids: Array = np.zeros(0, dtype=int)
        self.cut_rows: Array = np.zeros((0, self.size))
        self.cut_upper: Array = np.zeros(0)
        self.cut_epoch = -1
        self._cost_shift = np.zeros(self.size)
        self._slopes = np.zeros((0, len(program.cut_columns)))  # of the cuts in use, less the reference's
        self._reference_slope = np.zeros(len(program.cut_columns))

    @cached_property
    def dense_hessian(self) -> Array:
        if self._core is None and (np.abs(self._diagonal - 1)[self._diagonal > 0] < SUM_ROUNDING).all():
            return _unit_diagonal((self._diagonal > 0).tobytes())
        hessian = np.diag(self._diagonal)
        if self._core is not None:
            hessian[: self._core.shape[0], : self._core.shape[0]] += dense(self._core)
        return hessian

    @cached_property
    def upper_hessian(self) -> Matrix:
        """The upper triangle, sparse by columns."""
        if self.size <= 100:
            return sparse.csc_matrix(np.triu(self.dense_hessian))
        core = sparse.csc_array((0, 0) if self._core is None else self._core, copy=True)
        core.resize(self.size, self.size)
        return sparse.csc_matrix(sparse.triu(sparse.diags_array(self._diagonal, format="csc") + core))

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
        """Use these cuts. They are often nearly parallel, so the height may be measured from a reference cut."""
        slopes, intercepts = affine_cuts.slopes, affine_cuts.intercepts
        self._reference_slope = np.zeros(slopes.shape[1]) if reference is None else slopes[reference].copy()
        self._slopes = slopes.take(ids, axis=0) - self._reference_slope
        self.cut_upper = (0.0 if reference is None else intercepts[reference]) - intercepts.take(ids)
        self.cut_rows = self._in_form(self._slopes)
        self._cost_shift = np.zeros(self.size)
        unit = 1.0
        if reference is not None:
            # The height's unit is the typical difference of slopes, unless that is lost in rounding.
            self._cost_shift = self._in_form(self._reference_slope[None])[0]
            spread = np.sort(np.vecdot(self.cut_rows, self.cut_rows))[len(ids) // 2]
            unit = math.sqrt(max(spread, 1e-8 * (1 + self._cost_shift.dot(self._cost_shift))))
        self._cost_shift[-1], self.cut_rows[:, -1] = unit, -unit
        self.cut_ids, self.cut_epoch = ids, affine_cuts.epoch

    def _no_limits(self, *count: int) -> tuple[Array, Array]:
        upper = np.empty((*count, self.size + self.fixed_rows + len(self.cut_ids)))
        upper.fill(np.inf)
        return -upper, upper


@lru_cache(maxsize=4)
def _unit_diagonal(pattern: bytes) -> Array:
    """The matrix is shared, for a model with a thousand outcomes has a thousand forms."""
    return np.diag(np.frombuffer(pattern, dtype=bool).astype(float))
