"""The linear algebra of a basis: products, directions, pivots and a fresh inverse.

Each index has an independent quantity and a dependent one. The independent one is the primal if the index is active,
and the dual if it is not.
"""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import ONE, PIVOTS, SIZE, Matrix, Workspace
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, dot, fill


@inlined
def is_active(matrix: Matrix, work: Workspace, i: int) -> bool:
    return bool((work.places[i] >= 0) == (i >= matrix.first_row))


@inlined
def input_of(matrix: Matrix, i: int) -> int:
    """Locate the quantity of index i that the matrix takes: a variable's value, or a row's multiplier."""
    return i + matrix.indices if i >= matrix.first_row else i


@inlined
def output_of(matrix: Matrix, i: int) -> int:
    """Locate the quantity that the matrix gives: a variable's reduced cost, or a row's activity."""
    return i if i >= matrix.first_row else i + matrix.indices


@inlined
def clear_outputs(matrix: Matrix, quantities: Array) -> None:
    fill(after(quantities, matrix.first_row), matrix.indices, 0.0)


@compiled
def multiply(matrix: Matrix, work: Workspace, quantities: Array, indices: Array, count: int) -> None:
    """Work out the outputs, which have been cleared, from the inputs, which are zero outside these indices."""
    for place in range(count):
        i = indices[place]
        amount = quantities[input_of(matrix, i)]
        if amount != 0:
            for entry in range(matrix.free_starts[i], matrix.starts[i + 1]):
                quantities[matrix.targets[entry]] += amount * matrix.entries[entry]
    duals = after(quantities, matrix.indices)
    for rank in range(matrix.rank):
        factor = after(matrix.factor, rank * matrix.height)
        add_multiple(duals, matrix.height, dot(factor, matrix.height, quantities), factor)

    k = matrix.cut_size
    point, gradient = work.by_cut_column, after(work.by_cut_column, k + 1)
    has_moved = False
    for j in range(k + 1):
        point[j] = quantities[matrix.cut_columns[j]]
        has_moved |= point[j] != 0
        gradient[j] = matrix.curvature_diagonal[j] * point[j] if j < k else 0.0
    for j in range(k if matrix.is_coupled else 0):
        if point[j] != 0:
            add_multiple(gradient, k, point[j], after(matrix.curvature, j * k))
    for i in range(matrix.first_slot, matrix.indices):
        if work.slots[i - matrix.first_slot] >= 0:
            row = after(work.slot_rows, (i - matrix.first_slot) * (k + 1))
            if has_moved:
                quantities[i] = dot(point, k + 1, row)
            if duals[i] != 0:
                add_multiple(gradient, k + 1, -duals[i], row)
    for j in range(k + 1):
        duals[matrix.cut_columns[j]] += gradient[j]


@compiled
def correct(matrix: Matrix, work: Workspace, quantities: Array, residuals: Array) -> None:
    """Change the members' inputs so that their outputs fall by `residuals`."""
    size = work.counters[SIZE]
    change = after(work.by_member, work.capacity)
    fill(change, size, 0.0)
    for place in range(size):
        if residuals[place] != 0:
            multiple = residuals[place] if work.members[place] >= matrix.first_row else -residuals[place]
            add_multiple(change, size, multiple, after(work.inverse, place * work.capacity))
    for place in range(size):
        quantities[input_of(matrix, work.members[place])] += change[place]


@compiled
def complete_step(matrix: Matrix, work: Workspace, step: Array, moved: Array, count: int) -> None:
    """Complete a step in which only these indices, none of them a member, have had their inputs changed."""
    size = work.counters[SIZE]
    multiply(matrix, work, step, moved, count)
    for place in range(size):
        work.by_member[place] = step[output_of(matrix, work.members[place])]
    correct(matrix, work, step, work.by_member)
    clear_outputs(matrix, step)
    for place in range(count):
        work.members[size + place] = moved[place]
    multiply(matrix, work, step, work.members, size + count)
    for place in range(size):
        step[output_of(matrix, work.members[place])] = 0.0


@compiled
def find_direction(matrix: Matrix, work: Workspace, i: int, step: Array) -> None:
    """Work out how all quantities change when the independent one of index i grows by 1, and the others stay."""
    size = work.counters[SIZE]
    place = work.places[i]
    fill(step, 2 * matrix.indices, 0.0)
    if place < 0:
        work.members[size] = i
        step[input_of(matrix, i)] = 1.0
        complete_step(matrix, work, step, after(work.members, size), ONE)
        return
    sign = -1.0 if i >= matrix.first_row else 1.0
    for other in range(size):
        step[input_of(matrix, work.members[other])] = sign * work.inverse[place * work.capacity + other]
    multiply(matrix, work, step, work.members, size)
    for other in range(size):
        step[output_of(matrix, work.members[other])] = 1.0 if other == place else 0.0


@inlined
def _response(matrix: Matrix, work: Workspace, i: int, step: Array) -> float:
    """Return the change of the dependent quantity of index i, signed so that responses form a symmetric matrix."""
    return float(step[matrix.indices + i] if is_active(matrix, work, i) else -step[i])


@compiled
def pivot(matrix: Matrix, work: Workspace, i: int, along_i: Array, j: int, along_j: Array) -> bool:
    """Make index i active or inactive, and j too if it differs. Return False if that is singular."""
    first = _response(matrix, work, i, along_i)
    mixed = _response(matrix, work, j, along_i) if j != i else 0.0
    second = _response(matrix, work, j, along_j) if j != i else 1.0
    determinant = first * second - mixed * mixed
    if not 0 < abs(determinant) < np.inf or work.counters[SIZE] + 2 > work.capacity:
        return False
    i_leaves, j_leaves = work.places[i] >= 0, work.places[j] >= 0
    if not i_leaves:
        _admit(work, i)
    if not j_leaves and j != i:
        _admit(work, j)

    # The inverse gains U G^-1 U', where U holds the two directions' inputs and G their responses.
    size = work.counters[SIZE]
    left, right = after(work.by_member, 2 * work.capacity), after(work.by_member, 3 * work.capacity)
    for place in range(size):
        at = input_of(matrix, work.members[place])
        left[place] = along_i[at]
        right[place] = along_j[at] if j != i else 0.0
    for place in range(size):
        of_left = (second * left[place] - mixed * right[place]) * (1 / determinant)
        of_right = (first * right[place] - mixed * left[place]) * (1 / determinant)
        if of_left != 0 or of_right != 0:
            row = after(work.inverse, place * work.capacity)
            for column in range(size):
                row[column] += of_left * left[column] + of_right * right[column]

    if i_leaves:
        _dismiss(work, i)
    if j_leaves and j != i:
        _dismiss(work, j)
    work.counters[PIVOTS] += 1
    return True


@compiled
def _admit(work: Workspace, i: int) -> None:
    place = work.counters[SIZE]
    work.members[place] = i
    work.places[i] = place
    work.counters[SIZE] = place + 1
    for other in range(place + 1):
        work.inverse[place * work.capacity + other] = 0.0
        work.inverse[other * work.capacity + place] = 0.0


@compiled
def _dismiss(work: Workspace, i: int) -> None:
    """The last member takes its place."""
    place, last = work.places[i], work.counters[SIZE] - 1
    moved = after(work.inverse, last * work.capacity)
    moved[place] = moved[last]
    for other in range(last):
        work.inverse[place * work.capacity + other] = moved[other]
        work.inverse[other * work.capacity + place] = moved[other]
    work.members[place] = work.members[last]
    work.places[work.members[last]] = place
    work.places[i] = -1
    work.counters[SIZE] = last


@compiled
def invert(matrix: Matrix, work: Workspace) -> bool:
    """Make the inverse afresh, by Gauss-Jordan elimination with row exchanges. Return False if it is singular."""
    size = work.counters[SIZE]
    block, length = work.inverse, work.capacity
    for place in range(size):
        fill(work.step, 2 * matrix.indices, 0.0)
        work.step[input_of(matrix, work.members[place])] = 1.0
        multiply(matrix, work, work.step, after(work.members, place), ONE)
        for other in range(size):
            entry = work.step[output_of(matrix, work.members[other])]
            block[place * length + other] = -entry if work.members[other] >= matrix.first_row else entry

    for place in range(size):
        largest = place
        for other in range(place + 1, size):
            if abs(block[other * length + place]) > abs(block[largest * length + place]):
                largest = other
        work.chosen[place] = largest
        _exchange(after(block, place * length), after(block, largest * length), size, ONE)
        if not abs(block[place * length + place]) > 0:
            return False
        _eliminate(block, length, size, place)
    for place in range(size - 1, -1, -1):
        _exchange(after(block, place), after(block, work.chosen[place]), size, length)
    work.counters[PIVOTS] = 0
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
