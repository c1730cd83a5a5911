"""The two changes of variables that bring a program into a library's form."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, dense
from sqdp_cli.solvers.libraries.form import Form, Instance
from sqdp_cli.solvers.programs.program import Batch, Program

_DENSE_ENTRIES = 1_000_000
_MOST_ELIMINATED_FROM = 1000  # variables
_DUST = 1e-16  # of the largest curvature: scaling by a smaller one would blow up its variable's cost
_WELL_CONDITIONED = 1e-4  # of the equalities; its square for the Hessian


class ScaledForm(Form):
    """Variables scaled to unit curvature. Each low-rank term gets a variable of its own, so that P stays sparse."""

    def __init__(self, program: Program, has_cuts: bool) -> None:
        hessian, (m, n) = program.hessian, program.rows.shape
        curvature = program.curvatures
        curved = curvature > _DUST * curvature.max(initial=0.0)
        typical = np.exp(np.log(curvature[curved]).mean()) if curved.any() else 1.0
        self.scale = scale = 1 / np.sqrt(np.where(curved, curvature, typical))
        self._cut_scale = scale[program.cut_columns]

        factor = np.zeros((n, 0)) if hessian.factor is None else hessian.factor
        rank = factor.shape[1]
        size = n + rank + has_cuts
        if size * (m + rank + 1) <= _DENSE_ENTRIES and size <= 2000:
            rows = np.zeros((m + rank, size))
            rows[:m, :n], rows[m:, :n] = dense(program.rows) * scale, dense(factor).T * scale
            rows[m:, n : n + rank] = -np.eye(rank)
        else:
            left = sparse.vstack([sparse.csr_array(program.rows), sparse.csr_array(factor.T)]) * scale
            rows = sparse.hstack([left, -sparse.eye_array(m + rank, size - n, k=-m)], format="csr")
        diagonal = np.concatenate([hessian.diagonal * scale**2, np.ones(rank), np.zeros(int(has_cuts))])
        core = None if hessian.core is None else hessian.core * scale * scale[:, None]
        super().__init__(program, rows, diagonal, core)

    def instance(self, one: Batch) -> Instance:
        cost, lower, upper = (part[0] for part in self.instances(one, 1)[:3])
        if not self.program.quadratics:
            return Instance(cost, lower, upper)
        linear = np.pad(one.quadratic_linear[0] * self.scale, ((0, 0), (0, self.size - self.program.size)))
        return Instance(cost, lower, upper, linear, one.quadratic_upper[0])

    def instances(self, batch: Batch, count: int) -> Instance:
        """Return the costs and the limits, with a row an instance."""
        (m, n), size, first_cut = self.program.rows.shape, self.size, self.size + self.fixed_rows
        cost = self._cost_shift[None].repeat(count, axis=0)
        cost[:, :n] += batch.cost * self.scale
        lower, upper = self._no_limits(count)
        lower[:, :n], upper[:, :n] = batch.lower / self.scale, batch.upper / self.scale
        lower[:, size : size + m], upper[:, size : size + m] = batch.row_lower, batch.row_upper
        lower[:, size + m : first_cut] = upper[:, size + m : first_cut] = 0.0
        upper[:, first_cut:] = self.cut_upper
        return Instance(cost, lower, upper)

    @cached_property
    def quadratic_roots(self) -> list[Matrix]:
        roots = [sparse.csr_matrix(quadratic.root().T * self.scale) for quadratic in self.program.quadratics]
        for root in roots:
            root.resize(root.shape[0], self.size)
        return roots

    def point(self, one: Batch, w: Array) -> Array:
        return np.asarray(w[..., : self.program.size] * self.scale)

    def row_duals(self, one: Batch, point: Array, duals: Array) -> Array:
        return duals[..., : self.program.rows.shape[0]]

    def _in_form(self, slopes: Array) -> Array:
        rows = np.zeros((len(slopes), self.size))
        rows[:, self.program.cut_index] = slopes * self._cut_scale
        return rows


class NullSpaceForm(Form):
    """z = origin + basis w satisfies the equalities, and makes the Hessian the identity. Bounds become rows."""

    @staticmethod
    def if_it_pays(program: Program, batch: Batch, has_cuts: bool) -> NullSpaceForm | None:
        """Reduce a program with a dense Hessian or many equalities, if it is strictly convex where those hold."""
        if program.is_linear or not program.is_polyhedral or program.size > _MOST_ELIMINATED_FROM:
            return None
        equal = (batch.row_lower == batch.row_upper).all(axis=0)
        count = np.count_nonzero(equal)
        if count >= program.size or (program.hessian.core is None and 4 * count < program.size):
            return None
        left, strengths, right = np.linalg.svd(dense(program.rows[np.flatnonzero(equal)]))
        null_space = right[count:]
        values, vectors = np.linalg.eigh(program.hessian.times(null_space) @ null_space.T)
        if count and strengths[-1] <= _WELL_CONDITIONED * strengths[0]:
            return None
        if values[0] <= _WELL_CONDITIONED**2 * program.hessian.full_diagonal().max():
            return None
        basis = null_space.T @ vectors / np.sqrt(values)
        return NullSpaceForm(program, batch, has_cuts, equal, basis, (right[:count].T / strengths) @ left.T)

    def __init__(
        self, program: Program, batch: Batch, has_cuts: bool, equal: Array, basis: Array, inverse: Array
    ) -> None:
        self._equal, self._inverse = np.flatnonzero(equal), inverse
        self._unequal, self._is_bounded = np.flatnonzero(~equal), _bounded(batch)
        self._bounded = np.flatnonzero(self._is_bounded)
        self._inequalities = dense(program.rows[self._unequal])
        self._basis = np.pad(basis, ((0, 0), (0, int(has_cuts))))
        self._cut_basis = self._basis[program.cut_columns]
        # An origin that minimises the quadratic term on the equalities adds nothing to the cost of w.
        self._origin = inverse - basis @ (program.hessian.times(basis.T) @ inverse)
        rows = np.vstack([self._basis[self._bounded], self._inequalities @ self._basis])
        rows[np.abs(rows).max(axis=1) < 1e-14 * np.abs(basis).max()] = 0.0  # the equalities alone decide these
        super().__init__(program, rows, np.repeat([1.0, 0.0], [basis.shape[1], has_cuts]))

    def holds_for(self, batch: Batch) -> bool:
        same = (batch.row_lower == batch.row_upper)[:, self._equal].all()
        return bool(same and (_bounded(batch) <= self._is_bounded).all())

    def instance(self, one: Batch) -> Instance:
        origin, (lower, upper) = self._origin.dot(one.row_upper[0].take(self._equal)), self._no_limits()
        first_row, first_cut = self.size + len(self._bounded), self.size + self.fixed_rows
        lower[self.size : first_row] = (one.lower[0] - origin).take(self._bounded)
        upper[self.size : first_row] = (one.upper[0] - origin).take(self._bounded)
        if len(self._unequal):
            used = self._inequalities.dot(origin)
            lower[first_row:first_cut] = one.row_lower[0, self._unequal] - used
            upper[first_row:first_cut] = one.row_upper[0, self._unequal] - used
        upper[first_cut:] = self.cut_upper - self._slopes.dot(origin[self.program.cut_index])
        return Instance(self._cost_shift + one.cost[0].dot(self._basis), lower, upper)

    def point(self, one: Batch, w: Array) -> Array:
        return np.asarray(self._origin.dot(one.row_upper[0].take(self._equal)) + self._basis.dot(w))

    def row_duals(self, one: Batch, point: Array, duals: Array) -> Array:
        """Return all rows' duals, with those of the equalities chosen so that the Lagrangian's gradient vanishes."""
        on_rows = duals[len(self._bounded) : self.fixed_rows]
        gradient = self.program.hessian.times(point) + one.cost[0] + on_rows.dot(self._inequalities)
        gradient[self._bounded] += duals[: len(self._bounded)]
        gradient[self.program.cut_index] += self._reference_slope + duals[self.fixed_rows :].dot(self._slopes)
        row_duals = np.empty(self.program.rows.shape[0])
        row_duals[self._equal], row_duals[self._unequal] = -gradient.dot(self._inverse), on_rows
        return row_duals

    def _in_form(self, slopes: Array) -> Array:
        return np.asarray(slopes @ self._cut_basis)


def _bounded(batch: Batch) -> Array:
    return np.asarray((batch.lower > -np.inf).any(axis=0) | (batch.upper < np.inf).any(axis=0))
