"""The arrays that the compiled functions work on. They allocate nothing, and see each array as a flat vector.

An index is a variable, the height of the max term, a row, or a slot that holds a cut as a row, in that order. With N
indices, a vector of quantities has 2N entries: the primal ones (values and activities), and then the dual ones (reduced
costs and multipliers). A dual quantity is positive where a lower limit binds. The `kind` of a quantity is its offset in
such a vector: 0 for a primal one, and N for a dual one.

In Python, an array with two axes has a row for each family, outcome or workspace; `vectors.row_of` picks one.
"""

from typing import NamedTuple, cast

import numpy as np

from sqdp_cli.core.arrays import Array

# Numba would compile a function once more for each plain number that is passed to it.
ZERO, ONE = cast(list[int], list(np.arange(2)))
LOWER, BETWEEN, UPPER = -ONE, ZERO, ONE  # the side of an index: the limit at which it is active
SOLVED, INFEASIBLE, STALLED = range(3)
# A workspace's counters: its members, the group whose inverse it has, its pivots in all and up to its last inversion,
# the slots up to the last that holds a cut, whether its last optimum was nearly tied with another, and its own cuts.
COUNTERS = 7
SIZE, GROUP, PIVOTS, INVERTED_AT, USED_SLOTS, IS_NEARLY_TIED, OWN_CUTS = range(COUNTERS)
# In place of a group: the workspace has no basis; or it is a home that has not been solved, and has been asked for.
COLD, UNSOLVED, WANTED = -1, -2, -3
NEVER, IF_NEARLY_TIED, ALWAYS = range(3)  # when an instance starts from the home
ERROR, COST, FUTURE, BOUND, SLOPE = range(5)  # an answer's columns; the point and the multipliers follow the slope
BASIS_PARTS = 10  # the first arrays of a workspace hold all that one solve leaves for the next
LINE = 8  # numbers in a cache line
BLOCK = 16  # numbers that are worked on at once


class Matrix(NamedTuple):
    """The matrix [[H, -A'], [A, 0]] maps the variables and the multipliers to the reduced costs and the activities."""

    starts: Array  # of each index's sparse column
    free_starts: Array  # past its entries for the given variables, whose reduced costs only the check needs
    targets: Array  # the quantity that an entry adds to
    entries: Array
    factor: Array  # H also has the term factor'factor, of `rank` rows
    curvature_diagonal: Array  # and on the cuts' variables this diagonal,
    curvature: Array  # and this matrix, if it `is_coupled`
    cut_columns: Array  # the cuts' variables, and then the height
    rank: int
    is_coupled: int
    cut_size: int  # the number of the cuts' variables
    given: int  # so many variables come first and are fixed
    height: int  # its index, which is also the number of variables
    first_row: int
    first_slot: int
    indices: int
    flattest: float  # the range of H's positive diagonal entries; 0 and infinity for an LP
    steepest: float


class Outcomes(NamedTuple):
    """The limits are those of the variables, the height and the rows."""

    family: Array
    group: Array  # of families whose matrices differ only in the given variables, and so share their inverses
    cost: Array
    constant: Array
    lower: Array
    upper: Array


class CutBlocks(NamedTuple):
    """All cuts are kept here, and only a few of them are rows. `cut_blocks.py` explains the blocks and their bounds."""

    slopes: Array  # a row a cut
    intercepts: Array
    blocks: Array  # the same cuts, a column each, in blocks that have a row for each variable and one of intercepts
    bounds: Array  # on the first blocks, themselves in blocks: each variable's least and largest slope, and the top
    anchor: Array
    numbers: Array  # of the cuts in the blocks
    used: int  # the number of cuts
    bounded_blocks: int


class Plan(NamedTuple):
    """A plan says which instances a call solves, in which order, and in which workspaces."""

    states: Array  # their numbers, with neighbours close
    outcomes: Array  # that of each state if it `is_paired`; else all, with neighbours close
    is_paired: int
    is_along_states: int  # else a grid is walked along the outcomes
    is_grouped: int  # then a lane is a group's instances, and else a run of neighbouring ones,
    is_apart: int  # unless each state has the lane of its own number
    restarts: int
    lanes: int
    threads: int
    thread: int  # the one that makes this call


class Workspace(NamedTuple):
    """A workspace keeps a basis and the iterate from one solve to the next.

    The members of the basis are the inactive variables and the active rows.
    """

    counters: Array
    members: Array
    places: Array  # each index's place among the members, or -1
    inverse: Array  # of their block of [[H, -A'], [-A, 0]], in the form that `inverse.py` describes
    sides: Array
    slots: Array  # the cut in each slot, or -1
    slot_rows: Array  # over the cut columns
    values: Array  # the quantities
    lower: Array  # their limits
    upper: Array
    visits: Array  # the number of solves, and the sums of their cuts' variables and of the squares of those
    own_cuts: Array  # the slopes and the intercept of each. They hold here alone, and are numbered after all others
    tilted_cost: Array  # this and the other arrays are scratch
    kept_multipliers: Array
    step: Array  # two directions, four vectors over the members, two over the cut columns, and two lists
    other_step: Array
    by_member: Array
    by_cut_column: Array
    chosen: Array
    listed: Array
    capacity: int  # of members
    row_length: int  # of the inverse


class Duals(NamedTuple):
    """A pool's duals, as far as their bounds differ from one outcome to another. Each group has `capacity` places."""

    blocks: Array  # of duals side by side: a row for each shift, and then perhaps one for each outcome of the group
    counts: Array  # of each group's duals
    members: Array  # the outcomes, group by group
    starts: Array  # of each group among the members, and then their end
    capacity: int
    shifted_rows: int
    rows: int
