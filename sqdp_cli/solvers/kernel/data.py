"""The arrays that the compiled functions work on. They allocate nothing, and see each array as a flat vector.

An index is a variable, the height of the max term, a row, or a slot that holds a cut as a row, in that order. With N
indices, a vector of quantities has 2N entries: the primal ones (values and activities), and then the dual ones (reduced
costs and multipliers). A dual quantity is positive where a lower limit binds.
"""

from typing import NamedTuple, cast

import numpy as np

from sqdp_cli.arrays import Array

# Numba would compile a function once more for each plain number that is passed to it.
ZERO, ONE = cast(list[int], list(np.arange(2)))
LOWER, BETWEEN, UPPER = -ONE, ZERO, ONE  # where an index is held
SOLVED, INFEASIBLE, STUCK = 0, 1, 2
SIZE, FAMILY, PIVOTS = 0, 1, 2  # a basis's counters: its members, whose matrix it is of, pivots since it was inverted
ERROR, COST, FUTURE, BOUND, SLOPE = 0, 1, 2, 3, 4  # an answer's columns; the point and the multipliers follow the slope
ANSWER, STATE, OUTCOME, ROOM = 0, 1, 2, 3  # a plan's columns


class Matrix(NamedTuple):
    """[[H, -A'], [A, 0]], which maps the variables and the multipliers to the reduced costs and the activities."""

    starts: Array  # of each index's sparse column
    own_starts: Array  # past its entries for the given variables, whose reduced costs only the check needs
    targets: Array  # the quantity that an entry adds to
    entries: Array
    factor: Array  # H also has the term factor'factor, of `rank` rows
    bends: Array  # and on the linked variables this diagonal,
    curvature: Array  # and this matrix, if it `is_coupled`
    linked: Array  # the variables of the cuts, and then the height
    rank: int
    is_coupled: int
    states: int  # the number of the cuts' variables
    given: int  # so many variables come first and are fixed
    first_row: int
    first_slot: int
    indices: int
    flattest: float  # the range of H's positive diagonal entries; 0 and infinity for an LP
    steepest: float


class Outcomes(NamedTuple):
    """A row an outcome. The limits are those of the variables, the height and the rows."""

    family: Array
    cost: Array
    constant: Array
    lower: Array
    upper: Array


class Pool(NamedTuple):
    slopes: Array  # a column a cut, with room for `capacity`
    intercepts: Array
    heights: Array  # scratch
    cuts: int
    capacity: int


class Basis(NamedTuple):
    """The loose variables and the held rows, with the inverse of their block of [[H, -A'], [-A, 0]]."""

    counters: Array
    members: Array
    places: Array  # each index's place among the members, or -1
    inverse: Array  # with rows of the length `capacity`
    sides: Array
    slots: Array  # the cut in each slot, or -1
    slot_rows: Array  # over the linked variables
    now: Array  # the quantities
    low: Array  # their limits
    high: Array
    step: Array  # scratch: two directions, four vectors over the members, two over the linked variables, and indices
    other: Array
    columns: Array
    gathered: Array
    chosen: Array
    capacity: int
