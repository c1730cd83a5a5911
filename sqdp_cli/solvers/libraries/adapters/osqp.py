"""OSQP: operator splitting, with a final polish on the active set."""

import contextlib
import io
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sqdp_cli.solvers.libraries.adapters.base import Adapter, RefusedError
from sqdp_cli.solvers.libraries.form import Instance
from sqdp_cli.solvers.programs.program import INFEASIBLE, UNBOUNDED, UNSOLVED, Claim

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


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """OSQP prints some remarks even when told not to, and stdout is for tables."""
    from osqp import OSQPException

    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    except OSQPException:
        raise RefusedError from None


class Osqp(Adapter):
    def load(self, instance: Instance) -> None:
        import osqp  # it takes as long to load as a small run, and few runs need it

        rows = sparse.vstack([sparse.identity(self.form.size, format="csr"), self.form.sparse_rows()], format="csc")
        self._osqp = osqp.OSQP(algebra="builtin")  # looking for the others costs more than a small solve
        with _quietly():
            self._osqp.setup(self.form.upper_hessian, instance.cost, rows, instance.lower, instance.upper, **_SETTINGS)

    def run(self, instance: Instance, seconds: float) -> Claim | str:
        with _quietly():
            self._osqp.update(q=instance.cost, l=instance.lower, u=instance.upper)
            if seconds < np.inf:
                self._osqp.update_settings(time_limit=seconds)
            result = self._osqp.solve(raise_error=False)
        if result.info.status == "interrupted":
            raise KeyboardInterrupt  # OSQP catches Ctrl-C itself
        if not result.info.status.startswith("solved"):
            self.loaded_cuts = None
            return _VERDICTS.get(result.info.status, UNSOLVED)
        return Claim(np.array(result.x), np.array(result.y[self.form.size :]))
