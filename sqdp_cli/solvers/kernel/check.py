"""The check of `checking.check`, step for step, as compiled loops. A test holds the two to the same verdicts.

It takes only the point and the multipliers from the workspace, and works out all else from the data.
"""

from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.checking import tolerances
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import BOUND, COST, ERROR, FUTURE, SLOPE, USED_SLOTS, CutBlocks, Matrix, Workspace
from sqdp_cli.solvers.kernel.slots import cut_of, gather, highest_of_all
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, dot, fill, larger, norm_inf


class _Lagrangian(NamedTuple):
    point: Array
    gradient: Array
    gradient_size: Array
    hessian_diagonal: Array


@inlined
def _add_hessian(matrix: Matrix, at: _Lagrangian) -> float:
    """Return the stage's quadratic cost."""
    if matrix.flattest == 0:
        return 0.0
    n = matrix.height
    for j in range(n):
        for entry in range(matrix.starts[j], matrix.starts[j + 1]):
            target = matrix.targets[entry] - matrix.indices
            if target < 0:
                break  # a column lists its entries of H first
            at.gradient[target] += at.point[j] * matrix.entries[entry]
            if target == j:
                at.hessian_diagonal[j] = matrix.entries[entry]
    for rank in range(matrix.rank):
        factor = after(matrix.factor, rank * n)
        add_multiple(at.gradient, n, dot(factor, n, at.point), factor)
    return 0.5 * dot(at.gradient, n, at.point)


@inlined
def _add_curvature(matrix: Matrix, state: Array, at: _Lagrangian) -> float:
    """Return the quadratic part of the cut model."""
    k = matrix.cut_size
    total = 0.0
    for j in range(k):
        diagonal = matrix.curvature[j * k + j] if matrix.is_coupled else matrix.curvature_diagonal[j]
        gradient = dot(after(matrix.curvature, j * k), k, state) if matrix.is_coupled else diagonal * state[j]
        at.gradient[matrix.cut_columns[j]] += gradient
        at.hessian_diagonal[matrix.cut_columns[j]] += diagonal
        total += 0.5 * gradient * state[j]
    return total


@inlined
def _add_rows(matrix: Matrix, work: Workspace, at: _Lagrangian, spill: float, duals: Array) -> tuple[float, float]:
    """Return the rows' part of the gap, and their worst relative violation."""
    gap = violation = 0.0
    for i in range(matrix.first_row, matrix.first_slot):
        dual = -work.values[matrix.indices + i]
        if (work.upper[i] if dual > 0 else -work.lower[i]) == np.inf:
            dual = 0.0
        activity = size = 0.0
        for entry in range(matrix.starts[i], matrix.starts[i + 1]):
            j, coefficient = matrix.targets[entry] - matrix.indices, -matrix.entries[entry]
            activity += coefficient * at.point[j]
            size += abs(coefficient) * (1 + spill + abs(at.point[j]))
            at.gradient[j] += dual * coefficient
            at.gradient_size[j] += abs(dual * coefficient)
        above, below = activity - work.upper[i], work.lower[i] - activity
        violation = max(violation, max(above, below) / (size if size > 0 else 1.0))
        if dual != 0:
            gap -= abs(dual) * (above if dual > 0 else below)
        duals[i - matrix.first_row] = dual
    return gap, violation


@inlined
def _add_cuts(matrix: Matrix, work: Workspace, cuts: CutBlocks, at: _Lagrangian) -> tuple[float, float]:
    """Return the cuts' part of the gap, and the height of the max term."""
    if cuts.used == 0:
        return 0.0, 0.0
    k = matrix.cut_size
    state = work.by_cut_column
    weights, heights = work.by_member, after(work.by_member, matrix.indices - matrix.first_slot)
    total = gap = 0.0
    top = -np.inf
    for slot in range(work.counters[USED_SLOTS]):
        weight = work.values[matrix.indices + matrix.first_slot + slot] * work.slot_rows[slot * (k + 1) + k]
        cut = work.slots[slot]
        weights[slot] = weight if weight > 0 and cut >= 0 else 0.0
        if weights[slot] > 0:
            total += weight
            slopes, intercept = cut_of(cuts, work, cut, k)
            heights[slot] = intercept + dot(state, k, slopes)
            top = max(top, heights[slot])
    state[k] = 1.0
    top = highest_of_all(cuts, work, state, k, top)[1]
    for slot in range(work.counters[USED_SLOTS]):
        if weights[slot] > 0:
            weight = weights[slot] / total
            gap += weight * (top - heights[slot])
            slopes = cut_of(cuts, work, work.slots[slot], k)[0]
            for j in range(k):
                gradient = weight * slopes[j]
                at.gradient[matrix.cut_columns[j]] += gradient
                at.gradient_size[matrix.cut_columns[j]] += abs(gradient)
    return gap if total > 0 else np.nan, top


@inlined
def _add_residual(matrix: Matrix, work: Workspace, cost: Array, at: _Lagrangian, largest: float) -> tuple[float, float]:
    """Return what the dual residual could gain, and the size of the terms of the gap."""
    cancelled = gain = terms = 0.0
    for j in range(matrix.given, matrix.height):  # the size of the largest terms that cancel in the gradient
        cancelled = larger(cancelled, at.gradient_size[j] - abs(at.gradient[j]))
    near = tolerances.REACH * (1 + largest)
    floor = tolerances.SPILL * (1 + cancelled)
    for j in range(matrix.given, matrix.height):
        residual, size = abs(at.gradient[j]), at.gradient_size[j]
        is_uncancelled = residual > 0.5 * size
        beyond = residual / (tolerances.RESIDUAL_ROUNDING * (size + floor))
        has_cost = abs(cost[j]) > tolerances.SUM_ROUNDING * cancelled
        is_overlooked = is_uncancelled & has_cost & (at.hessian_diagonal[j] == 0)
        reach = near * (tolerances.OVERLOOKED_REACH if is_overlooked else 1.0)
        reach = beyond * beyond * near if beyond * beyond * near > reach else reach
        below, above = at.point[j] - work.lower[j], work.upper[j] - at.point[j]
        distance = below if at.gradient[j] > 0 else above
        distance = reach if reach < distance else distance
        gain += residual * distance
        is_idle = is_uncancelled & (distance < tolerances.RESTING * (1 + largest))
        terms += size * (abs(at.point[j]) + (tolerances.IDLE_SIZE if is_idle else 1 + tolerances.SPILL * largest))
    return gain, terms


@compiled
def certify(matrix: Matrix, work: Workspace, cuts: CutBlocks, cost: Array, answer: Array) -> None:
    """Fill in the answer, but for the stage's constant."""
    n = matrix.height
    at = _Lagrangian(after(answer, SLOPE), work.step, work.other_step, after(work.other_step, n))
    for j in range(n):
        lower, upper, value = work.lower[j], work.upper[j], work.values[j]
        value = lower if value < lower else value
        at.point[j] = upper if value > upper else value
    largest = norm_inf(at.point, n)
    fill(at.gradient, n, 0.0)
    fill(at.hessian_diagonal, n, 0.0)
    stage_cost = _add_hessian(matrix, at) + dot(cost, n, at.point)
    gather(matrix, at.point, work.by_cut_column)
    future = _add_curvature(matrix, work.by_cut_column, at)
    for j in range(n):
        at.gradient_size[j] = abs(at.gradient[j]) + abs(cost[j]) + at.hessian_diagonal[j] * abs(at.point[j])
    add_multiple(at.gradient, n, 1.0, cost)
    value_size = 0.0
    for j in range(matrix.given, n):
        value_size += at.gradient_size[j] * abs(at.point[j])

    row_gap, violation = _add_rows(matrix, work, at, tolerances.SPILL * largest, after(answer, SLOPE + n))
    cut_gap, height = _add_cuts(matrix, work, cuts, at)
    gain, terms = _add_residual(matrix, work, cost, at, largest)
    gap = row_gap + cut_gap + gain
    scale = terms + tolerances.LEAST_SCALE + tolerances.HEIGHT_SHARE * abs(height)
    value_scale = 1 + value_size + abs(height)
    scale = min(scale, value_scale + tolerances.CANCELLED_SHARE * scale)
    error = max(abs(gap) / scale, violation if violation > tolerances.HARMLESS_VIOLATION else 0.0)
    error = max(error, tolerances.SWAMPED * terms / value_scale)

    answer[ERROR] = error if abs(gap + stage_cost + terms) < np.inf else np.inf
    answer[COST] = stage_cost
    answer[FUTURE] = future + height
    answer[BOUND] = stage_cost + future + height - max(gap, 0.0)
    for j in range(matrix.given):
        answer[SLOPE + j] = at.gradient[j]  # in place of the given point
