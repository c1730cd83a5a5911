"""The linear algebra of a basis: products, directions, pivots and a fresh inverse.

Each index has one quantity that is set and one that follows. A held index has its primal set, and a loose one its dual.
"""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import ONE, PIVOTS, SIZE, Basis, Matrix
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, dot, fill


@inlined
def is_held(matrix: Matrix, basis: Basis, i: int) -> bool:
    return bool((basis.places[i] >= 0) == (i >= matrix.first_row))


@inlined
def cause(matrix: Matrix, i: int) -> int:
    """Where the quantity of index i is that the matrix takes: a variable's value, or a row's multiplier."""
    return i + matrix.indices if i >= matrix.first_row else i


@inlined
def effect(matrix: Matrix, i: int) -> int:
    """Where the quantity is that the matrix gives: a variable's reduced cost, or a row's activity."""
    return i if i >= matrix.first_row else i + matrix.indices


@inlined
def clear_effects(matrix: Matrix, quantities: Array) -> None:
    fill(after(quantities, matrix.first_row), matrix.indices, 0.0)


@compiled
def multiply(matrix: Matrix, basis: Basis, quantities: Array, indices: Array, count: int) -> None:
    """Work out the effects, which have been cleared, from the causes, which are zero outside these indices."""
    for place in range(count):
        i = indices[place]
        amount = quantities[cause(matrix, i)]
        if amount != 0:
            for entry in range(matrix.own_starts[i], matrix.starts[i + 1]):
                quantities[matrix.targets[entry]] += amount * matrix.entries[entry]
    n, duals = matrix.first_row - 1, after(quantities, matrix.indices)
    for rank in range(matrix.rank):
        factor = after(matrix.factor, rank * n)
        add_multiple(duals, n, dot(factor, n, quantities), factor)

    k, linked, pull = matrix.states, basis.gathered, after(basis.gathered, matrix.states + 1)
    has_moved = False
    for j in range(k + 1):
        linked[j] = quantities[matrix.linked[j]]
        has_moved |= linked[j] != 0
        pull[j] = matrix.bends[j] * linked[j] if j < k else 0.0
    for j in range(k if matrix.is_coupled else 0):
        if linked[j] != 0:
            add_multiple(pull, k, linked[j], after(matrix.curvature, j * k))
    for i in range(matrix.first_slot, matrix.indices):
        if basis.slots[i - matrix.first_slot] >= 0:
            row = after(basis.slot_rows, (i - matrix.first_slot) * (k + 1))
            if has_moved:
                quantities[i] = dot(linked, k + 1, row)
            if duals[i] != 0:
                add_multiple(pull, k + 1, -duals[i], row)
    for j in range(k + 1):
        duals[matrix.linked[j]] += pull[j]


@compiled
def cancel(matrix: Matrix, basis: Basis, quantities: Array, excess: Array) -> None:
    """Change the members' causes so that their effects fall by `excess`."""
    size, change = basis.counters[SIZE], after(basis.columns, basis.capacity)
    fill(change, size, 0.0)
    for place in range(size):
        if excess[place] != 0:
            multiple = excess[place] if basis.members[place] >= matrix.first_row else -excess[place]
            add_multiple(change, size, multiple, after(basis.inverse, place * basis.capacity))
    for place in range(size):
        quantities[cause(matrix, basis.members[place])] += change[place]


@compiled
def follow(matrix: Matrix, basis: Basis, step: Array, moved: Array, count: int) -> None:
    """Complete a step in which only these indices, none of them a member, have had their causes changed."""
    size = basis.counters[SIZE]
    multiply(matrix, basis, step, moved, count)
    for place in range(size):
        basis.columns[place] = step[effect(matrix, basis.members[place])]
    cancel(matrix, basis, step, basis.columns)
    clear_effects(matrix, step)
    for place in range(count):
        basis.members[size + place] = moved[place]
    multiply(matrix, basis, step, basis.members, size + count)
    for place in range(size):
        step[effect(matrix, basis.members[place])] = 0.0


@compiled
def find_direction(matrix: Matrix, basis: Basis, i: int, step: Array) -> None:
    """How all quantities change when the set one of index i grows by 1, and the other set ones stay."""
    size, place = basis.counters[SIZE], basis.places[i]
    fill(step, 2 * matrix.indices, 0.0)
    if place < 0:
        basis.members[size] = i
        step[cause(matrix, i)] = 1.0
        follow(matrix, basis, step, after(basis.members, size), ONE)
        return
    row, sign = after(basis.inverse, place * basis.capacity), -1.0 if i >= matrix.first_row else 1.0
    for other in range(size):
        step[cause(matrix, basis.members[other])] = sign * row[other]
    multiply(matrix, basis, step, basis.members, size)
    for other in range(size):
        step[effect(matrix, basis.members[other])] = 1.0 if other == place else 0.0


@inlined
def _response(matrix: Matrix, basis: Basis, i: int, step: Array) -> float:
    """The change of the following quantity of index i, signed so that responses form a symmetric matrix."""
    return float(step[matrix.indices + i] if is_held(matrix, basis, i) else -step[i])


@compiled
def pivot(matrix: Matrix, basis: Basis, i: int, along_i: Array, j: int, along_j: Array) -> bool:
    """Swap the set and the following quantity of index i, and of j too if it differs. False if that is singular."""
    first, mixed, second = _response(matrix, basis, i, along_i), 0.0, 1.0
    if j != i:
        mixed, second = _response(matrix, basis, j, along_i), _response(matrix, basis, j, along_j)
    determinant = first * second - mixed * mixed
    if not 0 < abs(determinant) < np.inf or basis.counters[SIZE] + 2 > basis.capacity:
        return False
    i_leaves, j_leaves = basis.places[i] >= 0, basis.places[j] >= 0
    if not i_leaves:
        _admit(basis, i)
    if not j_leaves and j != i:
        _admit(basis, j)

    # The inverse gains U G^-1 U', where U holds the two directions' causes and G their responses.
    size, scale = basis.counters[SIZE], 1 / determinant
    left, right = after(basis.columns, 2 * basis.capacity), after(basis.columns, 3 * basis.capacity)
    for place in range(size):
        at = cause(matrix, basis.members[place])
        left[place] = along_i[at]
        right[place] = along_j[at] if j != i else 0.0
    for place in range(size):
        of_left = (second * left[place] - mixed * right[place]) * scale
        of_right = (first * right[place] - mixed * left[place]) * scale
        if of_left != 0 or of_right != 0:
            row = after(basis.inverse, place * basis.capacity)
            for column in range(size):
                row[column] += of_left * left[column] + of_right * right[column]

    if i_leaves:
        _dismiss(basis, i)
    if j_leaves and j != i:
        _dismiss(basis, j)
    basis.counters[PIVOTS] += 1
    return True


@compiled
def _admit(basis: Basis, i: int) -> None:
    place = basis.counters[SIZE]
    basis.members[place] = i
    basis.places[i] = place
    basis.counters[SIZE] = place + 1
    for other in range(place + 1):
        basis.inverse[place * basis.capacity + other] = 0.0
        basis.inverse[other * basis.capacity + place] = 0.0


@compiled
def _dismiss(basis: Basis, i: int) -> None:
    """The last member takes its place."""
    place, last = basis.places[i], basis.counters[SIZE] - 1
    moved = after(basis.inverse, last * basis.capacity)
    moved[place] = moved[last]
    for other in range(last):
        basis.inverse[place * basis.capacity + other] = moved[other]
        basis.inverse[other * basis.capacity + place] = moved[other]
    basis.members[place] = basis.members[last]
    basis.places[basis.members[last]] = place
    basis.places[i] = -1
    basis.counters[SIZE] = last


@compiled
def invert(matrix: Matrix, basis: Basis) -> bool:
    """Make the inverse afresh, by Gauss-Jordan elimination with row exchanges. False if the block is singular."""
    size, block, length = basis.counters[SIZE], basis.inverse, basis.capacity
    for place in range(size):
        fill(basis.step, 2 * matrix.indices, 0.0)
        basis.step[cause(matrix, basis.members[place])] = 1.0
        multiply(matrix, basis, basis.step, after(basis.members, place), ONE)
        for other in range(size):
            entry = basis.step[effect(matrix, basis.members[other])]
            block[place * length + other] = -entry if basis.members[other] >= matrix.first_row else entry

    for place in range(size):
        largest = place
        for other in range(place + 1, size):
            if abs(block[other * length + place]) > abs(block[largest * length + place]):
                largest = other
        basis.chosen[place] = largest
        _exchange(after(block, place * length), after(block, largest * length), size, ONE)
        if not abs(block[place * length + place]) > 0:
            return False
        _eliminate(block, length, size, place)
    for place in range(size - 1, -1, -1):
        _exchange(after(block, place), after(block, basis.chosen[place]), size, length)
    basis.counters[PIVOTS] = 0
    return True


@inlined
def _exchange(one: Array, other: Array, count: int, stride: int) -> None:
    for i in range(count):
        one[i * stride], other[i * stride] = other[i * stride], one[i * stride]


@inlined
def _eliminate(block: Array, length: int, size: int, place: int) -> None:
    row = after(block, place * length)
    scale = 1 / row[place]
    row[place] = 1.0
    for column in range(size):
        row[column] *= scale
    for other in range(size):
        multiple = block[other * length + place]
        if other != place and multiple != 0:
            block[other * length + place] = 0.0
            add_multiple(after(block, other * length), size, -multiple, row)
