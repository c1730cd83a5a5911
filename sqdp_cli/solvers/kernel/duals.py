"""The inner loop of a pool of dual solutions: for each state and outcome, find the dual with the highest bound."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel.blocks import at_least, lowest_bit, maximum, plus, scaled
from sqdp_cli.solvers.kernel.compiling import entry_point, inlined
from sqdp_cli.solvers.kernel.data import BLOCK, Duals
from sqdp_cli.solvers.kernel.vectors import after, fill, row_of


@inlined
def _search_group(duals: Duals, group: int, heights: Array, shifts: Array, best: Array, tops: Array) -> None:
    """Take each block of duals through all outcomes of the group, while it is in the processor's nearest cache."""
    first = group * duals.capacity
    members = after(duals.members, duals.starts[group])
    for start in range(first, first + duals.counts[group], BLOCK):
        unshifted = scaled(1.0, after(heights, start))
        rows = after(duals.blocks, start * duals.rows)
        for place in range(duals.starts[group + 1] - duals.starts[group]):
            outcome = members[place]
            block = unshifted
            for row in range(duals.shifted_rows):
                block = plus(block, scaled(shifts[outcome * duals.shifted_rows + row], after(rows, row * BLOCK)))
            if duals.rows > duals.shifted_rows:
                block = plus(block, scaled(1.0, after(rows, (duals.shifted_rows + place) * BLOCK)))
            if at_least(block, tops[outcome]):
                tops[outcome] = maximum(block)
                best[outcome] = start + lowest_bit(at_least(block, tops[outcome]))


@entry_point
def highest_duals(
    all_duals: Duals, heights: Array, shifts: Array, best: Array, tops: Array, first: int, step: int, signal: Array
) -> int:
    """Fill in every `step`-th row of the best duals and of their heights, from each state's heights and shifts."""
    signal[0] += 1  # for the threads that share the states
    duals = row_of(all_duals, 0)
    for state in range(first, len(heights), step):
        fill(row_of(tops, state), tops.shape[1], -np.inf)
        for group in range(len(all_duals.counts)):
            _search_group(
                duals, group, row_of(heights, state), row_of(shifts, state), row_of(best, state), row_of(tops, state)
            )
    return 0
