"""The regularised method's cuts, and its proximal weight."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.minimiser import Minimiser
from sqdp_cli.methods.decomposition.samples import Samples
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import AffineCuts
from sqdp_cli.solvers.programs.sets import FeasibleSet
from sqdp_cli.solvers.solver import Solver

_GOOD, _POOR = 0.5, -1.0  # shares of the predicted gain
_LIGHTER, _HEAVIER = 0.5, 1.2
_LIGHTEST, _HEAVIEST = 1e-5, 3.0  # in units of the cost over the decision's size squared
_LEAST_COST = 1e-6
_REACH = 0.1  # of the decision's size. So few cuts say little about points that are further away


class Bundle:
    """Cuts on the sample mean of the total cost. Each gains a term for every new sample, so none of them fades."""

    def __init__(self, samples: Samples, feasible: FeasibleSet, solver: Solver) -> None:
        self._samples, self._counted = samples, 0
        self._points, self._slopes = np.zeros((2, 0, feasible.size))
        self._values, self._idle = np.zeros((2, 0))  # values and slopes are sums over the samples
        self._affine_cuts = AffineCuts(feasible.size)
        self._minimise = Minimiser(self._affine_cuts, Hessian.identity(feasible.size, 1.0), feasible, solver)
        self._weight: float | None = None

    def __call__(self, x: Array) -> float:
        return float(self._affine_cuts.at(x).max())

    def cut_at(self, candidate: Array, incumbent: Array) -> tuple[float, float]:
        """Bring all cuts up to date, and make those at the two points afresh. Returns the values there."""
        is_old = (self._points != incumbent).any(axis=1)
        self._keep(np.flatnonzero(is_old)[np.argsort(self._idle[is_old], kind="stable")[: len(incumbent) + 1]])
        if len(self._points):
            values, slopes = self._samples.total_sums(self._points, start=self._counted)
            self._values, self._slopes = self._values + values, self._slopes + slopes
        points, self._counted = np.array([candidate, incumbent]), self._samples.count
        values, slopes = self._samples.total_sums(points)
        self._points, self._slopes = np.vstack([self._points, points]), np.vstack([self._slopes, slopes])
        self._values, self._idle = np.append(self._values, values), np.append(self._idle, [0, 0])
        intercepts = self._values - np.vecdot(self._slopes, self._points)
        self._affine_cuts.replace(self._slopes / self._counted, intercepts / self._counted)
        return self(candidate), self(incumbent)

    def _keep(self, chosen: Array) -> None:
        self._points, self._slopes = self._points[chosen], self._slopes[chosen]
        self._values, self._idle = self._values[chosen], self._idle[chosen]

    def adapt(self, gain: float, predicted: float, incumbent: Array) -> None:
        """Lighter after a good step, and heavier after a poor one. Noise alone would raise it without end."""
        size = size_of(incumbent)
        if self._weight is None:
            self._weight = float(np.linalg.norm(self._affine_cuts.slopes[-1])) / size
        elif predicted > 0 and gain > _GOOD * predicted:
            self._weight *= _LIGHTER
        elif predicted > 0 and gain < _POOR * predicted:
            self._weight *= _HEAVIER
        cost = max(abs(self(incumbent)), float(np.std(self._samples.costs[self._counted // 2 :])), _LEAST_COST)
        self._weight = float(np.clip(self._weight, _LIGHTEST * cost / size**2, _HEAVIEST * cost / size**2))

    def minimiser(self, incumbent: Array) -> Array:
        assert self._weight is not None
        minimum = self._minimise(incumbent, 1 / self._weight)
        self._idle += 1
        self._idle[minimum.binding] = 0
        return minimum.point

    def long_step(self, incumbent: Array, allowed: float, tilt: Array) -> Array:
        """Where the cuts plus tilt'x lead when the proximal term does not hold the step back."""
        assert self._weight is not None
        weight = min(self._weight, light_weight(_REACH * size_of(incumbent), allowed))
        return self._minimise(incumbent - tilt / weight, 1 / weight).point


def size_of(decision: Array) -> float:
    return max(float(np.linalg.norm(decision)), 1.0)


def light_weight(reach: float, allowed: float) -> float:
    """With it, a step of this length is charged the allowed excess."""
    return 2 * allowed / reach**2
