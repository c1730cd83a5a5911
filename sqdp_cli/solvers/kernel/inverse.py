"""The inverse of a basis's block of [[H, -A'], [-A, 0]]: products with it, its updates, and elimination.

In an LP the block is [[0, -B'], [-B, 0]] with a square B, so a quarter of the inverse says all. Its members then
alternate between variables and rows, and the inverse has a row for each active row and a column for each variable.
"""

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel.blocks import list_nonzeros
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import LINE, ONE, SIZE, ZERO, Workspace
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, dot, fill

_CANCELLED = 1e-13
_FEW = 6  # a vector with a share of nonzeros under one in so many is taken entry by entry


@inlined
def _row(work: Workspace, number: int) -> Array:
    return after(work.inverse, number * work.row_length)


@inlined
def in_lines(count: int) -> int:
    """Round up to whole cache lines, which the rows have room for. A loop over those needs no scalar end."""
    return (count + LINE - 1) // LINE * LINE


@inlined
def _sum(one: float, other: float) -> float:
    """Terms that cancel leave an exact zero. Their rounding would soon fill an inverse that is mostly zeros."""
    total = one + other
    return 0.0 if abs(total) < _CANCELLED * abs(one) else total


@inlined
def add_cancelling(vector: Array, count: int, multiple: float, other: Array) -> None:
    for i in range(count):
        vector[i] = _sum(vector[i], multiple * other[i])


@inlined
def add_outer_product(work: Workspace, left: Array, right: Array, size: int) -> None:
    """The right vector has zeros up to a whole line."""
    rows, columns = work.chosen, work.listed
    nonzeros = list_nonzeros(right, ZERO, size, columns)
    for number in range(list_nonzeros(left, ZERO, size, rows)):
        row, multiple = _row(work, rows[number]), left[rows[number]]
        if _FEW * nonzeros > size:
            add_cancelling(row, in_lines(size), multiple, right)
        else:
            for place in range(nonzeros):
                row[columns[place]] = _sum(row[columns[place]], multiple * right[columns[place]])


@inlined
def symmetric_product(work: Workspace, vector: Array, product: Array) -> None:
    size = work.counters[SIZE]
    fill(product, size, 0.0)
    for place in range(size):
        if vector[place] != 0:
            add_multiple(product, size, vector[place], _row(work, place))


@inlined
def combine_rows(work: Workspace, weights: Array, size: int, product: Array) -> None:
    fill(product, in_lines(size), 0.0)
    for place in range(list_nonzeros(weights, ZERO, size, work.listed)):
        add_cancelling(product, in_lines(size), weights[work.listed[place]], _row(work, work.listed[place]))


@inlined
def combine_columns(work: Workspace, weights: Array, size: int, product: Array) -> None:
    nonzeros = list_nonzeros(weights, ZERO, size, work.listed)
    if _FEW * nonzeros > size:
        for number in range(size):
            product[number] = dot(weights, size, _row(work, number))
        return
    fill(product, size, 0.0)
    for place in range(nonzeros):
        weight, column = weights[work.listed[place]], after(work.inverse, work.listed[place])
        for number in range(size):
            product[number] += weight * column[number * work.row_length]


@compiled
def admit(work: Workspace, i: int) -> None:
    """Index i becomes the last member of a symmetric inverse, with zeros in its row and column."""
    place = work.counters[SIZE]
    work.members[place] = i
    work.places[i] = place
    work.counters[SIZE] = place + 1
    for other in range(place + 1):
        _row(work, place)[other] = _row(work, other)[place] = 0.0


@compiled
def dismiss(work: Workspace, i: int) -> None:
    """The last member of a symmetric inverse takes the place of index i."""
    place, last = work.places[i], work.counters[SIZE] - 1
    moved = _row(work, last)
    moved[place] = moved[last]
    for other in range(last):
        _row(work, place)[other] = _row(work, other)[place] = moved[other]
    work.members[place] = work.members[last]
    work.places[work.members[last]] = place
    work.places[i] = -1
    work.counters[SIZE] = last


@compiled
def _seat(work: Workspace, i: int, place: int) -> None:
    """Put index i in this place of a quarter inverse. A member brings its column or row along; another gets zeros."""
    across, along = (work.row_length, ONE) if place % 2 else (ONE, work.row_length)
    line = after(work.inverse, place // 2 * across)
    if work.places[i] < 0:
        for other in range(work.counters[SIZE] // 2):
            line[other * along] = 0.0
    else:
        for other in range(work.counters[SIZE] // 2):
            line[other * along] = work.inverse[work.places[i] // 2 * across + other * along]
    work.members[place] = i
    work.places[i] = place


@inlined
def exchange_members(work: Workspace, first: int, second: int) -> None:
    """Each of two indices enters or leaves a quarter inverse. If both do the same, the first is the variable."""
    size = work.counters[SIZE]
    first_place, second_place = work.places[first], work.places[second]
    if first_place < 0 and second_place < 0:
        work.counters[SIZE] = size + 2
        _seat(work, first, size)
        _seat(work, second, size + 1)
    elif first_place >= 0 and second_place >= 0:
        _seat(work, work.members[size - 2], first_place)
        _seat(work, work.members[size - 1], second_place)
        work.places[first] = work.places[second] = -1
        work.counters[SIZE] = size - 2
    else:
        entering, leaving = (first, second) if first_place < 0 else (second, first)
        _seat(work, entering, work.places[leaving])
        work.places[leaving] = -1


@inlined
def eliminate(work: Workspace, size: int) -> bool:
    """Invert in place, by Gauss-Jordan elimination with row exchanges. Return False if the block is singular."""
    for place in range(size):
        largest = place
        for other in range(place + 1, size):
            if abs(_row(work, other)[place]) > abs(_row(work, largest)[place]):
                largest = other
        work.chosen[place] = largest
        row = _row(work, place)
        _swap(row, _row(work, largest), size, ONE)
        if not abs(row[place]) > 0:
            return False
        scale = 1 / row[place]
        row[place] = 1.0
        for column in range(size):
            row[column] *= scale
        for other in range(size):
            multiple = _row(work, other)[place]
            if other != place and multiple != 0:
                _row(work, other)[place] = 0.0
                add_cancelling(_row(work, other), size, -multiple, row)
    for place in range(size - 1, -1, -1):
        _swap(after(work.inverse, place), after(work.inverse, work.chosen[place]), size, work.row_length)
    return True


@inlined
def _swap(one: Array, other: Array, count: int, stride: int) -> None:
    for i in range(count):
        one[i * stride], other[i * stride] = other[i * stride], one[i * stride]
