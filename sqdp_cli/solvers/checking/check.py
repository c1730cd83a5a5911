"""Residuals and a dual bound for any solver's answer, computed apart from the solver.

By weak duality and convexity, the optimum is at least L(z) + min over the bounds of grad L(z)'(u - z), where L is the
Lagrangian at the solver's multipliers. Each step below adds one part of the program to L.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array, product
from sqdp_cli.solvers.programs.program import AffineCuts, Answers, Batch, Program, Solution

ACCURATE = 1e-9  # an answer with a larger error goes on to the next solver
ACCURATE_IN_CONES = 3e-8  # an interior-point method often gets no further
USABLE = 1e-6  # if none is accurate, the best answer is taken up to this error

SPILL = 1e-3  # a small entry of a vector carries the rounding of this share of the largest
HARMLESS_VIOLATION = 3e-8  # what a violation does to the value is in the gap, so one this small counts as none
REACH = 10.0  # times the point's size: how far a leftover gradient is charged where no bound is nearer
ROUNDING = 1e-9  # of its terms. A larger leftover is real, and its reach grows as the square of its size
OVERLOOKED_REACH = 1e12  # times that, for a cost that nothing has cancelled
NOISE = 1e-14  # a cost this far under the terms that cancel is rounding
RESTING = 1e-9  # a variable this near its bound rests on it
IDLE_SIZE = 1e-4  # what such a variable counts for in the scale of the gap
LEAST_SCALE = 1e-6
HEIGHT_SHARE = 1e-5  # of the cuts' height, in the scale of the gap
CANCELLED_SHARE = 1e-4  # of terms that cancel in the value, as under a large penalty, in the scale of the gap
SWAMPED = 1e-22  # times those terms: huge multipliers, as on dependent rows, leave only rounding in a slope
FLAT_SHARE = 1e-4  # of a quadratic constraint's curvature, in its steepness


@dataclass
class _Lagrangian:
    """A row an instance."""

    point: Array
    sizes: Array  # of the point's entries
    largest: Array
    value: Array  # of the objective
    value_size: Array  # of its terms
    gap: Array  # the objective less the Lagrangian
    gradient: Array
    gradient_size: Array  # of the terms that cancel in the gradient
    violation: Array  # the worst constraint's, relative to its own size


class _Leftover(NamedTuple):
    """Of the Lagrangian's gradient."""

    steepness: Array
    is_uncancelled: Array


def certify(program: Program, affine_cuts: AffineCuts, batch: Batch, answers: Answers) -> Solution:
    at = _objective(program, batch, answers.point)
    row_duals = _add_rows(at, program, batch, answers.row_duals)
    quadratic_duals = _add_quadratics(at, program, batch, answers.quadratic_duals)
    weights, height = _add_cuts(at, program, affine_cuts, answers.cut_weights)

    steepness = np.abs(at.gradient)
    left = _Leftover(steepness, steepness > 0.5 * at.gradient_size)
    room = _room(at, left, program, batch)
    gap = at.gap + _leftover_gain(steepness, program, room)
    other_error = np.where(at.violation <= HARMLESS_VIOLATION, 0.0, at.violation)
    terms, own_size = _terms(at, left, room), 1 + at.value_size + np.abs(height)
    scale = terms + LEAST_SCALE + HEIGHT_SHARE * np.abs(height)
    # At a cone's edge, multipliers of any size cancel. They excuse nothing.
    scale = np.minimum(scale, own_size if program.cones else own_size + CANCELLED_SHARE * scale)
    if program.makes_cuts:
        other_error = np.maximum(other_error, SWAMPED * terms / own_size)
    else:
        # Far out along a flat direction all terms are huge. That is no excuse where the value itself is the answer.
        scale = np.minimum(scale, (1 + np.abs(at.value - gap)) / USABLE)
    error = np.maximum(np.abs(gap) / scale, other_error)
    error = np.fmin(error, np.inf)  # NaN becomes infinity
    return Solution(at.point, row_duals, quadratic_duals, weights, at.value, at.value - np.maximum(gap, 0.0), error)


def _objective(program: Program, batch: Batch, claimed: Array) -> _Lagrangian:
    point = np.minimum(np.maximum(claimed, batch.lower), batch.upper)
    sizes = np.abs(point)
    curved = program.hessian.times(point)
    gradient_size = np.abs(curved) + np.abs(batch.cost) + program.bends * sizes
    return _Lagrangian(
        point,
        sizes,
        sizes.max(axis=1, keepdims=True),
        value=np.vecdot(point, 0.5 * curved + batch.cost),
        value_size=np.vecdot(gradient_size, sizes),
        gap=np.zeros(len(point)),
        gradient=curved + batch.cost,
        gradient_size=gradient_size,
        violation=np.zeros(len(point)),
    )


def _add_rows(at: _Lagrangian, program: Program, batch: Batch, duals: Array) -> Array:
    """Returns the multipliers, less those of limits that do not exist, and with those of each cone in its dual."""
    if not duals.shape[1]:
        return duals
    activity, plain = at.point @ program.rows.T, program.plain_rows
    above, below = activity - batch.row_upper, batch.row_lower - activity
    sizes = program.row_scales + (at.sizes + SPILL * at.largest) @ program.row_sizes.T
    at.violation = (np.maximum(above, below) / sizes)[:, :plain].max(axis=1, initial=-np.inf)
    excess = np.where(duals > 0, above, -below)
    excess[:, plain:] = above[:, plain:]
    limited = np.isfinite(excess)
    duals = np.where(limited, duals, 0.0)
    for cone, rows in program.cone_rows.items():
        violation = cone.violation(-above[:, rows], sizes[:, rows] + np.abs(batch.row_upper[:, rows]))
        at.violation = np.maximum(at.violation, violation.max(axis=1))
        duals[:, rows] = cone.in_dual(duals[:, rows])
    at.gap -= np.vecdot(duals, np.where(limited, excess, 0.0))
    at.gradient += product(duals, program.rows)
    at.gradient_size += product(np.abs(duals), program.row_sizes)
    return duals


def _add_quadratics(at: _Lagrangian, program: Program, batch: Batch, duals: Array) -> Array:
    duals = np.maximum(duals, 0.0)
    for k, quadratic in enumerate(program.quadratics):
        bend, linear = quadratic.times(at.point), batch.quadratic_linear[:, k]
        excess = np.vecdot(at.point, 0.5 * bend + linear) - batch.quadratic_upper[:, k]
        steepest = np.vecdot(1 + at.sizes + SPILL * at.largest, np.abs(bend) + np.abs(linear))
        steepest += FLAT_SHARE * quadratic.full_diagonal().max()
        at.violation = np.maximum(at.violation, excess / np.where(steepest > 0, steepest, 1.0))
        at.gap -= duals[:, k] * excess
        at.gradient += duals[:, k, None] * (bend + linear)
        at.gradient_size += duals[:, k, None] * (np.abs(bend) + np.abs(linear))
    return duals


def _add_cuts(
    at: _Lagrangian, program: Program, affine_cuts: AffineCuts, weights: Array
) -> tuple[Array, Array | float]:
    """Returns weights that sum to one, and the height of the max term."""
    if not len(affine_cuts):
        return weights, 0.0
    weights = np.maximum(weights, 0.0)
    total = weights.sum(axis=1, keepdims=True)
    weights /= np.where(total > 0, total, np.nan)
    heights = affine_cuts.at(at.point[:, program.cut_index])
    top = heights.max(axis=1)
    at.value += top
    at.gap += top - np.vecdot(weights, heights)
    at.gradient[:, program.cut_index] += weights.dot(affine_cuts.slopes)
    at.gradient_size[:, program.cut_index] += weights.dot(affine_cuts.slope_sizes())
    return weights, top


def _room(at: _Lagrangian, left: _Leftover, program: Program, batch: Batch) -> Array:
    """How far each variable is taken to move down its leftover gradient."""
    cancelled = (at.gradient_size - left.steepness).max(axis=1, keepdims=True)
    beyond = left.steepness / (at.gradient_size + SPILL * (1 + cancelled))
    reach = np.maximum(np.square(beyond / ROUNDING), 1.0) if beyond.max() > ROUNDING else 1.0
    if program.has_flat_variable:
        is_overlooked = left.is_uncancelled & (np.abs(batch.cost) > NOISE * cancelled) & (program.bends == 0)
        reach = np.maximum(reach, np.where(is_overlooked, OVERLOOKED_REACH, 1.0))
    room = np.where(at.gradient > 0, at.point - batch.lower, batch.upper - at.point)
    # In a cone, as in z >= exp(x), one variable's size says little about another's.
    size = at.sizes + SPILL * at.largest if program.cones else at.largest
    return np.asarray(np.minimum(room, REACH * (1 + size) * reach))


def _leftover_gain(steepness: Array, program: Program, room: Array) -> Array:
    if not program.makes_cuts:
        # Curvature limits what a leftover gradient can gain. A cut needs that curvature for itself.
        curvature = program.hessian.diagonal
        room = np.minimum(room, np.divide(steepness, curvature, out=room.copy(), where=curvature > 0))
        steepness = steepness - 0.5 * curvature * room
    return np.asarray(np.vecdot(steepness, room))


def _terms(at: _Lagrangian, left: _Leftover, room: Array) -> Array:
    """Of the gap. The cost of a variable on its bound, such as an idle penalty, excuses no error in the others."""
    is_idle = (room < RESTING * (1 + at.largest)) & left.is_uncancelled
    return np.asarray(np.vecdot(at.gradient_size, at.sizes + np.where(is_idle, IDLE_SIZE, 1 + SPILL * at.largest)))
