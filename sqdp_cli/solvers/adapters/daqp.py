"""DAQP: a dual active-set method for small dense QPs."""

import daqp
import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.adapters.base import Adapter, Reply
from sqdp_cli.solvers.form import Form, Instance
from sqdp_cli.solvers.program import INFEASIBLE, UNSOLVED, Program

_EQUALITY = 5
_INFINITY = 1e30
_SETTINGS = {"primal_tol": 1e-10, "eps_prox": -1e-3, "eta_prox": 1e-11, "iter_limit": 5000, "eq_reduction": -1}


class Daqp(Adapter):
    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._model: daqp.Model | None = None
        self._rows = np.zeros((0, form.size))
        self._equal = np.zeros(0, dtype=bool)
        self._duals: Array | None = None
        self._epoch = form.cut_epoch

    @staticmethod
    def accepts(program: Program) -> bool:
        return not program.quadratics and program.size <= 2500 and program.rows.shape[0] <= 5000

    def load(self, instance: Instance) -> None:
        """The model is set up at the next run, from the multipliers of the constraints that stay."""
        form, start = self.form, self.form.size + self.form.fixed_rows
        if self._duals is not None and self.loaded_cuts is not None:
            by_id = np.zeros(1 + max(self.loaded_cuts.max(initial=0), form.cut_ids.max(initial=0)))
            if self._epoch == form.cut_epoch:
                by_id[self.loaded_cuts] = self._duals[start:]
            self._duals = np.concatenate([self._duals[:start], by_id[form.cut_ids]])
        self._model, self._rows, self._epoch = None, form.dense_rows(), form.cut_epoch

    def run(self, instance: Instance, seconds: float) -> Reply | str:
        reply = self._attempt(instance, seconds)
        return reply

    def _attempt(self, instance: Instance, seconds: float) -> Reply | str:
        lower, upper = np.maximum(instance.lower, -_INFINITY), np.minimum(instance.upper, _INFINITY)
        equal = lower == upper
        if self._model is not None and (equal == self._equal).all():
            flag = self._model.update(f=instance.cost, bupper=upper, blower=lower)
        else:
            self._model, self._equal = daqp.Model(), equal
            self._model.settings = _SETTINGS
            sense = (equal * _EQUALITY).astype(np.intc)
            hessian = self.form.dense_hessian
            flag, _ = self._model.setup(hessian, instance.cost, self._rows, upper, lower, sense, dual_start=self._duals)
        if flag >= 0:
            if seconds < np.inf:
                self._model.settings = {"time_limit": seconds}
            point, _, flag, info = self._model.solve()
            if flag > 0:
                self._duals = np.array(info["lam"])
                return Reply(np.array(point), self._duals[self.form.size :])
        self._model = self._duals = None
        return INFEASIBLE if flag == -1 else UNSOLVED
