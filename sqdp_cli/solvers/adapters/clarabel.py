"""Clarabel: an interior-point method, and the only one here that takes quadratic constraints."""

from functools import cached_property

import clarabel
import numpy as np
from scipy import sparse

from sqdp_cli.arrays import Matrix
from sqdp_cli.solvers.adapters.base import Adapter, Reply
from sqdp_cli.solvers.form import Instance
from sqdp_cli.solvers.program import INFEASIBLE, UNBOUNDED, Program

_TOLERANCE = 1e-12
_VERDICTS = {"PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}


class Clarabel(Adapter):
    @staticmethod
    def accepts(program: Program) -> bool:
        return True

    def load(self, instance: Instance) -> None:
        self._rows = sparse.vstack(
            [sparse.identity(self.form.size, format="csr"), self.form.sparse_rows()], format="csr"
        )

    @cached_property
    def _roots(self) -> list[Matrix]:
        return [self._in_form(quadratic.root().T) for quadratic in self.form.program.quadratics]

    def _in_form(self, rows: Matrix) -> Matrix:
        scaled = sparse.csr_matrix(rows)
        data = scaled.data * self.form.scale[scaled.indices]
        return sparse.csr_matrix((data, scaled.indices, scaled.indptr), shape=(rows.shape[0], self.form.size))

    def run(self, instance: Instance, seconds: float) -> Reply | str:
        lower, upper = instance.lower, instance.upper
        equal = np.flatnonzero(lower == upper)
        capped = np.flatnonzero((lower < upper) & (upper < np.inf))
        floored = np.flatnonzero((lower < upper) & (lower > -np.inf))
        order = np.concatenate([equal, capped, floored])
        signs = np.repeat([1.0, -1.0], [len(order) - len(floored), len(floored)])
        linear_rows = self._rows[order]
        linear_rows.data *= np.repeat(signs, np.diff(linear_rows.indptr))
        blocks, limits = [linear_rows], [upper[equal], upper[capped], -lower[floored]]
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(capped) + len(floored))]

        # |V'z|^2/2 <= t, with t = limit - linear'z, is the cone |(t - s, sqrt(2s) V'z)| <= t + s for any s > 0.
        cone_starts = []
        start = len(order)
        for root, linear, limit in zip(self._roots, instance.quadratic_linear, instance.quadratic_upper, strict=True):
            shift = max(abs(limit), 1e-3)
            blocks += [self._in_form(np.array([linear, linear])), -np.sqrt(2 * shift) * root]
            limits += [np.array([limit + shift, limit - shift]), np.zeros(root.shape[0])]
            cones.append(clarabel.SecondOrderConeT(2 + root.shape[0]))
            cone_starts.append(start)
            start += 2 + root.shape[0]

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        matrix = sparse.vstack(blocks, format="csr").tocsc()
        result = clarabel.DefaultSolver(
            self.form.upper_hessian, instance.cost, matrix, np.concatenate(limits), cones, settings
        ).solve()
        if verdict := _VERDICTS.get(str(result.status).removeprefix("Almost")):
            return verdict
        # Short of its tolerance, it still returns its best point: the check decides.
        duals, firsts = np.array(result.z), np.array(cone_starts, dtype=int)
        row_duals = np.bincount(order, signs * duals[: len(order)], minlength=len(lower))
        return Reply(np.array(result.x), row_duals[self.form.size :], duals[firsts] + duals[firsts + 1])
