"""The cut model: x'Px/2 + a max of affine functions.

Kelley's method and QCSC, SDDP and SQDP, and the two kinds of stochastic decomposition differ only in P.
"""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.hessian import Hessian
from sqdp_cli.solvers.program import Pieces

_NO_GAIN, _ROUNDING = 1e-12, 1e-15


class CutModel:
    def __init__(self, curvature: Hessian) -> None:
        self.curvature = curvature
        self.pieces = Pieces(curvature.size)

    def __len__(self) -> int:
        return len(self.pieces)

    def __call__(self, point: Array) -> float:
        return float(self.curvature.half_square(point) + self.pieces.at(point).max())

    def affine_part(self, point: Array, value: float, slope: Array) -> tuple[Array, float]:
        """The cut value + slope'(x - point) + (x - point)'P(x - point)/2, less x'Px/2."""
        bend = self.curvature.times(point)
        return slope - bend, value + float(point.dot(0.5 * bend - slope))

    def add(self, point: Array, value: float, slope: Array) -> None:
        self.pieces.add(*self.affine_part(point, value, slope))

    def add_if_higher(self, point: Array, value: float, slope: Array) -> bool:
        """Add the cut unless the model is already as high at its trial point. Returns whether it was added."""
        size = abs(value) + float(np.abs(slope).dot(np.abs(point)))
        if len(self) and value <= self(point) + _NO_GAIN * size:
            return False
        self.add(point, value - _ROUNDING * size, slope)  # a far trial point leaves its rounding in the intercept
        return True

    def restart(self, point: Array, value: float, slope: Array) -> None:
        """Keep this cut alone."""
        affine_slope, intercept = self.affine_part(point, value, slope)
        self.pieces.replace(affine_slope[None], np.array([intercept]))
