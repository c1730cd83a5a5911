"""The programs whose solutions prove that another is infeasible or unbounded. No solver's word is taken for either."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, compact
from sqdp_cli.solvers.checking.tolerances import CLEAR_VIOLATION, RAY_VIOLATION, RAY_ZERO
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program


def elastic(program: Program, batch: Batch, constraints: int | None = None) -> tuple[Program, Batch]:
    """Minimise the sum of the violations. Each of the constraints gets two variables, one for either side.

    The multipliers of a positive minimum are a dual ray of the program itself.
    """
    (m, n), quadratics = program.rows.shape, len(program.quadratics)
    count = m + quadratics if constraints is None else constraints
    size = n + 2 * count
    slack = sparse.eye_array(m, count)
    rows = compact(sparse.hstack([sparse.csr_array(program.rows), -slack, slack]))
    longer = tuple(quadratic.placed(np.arange(n), size) for quadratic in program.quadratics)
    relaxed = batch._replace(cost=np.zeros((1, n))).longer(2 * count, 1.0, 0.0, np.inf)
    if quadratics:
        relaxed.quadratic_linear[:, np.arange(quadratics), n + m + np.arange(quadratics)] = -1.0
    return replace(program, hessian=Hessian.identity(size, 0.0), rows=rows, quadratics=longer), relaxed


def proves_infeasible(least_violation: Array, points: Array) -> Array:
    """For checked lower bounds on the elastic program's value."""
    return np.asarray(least_violation > CLEAR_VIOLATION * (1 + np.abs(points).max(axis=1, initial=0.0)))


def recession(program: Program, affine_cuts: AffineCuts, one: Batch) -> tuple[Program, AffineCuts, Batch]:
    """Return the program for the steepest direction in [-1, 1]^n that meets no limit and no curvature."""
    flat = sparse.vstack([part.root().T for part in (program.hessian, *program.quadratics)], format="csr")
    linear = one.quadratic_linear[0].reshape(len(program.quadratics), program.size)
    rows = sparse.vstack([sparse.csr_array(linear), flat, sparse.csr_array(program.rows)], format="csr")
    sizes = abs(rows) @ np.ones(program.size)
    sizes[len(linear) + flat.shape[0] + program.plain_rows :] = 1.0  # a cone's rows cannot be scaled apart
    rows = compact(sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ rows)

    def receding(limits: Array, far: float) -> Array:
        return np.where(np.isfinite(limits[0]), 0.0, far)

    zeros = np.zeros(flat.shape[0])
    row_lower = np.concatenate([np.full(len(linear), -np.inf), zeros, receding(one.row_lower, -np.inf)])
    row_upper = np.concatenate([np.zeros(len(linear)), zeros, receding(one.row_upper, np.inf)])
    batch = Batch.of_one(one.cost[0], receding(one.lower, -1.0), receding(one.upper, 1.0), row_lower, row_upper)
    slopes = AffineCuts(len(program.cut_columns))
    slopes.replace(affine_cuts.slopes, np.zeros(len(affine_cuts)))
    return Program(Hessian.identity(program.size, 0.0), rows, program.cut_columns, cones=program.cones), slopes, batch


def proves_unbounded(program: Program, slopes: AffineCuts, one: Batch, direction: Array) -> bool:
    """Whether this solution of the recession program stays within its limits, and lowers the cost."""
    ray = np.where(np.abs(direction) > RAY_ZERO, direction, 0.0)
    activity, terms = program.rows @ ray, program.row_sizes @ np.abs(ray)
    leaves = np.maximum(activity - one.row_upper[0], one.row_lower[0] - activity) > RAY_VIOLATION * terms
    for cone, rows in program.cone_rows.items():
        leaves[rows] = cone.violation(-activity[rows], program.row_scales[rows])[:, None] > RAY_VIOLATION
    if leaves.any():
        return False
    rise, size = one.cost[0] @ ray, np.abs(one.cost[0]) @ np.abs(ray)
    if len(slopes):
        linked = ray[program.cut_columns]
        steepest = slopes.slopes[slopes.at(linked).argmax()]
        rise, size = rise + steepest @ linked, size + np.abs(steepest) @ np.abs(linked)
    return bool(rise < -RAY_VIOLATION * size)
