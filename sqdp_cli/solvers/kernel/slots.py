"""The few cuts that are rows of the program. The others wait in the pool until one of them is violated."""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.kernel.algebra import is_active
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import Matrix, Pool, Workspace
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, dot, highest


@compiled
def top_height(matrix: Matrix, pool: Pool, point: Array, is_point: float) -> float:
    """Work out each cut's height at a point; with 0 for `is_point`, its rise along a direction."""
    heights = pool.heights
    for cut in range(pool.cuts):
        heights[cut] = is_point * pool.intercepts[cut]
    columns, length = matrix.cut_columns, pool.capacity
    for j in range(0, matrix.cut_size - 3, 4):  # four at a time, for a quarter of the stores
        a, b, c, d = point[columns[j]], point[columns[j + 1]], point[columns[j + 2]], point[columns[j + 3]]
        slopes = after(pool.slopes, j * length)
        for cut in range(pool.cuts):
            heights[cut] += (
                a * slopes[cut] + b * slopes[length + cut] + c * slopes[2 * length + cut] + d * slopes[3 * length + cut]
            )
    for j in range(matrix.cut_size - matrix.cut_size % 4, matrix.cut_size):
        add_multiple(heights, pool.cuts, point[matrix.cut_columns[j]], after(pool.slopes, j * pool.capacity))
    return highest(heights, pool.cuts) if abs(heights[0]) < np.inf else np.nan


@compiled
def load_highest(matrix: Matrix, work: Workspace, pool: Pool, along: Array, is_point: float, tolerance: float) -> bool:
    """Load the cut that rises most above the height variable, at a point or along a direction, if it rises enough."""
    if pool.cuts == 0:
        return False
    top = top_height(matrix, pool, along, is_point)
    excess = top - along[matrix.height]
    if not excess > tolerance:
        return False
    cut = pool.cuts - 1
    while cut > 0 and pool.heights[cut] != top:
        cut -= 1
    slot = _free_slot(matrix, work, cut)
    if slot < 0:
        return False
    k = matrix.cut_size
    slopes = after(work.by_cut_column, k + 1)
    steepness = 1.0
    for j in range(k):
        slopes[j] = pool.slopes[j * pool.capacity + cut]
        steepness = max(steepness, abs(slopes[j]))
    if excess <= tolerance * steepness:
        return False

    # The row is (height - slope'x) / steepness >= intercept / steepness.
    i = matrix.first_slot + slot
    row = after(work.slot_rows, slot * (k + 1))
    for j in range(k + 1):
        row[j] = (-slopes[j] if j < k else 1.0) / steepness
        work.by_cut_column[j] = work.values[matrix.cut_columns[j]]
    work.slots[slot] = cut
    work.values[i] = dot(row, k + 1, work.by_cut_column)
    work.values[matrix.indices + i] = 0.0
    work.lower[i] = pool.intercepts[cut] / steepness
    return True


@inlined
def _free_slot(matrix: Matrix, work: Workspace, cut: int) -> int:
    """Return an empty slot, or else that of the slackest inactive cut, or -1 if the cut is loaded already."""
    best, most_slack = -1, -np.inf
    for i in range(matrix.first_slot, matrix.indices):
        if work.slots[i - matrix.first_slot] == cut:
            return -1
        slack = work.values[i] - work.lower[i]
        if slack > most_slack and not is_active(matrix, work, i):
            best, most_slack = i - matrix.first_slot, slack
    return best


@compiled
def unload_inactive(matrix: Matrix, work: Workspace) -> None:
    for i in range(matrix.first_slot, matrix.indices):
        if not is_active(matrix, work, i):
            work.slots[i - matrix.first_slot] = -1
            work.values[i] = 0.0
            work.lower[i] = -np.inf
