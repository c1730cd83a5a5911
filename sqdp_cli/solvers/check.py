"""Residuals and a dual bound for any solver's answer, computed apart from the solver.

By weak duality and convexity, the optimum is at least L(z) + min over the bounds of grad L(z)'(u - z), where L is the
Lagrangian at the solver's multipliers. Each step below adds one part of the program to L.
"""

from dataclasses import dataclass

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.program import Answers, Batch, Pieces, Program, Solution

ACCURATE = 1e-9  # an answer with a larger error goes on to the next solver
USABLE = 1e-6  # if none is accurate, the best answer is taken up to this error

SPILL = 1e-3  # a small entry of a vector carries the rounding of this share of the largest
HARMLESS_VIOLATION = 3e-8  # what a violation does to the value is in the gap, so one this small counts as none
REACH = 10.0  # times the point's size: how far a leftover gradient is charged where no bound is nearer
OVERLOOKED_REACH = 1e12  # times that, for a cost that nothing has cancelled
NOISE = 1e-14  # a cost this far under the largest is rounding
RESTING = 1e-9  # a variable this near its bound rests on it
IDLE_SIZE = 1e-4  # what such a variable counts for in the scale of the gap
LEAST_SCALE = 1e-6
HEIGHT_SHARE = 1e-5  # of the cuts' height, in the scale of the gap
FLAT_SHARE = 1e-4  # of a quadratic constraint's curvature, in its steepness


@dataclass
class _Lagrangian:
    """A row an instance."""

    point: Array
    magnitude: Array  # of the point's entries
    value: Array  # of the objective
    gap: Array  # the objective less the Lagrangian
    gradient: Array
    gradient_size: Array  # of the terms that cancel in the gradient
    violation: Array  # the worst constraint's, relative to its own size

    def pull(self, gradient: Array) -> None:
        self.gradient += gradient
        self.gradient_size += np.abs(gradient)


def certify(program: Program, pieces: Pieces, batch: Batch, answers: Answers) -> Solution:
    at = _objective(program, batch, answers.point)
    row_duals = _add_rows(at, program, batch, answers.row_duals)
    quadratic_duals = _add_quadratics(at, program, batch, answers.quadratic_duals)
    weights, height = _add_cuts(at, program, pieces, answers.cut_weights)

    room = _room(at, program, batch)
    gap = at.gap + _leftover_gain(at, program, room)
    infeasibility = np.where(at.violation <= HARMLESS_VIOLATION, 0.0, at.violation)
    error = np.maximum(np.abs(gap) / _gap_scale(at, room, height), infeasibility)
    error = np.fmin(error, np.inf)  # NaN becomes infinity
    return Solution(at.point, row_duals, quadratic_duals, weights, at.value, at.value - np.maximum(gap, 0.0), error)


def _objective(program: Program, batch: Batch, claimed: Array) -> _Lagrangian:
    point = np.minimum(np.maximum(claimed, batch.lower), batch.upper)
    magnitude = np.abs(point)
    magnitude += SPILL * magnitude.max(axis=1, keepdims=True)
    curved = program.hessian.times(point)
    return _Lagrangian(
        point,
        magnitude,
        value=np.vecdot(point, 0.5 * curved + batch.cost),
        gap=np.zeros(len(point)),
        gradient=curved + batch.cost,
        gradient_size=np.abs(curved) + np.abs(batch.cost),
        violation=np.zeros(len(point)),
    )


def _add_rows(at: _Lagrangian, program: Program, batch: Batch, duals: Array) -> Array:
    """Returns the multipliers, less those of limits that do not exist."""
    if not duals.shape[1]:
        return duals
    activity = at.point @ program.rows.T
    above, below = activity - batch.row_upper, batch.row_lower - activity
    at.violation = (np.maximum(above, below) / (program.row_scales + at.magnitude @ program.row_sizes.T)).max(axis=1)
    excess = np.where(duals > 0, above, below)
    limited = excess > -np.inf
    duals = np.where(limited, duals, 0.0)
    at.gap -= np.vecdot(np.abs(duals), np.where(limited, excess, 0.0))
    at.pull(duals @ program.rows)
    return duals


def _add_quadratics(at: _Lagrangian, program: Program, batch: Batch, duals: Array) -> Array:
    duals = np.maximum(duals, 0.0)
    for k, quadratic in enumerate(program.quadratics):
        bend, linear = quadratic.times(at.point), batch.quadratic_linear[:, k]
        excess = np.vecdot(at.point, 0.5 * bend + linear) - batch.quadratic_upper[:, k]
        steepest = np.vecdot(1 + at.magnitude, np.abs(bend) + np.abs(linear))
        steepest += FLAT_SHARE * quadratic.full_diagonal().max()
        at.violation = np.maximum(at.violation, excess / np.where(steepest > 0, steepest, 1.0))
        at.gap -= duals[:, k] * excess
        at.pull(duals[:, k, None] * (bend + linear))
    return duals


def _add_cuts(at: _Lagrangian, program: Program, pieces: Pieces, weights: Array) -> tuple[Array, Array | float]:
    """Returns weights that sum to one, and the height of the max term."""
    if not len(pieces):
        return weights, 0.0
    weights = np.maximum(weights, 0.0)
    total = weights.sum(axis=1, keepdims=True)
    weights /= np.where(total > 0, total, np.nan)
    heights = pieces.at(at.point[:, program.cut_index])
    top = heights.max(axis=1)
    at.value += top
    at.gap += top - np.vecdot(weights, heights)
    at.gradient[:, program.cut_index] += weights.dot(pieces.slopes)
    at.gradient_size[:, program.cut_index] += weights.dot(pieces.slope_sizes())
    return weights, top


def _room(at: _Lagrangian, program: Program, batch: Batch) -> Array:
    """How far each variable is taken to move down its leftover gradient."""
    reach = REACH * (1 + np.abs(at.point).max(axis=1, keepdims=True))
    if program.is_linear:
        is_real = np.abs(batch.cost) > NOISE * at.gradient_size.max()
        reach = np.where(_is_uncancelled(at) & is_real, OVERLOOKED_REACH * reach, reach)
    return np.asarray(np.minimum(np.where(at.gradient > 0, at.point - batch.lower, batch.upper - at.point), reach))


def _is_uncancelled(at: _Lagrangian) -> Array:
    return np.asarray(np.abs(at.gradient) > 0.5 * at.gradient_size)


def _leftover_gain(at: _Lagrangian, program: Program, room: Array) -> Array:
    steepness = np.abs(at.gradient)
    if not program.makes_cuts:
        # Curvature limits what a leftover gradient can gain. A cut needs that curvature for itself.
        curvature = program.hessian.diagonal
        room = np.minimum(room, np.divide(steepness, curvature, out=room.copy(), where=curvature > 0))
        steepness -= 0.5 * curvature * room
    return np.asarray(np.vecdot(steepness, room))


def _gap_scale(at: _Lagrangian, room: Array, height: Array | float) -> Array:
    """The cost of a variable that rests on its bound, such as an idle penalty, excuses no error in the others."""
    size = np.abs(at.point)
    is_idle = (room < RESTING * (1 + size.max(axis=1, keepdims=True))) & _is_uncancelled(at)
    terms = np.vecdot(at.gradient_size, np.where(is_idle, size + IDLE_SIZE, 1 + at.magnitude))
    return np.asarray(terms + (LEAST_SCALE + HEIGHT_SHARE * np.abs(height)))
