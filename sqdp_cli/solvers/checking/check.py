"""Residuals and a dual bound for any solver's answer, computed apart from the solver.

By weak duality and convexity, the optimum is at least L(z) + min over the bounds of grad L(z)'(u - z), where L is the
Lagrangian at the solver's multipliers. Each step below adds one part of the program to L.
"""

from dataclasses import dataclass

import numpy as np

from sqdp_cli.core.arrays import Array, product
from sqdp_cli.solvers.checking import tolerances
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Claim, Program


@dataclass
class _Lagrangian:
    """A row an instance."""

    point: Array
    sizes: Array  # of the point's entries
    largest: Array
    cost: Array  # the objective less the max term
    value_size: Array  # of its terms
    gap: Array  # the objective less the Lagrangian
    gradient: Array
    gradient_size: Array  # of the terms that cancel in the gradient
    violation: Array  # the worst constraint's, relative to its own size
    bought: Array  # by how much the violations may have lowered the cost. It is only worked out with cones


def certify(program: Program, affine_cuts: AffineCuts, batch: Batch, claim: Claim) -> Decisions:
    """Return the claim's point and multipliers, moved into their domains, with a bound and an error."""
    at = _objective(program, batch, claim.point)
    duals = _add_rows(at, program, batch, claim.row_duals)
    if program.quadratics:
        duals = np.hstack([duals, _add_quadratics(at, program, batch, claim.quadratic_duals)])
    weights, height = _add_cuts(at, program, affine_cuts, claim.cut_weights)

    residual = np.abs(at.gradient)
    is_uncancelled = residual > 0.5 * at.gradient_size
    reach = _reach(at, residual, is_uncancelled, program, batch)
    gap = at.gap + _possible_gain(residual, program, reach)
    value = at.cost + height

    terms = _gap_terms(at, is_uncancelled, reach)
    value_size = 1 + at.value_size + np.abs(height)
    scale = terms + tolerances.LEAST_SCALE + tolerances.HEIGHT_SHARE * np.abs(height)
    # At a cone's edge, multipliers of any size cancel. They excuse nothing.
    scale = np.minimum(scale, value_size if program.cones else value_size + tolerances.CANCELLED_SHARE * scale)
    error = np.where(at.violation <= tolerances.HARMLESS_VIOLATION, 0.0, at.violation)
    if program.makes_cuts:
        error = np.maximum(error, tolerances.SWAMPED * terms / value_size)
    else:
        # Far out along a flat direction all terms are huge. That is no excuse where the value itself is the answer.
        scale = np.minimum(scale, (1 + np.abs(value - gap)) / tolerances.USABLE)
    error = np.fmin(np.maximum(np.maximum(np.abs(gap), at.bought) / scale, error), np.inf)  # NaN becomes infinity
    bound = value - np.maximum(gap, 0.0)
    return Decisions(at.point, at.cost, height, bound, at.point[:, :0], duals, True, error, weights)


def _objective(program: Program, batch: Batch, claimed: Array) -> _Lagrangian:
    point = np.minimum(np.maximum(claimed, batch.lower), batch.upper)
    sizes = np.abs(point)
    curved = program.hessian.times(point)
    gradient_size = np.abs(curved) + np.abs(batch.cost) + program.curvatures * sizes
    return _Lagrangian(
        point,
        sizes,
        sizes.max(axis=1, keepdims=True),
        cost=np.vecdot(point, 0.5 * curved + batch.cost),
        value_size=np.vecdot(gradient_size, sizes),
        gap=np.zeros(len(point)),
        gradient=curved + batch.cost,
        gradient_size=gradient_size,
        violation=np.zeros(len(point)),
        bought=np.zeros(len(point)),
    )


def _add_rows(at: _Lagrangian, program: Program, batch: Batch, duals: Array) -> Array:
    """Returns the multipliers, less those of limits that do not exist, and with those of each cone in its dual."""
    if not duals.shape[1]:
        return duals
    activity, plain = at.point @ program.rows.T, program.plain_rows
    above, below = activity - batch.row_upper, batch.row_lower - activity
    sizes = program.row_scales + (at.sizes + tolerances.SPILL * at.largest) @ program.row_sizes.T
    at.violation = (np.maximum(above, below) / sizes)[:, :plain].max(axis=1, initial=-np.inf)
    excess = np.where(duals > 0, above, -below)
    excess[:, plain:] = above[:, plain:]
    limited = np.isfinite(excess)
    duals = np.where(limited, duals, 0.0)
    if program.cones:
        # At a cone's edge the multipliers are huge. The gap hides what a tiny violation buys, for its terms cancel.
        rounding = np.finfo(float).eps * (at.sizes @ program.row_sizes.T)
        at.bought += np.vecdot(np.abs(duals), rounding)
        at.bought += np.vecdot(np.abs(duals[:, :plain]), np.maximum(excess[:, :plain], 0.0))
    for cone, rows in program.cone_rows.items():
        entry_sizes = sizes[:, rows] + np.abs(batch.row_upper[:, rows])
        violation = np.maximum(cone.violation(-above[:, rows], entry_sizes), 0.0)
        at.violation = np.maximum(at.violation, violation.max(axis=1))
        duals[:, rows] = cone.in_dual(duals[:, rows])
        at.bought += np.vecdot(violation, np.abs(duals[:, rows] * entry_sizes).max(axis=2))
    at.gap -= np.vecdot(duals, np.where(limited, excess, 0.0))
    at.gradient += product(duals, program.rows)
    at.gradient_size += product(np.abs(duals), program.row_sizes)
    return duals


def _add_quadratics(at: _Lagrangian, program: Program, batch: Batch, duals: Array) -> Array:
    duals = np.maximum(duals, 0.0)
    for k, quadratic in enumerate(program.quadratics):
        curved, linear = quadratic.times(at.point), batch.quadratic_linear[:, k]
        excess = np.vecdot(at.point, 0.5 * curved + linear) - batch.quadratic_upper[:, k]
        steepest = np.vecdot(1 + at.sizes + tolerances.SPILL * at.largest, np.abs(curved) + np.abs(linear))
        steepest += tolerances.FLAT_SHARE * quadratic.full_diagonal().max()
        at.violation = np.maximum(at.violation, excess / np.where(steepest > 0, steepest, 1.0))
        at.gap -= duals[:, k] * excess
        at.gradient += duals[:, k, None] * (curved + linear)
        at.gradient_size += duals[:, k, None] * (np.abs(curved) + np.abs(linear))
    return duals


def _add_cuts(at: _Lagrangian, program: Program, affine_cuts: AffineCuts, weights: Array) -> tuple[Array, Array]:
    """Return weights that sum to one, and the height of the max term."""
    if not len(affine_cuts):
        return weights, np.zeros(len(weights))
    weights = np.maximum(weights, 0.0)
    total = weights.sum(axis=1, keepdims=True)
    weights /= np.where(total > 0, total, np.nan)
    heights = affine_cuts.at(at.point[:, program.cut_index])
    top = heights.max(axis=1)
    at.gap += top - np.vecdot(weights, heights)
    at.gradient[:, program.cut_index] += weights.dot(affine_cuts.slopes)
    at.gradient_size[:, program.cut_index] += weights.dot(affine_cuts.slope_sizes())
    return weights, top


def _reach(at: _Lagrangian, residual: Array, is_uncancelled: Array, program: Program, batch: Batch) -> Array:
    """Return how far each variable is taken to move against its dual residual."""
    cancelled = (at.gradient_size - residual).max(axis=1, keepdims=True)
    relative = residual / (at.gradient_size + tolerances.SPILL * (1 + cancelled))
    growth = np.maximum(np.square(relative / tolerances.RESIDUAL_ROUNDING), 1.0)
    if program.has_flat_variable:
        has_cost = np.abs(batch.cost) > tolerances.SUM_ROUNDING * cancelled
        is_overlooked = is_uncancelled & has_cost & (program.curvatures == 0)
        growth = np.maximum(growth, is_overlooked * tolerances.OVERLOOKED_REACH)
    to_bound = np.where(at.gradient > 0, at.point - batch.lower, batch.upper - at.point)
    # In a cone, as in z >= exp(x), one variable's size says little about another's.
    size = at.sizes + tolerances.SPILL * at.largest if program.cones else at.largest
    return np.asarray(np.minimum(to_bound, tolerances.REACH * (1 + size) * growth))


def _possible_gain(residual: Array, program: Program, reach: Array) -> Array:
    if not program.makes_cuts:
        # Curvature limits what a dual residual can gain. A cut needs that curvature for itself.
        curvature = program.hessian.diagonal
        reach = np.minimum(reach, np.divide(residual, curvature, out=reach.copy(), where=curvature > 0))
        residual = residual - 0.5 * curvature * reach
    return np.asarray(np.vecdot(residual, reach))


def _gap_terms(at: _Lagrangian, is_uncancelled: Array, reach: Array) -> Array:
    """The cost of a variable on its bound, such as an idle penalty, excuses no error in the others."""
    is_idle = (reach < tolerances.RESTING * (1 + at.largest)) & is_uncancelled
    least_size = np.where(is_idle, tolerances.IDLE_SIZE, 1 + tolerances.SPILL * at.largest)
    return np.asarray(np.vecdot(at.gradient_size, at.sizes + least_size))
