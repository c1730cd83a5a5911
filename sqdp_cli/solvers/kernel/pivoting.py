"""One routine for both phases: move a quantity to its limit while those of the other kind stay within theirs.

Removing a primal violation is the dual phase, and removing a dual one is the primal phase.
"""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel.algebra import complete_step, find_direction, is_active, is_linear, pivot
from sqdp_cli.solvers.kernel.blocks import first_at_least
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import BETWEEN, LOWER, UPPER, ZERO, Matrix, Workspace
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, fill, highest, larger, norm_1

DONE, UNBLOCKED, SINGULAR = 0, 1, 2
_NOISE = 1e-12  # of a direction's size: a rate this small is rounding, and no pivot


@inlined
def set_side(matrix: Matrix, work: Workspace, i: int, side: int) -> None:
    work.sides[i] = side
    limit_dual(matrix, work, i, side)


@inlined
def limit_dual(matrix: Matrix, work: Workspace, i: int, side: int) -> None:
    """The side decides which signs the dual may have. An inactive index is between its limits."""
    is_fixed = (side != BETWEEN) & (work.lower[i] == work.upper[i])
    work.lower[matrix.indices + i] = -np.inf if is_fixed | (side == UPPER) else 0.0
    work.upper[matrix.indices + i] = np.inf if is_fixed | (side == LOWER) else 0.0


@compiled
def noise_level(matrix: Matrix, step: Array, kind: int) -> float:
    """Return the rounding in the rates of one kind. Through H, the other kind's rounding reaches them too."""
    primal = dual = 0.0
    if kind == 0 or matrix.flattest > 0:
        primal = norm_1(step, matrix.height)  # the height is in units of cost
        primal += norm_1(after(step, matrix.first_row), matrix.indices - matrix.first_row)
    if kind != 0 or matrix.flattest > 0:
        dual = norm_1(after(step, matrix.indices + matrix.given), matrix.indices - matrix.given)
    return _NOISE * (max(primal, dual / matrix.steepest) if kind == 0 else max(dual, primal * matrix.flattest))


@compiled
def ratio_test(
    work: Workspace, kind: int, count: int, sign: float, longest: float, noise: float, slack: float
) -> tuple[int, float]:
    """Return the index that blocks the step, or -1, and the step's length.

    This is Harris's test: of all that block before a limit is passed by `slack`, the one with the largest rate counts.
    A quantity that is past its limit already may go no further.
    """
    values, lower, upper = after(work.values, kind), after(work.lower, kind), after(work.upper, kind)
    rates = after(work.step, kind)
    lengths, relaxed = work.other_step, after(work.other_step, count)  # both negated, since maxima vectorise
    for i in range(count):
        rate = sign * rates[i]
        above, below = upper[i] - values[i], values[i] - lower[i]
        distance = larger(above if rate > 0 else below, 0.0) + (0.0 if abs(rate) > noise else np.inf)
        slowness = -1 / (abs(rate) if abs(rate) > noise else 1.0)
        lengths[i] = distance * slowness
        relaxed[i] = (distance + slack) * slowness
    return _choose_blocker(work, kind, count, longest)


@compiled
def _choose_blocker(work: Workspace, kind: int, count: int, longest: float) -> tuple[int, float]:
    """Finish the ratio test, from the lengths that it has left in the scratch."""
    lengths = work.other_step
    reach = highest(after(lengths, count), count, -longest)
    blocker, length, fastest = -1, longest, 0.0
    i = first_at_least(lengths, ZERO, count, reach) if reach > -longest else count
    while i < count:
        if abs(work.step[kind + i]) > fastest:
            blocker, length, fastest = i, -lengths[i], abs(work.step[kind + i])
        i = first_at_least(lengths, i + 1, count, reach)
    return blocker, length


@compiled
def remove_violation(matrix: Matrix, work: Workspace, i: int, kind: int, target: float, slack: float) -> int:
    """Move the independent quantity of index i until that of this kind is at the target, and pivot whatever blocks."""
    values, step, other = work.values, work.step, work.other_step
    count = matrix.indices
    other_kind = count - kind
    violated = kind + i
    sign = 1.0 if target > values[violated] else -1.0
    find_direction(matrix, work, i, step)
    if kind == 0:
        set_side(matrix, work, i, LOWER if sign > 0 else UPPER)
    for _ in range(2 * count):
        is_independent = is_active(matrix, work, i) == (kind == 0)
        distance = max(sign * (target - values[violated]), 0.0)
        longest = distance / step[violated] if step[violated] > 0 else np.inf
        noise = noise_level(matrix, step, other_kind)
        blocker, length = ratio_test(work, other_kind, count, sign, longest, noise, slack)
        if kind == 0 and is_linear(matrix):
            blocker, length = _flip_past(matrix, work, blocker, length, distance)
        if blocker < 0 and not is_independent and not step[violated] > noise_level(matrix, step, kind):
            return UNBLOCKED
        add_multiple(after(values, other_kind), count, sign * length, after(step, other_kind))
        if is_independent or step[violated] != 0:  # with no curvature along it, a step moves one kind only
            add_multiple(after(values, kind), count, sign * length, after(step, kind))

        blocked = other_kind + blocker
        if blocker < 0:
            values[violated] = target
            if kind != 0:
                set_side(matrix, work, i, BETWEEN)
            return DONE if is_independent or pivot(matrix, work, i, step, i, step) else SINGULAR
        set_side(matrix, work, blocker, BETWEEN if kind == 0 else UPPER if sign * step[blocked] > 0 else LOWER)
        if blocker == i:
            return DONE if not is_independent or pivot(matrix, work, i, step, i, step) else SINGULAR

        # A pair is never singular, and once i has been pivoted, neither is a blocker alone.
        find_direction(matrix, work, blocker, other)
        if not pivot(matrix, work, blocker, other, blocker if is_independent else i, step):
            return SINGULAR
        if kind != 0:
            set_side(matrix, work, i, BETWEEN)
        if other[blocked] == 0 and not is_independent:  # the blocker has no curvature, so nothing else can block
            add_multiple(after(values, kind), count, (target - values[violated]) / other[violated], after(other, kind))
            values[violated] = target
            return DONE
        _turn(step, other, 2 * count, violated, blocked)
    return SINGULAR


@inlined
def _flip_past(matrix: Matrix, work: Workspace, blocker: int, length: float, gap: float) -> tuple[int, float]:
    """In an LP, a blocker that cannot close the gap within its bounds moves to its other bound, with no pivot."""
    count = matrix.indices
    flips = ZERO
    while 0 <= blocker < matrix.first_row and work.sides[blocker] != BETWEEN and flips < count:
        gap -= abs(work.step[count + blocker]) * (work.upper[blocker] - work.lower[blocker])
        if not gap > 0:
            break
        set_side(matrix, work, blocker, -work.sides[blocker])
        work.chosen[flips] = blocker
        flips += 1
        work.other_step[blocker] = work.other_step[count + blocker] = -np.inf
        blocker, length = _choose_blocker(work, count, count, np.inf)
    if flips:
        fill(work.other_step, 2 * count, 0.0)
        for place in range(flips):
            j = work.chosen[place]
            work.other_step[j] = work.sides[j] * (work.upper[j] - work.lower[j])
        complete_step(matrix, work, work.other_step, flips)
        add_multiple(work.values, count, 1.0, work.other_step)
    return blocker, length


@inlined
def _turn(step: Array, other: Array, count: int, violated: int, blocked: int) -> None:
    """Mix the two directions into the one that moves the violated quantity by 1 and leaves the blocked one alone."""
    scale = 1 / (step[violated] * other[blocked] - other[violated] * step[blocked])
    of_step, of_other = other[blocked] * scale, -step[blocked] * scale
    for i in range(count):
        step[i] = of_step * step[i] + of_other * other[i]
    step[violated] = 1.0
    step[blocked] = 0.0
