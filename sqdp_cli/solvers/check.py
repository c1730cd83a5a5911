"""Residuals and a dual bound for any solver's answer, computed apart from the solver."""

import numpy as np

from sqdp_cli.solvers.program import Answers, Batch, Pieces, Program, Solution

ACCURATE = 1e-9  # an answer with a larger error goes on to the next solver
USABLE = 1e-6  # if none is accurate, the best answer is taken up to this error

# The dual bound charges each leftover gradient entry the distance to its bound. A variable with no bound nearby is
# charged this multiple of the point's size instead, so the bound is exact up to a residual that `error` limits.
_REACH = 10.0
# What a violated constraint does to the value is in the gap, so a relative violation this small counts as none.
_VIOLATION_ALLOWANCE = 3e-8


def certify(program: Program, pieces: Pieces, batch: Batch, answers: Answers) -> Solution:
    """Weak duality: by convexity the optimum is at least L(z) + min over the bounds of grad L(z)'(u - z)."""
    point = np.minimum(np.maximum(answers.point, batch.lower), batch.upper)
    magnitude = np.abs(point)
    largest = magnitude.max(axis=1, keepdims=True)
    magnitude += 1e-3 * largest  # a small entry carries the rounding of the large ones
    curved = program.hessian.times(point)
    value = np.vecdot(point, 0.5 * curved + batch.cost)
    gradient = curved + batch.cost
    gradient_size = np.abs(curved) + np.abs(batch.cost)
    gap, violation = np.zeros((2, len(point)))

    row_duals = answers.row_duals
    if row_duals.shape[1]:
        activity = point @ program.rows.T
        above, below = activity - batch.row_upper, batch.row_lower - activity
        violation = (np.maximum(above, below) / (program.row_scales + magnitude @ program.row_sizes.T)).max(axis=1)
        excess = np.where(row_duals > 0, above, below)
        limited = excess > -np.inf
        row_duals = row_duals * limited
        gap -= np.vecdot(np.abs(row_duals), np.where(limited, excess, 0.0))
        pull = row_duals @ program.rows
        gradient += pull
        gradient_size += np.abs(pull)

    quadratic_duals = np.maximum(answers.quadratic_duals, 0.0)
    for k, quadratic in enumerate(program.quadratics):
        bend, linear = quadratic.times(point), batch.quadratic_linear[:, k]
        excess = np.vecdot(point, 0.5 * bend + linear) - batch.quadratic_upper[:, k]
        steepest = np.vecdot(1 + magnitude, np.abs(bend) + np.abs(linear)) + 1e-4 * quadratic.full_diagonal().max()
        violation = np.maximum(violation, excess / np.where(steepest > 0, steepest, 1.0))
        gap -= quadratic_duals[:, k] * excess
        pull = quadratic_duals[:, k, None] * (bend + linear)
        gradient += pull
        gradient_size += np.abs(pull)

    weights = answers.cut_weights
    rounding = 1e-6
    if len(pieces):
        weights = np.maximum(weights, 0.0)
        total = weights.sum(axis=1, keepdims=True)
        weights /= np.where(total > 0, total, np.nan)
        heights = pieces.at(point[:, program.cut_index])
        top = heights.max(axis=1)
        value += top
        gap += top - np.vecdot(weights, heights)
        gradient[:, program.cut_index] += weights.dot(pieces.slopes)
        gradient_size[:, program.cut_index] += weights.dot(pieces.slope_sizes())
        rounding = rounding + 1e-5 * np.abs(top)

    steepness, reach = np.abs(gradient), _REACH * (1 + largest)
    if program.is_linear:
        # A cost under the solver's tolerance is no rounding residue: nothing has cancelled it, and it may run far.
        overlooked = (steepness > 0.5 * gradient_size) & (np.abs(batch.cost) > 1e-14 * gradient_size.max())
        reach = np.where(overlooked, 1e12 * reach, reach)
    room = np.minimum(np.where(gradient > 0, point - batch.lower, batch.upper - point), reach)
    # The cost of a variable that rests on its bound, such as an idle penalty, excuses no error in the others.
    is_idle = (room < 1e-9 * (1 + largest)) & (steepness > 0.5 * gradient_size)
    scale = np.vecdot(gradient_size, np.where(is_idle, np.abs(point) + 1e-4, 1 + magnitude)) + rounding
    if not program.makes_cuts:
        # Curvature limits what a leftover gradient can gain. A cut needs that curvature for itself.
        curvature = program.hessian.diagonal
        room = np.minimum(room, np.divide(steepness, curvature, out=room.copy(), where=curvature > 0))
        steepness -= 0.5 * curvature * room
    gap += np.vecdot(steepness, room)
    error = np.maximum(np.abs(gap) / scale, violation * (violation > _VIOLATION_ALLOWANCE))
    error = np.fmin(error, np.inf)  # NaN becomes infinity
    return Solution(point, row_duals, quadratic_duals, weights, value, value - np.maximum(gap, 0.0), error)
