"""A cut model that is checked against every value of the function, and that knows its own rounding."""

import math
from collections.abc import Callable

import numpy as np

from sqdp_cli.core.arrays import Array, GrowingArray
from sqdp_cli.core.errors import RunError
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.methods.bundle.trials import Trial
from sqdp_cli.models.convex import DOUBLE, SINGLE, Oracle
from sqdp_cli.solvers.checking.tolerances import TERM_ROUNDING
from sqdp_cli.solvers.programs.hessian import Hessian

NEGLIGIBLE = 1e-3  # of the gap that ends the run
ORACLE_ULPS = 16  # how many units in the last place an oracle's answer may be off
_UNREMARKED = 1e-9  # of the terms' size: an excess this small is only looked into if the bounds cross
_NUDGE = 1e-9  # of a point's size: double precision sees such a move, and single precision does not


class GuardedModel:
    """`cuts` models f(origin + u) - base. It is replaced whenever the origin moves or a cut is lowered.

    A cut that exceeds a value of f is lowered if the oracle's rounding explains that. If not, the run fails.
    """

    def __init__(self, f: Oracle, curvature: Hessian, origin: Array, allowed: Callable[[float], float]) -> None:
        self._f, self._allowed, self.curvature = f, allowed, curvature
        self.origin, self.base = origin, 0.0
        self._trials: list[Trial] = []
        self._drops: list[float] = []  # how far each cut was lowered to stay under the values
        self._is_noisy = False
        self._rebuild()
        # A first model takes the cuts as they come, as the paper does, and `bound_error` allows for their rounding.
        self._lowers_cuts = False

    def __len__(self) -> int:
        return len(self._trials)

    def add(self, trial: Trial) -> bool:
        """Returns whether the cut raises the model at its own point."""
        if self._precision != self._f.precision:
            self._rebuild()
        point = self.offset(trial.point)
        before = _largest(self.cuts.affine_cuts.at(point)) if self._trials else -math.inf
        self._trials.append(trial)
        self._drops.append(0.0)
        height, size = self._place(trial, point, 0.0)
        affine_cuts = self.cuts.affine_cuts
        intercept = affine_cuts.intercepts.item(-1)
        overshoot = _largest(self._points.rows.dot(affine_cuts.slopes[-1]) - self._ceilings.rows) + intercept
        if max(overshoot, before - height) > _UNREMARKED * size:
            everyone, newest = np.arange(len(self)), np.full(len(self), len(self) - 1)
            self._reconcile(np.append(newest, everyone), np.append(everyone, newest), _UNREMARKED)
            before = float(self.cuts.affine_cuts.at(point)[:-1].max(initial=-math.inf))
        return height - self._lowered_by > before + TERM_ROUNDING * size + NEGLIGIBLE * self._lowered_by

    def check_strictly(self, trial: Trial) -> None:
        """Add this trial, and let no cut exceed its value."""
        self.add(trial)
        self._reconcile(np.arange(len(self)), np.full(len(self), len(self) - 1), 0.0)

    def centre_on(self, trial: Trial) -> None:
        self.origin, self.base = trial.point, trial.value
        self._rebuild()

    def offset(self, point: Array) -> Array:
        return point - self.origin if self.is_shifted else point

    def term_size(self, point: Array, slope: Array) -> float:
        """The size of the terms that cancel in a cut at this point, which is measured from the origin."""
        return float(np.abs(slope).dot(np.abs(point))) + 0.5 * float(point.dot(self.curvature.times(point)))

    def bound_error(self, point: Array, binding: Array, weights: Array) -> float:
        """How far rounding may have raised the model's minimum, which these cuts attain at this point."""
        square = float(point.dot(self.curvature.times(point)))
        return float(weights.dot(self._errors.rows.take(binding))) + 4 * DOUBLE * square

    def _rebuild(self) -> None:
        self._precision, self._lowers_cuts = self._f.precision, True
        self.cuts, self.is_shifted = CutModel(self.curvature), bool(self.origin.any())
        self._points = GrowingArray(self.curvature.size)
        self._heights: list[float] = []  # f - base - u'Pu/2 at each point u
        self._ceilings = GrowingArray()  # the same, plus room for rounding
        self._errors = GrowingArray()  # the rounding that each cut still carries
        for trial, drop in zip(self._trials, self._drops, strict=True):
            self._place(trial, self.offset(trial.point), drop)

    def _place(self, trial: Trial, point: Array, drop: float) -> tuple[float, float]:
        """Returns the height of the function under this cut, and the size of its terms."""
        value = trial.value - self.base
        slope, intercept = self.cuts.affine_part(point, value, trial.slope)
        height = intercept + float(slope.dot(point))
        size = abs(value) + abs(intercept) + abs(height)
        cancelling = float(np.abs(trial.slope).dot(np.abs(point))) + abs(value - height)
        error = DOUBLE * (abs(trial.value) + 4 * cancelling)
        if self._precision > DOUBLE:
            error += 0.5 * self._precision * _oracle_size(trial)
        self._lowered_by = drop + error if self._lowers_cuts else drop
        self.cuts.affine_cuts.add(slope, intercept - self._lowered_by)
        self._errors.append(0.0 if self._lowers_cuts else error)
        self._points.append(point)
        self._heights.append(height)
        self._ceilings.append(height + _UNREMARKED * size)
        return height, size

    def _excess(self, cuts: Array, at: Array) -> tuple[Array, Array]:
        """How far each of these cuts lies above f at its partner's point, and the size of the terms in that."""
        points, heights, affine_cuts = self._points.rows, np.array(self._heights), self.cuts.affine_cuts
        sizes = np.abs(affine_cuts.intercepts) + np.abs(heights) + self.curvature.half_square(points)
        excess = affine_cuts.intercepts[cuts] + np.vecdot(affine_cuts.slopes[cuts], points[at]) - heights[at]
        return excess, sizes[cuts] + sizes[at] + np.vecdot(np.abs(affine_cuts.slopes[cuts]), np.abs(points[at]))

    def _reconcile(self, cuts: Array, at: Array, unremarked: float) -> None:
        """Lower those of these cuts that exceed f at their partner's point, or fail."""
        excess, sizes = self._excess(cuts, at)
        broken = np.flatnonzero(excess > unremarked * sizes)
        for pair in broken[np.argsort(-excess[broken])]:
            cut, trial = self._trials[cuts[pair]], self._trials[at[pair]]
            if not self._is_rounding(excess[pair] - ORACLE_ULPS * DOUBLE * sizes[pair], cut, trial):
                cause = self._diagnosis(unremarked)
                raise RunError(f"a cut exceeds a value of the function by {excess[pair]:.3g}, so {cause}")
        drops = np.zeros(len(self))
        np.maximum.at(drops, cuts[broken], excess[broken])
        if len(broken):
            self._drops = (drops + self._drops).tolist()
            self._rebuild()

    def _is_rounding(self, excess: float, cut: Trial, trial: Trial) -> bool:
        size = _oracle_size(cut) + _oracle_size(trial) + float(np.abs(cut.slope).dot(np.abs(trial.point)))
        allowed = self._allowed(trial.value)
        # An oracle may multiply out its squares, so that they cancel where neither value nor slope shows it.
        squares = min(ORACLE_ULPS * DOUBLE * float(self.curvature.half_square(trial.point)), allowed)
        if excess <= ORACLE_ULPS * self._precision * size + squares + NEGLIGIBLE * allowed:
            return True
        if excess > ORACLE_ULPS * SINGLE * size:
            return False
        self._is_noisy = self._is_noisy or self._shows_noise(trial, cut) or self._shows_noise(cut, trial)
        return self._is_noisy

    def _shows_noise(self, trial: Trial, towards: Trial) -> bool:
        """Whether a tiny move changes f by what no convex function could, as when part of it is in single precision."""
        direction = towards.point - trial.point
        if not direction.any():
            return True  # two values at one point
        share = _NUDGE * max(np.abs(trial.point).max() / np.abs(direction).max(), 1.0)
        point = trial.point + min(share, 1.0) * direction
        value, slope = self._f.peek(point)
        move, rise = point - trial.point, value - trial.value
        mismatch = max(float(trial.slope.dot(move)) - rise, rise - float(slope.dot(move)))
        return mismatch > ORACLE_ULPS * DOUBLE * _oracle_size(trial)

    def _diagnosis(self, unremarked: float) -> str:
        share = min(self._valid_share(cut, max(unremarked, ORACLE_ULPS * self._precision)) for cut in range(len(self)))
        if share < -1e-6 or self.curvature.is_zero:
            return "the function is not convex, or the oracle's subgradient is wrong"
        smallest, largest = self.curvature.eigenvalue_range()
        share = share if share > 1e-9 else 0.0
        if smallest == largest:
            return f"mu = {largest:g} is too large: the largest mu that the data allow is {share * largest:.6g}"
        return f"mu is too large: the largest multiple of it that the data allow is {share:.6g}"

    def _valid_share(self, cut: int, unremarked: float) -> float:
        """The largest share of the curvature that leaves this cut under f at all points."""
        excess, sizes = self._excess(np.full(len(self), cut), np.arange(len(self)))
        broken, points = excess > unremarked * sizes, self._points.rows
        claimed = self.curvature.half_square(points[broken] - points[cut])
        return float((1 - excess[broken] / np.maximum(claimed, 1e-100)).min(initial=1.0))


def _oracle_size(trial: Trial) -> float:
    """What the oracle's precision multiplies: it rounds its value, and the point that it is given."""
    return abs(trial.value) + float(np.abs(trial.slope).dot(np.abs(trial.point)))


def _largest(values: Array) -> float:
    return float(values.item(values.argmax()))  # several times faster than max() on short arrays
