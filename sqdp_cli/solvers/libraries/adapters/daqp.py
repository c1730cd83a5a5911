"""DAQP: a dual active-set method for small dense QPs."""

import daqp
import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.libraries.adapters.base import Adapter
from sqdp_cli.solvers.libraries.form import Form, Instance
from sqdp_cli.solvers.programs.program import UNSOLVED, Claim, Program

_EQUALITY = 5
_INFINITY = 1e30
# The weight of its proximal steps in variables with no curvature, where the others have 1. Light steps converge in a
# few rounds. Heavy ones are for when the constraints, and not the curvature, hold the answer in place.
_LIGHT, _HEAVY = 1e-2, 1.0
_SETTINGS = {
    "eq_reduction": -1,
    # Cuts are nearly parallel near the optimum. With the defaults, DAQP takes them for dependent and cycles.
    "sing_tol": 1e-14,
    "zero_tol": 1e-14,
    "progress_tol": 1e-20,
    "cycle_tol": 50,
}
_MANY_PINNED = 80  # variables at their bounds
_SPARE = 12  # of those, the ones with the weakest multipliers stay in the program


class Daqp(Adapter):
    """DAQP's verdicts are not used, for it calls some feasible QPs infeasible."""

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._model: daqp.Model | None = None
        self._rows = np.zeros((0, form.size))
        self._equal = b""
        self._duals: Array | None = None
        self._epoch = form.cut_epoch

    @staticmethod
    def accepts(program: Program) -> bool:
        return program.is_polyhedral and program.size <= 2500 and program.rows.shape[0] <= 5000

    def start_like(self, earlier: Adapter) -> None:
        if isinstance(earlier, Daqp) and earlier._duals is not None and earlier.form.size == self.form.size:
            new_rows = self.form.size + self.form.fixed_rows - len(earlier._duals)
            self._duals = np.pad(earlier._duals, (0, new_rows)) if new_rows >= 0 else None

    def load(self, instance: Instance) -> None:
        """The model is set up at the next run, from the multipliers of the constraints that stay."""
        form, start = self.form, self.form.size + self.form.fixed_rows
        if self._duals is not None and self.loaded_cuts is not None:
            by_id = dict(zip(self.loaded_cuts.tolist(), self._duals[start:].tolist(), strict=True))
            kept = [by_id.get(cut, 0.0) if self._epoch == form.cut_epoch else 0.0 for cut in form.cut_ids.tolist()]
            self._duals = np.concatenate([self._duals[:start], kept])
        self._model, self._rows, self._epoch = None, form.dense_rows(), form.cut_epoch

    def run(self, instance: Instance, seconds: float) -> Claim | str:
        limits = np.maximum(instance.lower, -_INFINITY), np.minimum(instance.upper, _INFINITY)
        return (
            self._without_pinned(instance.cost, *limits, seconds)
            or self._whole(instance.cost, *limits, seconds, _LIGHT)
            or self._whole(instance.cost, *limits, seconds, _HEAVY)
            or UNSOLVED
        )

    def _whole(self, cost: Array, lower: Array, upper: Array, seconds: float, weight: float) -> Claim | None:
        equal = (lower == upper).tobytes()
        if self._model is None or equal != self._equal:
            self._model = _set_up(self.form.dense_hessian, cost, self._rows, lower, upper, self._duals, weight)
        elif self._model.update(f=cost, bupper=upper, blower=lower) < 0:
            self._model = None
        self._equal = equal
        if (answer := _solve(self._model, seconds)) is None:
            self._model = self._duals = None
            return None
        self._duals = answer[1]
        return Claim(answer[0], answer[1][self.form.size :])

    def _without_pinned(self, cost: Array, lower: Array, upper: Array, seconds: float) -> Claim | None:
        """DAQP's work grows as the cube of the active bounds. So variables stay at theirs until they pull away."""
        n, duals = self.form.size, self._duals
        if n <= _MANY_PINNED or duals is None or self.form.program.hessian.core is not None:
            return None
        pinned = duals[:n] != 0
        if np.count_nonzero(pinned) < _MANY_PINNED:
            return None
        diagonal, duals, self._model = self.form.dense_hessian.diagonal(), duals.copy(), None
        side = np.sign(duals[:n])
        active_bound = np.where(side > 0, upper[:n], lower[:n])
        pinned &= np.abs(active_bound) < _INFINITY
        firmness = np.abs(duals[:n])
        for _ in range(10):
            weakest = np.where(pinned, firmness, np.inf).argsort()
            pulling_away = min(np.count_nonzero(firmness[pinned] < 0), n - np.count_nonzero(pinned))
            pinned[weakest[: _SPARE + pulling_away]] = False
            point, free = active_bound * pinned, np.flatnonzero(~pinned)
            kept = np.concatenate([free, np.arange(n, len(lower))])
            used = np.concatenate([np.zeros(len(free)), self._rows @ point])
            data = (cost[free], self._rows.take(free, axis=1), lower[kept] - used, upper[kept] - used)
            if (answer := _solve(_set_up(np.diag(diagonal[free]), *data, duals[kept], _LIGHT), seconds)) is None:
                return None
            point[free], duals[kept] = answer
            duals[:n] = np.where(pinned, -(diagonal * point + cost + duals[n:] @ self._rows), duals[:n])
            firmness = side * duals[:n]
            if (firmness[pinned] >= 0).all():
                self._duals = duals
                return Claim(point, duals[n:])
            duals[:n] *= ~pinned | (firmness > 0)
        return None


def _set_up(
    hessian: Array, cost: Array, rows: Array, lower: Array, upper: Array, duals: Array | None, weight: float
) -> daqp.Model | None:
    # Its tolerances are absolute, and rounding grows with the cost. A few huge penalties are first taken to be idle.
    sizes = np.sort(np.abs(cost[cost != 0])) if cost.any() else np.ones(1)
    size = float(max(1.0, sizes[-1] if weight == _HEAVY else min(sizes[-1], 100 * sizes[len(sizes) // 3])))
    tolerances = {"primal_tol": max(1e-10, 1e-13 * size), "eta_prox": 4e-12 * size}
    model = daqp.Model()
    model.settings = _SETTINGS | tolerances | {"eps_prox": -weight, "iter_limit": 200 + 2 * len(lower)}
    sense = ((lower == upper) * _EQUALITY).astype(np.intc)
    return model if model.setup(hessian, cost, rows, upper, lower, sense, dual_start=duals)[0] >= 0 else None


def _solve(model: daqp.Model | None, seconds: float) -> tuple[Array, Array] | None:
    """The point, and the multipliers of bounds and rows."""
    if model is None:
        return None
    if seconds < np.inf:
        model.settings = {"time_limit": seconds}
    point, _, flag, info = model.solve()
    return (point.copy(), info["lam"].copy()) if flag > 0 else None
