"""Oracle calls at points that a cut model proposes, which may be so far out that the function overflows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.convex import OutOfRangeError

_WILD_RISE = 1e8  # times the expected change: a cut from so high up would drown the others in rounding
_FLATTENING = 0.75  # halving a step must shrink the subgradient to this share, or it gains nothing
_MOST_HALVINGS = 100
_OVERFLOWS = (OutOfRangeError, OverflowError, FloatingPointError)


class Trial(NamedTuple):
    point: Array
    value: float
    slope: Array


def try_point(f: Callable[[Array], tuple[float, Array]], point: Array, known: Trial, expected_change: float) -> Trial:
    """The oracle's answer at the point or, if f explodes there, at one nearer to the known point.

    By convexity, a cut from a point on the way that is no better than the known one still rules out the far point.
    """
    overflow, outer = None, None
    try:
        outer = Trial(point, *f(point))
        rise = (outer.value - known.value) / _WILD_RISE
        if rise <= abs(known.value) or rise <= _tame_rise(known, expected_change):
            return outer
    except _OVERFLOWS as error:
        overflow = error
    tame_rise = _tame_rise(known, expected_change)
    for halvings in range(1, _MOST_HALVINGS):
        nearer = known.point + math.ldexp(1.0, -halvings) * (point - known.point)
        if np.array_equal(nearer, known.point):
            break
        try:
            inner = Trial(nearer, *f(nearer))
        except _OVERFLOWS:
            continue
        if inner.value < known.value:
            return outer or inner
        is_as_steep = outer is not None and np.abs(inner.slope).max() > _FLATTENING * np.abs(outer.slope).max()
        if is_as_steep or inner.value - known.value <= tame_rise:
            return inner
        outer = inner
    if outer is not None:
        return outer
    assert overflow is not None
    raise overflow


def _tame_rise(known: Trial, expected_change: float) -> float:
    # A model with little curvature can expect any change, so the known slope over the point's own size is a cap.
    nearby_change = float(np.abs(known.slope).dot(1 + np.abs(known.point)))
    return abs(known.value) + min(abs(expected_change), nearby_change)
