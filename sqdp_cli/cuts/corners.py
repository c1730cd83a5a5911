"""The corners of a cut model with one or two states: the points at which its affine cuts meet, or meet a side.

Between them the model's affine part is one function. So a convex function less that part is largest at a corner.
"""

from typing import NamedTuple

import numpy as np
import scipy

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.programs.program import AffineCuts

_PROBES = 33  # points a side, in the search for one inside the region
_DIGITS = 11  # corners that agree in so many are one


class Region(NamedTuple):
    """The states in a box with rows x <= limits."""

    lower: Array
    upper: Array
    rows: Array
    limits: Array


class Corners(NamedTuple):
    points: Array
    cuts: Array  # those that are the highest somewhere in the region


def grid(lower: Array, upper: Array, fractions: Array) -> Array:
    """All combinations of these fractions of the box's sides, a row each."""
    axes = np.meshgrid(*[fractions] * len(lower), indexing="ij")
    return np.asarray(lower + (upper - lower) * np.stack(axes, axis=-1).reshape(-1, len(lower)))


def corners(cuts: AffineCuts, region: Region) -> Corners | None:
    """Returns None if the region is too thin for them to be found."""
    size = len(region.lower)
    width = region.upper - region.lower
    probes = grid(
        region.lower, region.upper, (np.arange(_PROBES) + 0.5) / _PROBES if len(region.rows) else np.array([0.5])
    )
    slacks = (region.limits - probes @ region.rows.T).min(axis=1, initial=np.inf)
    if not slacks.max() > 0:
        return None
    inside = probes[slacks.argmax()]

    # The model's epigraph, with a lid, is a polytope. Measured from the inner point, its sides have lengths near 1.
    heights = cuts.at(inside)
    rise = float(cuts.at(grid(region.lower, region.upper, np.array([0.0, 1.0]))).max() - heights.max()) or 1.0
    rows = np.vstack([np.eye(size), -np.eye(size), region.rows])
    limits = np.concatenate([region.upper, -region.lower, region.limits])
    halfspaces = np.vstack(
        [
            np.column_stack([cuts.slopes * width / rise, -np.ones(len(cuts)), (heights - heights.max()) / rise - 1]),
            np.column_stack([rows * width, np.zeros(len(rows)), rows @ inside - limits]),
            np.append(np.zeros(size), [1.0, -1.0]),
        ]
    )
    try:
        polytope = scipy.spatial.HalfspaceIntersection(halfspaces, np.zeros(size + 1))
    except scipy.spatial.QhullError:
        return None
    offsets = polytope.intersections[:, :size]
    distinct = np.unique(offsets.round(_DIGITS), axis=0, return_index=True)[1]
    faces = np.unique(np.concatenate(polytope.dual_facets))
    return Corners(np.clip(inside + width * offsets[distinct], region.lower, region.upper), faces[faces < len(cuts)])
