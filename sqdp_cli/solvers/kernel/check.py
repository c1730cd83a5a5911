"""The check of `solvers.check`, step for step, as compiled loops. A test holds the two to the same verdicts.

It takes only the point and the multipliers from the basis, and works out all else from the data.
"""

from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.checking import check as rules
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import BOUND, COST, ERROR, FUTURE, SLOPE, Basis, Matrix, Pool
from sqdp_cli.solvers.kernel.slots import top_height
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, dot, fill, larger, largest_size


class _Lagrangian(NamedTuple):
    point: Array
    gradient: Array
    gradient_size: Array
    bends: Array  # H's diagonal


@inlined
def _add_hessian(matrix: Matrix, at: _Lagrangian) -> float:
    """Returns the stage's own quadratic cost."""
    if matrix.flattest == 0:
        return 0.0
    n = matrix.first_row - 1
    for j in range(n):
        for entry in range(matrix.starts[j], matrix.starts[j + 1]):
            target = matrix.targets[entry] - matrix.indices
            if target < 0:
                break  # a column lists its entries of H first
            at.gradient[target] += at.point[j] * matrix.entries[entry]
            if target == j:
                at.bends[j] = matrix.entries[entry]
    for rank in range(matrix.rank):
        factor = after(matrix.factor, rank * n)
        add_multiple(at.gradient, n, dot(factor, n, at.point), factor)
    return 0.5 * dot(at.gradient, n, at.point)


@inlined
def _add_curvature(matrix: Matrix, linked: Array, at: _Lagrangian) -> float:
    """Returns the quadratic part of the cut model."""
    k, total = matrix.states, 0.0
    for j in range(k):
        linked[j] = at.point[matrix.linked[j]]
    for j in range(k):
        pull, bend = matrix.bends[j] * linked[j], matrix.bends[j]
        if matrix.is_coupled:
            pull, bend = dot(after(matrix.curvature, j * k), k, linked), matrix.curvature[j * k + j]
        at.gradient[matrix.linked[j]] += pull
        at.bends[matrix.linked[j]] += bend
        total += 0.5 * pull * linked[j]
    return total


@inlined
def _add_rows(matrix: Matrix, basis: Basis, at: _Lagrangian, spill: float, duals: Array) -> tuple[float, float]:
    """Returns the rows' part of the gap, and their worst relative violation."""
    gap = violation = 0.0
    for i in range(matrix.first_row, matrix.first_slot):
        dual = -basis.now[matrix.indices + i]
        if (basis.high[i] if dual > 0 else -basis.low[i]) == np.inf:
            dual = 0.0
        activity = size = 0.0
        for entry in range(matrix.starts[i], matrix.starts[i + 1]):
            j, coefficient = matrix.targets[entry] - matrix.indices, -matrix.entries[entry]
            activity += coefficient * at.point[j]
            size += abs(coefficient) * (1 + spill + abs(at.point[j]))
            at.gradient[j] += dual * coefficient
            at.gradient_size[j] += abs(dual * coefficient)
        above, below = activity - basis.high[i], basis.low[i] - activity
        violation = max(violation, max(above, below) / (size if size > 0 else 1.0))
        if dual != 0:
            gap -= abs(dual) * (above if dual > 0 else below)
        duals[i - matrix.first_row] = dual
    return gap, violation


@inlined
def _add_cuts(matrix: Matrix, basis: Basis, pool: Pool, at: _Lagrangian) -> tuple[float, float]:
    """Returns the cuts' part of the gap, and the height of the max term."""
    if pool.cuts == 0:
        return 0.0, 0.0
    k, weights, slots = matrix.states, basis.columns, matrix.indices - matrix.first_slot
    top, total, gap = top_height(matrix, pool, at.point, 1.0), 0.0, 0.0
    for slot in range(slots):
        weight = basis.now[matrix.indices + matrix.first_slot + slot] * basis.slot_rows[slot * (k + 1) + k]
        weights[slot] = weight if weight > 0 and basis.slots[slot] >= 0 else 0.0
        total += weights[slot]
    for slot in range(slots):
        if weights[slot] > 0:
            weight, cut = weights[slot] / total, basis.slots[slot]
            gap += weight * (top - pool.heights[cut])
            for j in range(k):
                pull = weight * pool.slopes[j * pool.capacity + cut]
                at.gradient[matrix.linked[j]] += pull
                at.gradient_size[matrix.linked[j]] += abs(pull)
    return gap if total > 0 else np.nan, top


@inlined
def _cancelled(at: _Lagrangian, first: int, end: int) -> float:
    """The size of the largest terms that cancel in the gradient."""
    largest = 0.0
    for j in range(first, end):
        largest = larger(largest, at.gradient_size[j] - abs(at.gradient[j]))
    return largest


@inlined
def _leftover(matrix: Matrix, basis: Basis, cost: Array, at: _Lagrangian, largest: float) -> tuple[float, float]:
    """Returns what the leftover gradient could gain, and the size of the terms of the gap."""
    cancelled, gain, terms = _cancelled(at, matrix.given, matrix.first_row - 1), 0.0, 0.0
    near, floor = rules.REACH * (1 + largest), rules.SPILL * (1 + cancelled)
    for j in range(matrix.given, matrix.first_row - 1):
        steepness, size = abs(at.gradient[j]), at.gradient_size[j]
        is_uncancelled = steepness > 0.5 * size
        beyond = steepness / (rules.ROUNDING * (size + floor))
        is_overlooked = is_uncancelled & (abs(cost[j]) > rules.NOISE * cancelled) & (at.bends[j] == 0)
        reach = near * (rules.OVERLOOKED_REACH if is_overlooked else 1.0)
        reach = beyond * beyond * near if beyond * beyond * near > reach else reach
        below, above = at.point[j] - basis.low[j], basis.high[j] - at.point[j]
        room = below if at.gradient[j] > 0 else above
        room = reach if reach < room else room
        gain += steepness * room
        is_idle = is_uncancelled & (room < rules.RESTING * (1 + largest))
        terms += size * (abs(at.point[j]) + (rules.IDLE_SIZE if is_idle else 1 + rules.SPILL * largest))
    return gain, terms


@compiled
def certify(matrix: Matrix, basis: Basis, pool: Pool, cost: Array, answer: Array) -> None:
    """Fill in the answer, but for the stage's constant."""
    n, given = matrix.first_row - 1, matrix.given
    at = _Lagrangian(after(answer, SLOPE), basis.step, basis.other, after(basis.other, n))
    for j in range(n):
        low, high, value = basis.low[j], basis.high[j], basis.now[j]
        value = low if value < low else value
        at.point[j] = high if value > high else value
    largest = largest_size(at.point, n)
    fill(at.gradient, n, 0.0)
    fill(at.bends, n, 0.0)
    own = _add_hessian(matrix, at) + dot(cost, n, at.point)
    future = _add_curvature(matrix, basis.gathered, at)
    for j in range(n):
        at.gradient_size[j] = abs(at.gradient[j]) + abs(cost[j]) + at.bends[j] * abs(at.point[j])
    add_multiple(at.gradient, n, 1.0, cost)
    value_size = 0.0
    for j in range(given, n):
        value_size += at.gradient_size[j] * abs(at.point[j])

    row_gap, violation = _add_rows(matrix, basis, at, rules.SPILL * largest, after(answer, SLOPE + n))
    cut_gap, height = _add_cuts(matrix, basis, pool, at)
    gain, terms = _leftover(matrix, basis, cost, at, largest)
    gap = row_gap + cut_gap + gain
    scale = terms + rules.LEAST_SCALE + rules.HEIGHT_SHARE * abs(height)
    own_size = 1 + value_size + abs(height)
    scale = min(scale, own_size + rules.CANCELLED_SHARE * scale)
    error = max(abs(gap) / scale, violation if violation > rules.HARMLESS_VIOLATION else 0.0)
    error = max(error, rules.SWAMPED * terms / own_size)

    answer[ERROR] = error if abs(gap + own + terms) < np.inf else np.inf
    answer[COST] = own
    answer[FUTURE] = future + height
    answer[BOUND] = own + future + height - max(gap, 0.0)
    for j in range(given):
        answer[SLOPE + j] = at.gradient[j]  # in place of the given point
