"""The few cuts that are rows of the program. The others wait in their blocks until one of them is violated."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel.algebra import is_active
from sqdp_cli.solvers.kernel.blocks import at_least, lowest_bit, maximum, plus, scaled
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import BLOCK, ONE, OWN_CUTS, USED_SLOTS, CutBlocks, Matrix, Workspace
from sqdp_cli.solvers.kernel.vectors import after, dot, norm_inf


@inlined
def _search_block(cuts: CutBlocks, block: int, point: Array, size: int, best: int, top: float) -> tuple[int, float]:
    """Return the better of the best cut so far and this block's. In a tie the newer cut wins."""
    rows = after(cuts.blocks, block * (size + 1) * BLOCK)
    heights = scaled(point[size], after(rows, size * BLOCK))
    for j in range(size):
        heights = plus(heights, scaled(point[j], after(rows, j * BLOCK)))
    if at_least(heights, top):
        height = maximum(heights)
        bits = at_least(heights, height)
        while bits:
            cut = cuts.numbers[block * BLOCK + lowest_bit(bits)]
            if height > top or cut > best:
                best, top = cut, height
            bits &= bits - 1
    return best, top


@compiled
def highest_cut(cuts: CutBlocks, point: Array, size: int, floor: float) -> tuple[int, float]:
    """Return the highest of all cuts and its height; or -1 and the floor, if all are under that.

    The point's entry after the cuts' variables is 1, or 0 for the rise along a direction.
    """
    best, top = -ONE, floor
    for block in range((cuts.used - 1) // BLOCK, cuts.bounded_blocks - 1, -1):
        best, top = _search_block(cuts, block, point, size, best, top)
    for first in range(0, cuts.bounded_blocks, BLOCK):
        rows = after(cuts.bounds, first * (2 * size + 1))
        bounds = scaled(point[size], after(rows, 2 * size * BLOCK))
        for j in range(size):
            offset = point[j] - point[size] * cuts.anchor[j]
            bounds = plus(bounds, scaled(offset, after(rows, (2 * j + (offset > 0)) * BLOCK)))
        bits = at_least(bounds, top) & ((1 << min(cuts.bounded_blocks - first, BLOCK)) - 1)
        while bits:
            best, top = _search_block(cuts, first + lowest_bit(bits), point, size, best, top)
            bits &= bits - 1
    return best, top


@inlined
def cut_of(cuts: CutBlocks, work: Workspace, cut: int, size: int) -> tuple[Array, float]:
    """Return the slopes and the intercept of a cut, which may be one of the workspace's own."""
    if cut < cuts.used:
        return after(cuts.slopes, cut * size), cuts.intercepts[cut]
    own = after(work.own_cuts, (cut - cuts.used) * (size + 1))
    return own, own[size]


@inlined
def highest_of_all(cuts: CutBlocks, work: Workspace, point: Array, size: int, floor: float) -> tuple[int, float]:
    """Return what `highest_cut` does, with the workspace's own cuts counted too."""
    best, top = -ONE, floor
    for own in range(work.counters[OWN_CUTS]):
        height = dot(point, size + 1, after(work.own_cuts, own * (size + 1)))
        if height >= top:
            best, top = cuts.used + own, height
    shared, height = highest_cut(cuts, point, size, top)
    return (shared, height) if shared >= 0 else (best, top)


@inlined
def gather(matrix: Matrix, vector: Array, point: Array) -> None:
    """Copy the cuts' variables."""
    for j in range(matrix.cut_size):
        point[j] = vector[matrix.cut_columns[j]]


@compiled
def load_highest(
    matrix: Matrix, work: Workspace, cuts: CutBlocks, along: Array, is_point: float, tolerance: float
) -> bool:
    """Load the cut that rises most above the height variable, at a point or along a direction, if it rises enough."""
    k = matrix.cut_size
    point = work.by_cut_column
    gather(matrix, along, point)
    point[k] = is_point
    cut, top = highest_of_all(cuts, work, point, k, along[matrix.height] + tolerance)
    if cut < 0:
        return False
    slopes, intercept = cut_of(cuts, work, cut, k)
    steepness = max(norm_inf(slopes, k), 1.0)
    slot = _free_slot(matrix, work, cut)
    if slot < 0 or not top - along[matrix.height] > tolerance * steepness:
        return False

    # The row is (height - slope'x) / steepness >= intercept / steepness.
    i = matrix.first_slot + slot
    row = after(work.slot_rows, slot * (k + 1))
    for j in range(k + 1):
        row[j] = (-slopes[j] if j < k else 1.0) / steepness
        point[j] = work.values[matrix.cut_columns[j]]
    work.slots[slot] = cut
    work.counters[USED_SLOTS] = max(work.counters[USED_SLOTS], slot + 1)
    work.values[i] = dot(row, k + 1, point)
    work.values[matrix.indices + i] = 0.0
    work.lower[i] = intercept / steepness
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
    work.counters[USED_SLOTS] = 0
    for i in range(matrix.first_slot, matrix.indices):
        if is_active(matrix, work, i):
            work.counters[USED_SLOTS] = i - matrix.first_slot + 1
        else:
            work.slots[i - matrix.first_slot] = -1
            work.values[i] = 0.0
            work.lower[i] = -np.inf
