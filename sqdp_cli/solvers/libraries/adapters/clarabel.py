"""Clarabel: an interior-point method, and the only one here that takes quadratic constraints and cones."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from sqdp_cli.arrays import Array, Matrix, rescaled, stack
from sqdp_cli.solvers.libraries.adapters.base import Adapter, Reply
from sqdp_cli.solvers.libraries.form import Instance
from sqdp_cli.solvers.programs.cones import Cone, ExponentialCone, PowerCone
from sqdp_cli.solvers.programs.program import INFEASIBLE, UNBOUNDED, Program

_TOLERANCE = 1e-12
_FAR = 1e6
_MOST_DENSE = 20_000  # entries
_UNEVEN, _MOST_STRETCHES, _LEAST_STRETCH = 10.0, 4, 0.1
_KEPT_FROM = 1000  # variables
_VERDICTS = {"PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}


class Clarabel(Adapter):
    """It loses digits unless the solution, the objective and the limits are all near 1. So they are made so."""

    _step = 0.99  # of the way to the boundary

    @staticmethod
    def accepts(program: Program) -> bool:
        return True

    def load(self, instance: Instance) -> None:
        form, program = self.form, self.form.program
        if form.size * (form.size + form.fixed_rows + len(form.cut_ids)) <= _MOST_DENSE:
            rows = np.vstack([np.eye(form.size), form.dense_rows()])  # SciPy would take longer than the solve
        else:
            rows = sparse.csr_array(sparse.vstack([sparse.eye_array(form.size), form.sparse_rows()]))
        self._ones, self._plain_rows = np.ones(form.size), rows
        self._in_cones = form.size + np.arange(program.plain_rows, program.rows.shape[0])
        self._stretch_by(self._ones)
        self._kept: tuple[bytes, clarabel.DefaultSolver] | None = None  # with the constraints that it was set up for

    def _stretch_by(self, stretch: Array) -> None:
        """From now on, measure each variable in its own unit."""
        rows = rescaled(self._plain_rows, np.ones(self._plain_rows.shape[0]), stretch)
        sizes = abs(rows) @ self._ones
        self._stretch, self._row_sizes = stretch, np.where(sizes > 0, sizes, 1.0)
        self._rows = rescaled(rows, 1 / self._row_sizes, self._ones)
        self._cone_rows, self._cone_sizes = rows[self._in_cones], sizes[self._in_cones]

    def run(self, instance: Instance, seconds: float) -> Reply | str:
        lower, upper = instance.lower / self._row_sizes, instance.upper / self._row_sizes
        upper[self._in_cones] = np.inf
        size = max(1.0, np.maximum(lower, -upper).max())  # the solution is at least this large
        near = np.where(lower < -_FAR * size, -np.inf, lower), np.where(upper > _FAR * size, np.inf, upper)
        reply, is_clean = self._solve(instance, *near, size, seconds)
        if isinstance(reply, str):
            # A limit that was left out, or the radius of a quadratic constraint, may be what holds the solution.
            limits = np.abs(np.concatenate([lower, upper, self._radii(instance)]))
            found = limits[np.isfinite(limits)].max(initial=0.0)
        else:
            found = np.abs(reply.point / self._stretch).max()
        if found >= _FAR * size or (not is_clean and found > 0 and not 0.1 < found / size < 10):
            return self._solve(instance, lower, upper, found, seconds)[0]
        return reply

    def _radii(self, instance: Instance) -> Array:
        """Roughly how far from the origin each quadratic constraint reaches."""
        bends = np.array([max(root.data @ root.data, 1e-100) for root in self.form.quadratic_roots])
        slopes = np.linalg.norm(instance.quadratic_linear, axis=1)
        return np.where(bends > 1e-100, np.sqrt(np.abs(instance.quadratic_upper) / bends) + slopes / bends, 0.0)

    def _solve(
        self, instance: Instance, lower: Array, upper: Array, size: float, seconds: float
    ) -> tuple[Reply | str, bool]:
        """In the variables w / size. Also returns whether Clarabel reached its tolerance."""
        equal = np.flatnonzero(lower == upper)
        capped = np.flatnonzero((lower < upper) & (upper < np.inf))
        floored = np.flatnonzero((lower < upper) & (lower > -np.inf))
        order = np.concatenate([equal, capped, floored])
        signs = np.repeat([1.0, -1.0], [len(order) - len(floored), len(floored)])
        linear_rows = rescaled(self._rows[order], signs, self._ones)
        blocks, limits = [linear_rows], [np.concatenate([upper[equal], upper[capped], -lower[floored]]) / size]
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(capped) + len(floored))]
        firsts, units = np.zeros(len(instance.quadratic_upper), dtype=int), np.zeros(len(instance.quadratic_upper))
        start, columns = len(order), size * self._stretch
        for k, root in enumerate(self.form.quadratic_roots):
            own_root, linear = sparse.csr_matrix(root.multiply(columns)), columns * instance.quadratic_linear[k]
            block, limit, units[k] = _cone(own_root, linear, instance.quadratic_upper[k])
            blocks.append(block)
            limits.append(limit)
            cones.append(clarabel.SecondOrderConeT(len(limit)))
            firsts[k], start = start, start + len(limit)
        if len(self._in_cones):
            cone_limits = instance.upper[self._in_cones] / size
            balancing = self._balancing(np.abs(cone_limits) + self._cone_sizes)
            blocks.append(balancing @ self._cone_rows)
            limits.append(balancing @ cone_limits)
            cones += map(_as_clarabel, self.form.program.cones)

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        settings.max_step_fraction = self._step
        if len(self._in_cones):  # a large solution must not be taken for a proof that there is none
            settings.tol_infeas_abs = settings.tol_infeas_rel = _TOLERANCE
        hessian, matrix = self.form.upper_hessian, sparse.csc_matrix(stack(blocks))
        if self._stretch is not self._ones:
            hessian = sparse.csc_matrix(hessian.multiply(self._stretch).multiply(self._stretch[:, None]))
        cost = instance.cost * self._stretch
        weight = 1 / (max(np.abs(cost).max(), size * hessian.data.max(initial=0.0)) or 1.0)
        data = (hessian * (weight * size), cost * weight, matrix, np.concatenate(limits))
        result = self._solver(*data, cones, settings, np.append(order, [len(equal), len(capped)]).tobytes()).solve()
        if verdict := _VERDICTS.get(str(result.status).removeprefix("Almost")):
            return verdict, False
        # Short of its tolerance, it still returns its best point: the check decides.
        duals = np.array(result.z) / weight
        row_duals = np.bincount(order, signs * duals[: len(order)], minlength=len(lower)) / self._row_sizes
        quadratic_duals = (duals[firsts] + duals[firsts + 1]) * size / units
        if len(self._in_cones):
            row_duals[self._in_cones] = duals[start:] @ balancing
        is_clean = str(result.status) == "Solved"
        return Reply(columns * np.array(result.x), row_duals[self.form.size :], quadratic_duals), is_clean

    def _balancing(self, sizes: Array) -> Matrix:
        """Of all cones, whose rows have these sizes."""
        program, sizes = self.form.program, np.where(sizes > 0, sizes, 1.0)
        diagonal, above, below = np.zeros((3, len(sizes)))
        for cone, rows in program.cone_rows.items():
            own = rows - program.plain_rows
            diagonal[own], above[own[:, 0]], below[own[:, 0]] = cone.balancing(sizes[own])
        if isinstance(self._cone_rows, np.ndarray):
            return np.diag(diagonal) + np.diag(above[:-1], 1) + np.diag(below[:-1], -1)
        return sparse.diags_array([diagonal, above[:-1], below[:-1]], offsets=[0, 1, -1], format="csr")

    def _solver(
        self, hessian: Matrix, cost: Array, matrix: Matrix, limits: Array, cones: list[Any], settings: Any, key: bytes
    ) -> Any:
        """A large model keeps its ordering and the pattern of its factor from solve to solve."""
        if self.form.size < _KEPT_FROM or not self.form.program.is_polyhedral:
            return clarabel.DefaultSolver(hessian, cost, matrix, limits, cones, settings)
        settings.presolve_enable = False
        if self._kept is not None and self._kept[0] == key:
            self._kept[1].update(P=hessian, q=cost, b=limits, settings=settings)
        else:
            self._kept = key, clarabel.DefaultSolver(hessian, cost, matrix, limits, cones, settings)
        return self._kept[1]


class StretchedClarabel(Clarabel):
    """The second try for cones. In one such as z >= exp(x), variables differ by factors that only a solve reveals."""

    _step = 0.8  # it stalls less often further from the boundary

    @staticmethod
    def accepts(program: Program) -> bool:
        return bool(program.cones)

    def run(self, instance: Instance, seconds: float) -> Reply | str:
        self._stretch_by(self._ones)
        reply = super().run(instance, seconds)
        for _ in range(_MOST_STRETCHES):
            if isinstance(reply, str) or not np.isfinite(reply.point).all():
                break
            found = np.maximum(np.abs(reply.point), _LEAST_STRETCH)
            if np.maximum(found / self._stretch, self._stretch / found).max() < _UNEVEN:
                break
            self._stretch_by(found)
            if isinstance(again := super().run(instance, seconds), str):
                break
            reply = again
        return reply


def _cone(root: Matrix, linear: Array, limit: float) -> tuple[Matrix, Array, float]:
    """|Rw|^2/2 <= t, with t = limit - linear'w, is the cone |(t/s - 1, sqrt(2/s) Rw)| <= t/s + 1 for any s > 0."""
    unit = max(abs(limit), 1e-3 * np.abs(linear).max()) or float(root.data @ root.data) or 1.0
    rows = sparse.vstack(
        [sparse.csr_matrix(np.array([linear, linear]) / unit), -np.sqrt(2 / unit) * root], format="csr"
    )
    return rows, np.concatenate([[limit / unit + 1, limit / unit - 1], np.zeros(root.shape[0])]), unit


def _as_clarabel(cone: Cone) -> Any:
    if isinstance(cone, ExponentialCone):
        return clarabel.ExponentialConeT()
    if isinstance(cone, PowerCone):
        return clarabel.PowerConeT(cone.alpha)
    return clarabel.SecondOrderConeT(cone.size)
