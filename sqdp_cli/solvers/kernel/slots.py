"""The few cuts that are rows of the program. The others wait in the pool until one of them is violated."""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.kernel.algebra import is_held
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import Basis, Matrix, Pool
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, dot, highest


@compiled
def top_height(matrix: Matrix, pool: Pool, point: Array, with_intercepts: float) -> float:
    """Work out each cut's height at a point; with 0 for `with_intercepts`, its rise along a direction."""
    heights = pool.heights
    for cut in range(pool.cuts):
        heights[cut] = with_intercepts * pool.intercepts[cut]
    for j in range(0, matrix.states - 3, 4):  # four at a time, for a quarter of the stores
        a, b, c, d = (
            point[matrix.linked[j]],
            point[matrix.linked[j + 1]],
            point[matrix.linked[j + 2]],
            point[matrix.linked[j + 3]],
        )
        slopes, length = after(pool.slopes, j * pool.capacity), pool.capacity
        for cut in range(pool.cuts):
            heights[cut] += (
                a * slopes[cut] + b * slopes[length + cut] + c * slopes[2 * length + cut] + d * slopes[3 * length + cut]
            )
    for j in range(matrix.states - matrix.states % 4, matrix.states):
        add_multiple(heights, pool.cuts, point[matrix.linked[j]], after(pool.slopes, j * pool.capacity))
    return highest(heights, pool.cuts) if abs(heights[0]) < np.inf else np.nan


@compiled
def load_highest(matrix: Matrix, basis: Basis, pool: Pool, along: Array, is_point: float, tolerance: float) -> bool:
    """Load the cut that rises most above the height variable, at a point or along a direction, if it rises enough."""
    if pool.cuts == 0:
        return False
    top = top_height(matrix, pool, along, is_point)
    excess = top - along[matrix.first_row - 1]
    if not excess > tolerance:
        return False
    k, cut, steepness = matrix.states, pool.cuts - 1, 1.0
    while cut > 0 and pool.heights[cut] != top:
        cut -= 1
    slot = _free_slot(matrix, basis, cut)
    if slot < 0:
        return False
    slopes = after(basis.gathered, k + 1)
    for j in range(k):
        slopes[j] = pool.slopes[j * pool.capacity + cut]
        steepness = max(steepness, abs(slopes[j]))
    if excess <= tolerance * steepness:
        return False

    # The row is (height - slope'x) / steepness >= intercept / steepness.
    i, row = matrix.first_slot + slot, after(basis.slot_rows, slot * (k + 1))
    for j in range(k + 1):
        row[j] = (-slopes[j] if j < k else 1.0) / steepness
        basis.gathered[j] = basis.now[matrix.linked[j]]
    basis.slots[slot] = cut
    basis.now[i] = dot(row, k + 1, basis.gathered)
    basis.now[matrix.indices + i] = 0.0
    basis.low[i] = pool.intercepts[cut] / steepness
    return True


@inlined
def _free_slot(matrix: Matrix, basis: Basis, cut: int) -> int:
    """An empty slot, or else that of the slackest cut with no weight. -1 if the cut is loaded already."""
    best, most_slack = -1, -np.inf
    for i in range(matrix.first_slot, matrix.indices):
        if basis.slots[i - matrix.first_slot] == cut:
            return -1
        slack = basis.now[i] - basis.low[i]
        if slack > most_slack and not is_held(matrix, basis, i):
            best, most_slack = i - matrix.first_slot, slack
    return best


@compiled
def unload_loose(matrix: Matrix, basis: Basis) -> None:
    for i in range(matrix.first_slot, matrix.indices):
        if not is_held(matrix, basis, i):
            basis.slots[i - matrix.first_slot] = -1
            basis.now[i] = 0.0
            basis.low[i] = -np.inf
