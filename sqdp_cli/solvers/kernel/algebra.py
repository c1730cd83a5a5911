"""The linear algebra of a basis: products, directions, pivots and a fresh inverse.

Each index has an independent quantity and a dependent one. The independent one is the primal if the index is active,
and the dual if it is not.
"""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel import inverse
from sqdp_cli.solvers.kernel.blocks import list_nonzeros
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import INVERTED_AT, LINE, ONE, PIVOTS, SIZE, USED_SLOTS, ZERO, Matrix, Workspace
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, dot, fill, norm_1


@inlined
def is_linear(matrix: Matrix) -> bool:
    return matrix.flattest == 0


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
    has_variables = False
    for place in range(count):
        i = indices[place]
        has_variables |= i < matrix.first_row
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
    for j in range(k + 1 if has_variables else 0):
        point[j] = quantities[matrix.cut_columns[j]]
    has_moved = has_variables and norm_1(point, k + 1) != 0
    has_gradient = has_moved and not is_linear(matrix)
    fill(gradient, k + 1, 0.0)
    for j in range(k if has_gradient else 0):
        gradient[j] += matrix.curvature_diagonal[j] * point[j]
        if matrix.is_coupled and point[j] != 0:
            add_multiple(gradient, k, point[j], after(matrix.curvature, j * k))
    for slot in range(work.counters[USED_SLOTS]):
        if work.slots[slot] >= 0:
            row = after(work.slot_rows, slot * (k + 1))
            if has_moved:
                quantities[matrix.first_slot + slot] = dot(point, k + 1, row)
            if duals[matrix.first_slot + slot] != 0:
                add_multiple(gradient, k + 1, -duals[matrix.first_slot + slot], row)
                has_gradient = True
    for j in range(k + 1 if has_gradient else 0):
        duals[matrix.cut_columns[j]] += gradient[j]


@inlined
def _add_inputs(work: Workspace, members: Array, change: Array, inputs: Array, count: int) -> int:
    """Add to the inputs of every second member, and list those that change after the first `count` chosen indices."""
    changed = list_nonzeros(change, ZERO, work.counters[SIZE] // 2, work.listed)
    for place in range(changed):
        i = work.chosen[count + place] = members[2 * work.listed[place]]
        inputs[i] += change[work.listed[place]]
    return count + changed


@compiled
def correct(matrix: Matrix, work: Workspace, quantities: Array, count: int) -> int:
    """Change the members' inputs so as to cancel their outputs.

    Those that change are listed after the first `count` chosen indices. Return the new count.
    """
    size = work.counters[SIZE]
    residuals, change = work.by_member, after(work.by_member, work.capacity)
    if not is_linear(matrix):
        for place in range(size):
            i = work.members[place]
            residuals[place] = quantities[i] if i >= matrix.first_row else -quantities[matrix.indices + i]
        inverse.symmetric_product(work, residuals, change)
        for place in range(size):
            quantities[input_of(matrix, work.members[place])] += change[place]
            work.chosen[count + place] = work.members[place]
        return int(count + size)

    pairs = size // 2
    reduced_costs = after(residuals, pairs)
    for pair in range(pairs):
        reduced_costs[pair] = -quantities[matrix.indices + work.members[2 * pair]]
        residuals[pair] = quantities[work.members[2 * pair + 1]]
    if norm_1(residuals, pairs) != 0:
        inverse.combine_rows(work, residuals, pairs, change)
        count = _add_inputs(work, work.members, change, quantities, count)
    if norm_1(reduced_costs, pairs) != 0:
        inverse.combine_columns(work, reduced_costs, pairs, change)
        count = _add_inputs(work, after(work.members, 1), change, after(quantities, matrix.indices), count)
    return count


@compiled
def complete_step(matrix: Matrix, work: Workspace, step: Array, count: int) -> None:
    """Complete a step in which the first chosen indices, none a member, have had their inputs changed.

    A member's output that is not zero already is cancelled too.
    """
    if count:
        multiply(matrix, work, step, work.chosen, count)
    moved = correct(matrix, work, step, count)
    if count:
        clear_outputs(matrix, step)
    multiply(matrix, work, step, work.chosen, moved)
    for place in range(work.counters[SIZE]):
        step[output_of(matrix, work.members[place])] = 0.0


@compiled
def find_direction(matrix: Matrix, work: Workspace, i: int, step: Array) -> None:
    """Work out how all quantities change when the independent one of index i grows by 1, and the others stay."""
    fill(step, 2 * matrix.indices, 0.0)
    if work.places[i] < 0:
        work.chosen[0] = i
        step[input_of(matrix, i)] = 1.0
        complete_step(matrix, work, step, ONE)
    else:
        step[output_of(matrix, i)] = -1.0
        complete_step(matrix, work, step, ZERO)
        step[output_of(matrix, i)] = 1.0


@inlined
def _response(matrix: Matrix, work: Workspace, i: int, step: Array) -> float:
    """Return the change of the dependent quantity of index i, signed so that responses form a symmetric matrix."""
    return float(step[matrix.indices + i] if is_active(matrix, work, i) else -step[i])


@compiled
def pivot(matrix: Matrix, work: Workspace, i: int, along_i: Array, j: int, along_j: Array) -> bool:
    """Make index i active or inactive, and j too if it differs. Return False if that is singular.

    The inverse gains U G^-1 U', where U holds the two directions' inputs and G their responses.
    """
    first = _response(matrix, work, i, along_i)
    mixed = _response(matrix, work, j, along_i) if j != i else 0.0
    second = _response(matrix, work, j, along_j) if j != i else 1.0
    determinant = first * second - mixed * mixed
    if not 0 < abs(determinant) < np.inf or work.counters[SIZE] + 2 > work.capacity:
        return False
    work.counters[PIVOTS] += 1
    if is_linear(matrix):
        if is_active(matrix, work, i) == is_active(matrix, work, j):
            return False
        primal, dual = (along_i, along_j) if is_active(matrix, work, i) else (along_j, along_i)
        inverse.exchange_members(work, min(i, j), max(i, j))
        _update_quarter(matrix, work, primal, after(dual, matrix.indices), 1 / mixed)
        return True

    i_leaves, j_leaves = work.places[i] >= 0, work.places[j] >= 0
    if not i_leaves:
        inverse.admit(work, i)
    if not j_leaves and j != i:
        inverse.admit(work, j)
    size = work.counters[SIZE]
    left, right = work.by_member, after(work.by_member, work.capacity)
    for place in range(size):
        at = input_of(matrix, work.members[place])
        left[place] = along_i[at]
        right[place] = along_j[at] if j != i else 0.0
    for place in range(size):
        of_left = (second * left[place] - mixed * right[place]) * (1 / determinant)
        of_right = (first * right[place] - mixed * left[place]) * (1 / determinant)
        if of_left != 0 or of_right != 0:
            row = after(work.inverse, place * work.row_length)
            for column in range(size):
                row[column] += of_left * left[column] + of_right * right[column]
    if i_leaves:
        inverse.dismiss(work, i)
    if j_leaves and j != i:
        inverse.dismiss(work, j)
    return True


@inlined
def _update_quarter(matrix: Matrix, work: Workspace, primals: Array, duals: Array, scale: float) -> None:
    """In an LP one direction moves only primal quantities, and the other only dual ones."""
    pairs = work.counters[SIZE] // 2
    left, right = work.by_member, after(work.by_member, pairs)
    for pair in range(pairs):
        left[pair] = duals[work.members[2 * pair + 1]]
        right[pair] = scale * primals[work.members[2 * pair]]
    fill(after(right, pairs), LINE, 0.0)
    inverse.add_outer_product(work, left, right, pairs)


@compiled
def invert(matrix: Matrix, work: Workspace) -> bool:
    """Make the inverse afresh. Return False if the block is singular."""
    spacing = 2 if is_linear(matrix) else 1  # an LP's block pairs the variables with the rows
    size = work.counters[SIZE] // spacing
    for row in range(size):
        member = after(work.members, row * spacing)
        fill(work.step, 2 * matrix.indices, 0.0)
        work.step[input_of(matrix, member[0])] = 1.0
        multiply(matrix, work, work.step, member, ONE)
        for column in range(size):
            other = work.members[(column + 1) * spacing - 1]
            entry = work.step[output_of(matrix, other)]
            work.inverse[row * work.row_length + column] = -entry if other >= matrix.first_row else entry
    work.counters[INVERTED_AT] = work.counters[PIVOTS]
    return inverse.eliminate(work, size)
