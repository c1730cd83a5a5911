"""The cuts, laid out so that a search for the highest one can pass over most of them.

Similar cuts are put in one block. At an anchor c, no cut of a block is above the block's top, and on the way from c to
x none rises faster along an axis than the block's largest slope, nor falls slower than its least. That bounds the whole
block at any x, for the price of one cut. The search is exact however the blocks are chosen.
"""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel.data import BLOCK, CutBlocks

_ROUNDING = 1e-15  # of the terms of a height


def no_cuts(size: int) -> CutBlocks:
    none = np.zeros(0)
    return CutBlocks(none, none, none, none, np.zeros(size), np.zeros(0, dtype=np.int64), used=0, bounded_blocks=0)


def with_cuts(cuts: CutBlocks, slopes: Array, intercepts: Array) -> CutBlocks:
    """Make room for these cuts, which begin with the known ones. `batch.fill_blocks` must then copy the new ones."""
    count, size = slopes.shape
    blocks, numbers = cuts.blocks, cuts.numbers
    if count > len(numbers):
        capacity = BLOCK * (2 * count // BLOCK + 1)
        blocks = np.concatenate([blocks, np.zeros(capacity * (size + 1) - len(blocks))])
        numbers = np.concatenate([numbers, np.zeros(capacity - len(numbers), dtype=np.int64)])
    slopes, intercepts = np.ascontiguousarray(slopes, float).ravel(), np.ascontiguousarray(intercepts, float)
    return CutBlocks(slopes, intercepts, blocks, cuts.bounds, cuts.anchor, numbers, count, cuts.bounded_blocks)


def regrouped(cuts: CutBlocks, anchor: Array, spread: Array) -> CutBlocks:
    """Sort the cuts into blocks with bounds that are tight for points of about this mean and spread."""
    size = len(anchor)
    count = cuts.used // BLOCK
    slopes = cuts.slopes.reshape(cuts.used, size)[: count * BLOCK]
    intercepts = cuts.intercepts[: count * BLOCK]
    tops = intercepts + slopes @ anchor + _ROUNDING * (np.abs(intercepts) + np.abs(slopes) @ np.abs(anchor))
    numbers = _similar_together(np.column_stack([slopes * spread, tops])).reshape(count, BLOCK)
    blocks = np.column_stack([slopes, intercepts])[numbers].transpose(0, 2, 1)
    cuts.blocks[: blocks.size] = blocks.ravel()
    cuts.numbers[: numbers.size] = numbers.ravel()
    bounds = np.zeros((-(-count // BLOCK) * BLOCK, 2 * size + 1))
    bounds[:count, 0:-1:2] = blocks[:, :size].min(axis=2)
    bounds[:count, 1:-1:2] = blocks[:, :size].max(axis=2)
    bounds[:count, -1] = tops[numbers].max(axis=1)
    in_blocks = bounds.reshape(-1, BLOCK, 2 * size + 1).transpose(0, 2, 1).ravel()
    return cuts._replace(bounds=in_blocks, anchor=anchor, bounded_blocks=count)


def _similar_together(points: Array) -> Array:
    """Order the points as the leaves of a k-d tree: halve each part along its widest axis, down to single blocks."""
    blocks = len(points) // BLOCK
    order = np.arange(len(points))
    points = points - np.median(points, axis=0)
    for level in range((blocks - 1).bit_length()):
        edges = BLOCK * (np.arange(2**level + 1) * blocks >> level)
        sizes = np.diff(edges)
        sums, squares = np.add.reduceat(points, edges[:-1]), np.add.reduceat(points**2, edges[:-1])
        widest = (squares - sums**2 / sizes[:, None]).argmax(axis=1)
        part = np.repeat(np.arange(len(sizes), dtype=np.min_scalar_type(len(sizes))), sizes)
        moves = points[np.arange(len(points)), widest[part]].argsort()
        moves = moves[part[moves].argsort(kind="stable")]
        order, points = order[moves], points.take(moves, axis=0)
    return order
