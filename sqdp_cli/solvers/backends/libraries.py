"""The second back end: the libraries, with a live subproblem for each family of outcomes."""

import numpy as np

from sqdp_cli.solvers.backends.base import Instances, is_settled
from sqdp_cli.solvers.backends.family import Family
from sqdp_cli.solvers.checking.tolerances import USABLE
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import AffineCuts
from sqdp_cli.solvers.solver import Solver

_BATCH_NUMBERS = 100_000  # so that a batch's arrays stay in the processor's cache


class Libraries:
    def __init__(self, data: Parametric, solver: Solver, curvature: Hessian | None, affine_cuts: AffineCuts) -> None:
        self._data = data
        self._solver = solver
        self._curvature, self._affine_cuts = curvature, affine_cuts
        self._families: dict[int, Family] = {}

    def family(self, f: int) -> Family:
        if f not in self._families:
            self._families[f] = Family(
                self._data, self._data.alike[f], self._solver, self._curvature, self._affine_cuts
            )
        return self._families[f]

    def fill(self, decisions: Decisions, pending: Instances) -> Instances:
        """An instance stays pending if it has no usable answer. With cones, the next back ends can also improve one."""
        family_of = self._data.first_alike[pending.outcomes]
        most = max(_BATCH_NUMBERS // (self._data.programs[0].size + len(self._affine_cuts)), 100)
        for f in dict.fromkeys(family_of.tolist()):
            members = (family_of == f).nonzero()[0]
            for start in range(0, len(members), most):
                batch = pending if len(members) == len(family_of) <= most else pending.take(members[start:][:most])
                found = self.family(f).solve(batch)
                decisions.put(batch.rows, found)
                if batch.tilts is not None and not self._data.programs[f].is_polyhedral:
                    # On a curved boundary the verdict can turn on the tilt. It must be the one that training gets.
                    failed = batch.take((found.error > USABLE) | (found.cost == np.inf))
                    if len(failed.rows):
                        self.fill(decisions, failed._replace(tilts=None))
        stays = ~is_settled(decisions) if self._data.has_cones else decisions.error > USABLE
        return pending.take(stays[pending.rows])
