"""The last back end, for cones. At the edge of its domain a value can be infinite, or infinitely steep.

Widening the cones at a penalty raises no value, so the softened program still gives a valid cut, and a gentler one.
"""

from contextlib import suppress

import numpy as np

from sqdp_cli.solvers.backends.base import Instances, gives_a_cut
from sqdp_cli.solvers.backends.family import Family
from sqdp_cli.solvers.checking.tolerances import ACCURATE, USABLE
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, UnsolvedError
from sqdp_cli.solvers.solver import Solver

_PENALTIES = (1e3, 1e2, 1e4)  # in the order in which they are tried


class SoftenedCones:
    def __init__(self, data: Parametric, solver: Solver, curvature: Hessian | None, affine_cuts: AffineCuts) -> None:
        self._data = data
        self._solver = solver
        self._cut_model = curvature, affine_cuts

    def fill(self, decisions: Decisions, pending: Instances) -> Instances:
        """An instance that has an answer keeps its decision, and takes only the bound and the slope."""
        pending = pending.take(~gives_a_cut(decisions)[pending.rows])
        for i, row in enumerate(pending.rows):
            if (soft := self._solve(pending.take([i])._replace(tilts=None))) is None:
                continue
            if decisions.error[row] <= USABLE:
                decisions.bound[row], decisions.slope[row] = soft.bound[0], soft.slope[0]
            else:
                cost = np.where(soft.variables[:, -1] <= ACCURATE, soft.cost, np.inf)
                decisions.put([row], soft._replace(variables=soft.variables[:, :-1], cost=cost))
        return pending.take(((decisions.error > USABLE) | (decisions.bound == -np.inf))[pending.rows])

    def _solve(self, one: Instances) -> Decisions | None:
        alone = (int(self._data.family_of[one.outcomes[0]]),)
        for penalty in _PENALTIES:
            with suppress(UnsolvedError):
                found = Family(self._data.softened(penalty), alone, self._solver.helper(), *self._cut_model).solve(one)
                if found.error[0] <= USABLE and found.cost[0] < np.inf:
                    return found
        return None
