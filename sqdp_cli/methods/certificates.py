"""What makes a deterministic method's claims safe: a bounded set, a true modulus, and an honest error measure."""

import math
from dataclasses import replace

import numpy as np

from sqdp_cli.arrays import Array, GrowingArray
from sqdp_cli.cuts.minimiser import Minimiser
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.errors import RunError
from sqdp_cli.methods.base import Step
from sqdp_cli.models.convex import Oracle
from sqdp_cli.solvers.bundle_dual import Minimum
from sqdp_cli.solvers.hessian import Hessian
from sqdp_cli.solvers.program import UnsolvedError
from sqdp_cli.solvers.solver import Solver

_ROUNDING = 1e-9


class Enclosure:
    """The problem's set, inside the box [-half_width, half_width]^n if the cut model has no minimum without."""

    def __init__(self, f: Oracle, model: CutModel, start: Array, half_width: float | None, solver: Solver) -> None:
        self.set, self._half_width, lower, upper = f.feasible, None, f.feasible.lower, f.feasible.upper
        self._floored, self._capped = np.isinf(lower), np.isinf(upper)
        if not model.curvature.is_definite and not self.set.is_bounded():
            limits = np.concatenate([start, lower, upper])
            self._half_width = width = half_width or 10 * max(1.0, np.abs(limits[np.isfinite(limits)]).max())
            lower, upper = np.where(self._floored, -width, lower), np.where(self._capped, width, upper)
            self.set = replace(self.set, lower=lower, upper=upper)
        self._minimise = Minimiser(model.pieces, model.curvature, self.set, solver)

    def model_minimum(self) -> Minimum:
        try:
            return self._minimise()
        except UnsolvedError as error:
            if self._half_width is None:
                raise
            raise RunError(f"{error} in the method's box of half-width {self._half_width:g}: change `box`") from None

    def step(self, f: Oracle, lower: float, stuck: bool) -> Step:
        """The report of a method that has this lower bound on the set."""
        width, point, note = self._half_width, f.best_point, None
        if width is not None and max((point * self._capped).max(), (-point * self._floored).max()) >= 0.99 * width:
            box = f"[-{width:g}, {width:g}]"
            note = f"the answer touches the method's box {box}, so the lower bound holds for that box only; raise `box`"
        return Step(min(lower, f.best_value), f.best_value, point, note=note, box=width, stuck=stuck)


class GuardedModel(CutModel):
    """A cut model that fails when a cut exceeds a value of the function, for then its bounds are false."""

    def __init__(self, curvature: Hessian) -> None:
        super().__init__(curvature)
        self._points = GrowingArray(curvature.size)
        self._ceilings = GrowingArray()  # f(x) - x'Px/2 at each point, plus room for rounding

    def add_if_higher(self, point: Array, value: float, slope: Array) -> bool:
        affine_slope, intercept = self.affine_part(point, value, slope)
        height = intercept + float(affine_slope.dot(point))
        size = abs(value) + abs(intercept) + abs(height)
        before = _largest(self.pieces.at(point)) if len(self) else -math.inf
        self._points.append(point)
        self._ceilings.append(height + _ROUNDING * size)
        self.pieces.add(affine_slope, intercept)
        overshoot = _largest(self._points.rows.dot(affine_slope) - self._ceilings.rows) + intercept
        if max(overshoot, before - height) > _ROUNDING * size:
            self._check_pairs()
        return height > before + 1e-15 * size

    def _check_pairs(self) -> None:
        """Fail if the newest cut or point breaks the model by more than rounding, with all pairs for the diagnosis."""
        everyone, newest = np.arange(len(self)), np.full(len(self), len(self) - 1)
        if min(self._valid_share(newest, everyone), self._valid_share(everyone, newest)) < 1:
            share = min(self._valid_share(np.full(len(self), cut), everyone) for cut in everyone)
            raise RunError(f"a cut exceeds a value of the function, so {self._diagnosis(share)}")

    def _valid_share(self, cuts: Array, at: Array) -> float:
        """The largest share of the curvature that leaves each of these cuts under f at its partner's point."""
        points, slopes, intercepts = self._points.rows, self.pieces.slopes, self.pieces.intercepts
        heights = intercepts + np.vecdot(slopes, points)
        sizes = np.abs(intercepts) + np.abs(heights) + self.curvature.half_square(points)
        slack = heights[at] - intercepts[cuts] - np.vecdot(slopes[cuts], points[at])
        broken = slack < -_ROUNDING * (sizes[cuts] + sizes[at] + np.vecdot(np.abs(slopes[cuts]), np.abs(points[at])))
        claimed = self.curvature.half_square(points[at[broken]] - points[cuts[broken]])
        return float((1 + slack[broken] / np.maximum(claimed, 1e-100)).min(initial=1.0))

    def _diagnosis(self, share: float) -> str:
        if share < -1e-6:
            return "the function is not convex, or the oracle's subgradient is wrong"
        smallest, largest = self.curvature.eigenvalue_range()
        share = share if share > 1e-9 else 0.0
        if smallest == largest:
            return f"mu = {largest:g} is too large: the largest mu that the data allow is {share * largest:.6g}"
        return f"mu is too large: the largest multiple of it that the data allow is {share:.6g}"


def _largest(values: Array) -> float:
    return float(values.item(values.argmax()))  # several times faster than max() on short arrays


def error_after_prox_step(f: Oracle, mu: float, point: Array, model_value: float, slope: Array) -> float:
    """How far the best value may be from the optimum, given the aggregate cut model_value + slope'(u - point).

    With a modulus mu this is a bound. Without one it is the usual test: linearisation error and slope are both small.
    """
    error = max(f.best_value - model_value - float(slope.dot(f.best_point - point)), 0.0)
    length = math.sqrt(slope.dot(slope))
    return (math.sqrt(error) + length / math.sqrt(2 * mu)) ** 2 if mu > 0 else max(error, length)
