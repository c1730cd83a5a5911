"""DAQP: a dual active-set method for small dense QPs."""

import daqp
import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.adapters.base import Adapter, Reply
from sqdp_cli.solvers.form import Form, Instance
from sqdp_cli.solvers.program import UNSOLVED, Program

_EQUALITY = 5
# The weight of its proximal steps in variables with no curvature, where the others have 1. Light steps converge in a
# few rounds. Heavy ones are for when the constraints, and not the curvature, hold the answer in place.
_LIGHT, _HEAVY = 1e-2, 1.0
_INFINITY = 1e30
_SETTINGS = {
    "eq_reduction": -1,
    # Cuts are nearly parallel near the optimum. With the defaults, DAQP takes them for dependent and cycles.
    "sing_tol": 1e-14,
    "zero_tol": 1e-14,
    "progress_tol": 1e-20,
    "cycle_tol": 50,
}


class Daqp(Adapter):
    """It gives no verdicts, for it calls some feasible QPs infeasible."""

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._model: daqp.Model | None = None
        self._rows = np.zeros((0, form.size))
        self._equal = b""
        self._duals: Array | None = None
        self._epoch = form.cut_epoch

    @staticmethod
    def accepts(program: Program) -> bool:
        return not program.quadratics and program.size <= 2500 and program.rows.shape[0] <= 5000

    def load(self, instance: Instance) -> None:
        """The model is set up at the next run, from the multipliers of the constraints that stay."""
        form, start = self.form, self.form.size + self.form.fixed_rows
        if self._duals is not None and self.loaded_cuts is not None:
            by_id = dict(zip(self.loaded_cuts.tolist(), self._duals[start:].tolist(), strict=True))
            kept = [by_id.get(cut, 0.0) * (self._epoch == form.cut_epoch) for cut in form.cut_ids.tolist()]
            self._duals = np.concatenate([self._duals[:start], kept])
        self._model, self._rows, self._epoch = None, form.dense_rows(), form.cut_epoch

    def run(self, instance: Instance, seconds: float) -> Reply | str:
        return self._attempt(instance, seconds, _LIGHT) or self._attempt(instance, seconds, _HEAVY) or UNSOLVED

    def _attempt(self, instance: Instance, seconds: float, weight: float) -> Reply | None:
        lower, upper = np.maximum(instance.lower, -_INFINITY), np.minimum(instance.upper, _INFINITY)
        equal = lower == upper
        if self._model is not None and equal.tobytes() == self._equal:
            flag = self._model.update(f=instance.cost, bupper=upper, blower=lower)
        else:
            self._model, self._equal = daqp.Model(), equal.tobytes()
            size = float(np.abs(instance.cost).max())  # its tolerances are absolute, and rounding grows with the cost
            limits = {"primal_tol": max(1e-10, 1e-13 * size), "eta_prox": 4e-12 * max(size, 1)}
            self._model.settings = _SETTINGS | limits | {"eps_prox": -weight, "iter_limit": 200 + 2 * len(lower)}
            sense, hessian = (equal * _EQUALITY).astype(np.intc), self.form.dense_hessian
            flag, _ = self._model.setup(hessian, instance.cost, self._rows, upper, lower, sense, dual_start=self._duals)
        if flag >= 0:
            if seconds < np.inf:
                self._model.settings = {"time_limit": seconds}
            point, _, flag, info = self._model.solve()
            if flag > 0:
                self._duals = info["lam"].copy()
                return Reply(point.copy(), self._duals[self.form.size :])
        self._model = self._duals = None
        return None
