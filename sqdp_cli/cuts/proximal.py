"""The proximal step on a cut model, whatever its curvature."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.bundle_dual import Minimum
from sqdp_cli.cuts.minimiser import Minimiser
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.sets import FeasibleSet
from sqdp_cli.solvers.solver import Solver


class ProximalStep:
    """Minimises model(x) + |x - centre|^2 / (2 step) over a set.

    The model's x'Px/2 and the proximal term are one square in the metric P + I/step, around a nearer centre.
    """

    def __init__(self, model: CutModel, feasible: FeasibleSet, solver: Solver) -> None:
        self._model, self._set, self._solver = model, feasible, solver
        curvature = model.curvature
        is_scalar = curvature.is_diagonal and np.ptp(curvature.diagonal) == 0
        self._mu = float(curvature.diagonal[0]) if is_scalar else None
        self._step: float | None = None  # that the metric was made for
        self._metric = Hessian.identity(curvature.size)
        self._minimise = Minimiser(model.affine_cuts, self._metric, feasible, solver)

    def __call__(self, centre: Array, step: float) -> Minimum:
        if self._mu is not None:  # then one metric serves all steps
            shrinking = 1 + self._mu * step
            nearer: Array = centre / shrinking
            minimum = self._minimise(nearer, step / shrinking)
        else:
            if step != self._step:
                self._step, self._metric = step, self._model.curvature + Hessian.identity(len(centre), 1 / step)
                self._minimise = self._minimise.with_metric(self._metric)
            metric, pull = self._metric, centre / step
            nearer = pull / metric.diagonal if metric.is_diagonal else np.linalg.solve(metric.dense(), pull)
            minimum = self._minimise(nearer)
        if self._mu == 0:
            return minimum
        return minimum._replace(bound=minimum.bound + 0.5 * float(centre.dot(self._model.curvature.times(nearer))))
