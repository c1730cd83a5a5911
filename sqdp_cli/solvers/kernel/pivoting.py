"""One routine for both phases: drive a quantity to its target while those of the other kind stay within their limits.

`goal` says which kind is driven. It is 0 for a primal quantity, which is the dual phase, and N for a dual one.
"""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.kernel.algebra import find_direction, follow, is_held, pivot
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import BETWEEN, LOWER, UPPER, ZERO, Basis, Matrix
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, fill, larger, total_size

DONE, ENDLESS, SINGULAR = 0, 1, 2
_NOISE = 1e-12  # of a direction's size: a rate this small is rounding, and no pivot


@inlined
def set_side(matrix: Matrix, basis: Basis, i: int, side: int) -> None:
    basis.sides[i] = side
    limit_dual(matrix, basis, i, side)


@inlined
def limit_dual(matrix: Matrix, basis: Basis, i: int, side: int) -> None:
    """The side decides which signs the dual may have. A loose index is between its limits."""
    is_fixed = (side != BETWEEN) & (basis.low[i] == basis.high[i])
    basis.low[matrix.indices + i] = -np.inf if is_fixed | (side == UPPER) else 0.0
    basis.high[matrix.indices + i] = np.inf if is_fixed | (side == LOWER) else 0.0


@compiled
def noise_level(matrix: Matrix, step: Array, kind: int) -> float:
    """Of the rates of one kind. Through H, the other kind's rounding reaches them too."""
    primal = dual = 0.0
    if kind == 0 or matrix.flattest > 0:
        primal = total_size(step, matrix.first_row - 1)  # the height is in units of cost
        primal += total_size(after(step, matrix.first_row), matrix.indices - matrix.first_row)
    if kind != 0 or matrix.flattest > 0:
        dual = total_size(after(step, matrix.indices + matrix.given), matrix.indices - matrix.given)
    return _NOISE * (max(primal, dual / matrix.steepest) if kind == 0 else max(dual, primal * matrix.flattest))


@compiled
def ratio_test(
    basis: Basis, kind: int, count: int, sign: float, longest: float, noise: float, slack: float
) -> tuple[int, float]:
    """The index that blocks the step, or -1, and the step's length.

    This is Harris's test: of all that block before a limit is passed by `slack`, the one with the largest rate counts.
    A quantity that is past its limit already may go no further.
    """
    rates, now, low, high = (
        after(basis.step, kind),
        after(basis.now, kind),
        after(basis.low, kind),
        after(basis.high, kind),
    )
    lengths, least = basis.other, -longest
    for i in range(count):
        rate, above, below = sign * rates[i], high[i] - now[i], now[i] - low[i]
        room = larger(above if rate > 0 else below, 0.0) + (0.0 if abs(rate) > noise else np.inf)
        slowness = 1 / (abs(rate) if abs(rate) > noise else 1.0)
        lengths[i] = room * slowness
        least = larger(least, -(room + slack) * slowness)
    reach = -least
    blocker, length, fastest = -1, longest, 0.0
    for i in range(count if reach < longest else 0):
        if lengths[i] <= reach and abs(rates[i]) > fastest:
            blocker, length, fastest = i, lengths[i], abs(rates[i])
    return blocker, length


@compiled
def drive(matrix: Matrix, basis: Basis, i: int, goal: int, target: float, slack: float) -> int:
    """Move the set quantity of index i until its `goal` quantity is at the target, and pivot whatever blocks."""
    now, step, other, count = basis.now, basis.step, basis.other, matrix.indices
    watched, driven = count - goal, goal + i
    sign = 1.0 if target > now[driven] else -1.0
    find_direction(matrix, basis, i, step)
    if goal == 0:
        set_side(matrix, basis, i, LOWER if sign > 0 else UPPER)
    for _ in range(2 * count):
        is_set = is_held(matrix, basis, i) == (goal == 0)
        distance = max(sign * (target - now[driven]), 0.0)
        longest = distance / step[driven] if step[driven] > 0 else np.inf
        noise = noise_level(matrix, step, watched)
        blocker, length = ratio_test(basis, watched, count, sign, longest, noise, slack)
        if goal == 0 and matrix.flattest == 0:
            blocker, length = _flip_past(matrix, basis, blocker, length, sign, distance, noise, slack)
        if blocker < 0 and not is_set and not step[driven] > noise_level(matrix, step, goal):
            return ENDLESS
        add_multiple(after(now, watched), count, sign * length, after(step, watched))
        if is_set or step[driven] != 0:  # with no curvature along it, a step moves one kind only
            add_multiple(after(now, goal), count, sign * length, after(step, goal))

        blocked = watched + blocker
        if blocker < 0:
            now[driven] = target
            if goal != 0:
                set_side(matrix, basis, i, BETWEEN)
            return DONE if is_set or pivot(matrix, basis, i, step, i, step) else SINGULAR
        set_side(matrix, basis, blocker, BETWEEN if goal == 0 else UPPER if sign * step[blocked] > 0 else LOWER)
        if blocker == i:
            return DONE if not is_set or pivot(matrix, basis, i, step, i, step) else SINGULAR

        # A pair is never singular, and once i has been pivoted, neither is a blocker alone.
        find_direction(matrix, basis, blocker, other)
        if not pivot(matrix, basis, blocker, other, blocker if is_set else i, step):
            return SINGULAR
        if goal != 0:
            set_side(matrix, basis, i, BETWEEN)
        if other[blocked] == 0 and not is_set:  # the blocker has no curvature, so nothing else can block
            add_multiple(after(now, goal), count, (target - now[driven]) / other[driven], after(other, goal))
            now[driven] = target
            return DONE
        _turn(step, other, 2 * count, driven, blocked)
    return SINGULAR


@inlined
def _flip_past(
    matrix: Matrix, basis: Basis, blocker: int, length: float, sign: float, distance: float, noise: float, slack: float
) -> tuple[int, float]:
    """In an LP, a blocker that cannot close the distance within its bounds moves to its other bound, with no pivot."""
    count, flips = matrix.indices, ZERO
    while 0 <= blocker < matrix.first_row and basis.sides[blocker] != BETWEEN and flips < count:
        distance -= abs(basis.step[count + blocker]) * (basis.high[blocker] - basis.low[blocker])
        if not distance > 0:
            break
        set_side(matrix, basis, blocker, -basis.sides[blocker])
        basis.chosen[flips] = blocker
        flips += 1
        blocker, length = ratio_test(basis, count, count, sign, np.inf, noise, slack)
    if flips:
        fill(basis.other, 2 * count, 0.0)
        for place in range(flips):
            j = basis.chosen[place]
            basis.other[j] = basis.sides[j] * (basis.high[j] - basis.low[j])
        follow(matrix, basis, basis.other, basis.chosen, flips)
        add_multiple(basis.now, count, 1.0, basis.other)
    return blocker, length


@inlined
def _turn(step: Array, other: Array, count: int, driven: int, blocked: int) -> None:
    """Mix the two directions into the one that moves the driven quantity by 1 and leaves the blocked one alone."""
    scale = 1 / (step[driven] * other[blocked] - other[driven] * step[blocked])
    of_step, of_other = other[blocked] * scale, -step[blocked] * scale
    for i in range(count):
        step[i] = of_step * step[i] + of_other * other[i]
    step[driven] = 1.0
    step[blocked] = 0.0
