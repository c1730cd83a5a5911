"""Clarabel: an interior-point method, and the only one here that takes quadratic constraints and cones."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, rescaled, stack
from sqdp_cli.solvers.libraries.adapters.base import Adapter
from sqdp_cli.solvers.libraries.form import Instance
from sqdp_cli.solvers.programs.cones import Cone, ExponentialCone, PowerCone
from sqdp_cli.solvers.programs.program import INFEASIBLE, UNBOUNDED, Claim, Program

_TOLERANCE = 1e-12
OUT_OF_REACH = 1e6  # times the solution's size: a further limit is first left out
_MOST_DENSE_CONE_ROWS = 200
_UNEVEN, _MOST_STRETCHES, _LEAST_STRETCH = 10.0, 4, 0.1
_KEPT_FROM = 1000  # variables
_VERDICTS = {"PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}


class _Block(NamedTuple):
    """Constraints as Clarabel takes them: `limits - rows w` is in the cones."""

    rows: Matrix
    limits: Array
    cones: list[Any]


class Clarabel(Adapter):
    """Clarabel loses digits unless the solution, the objective and the limits are near 1. So they are made so."""

    _step = 0.99  # of the way to the boundary
    _cost_weight = 1.0
    _most_dense = 20_000  # entries

    @staticmethod
    def accepts(program: Program) -> bool:
        return True

    def load(self, instance: Instance) -> None:
        form, program = self.form, self.form.program
        if form.size * (form.size + form.fixed_rows + len(form.cut_ids)) <= self._most_dense:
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

    def run(self, instance: Instance, seconds: float) -> Claim | str:
        lower, upper = instance.lower / self._row_sizes, instance.upper / self._row_sizes
        upper[self._in_cones] = np.inf
        size = max(1.0, np.maximum(lower, -upper).max())  # the solution is at least this large
        near_lower = np.where(lower < -OUT_OF_REACH * size, -np.inf, lower)
        near_upper = np.where(upper > OUT_OF_REACH * size, np.inf, upper)
        claim, is_clean = self._solve(instance, near_lower, near_upper, size, seconds)
        if isinstance(claim, str):
            # A limit that was left out, or the radius of a quadratic constraint, may be what holds the solution.
            limits = np.abs(np.concatenate([lower, upper, self._radii(instance)]))
            found = limits[np.isfinite(limits)].max(initial=0.0)
        else:
            found = np.abs(claim.point / self._stretch).max()
        if found >= OUT_OF_REACH * size or (not is_clean and found > 0 and not 0.1 < found / size < 10):
            return self._solve(instance, lower, upper, found, seconds)[0]
        return claim

    def _radii(self, instance: Instance) -> Array:
        """Roughly how far from the origin each quadratic constraint reaches."""
        curvatures = np.array([max(root.data @ root.data, 1e-100) for root in self.form.quadratic_roots])
        slopes = np.linalg.norm(instance.quadratic_linear, axis=1)
        radii = np.sqrt(np.abs(instance.quadratic_upper) / curvatures) + slopes / curvatures
        return np.where(curvatures > 1e-100, radii, 0.0)

    def _solve(
        self, instance: Instance, lower: Array, upper: Array, size: float, seconds: float
    ) -> tuple[Claim | str, bool]:
        """Solve in the variables w / size. Also return whether Clarabel reached its tolerance."""
        order, signs, linear = self._linear_block(lower, upper, size)
        columns = size * self._stretch
        quadratics = [
            _quadratic_block(sparse.csr_matrix(root.multiply(columns)), columns * slope, limit)
            for root, slope, limit in zip(self.form.quadratic_roots, *instance[3:], strict=True)
        ]
        blocks = [linear, *(block for block, _ in quadratics)]
        if len(self._in_cones):
            limits = instance.upper[self._in_cones] / size
            balancing, block = self._cone_block(limits, np.abs(limits) + self._cone_sizes)
            blocks.append(block)
        hessian, cost, weight = self._objective(instance.cost, size)
        pattern = order.tobytes() + signs.tobytes() + (lower == upper).tobytes()
        result = self._solver(hessian, cost, blocks, pattern, seconds).solve()
        if verdict := _VERDICTS.get(str(result.status).removeprefix("Almost")):
            return verdict, False

        # Short of its tolerance, it still returns its best point: the check decides.
        duals = np.split(np.array(result.z) / weight, np.cumsum([len(block.limits) for block in blocks]))
        row_duals = np.bincount(order, signs * duals[0], minlength=len(lower)) / self._row_sizes
        quadratic_duals = np.array([duals[k][:2].sum() * size / unit for k, (_, unit) in enumerate(quadratics, 1)])
        if len(self._in_cones):
            row_duals[self._in_cones] = duals[len(blocks) - 1] @ balancing
        claim = Claim(columns * np.array(result.x), row_duals[self.form.size :], quadratic_duals)
        return claim, str(result.status) == "Solved"

    def _linear_block(self, lower: Array, upper: Array, size: float) -> tuple[Array, Array, _Block]:
        """The block has a row for each finite limit. Also return the form's row and the sign of each."""
        equal = np.flatnonzero(lower == upper)
        capped = np.flatnonzero((lower < upper) & (upper < np.inf))
        floored = np.flatnonzero((lower < upper) & (lower > -np.inf))
        order = np.concatenate([equal, capped, floored])
        signs = np.repeat([1.0, -1.0], [len(order) - len(floored), len(floored)])
        limits = np.concatenate([upper[equal], upper[capped], -lower[floored]]) / size
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(order) - len(equal))]
        return order, signs, _Block(rescaled(self._rows[order], signs, self._ones), limits, cones)

    def _objective(self, cost: Array, size: float) -> tuple[Matrix, Array, float]:
        """Return the Hessian and the cost, times a weight that brings them near 1, and that weight."""
        hessian = self.form.upper_hessian
        if self._stretch is not self._ones:
            hessian = sparse.csc_matrix(hessian.multiply(self._stretch).multiply(self._stretch[:, None]))
        cost = cost * self._stretch
        weight = self._weight(cost, hessian, size)
        return hessian * (weight * size), cost * weight, weight

    def _weight(self, cost: Array, hessian: Matrix, size: float) -> float:
        return float(self._cost_weight / (max(np.abs(cost).max(), size * hessian.data.max(initial=0.0)) or 1.0))

    def _cone_block(self, limits: Array, sizes: Array) -> tuple[Matrix, _Block]:
        """Return the matrix that balances cones whose rows have these sizes, and the balanced block."""
        program, sizes = self.form.program, np.where(sizes > 0, sizes, 1.0)
        diagonal, above, below = np.zeros((3, len(sizes)))
        for cone, rows in program.cone_rows.items():
            places = rows - program.plain_rows
            diagonal[places], above[places[:, 0]], below[places[:, 0]] = cone.balancing(sizes[places])
        if len(sizes) <= _MOST_DENSE_CONE_ROWS:
            balancing = np.diag(diagonal) + np.diag(above[:-1], 1) + np.diag(below[:-1], -1)
        else:
            balancing = sparse.diags_array([diagonal, above[:-1], below[:-1]], offsets=[0, 1, -1], format="csr")
        return balancing, _Block(
            balancing @ self._cone_rows, balancing @ limits, list(map(_as_clarabel, program.cones))
        )

    def _settings(self, seconds: float) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.time_limit = seconds
        settings.equilibrate_enable = self._cost_weight == 1  # it would take the weight back
        settings.max_step_fraction = self._step
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        if len(self._in_cones):  # a large solution must not be taken for a proof that there is none
            settings.tol_infeas_abs = settings.tol_infeas_rel = _TOLERANCE
        return settings

    def _solver(self, hessian: Matrix, cost: Array, blocks: list[_Block], pattern: bytes, seconds: float) -> Any:
        """A large model keeps its ordering and the pattern of its factor from solve to solve."""
        is_kept = self.form.size >= _KEPT_FROM and self.form.program.is_polyhedral
        settings = self._settings(seconds)
        settings.presolve_enable = not is_kept
        limits = np.concatenate([block.limits for block in blocks])
        if is_kept and self._kept is not None and self._kept[0] == pattern:
            self._kept[1].update(P=hessian, q=cost, b=limits, settings=settings)
            return self._kept[1]
        matrix = sparse.csc_matrix(stack([block.rows for block in blocks]))
        cones = [cone for block in blocks for cone in block.cones]
        solver = clarabel.DefaultSolver(hessian, cost, matrix, limits, cones, settings)
        self._kept = (pattern, solver) if is_kept else None
        return solver


class HeavyClarabel(Clarabel):
    """The second try for cones. An idle penalty sets the cost's scale, and leaves the other costs with few digits."""

    _step = 0.8  # it stalls less often further from the boundary
    _cost_weight = 2e3

    @staticmethod
    def accepts(program: Program) -> bool:
        return bool(program.cones)


class HeaviestClarabel(HeavyClarabel):
    _cost_weight = 1e6


class StretchedClarabel(HeavyClarabel):
    """In a cone such as z >= exp(x), variables differ by factors that only a solve reveals."""

    _cost_weight = 1.0

    def run(self, instance: Instance, seconds: float) -> Claim | str:
        self._stretch_by(self._ones)
        claim = super().run(instance, seconds)
        for _ in range(_MOST_STRETCHES):
            if isinstance(claim, str) or not np.isfinite(claim.point).all():
                break
            found = np.maximum(np.abs(claim.point), _LEAST_STRETCH)
            if np.maximum(found / self._stretch, self._stretch / found).max() < _UNEVEN:
                break
            self._stretch_by(found)
            if isinstance(again := super().run(instance, seconds), str):
                break
            claim = again
        return claim


def _quadratic_block(root: Matrix, linear: Array, limit: float) -> tuple[_Block, float]:
    """|Rw|^2/2 <= t, with t = limit - linear'w, is the cone |(t/s - 1, sqrt(2/s) Rw)| <= t/s + 1 for any s > 0."""
    unit = max(abs(limit), 1e-3 * np.abs(linear).max()) or float(root.data @ root.data) or 1.0
    twice = sparse.csr_matrix(np.array([linear, linear]) / unit)
    rows = sparse.vstack([twice, -np.sqrt(2 / unit) * root], format="csr")
    limits = np.concatenate([[limit / unit + 1, limit / unit - 1], np.zeros(root.shape[0])])
    return _Block(rows, limits, [clarabel.SecondOrderConeT(len(limits))]), unit


def _as_clarabel(cone: Cone) -> Any:
    if isinstance(cone, ExponentialCone):
        return clarabel.ExponentialConeT()
    if isinstance(cone, PowerCone):
        return clarabel.PowerConeT(cone.alpha)
    return clarabel.SecondOrderConeT(cone.size)
