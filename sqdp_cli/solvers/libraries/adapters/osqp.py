"""OSQP: operator splitting, with a final polish on the active set."""

import contextlib
import io

import numpy as np
import osqp
from scipy import sparse

from sqdp_cli.solvers.libraries.adapters.base import Adapter, Reply
from sqdp_cli.solvers.libraries.form import Instance
from sqdp_cli.solvers.programs.program import INFEASIBLE, UNBOUNDED, UNSOLVED

_SETTINGS = {
    "verbose": False,
    "eps_abs": 1e-10,
    "eps_rel": 1e-10,
    "max_iter": 4000,
    "polishing": True,
    "polish_refine_iter": 10,
    "adaptive_rho_interval": 50,  # by default it follows the clock, and runs cannot be repeated
}
_VERDICTS = {"primal infeasible": INFEASIBLE, "dual infeasible": UNBOUNDED}
# Looking for the other back ends at every set-up costs more than a small solve.
_ALGEBRA = "builtin"


class Osqp(Adapter):
    def load(self, instance: Instance) -> None:
        rows = sparse.vstack([sparse.identity(self.form.size, format="csr"), self.form.sparse_rows()], format="csc")
        self._osqp = osqp.OSQP(algebra=_ALGEBRA)
        self._is_set_up = False
        self._matrices = (self.form.upper_hessian, rows)

    def run(self, instance: Instance, seconds: float) -> Reply | str:
        cost, lower, upper = instance.cost, instance.lower, instance.upper
        # OSQP prints some remarks even when told not to, and stdout is for tables.
        with contextlib.redirect_stdout(io.StringIO()):
            try:
                if not self._is_set_up:
                    self._osqp.setup(self._matrices[0], cost, self._matrices[1], lower, upper, **_SETTINGS)
                else:
                    self._osqp.update(q=cost, l=lower, u=upper)
                self._is_set_up = True
                if seconds < np.inf:
                    self._osqp.update_settings(time_limit=seconds)
                result = self._osqp.solve(raise_error=False)
            except osqp.OSQPException:
                self.loaded_cuts = None
                return UNSOLVED
        if result.info.status == "interrupted":
            raise KeyboardInterrupt  # OSQP catches Ctrl-C itself
        if not result.info.status.startswith("solved"):
            self.loaded_cuts = None
            return _VERDICTS.get(result.info.status, UNSOLVED)
        return Reply(np.array(result.x), np.array(result.y[self.form.size :]))
