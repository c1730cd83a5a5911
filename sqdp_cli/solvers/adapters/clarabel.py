"""Clarabel: an interior-point method, and the only one here that takes quadratic constraints."""

import clarabel
import numpy as np
from scipy import sparse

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
        sizes = abs(self._rows) @ np.ones(self.form.size)
        self._row_sizes = np.where(sizes > 0, sizes, np.inf)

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
        for root, linear, limit in zip(
            self.form.quadratic_roots, instance.quadratic_linear, instance.quadratic_upper, strict=True
        ):
            shift = max(abs(limit), 1e-3)
            blocks += [sparse.csr_matrix(np.array([linear, linear])), -np.sqrt(2 * shift) * root]
            limits += [np.array([limit + shift, limit - shift]), np.zeros(root.shape[0])]
            cones.append(clarabel.SecondOrderConeT(2 + root.shape[0]))
            cone_starts.append(start)
            start += 2 + root.shape[0]

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        # Clarabel balances rows and columns, but loses digits when the solution or the objective is far from 1.
        size = max(1.0, (np.maximum(np.maximum(lower, -upper), 0.0) / self._row_sizes).max())
        hessian = self.form.upper_hessian
        weight = 1 / max(np.abs(instance.cost).max(), size * hessian.data.max(initial=0.0), 1e-300)
        matrix, right_side = sparse.vstack(blocks, format="csr").tocsc(), np.concatenate(limits) / size
        hessian, cost = hessian * (weight * size), instance.cost * weight
        result = clarabel.DefaultSolver(hessian, cost, matrix, right_side, cones, settings).solve()
        if verdict := _VERDICTS.get(str(result.status).removeprefix("Almost")):
            return verdict
        # Short of its tolerance, it still returns its best point: the check decides.
        duals, firsts = np.array(result.z) / weight, np.array(cone_starts, dtype=int)
        row_duals = np.bincount(order, signs * duals[: len(order)], minlength=len(lower))
        return Reply(size * np.array(result.x), row_duals[self.form.size :], duals[firsts] + duals[firsts + 1])
