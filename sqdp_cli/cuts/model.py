"""The cut model: x'Px/2 + a max of affine functions.

Kelley's method and QCSC, SDDP and SQDP, and the two kinds of stochastic decomposition differ only in P.
"""

import math

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.checking.tolerances import NO_GAIN, SUM_ROUNDING, TERM_ROUNDING
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import AffineCuts


class CutModel:
    def __init__(self, curvature: Hessian) -> None:
        self.curvature = curvature
        self.affine_cuts = AffineCuts(curvature.size)

    def __len__(self) -> int:
        return len(self.affine_cuts)

    def __call__(self, point: Array) -> float:
        return float(self.curvature.half_square(point) + self.affine_cuts.at(point).max())

    def at(self, points: Array) -> Array:
        """The model's value at each row."""
        return np.asarray(self.curvature.half_square(points) + self.affine_cuts.at(points).max(axis=1))

    def affine_part(self, point: Array, value: float, slope: Array) -> tuple[Array, float]:
        """The cut value + slope'(x - point) + (x - point)'P(x - point)/2, less x'Px/2."""
        curved = self.curvature.times(point)
        return slope - curved, value + float(point.dot(0.5 * curved - slope))

    def affine_parts(self, points: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
        """Return the slopes and the intercepts of several cuts, less x'Px/2."""
        if not self.curvature.is_zero:
            curved = self.curvature.times(points)
            values, slopes = values - 0.5 * np.vecdot(points, curved), slopes - curved
        return slopes, values - np.vecdot(points, slopes)

    def add(self, point: Array, value: float, slope: Array) -> None:
        self.affine_cuts.add(*self.affine_part(point, value, slope))

    def tighten(self, point: Array, value: float, slope: Array) -> float:
        """Add the cut unless the model is already as high at its trial point. Returns how far the model rose there."""
        size = abs(value) + float(np.abs(slope).dot(np.abs(point)))
        if self.curvature.is_zero:
            affine_slope, intercept = slope, value - float(point.dot(slope))
        else:
            affine_slope, intercept = self.affine_part(point, value, slope)
        rise = math.inf
        if len(self.affine_cuts.intercepts):
            heights = self.affine_cuts.at(point)
            rise = intercept + float(point.dot(affine_slope)) - heights.item(heights.argmax())
        if rise <= NO_GAIN * abs(value) + SUM_ROUNDING * size:
            return 0.0
        # A far trial point leaves its rounding in the intercept.
        self.affine_cuts.add(affine_slope, intercept - TERM_ROUNDING * size)
        return rise

    def tighten_all(self, points: Array, values: Array, slopes: Array) -> float:
        """`tighten` with a row for each cut, of which those that agree are added once. Returns the mean rise."""
        if len(points) == 1:
            return self.tighten(points[0], float(values[0]), slopes[0])
        sizes = np.abs(values) + np.vecdot(np.abs(slopes), np.abs(points))
        least_rise = NO_GAIN * np.abs(values) + SUM_ROUNDING * sizes
        if not self.curvature.is_zero:
            curved = self.curvature.times(points)
            values = values - 0.5 * np.vecdot(points, curved)
            slopes = slopes - curved
        intercepts = values - np.vecdot(points, slopes)
        rises = values - self.affine_cuts.at(points).max(axis=1, initial=-np.inf)
        rising = np.flatnonzero(rises > least_rise)
        if len(rising):
            heights = points[rising] @ slopes[rising].T + intercepts[rising]
            is_as_high = heights >= (values - least_rise)[rising, None]
            np.fill_diagonal(is_as_high, True)
            kept = rising[np.unique(is_as_high.argmax(axis=1))]
            self.affine_cuts.extend(slopes[kept], (intercepts - TERM_ROUNDING * sizes)[kept])
        return float(rises[rising].sum()) / len(points)

    def rescaled(self, units: Array, multiple: float) -> "CutModel":
        """Return a multiple of the model, in a state that is measured in these units."""
        model, count = CutModel(self.curvature.rescaled(units, multiple)), len(self)
        model.affine_cuts.replace(
            self.affine_cuts.slopes[:count] * (units * multiple), self.affine_cuts.intercepts * multiple
        )
        return model

    def restart(self, point: Array, value: float, slope: Array) -> None:
        """Keep this cut alone."""
        affine_slope, intercept = self.affine_part(point, value, slope)
        self.affine_cuts.replace(affine_slope[None], np.array([intercept]))
