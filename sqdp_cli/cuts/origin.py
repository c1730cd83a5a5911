"""Coordinates from a nearby origin. Far from zero, x'Px/2 and the intercepts cancel and leave only rounding."""

from dataclasses import replace

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.programs.sets import Ball, FeasibleSet

_LARGE_START = 1e3  # squares of this size cost six digits


def origin_for(start: Array) -> Array:
    return start if np.abs(start).max() > _LARGE_START else np.zeros(len(start))


def seen_from(origin: Array, feasible: FeasibleSet) -> FeasibleSet:
    """The set of all x - origin."""
    if not origin.any():
        return feasible
    activity = feasible.rows @ origin
    return replace(
        feasible,
        lower=feasible.lower - origin,
        upper=feasible.upper - origin,
        row_lower=feasible.row_lower - activity,
        row_upper=feasible.row_upper - activity,
        balls=tuple(Ball(ball.radius, ball.centre - origin) for ball in feasible.balls),
    )


def moved_back(origin: Array, offset: Array, feasible: FeasibleSet) -> Array:
    """origin + offset, which rounding must not push past a bound of the set."""
    point: Array = origin + offset
    return np.minimum(np.maximum(point, feasible.lower), feasible.upper) if feasible.has_bounds else point
