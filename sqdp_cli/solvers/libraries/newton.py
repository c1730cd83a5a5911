"""Newton's method for a program with quadratic constraints: a sequence of QPs in which those are linearised."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sqdp_cli.core.arrays import Array, stack
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import Batch, Claim, Program

_MOST_STEPS = 40
_NEAR = 1e-3  # of the point's size: after so short a step, the earlier linearisations are dropped
_SETTLED, _MOST_SETTLED = 1e-13, 2  # so many steps this short end the search
_LEAST_WEIGHT = 1e-9  # of the largest multiplier: it keeps variables that do not matter from wandering


def newton_steps(
    program: Program, one: Batch, point: Array, duals: Array, solve_qp: Callable[[Program, Batch], Decisions]
) -> Iterator[Claim]:
    """From a solver's answer, or from nothing if that is NaN. Earlier linearisations keep long steps in check."""
    if not np.isfinite(point).all() or not np.isfinite(duals).all():
        point, duals = np.clip(0.0, one.lower[0], one.upper[0]), np.ones(len(duals))
    rows, count = program.rows.shape[0], len(duals)
    slopes, limits, settled = np.zeros((0, program.size)), np.zeros(0), 0
    for _ in range(_MOST_STEPS):
        products = np.array([quadratic.times(point) for quadratic in program.quadratics])
        slopes = np.vstack([slopes, products + one.quadratic_linear[0]])
        limits = np.append(limits, one.quadratic_upper[0] + 0.5 * products @ point)
        step = solve_qp(*_linearised(program, one, point, duals, slopes, limits))
        if not np.isfinite(step.variables).all():
            if duals.min() > 0:
                return
            duals = np.maximum(duals, 1.0)  # with no curvature, the QP may have been unbounded
            continue
        duals = np.maximum(step.duals[0, rows:].reshape(-1, count).sum(axis=0), 0.0)
        yield Claim(step.variables, step.duals[:, :rows], duals[None], step.cut_weights)
        length = np.abs(step.variables[0] - point).max() / (1 + np.abs(point).max())
        point, settled = step.variables[0], settled + (length < _SETTLED)
        if settled == _MOST_SETTLED:
            return
        if length < _NEAR:
            slopes, limits = slopes[:0], limits[:0]


def _linearised(
    program: Program, one: Batch, point: Array, duals: Array, slopes: Array, limits: Array
) -> tuple[Program, Batch]:
    """The QP with the Lagrangian's Hessian."""
    hessian = program.hessian
    for quadratic, dual in zip(program.quadratics, duals, strict=True):
        if duals.max() > 0:
            hessian += quadratic.scaled(max(dual, _LEAST_WEIGHT * duals.max()))
    vectors = Batch(
        one.cost - hessian.times(point) + program.hessian.times(point),
        one.lower,
        one.upper,
        np.hstack([one.row_lower, np.full((1, len(limits)), -np.inf)]),
        np.hstack([one.row_upper, limits[None]]),
    )
    return replace(program, hessian=hessian, rows=stack([program.rows, slopes]), quadratics=()), vectors
