"""Higle and Sen's cuts, which fade as the sample grows, and the paper's quadratic ones."""

import numpy as np

from sqdp_cli.core.arrays import Array, GrowingArray
from sqdp_cli.core.errors import RunError
from sqdp_cli.cuts.minimiser import Minimiser
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.methods.decomposition.bundle import light_weight, size_of
from sqdp_cli.models.recourse import RecourseProgram
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import AffineCuts, UnsolvedError
from sqdp_cli.solvers.solver import Solver


class AgeingModel:
    """The first stage's cost plus cuts on the sample mean of the recourse cost.

    A cut made from j samples counts after k as j/k of itself, plus each later sample's lower limit over k. The
    curvature that it loses is put back around the incumbent, as a proximal term, so that all cuts share one
    curvature and the master problem is a QP. Left around the cut's own point, that term would in time exceed
    the recourse cost.
    """

    def __init__(self, program: RecourseProgram, kappa: float, proximal: float, solver: Solver) -> None:
        self._program, self._solver = program, solver
        bends = program.units**2 / program.cost_unit  # of the identity in the user's units
        self._proximal = proximal * bends
        size, states = program.first.feasible.size, len(program.first.state)
        # A cut's row has j, and j times its affine part's slope and intercept, less the samples' lower limits.
        # Row 0 stands for those limits alone.
        self._sums = GrowingArray(states + 2)
        self._sums.replace(np.zeros((2, states + 2)))
        self._samples, self._limit_sum, self._incumbent_cut = 0, 0.0, 1
        self._model = CutModel(Hessian(kappa * bends[program.first.state]))
        self._master_cuts = AffineCuts(size)
        self._minimise = Minimiser(self._master_cuts, self._metric(self._proximal), program.first.feasible, solver)

    def __call__(self, x: Array) -> float:
        return float(
            self._program.first.constant + self._program.first.cost @ x + self._model(x[self._program.first.state])
        )

    def add(self, points: Array, values: Array, slopes: Array, lower_limit: float) -> None:
        """After a new sample: a cut at the candidate, which is the first point, and the incumbent's cut made afresh."""
        self._samples, self._limit_sum = self._samples + 1, self._limit_sum + lower_limit
        self._sums.append(0.0)
        for row, point, value, slope in zip((-1, self._incumbent_cut), points, values, slopes, strict=True):
            affine_slope, intercept = self._model.affine_part(point, value, slope)
            self._sums.rows[row] = self._samples * np.array([1, *affine_slope, intercept])
            self._sums.rows[row, -1] -= self._limit_sum
        self._age(points[1])

    def promote_candidate(self, candidate: Array) -> None:
        self._incumbent_cut = len(self._sums.rows) - 1
        if not self._model.curvature.is_zero:
            self._age(candidate[self._program.first.state])

    def _age(self, incumbent: Array) -> None:
        means = self._sums.rows / self._samples
        lost, (slope, intercept) = 1 - means[:, 0], self._model.affine_part(incumbent, 0.0, 0 * incumbent)
        intercepts = means[:, -1] + lost * intercept + self._limit_sum / self._samples
        self._model.affine_cuts.replace(means[:, 1:-1] + lost[:, None] * slope, intercepts)

    def minimiser(self, incumbent: Array) -> Array:
        self._set_master(self._proximal * incumbent)
        try:
            return self._minimise().point
        except UnsolvedError as error:
            raise RunError(
                f"the master problem is {error.verdict}: bound the first stage, or use affine cuts with no `proximal`"
            ) from None

    def long_step(self, incumbent: Array, allowed: float, tilt: Array) -> Array:
        """Where the cuts plus tilt'x lead when `proximal` does not hold the step back."""
        weights = np.minimum(self._proximal, light_weight(size_of(incumbent), allowed))
        self._set_master(weights * incumbent - tilt)
        minimise = Minimiser(self._master_cuts, self._metric(weights), self._program.first.feasible, self._solver)
        return minimise().point

    def _metric(self, proximal: Array) -> Hessian:
        return self._model.curvature.placed(self._program.first.state, len(proximal)) + Hessian(proximal)

    def _set_master(self, pull: Array) -> None:
        affine_cuts = self._model.affine_cuts
        slopes = (self._program.first.cost - pull)[None].repeat(len(affine_cuts), axis=0)
        slopes[:, self._program.first.state] += affine_cuts.slopes
        self._master_cuts.replace(slopes, affine_cuts.intercepts)
