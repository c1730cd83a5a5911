"""One solve: take over the new data, and then pivot from the last basis until no quantity is outside its limits."""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.kernel.algebra import cancel, cause, clear_effects, effect, invert, is_held, multiply
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import (
    BETWEEN,
    INFEASIBLE,
    LOWER,
    PIVOTS,
    SIZE,
    SOLVED,
    STUCK,
    UPPER,
    ZERO,
    Basis,
    Matrix,
    Pool,
)
from sqdp_cli.solvers.kernel.pivoting import DONE, ENDLESS, drive, limit_dual, noise_level, set_side
from sqdp_cli.solvers.kernel.slots import load_highest, unload_loose
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, larger, largest_size, total_size

_EXACT = 0.1  # of the tolerance: such a residual needs no correction
_DRIFT = 1e-9  # an inverse that leaves this share of a residual is made afresh
_MOST_CORRECTIONS = 4
_MOST_ROUNDS = 12


@inlined
def set_limits(matrix: Matrix, basis: Basis, pool: Pool, lower: Array, upper: Array, state: Array) -> None:
    for i in range(matrix.first_slot):
        basis.low[i] = lower[i]
    for i in range(matrix.first_slot):
        basis.high[i] = upper[i]
    for j in range(matrix.given):
        basis.low[j] = basis.high[j] = state[j]
    if pool.cuts == 0:
        basis.low[matrix.first_row - 1] = basis.high[matrix.first_row - 1] = 0.0
    unload_loose(matrix, basis)


@compiled
def start_cold(matrix: Matrix, basis: Basis, pool: Pool) -> bool:
    """Hold each variable at its value nearest to 0, and the height on the highest cut there. It needs inverting."""
    for i in range(matrix.indices):
        basis.places[i] = -1
        basis.sides[i] = BETWEEN
        basis.now[i] = min(max(0.0, basis.low[i]), basis.high[i])
    unload_loose(matrix, basis)
    basis.counters[SIZE] = 0
    if pool.cuts == 0:
        return True
    height = matrix.first_row - 1
    basis.now[height] = -np.inf
    is_loaded = load_highest(matrix, basis, pool, basis.now, 1.0, 0.0)
    basis.now[height] = 0.0
    basis.members[0], basis.members[1] = height, matrix.first_slot
    basis.places[height], basis.places[matrix.first_slot] = 0, 1
    basis.sides[matrix.first_slot] = LOWER
    basis.counters[SIZE] = 2
    return is_loaded


@compiled
def _find_sides(matrix: Matrix, basis: Basis) -> None:
    """For new limits. An index stays on its side if that still has a limit."""
    for i in range(matrix.indices):
        side, value, low, high = basis.sides[i], basis.now[i], basis.low[i], basis.high[i]
        stays = ((side == LOWER) & (low > -np.inf)) | ((side == UPPER) & (high < np.inf))
        nearest = UPPER * (value >= high) * (value > low) + LOWER * (value <= low)
        basis.sides[i] = (side if stays else nearest) * is_held(matrix, basis, i)
    for i in range(matrix.indices):
        limit_dual(matrix, basis, i, basis.sides[i])


@inlined
def _reset(matrix: Matrix, basis: Basis) -> None:
    """Put each held primal on its limit, and each loose dual at 0."""
    now, duals = basis.now, after(basis.now, matrix.indices)
    for i in range(matrix.indices):
        low, high, value, side = basis.low[i], basis.high[i], now[i], basis.sides[i]
        value = low if side == LOWER else value
        now[i] = high if side == UPPER else value
    for i in range(matrix.indices):
        dual = duals[i]
        duals[i] = dual if is_held(matrix, basis, i) else 0.0


@inlined
def _scales(matrix: Matrix, basis: Basis, cost: Array) -> tuple[float, float]:
    """Of the primal and the dual quantities. The cost of a held variable, such as an idle penalty, does not count."""
    primal = largest_size(basis.now, matrix.first_row - 1)
    dual = largest_size(after(basis.now, matrix.indices + matrix.first_row), matrix.indices - matrix.first_row)
    for place in range(basis.counters[SIZE]):
        if basis.members[place] < matrix.first_row - 1:
            dual = max(dual, abs(cost[basis.members[place]]))
    return 1 + primal, 1 + dual + matrix.flattest * primal


@compiled
def _settle(matrix: Matrix, basis: Basis, cost: Array, tolerance: float) -> tuple[float, float]:
    """Work out all following quantities from the data, so that no rounding is carried along. Returns the scales."""
    size, now, duals = basis.counters[SIZE], basis.now, after(basis.now, matrix.indices)
    excess, wanted = basis.columns, after(basis.columns, 2 * basis.capacity)
    before, primal, dual = np.inf, 0.0, 0.0
    _reset(matrix, basis)
    for place in range(size):
        wanted[place] = now[effect(matrix, basis.members[place])]
    for _ in range(_MOST_CORRECTIONS):
        active = ZERO
        for i in range(matrix.first_slot):
            basis.chosen[active] = i
            active += now[cause(matrix, i)] != 0
        clear_effects(matrix, now)
        add_multiple(duals, matrix.first_row - 1, 1.0, cost)
        duals[matrix.first_row - 1] = 1.0  # the height's cost
        multiply(matrix, basis, now, basis.chosen, active)

        primal, dual = _scales(matrix, basis, cost)
        residual = 0.0
        for place in range(size):
            i = basis.members[place]
            excess[place] = now[effect(matrix, i)] - wanted[place]
            now[effect(matrix, i)] = wanted[place]
            residual = max(
                residual, abs(excess[place]) / (primal + abs(wanted[place]) if i >= matrix.first_row else dual)
            )
        if residual <= (_EXACT * tolerance if before == np.inf else tolerance):
            break
        if residual > _DRIFT * before and basis.counters[PIVOTS] > 0 and not invert(matrix, basis):
            return np.nan, np.nan
        cancel(matrix, basis, now, excess)
        before = residual
    return primal, dual


@compiled
def _worst(basis: Basis, kind: int, count: int, scale: float, tolerance: float) -> int:
    """The index whose quantity of this kind is furthest outside its limits, or -1."""
    now, low, high, outside = after(basis.now, kind), after(basis.low, kind), after(basis.high, kind), basis.other
    furthest = tolerance * scale
    for i in range(count):
        below, above = low[i] - now[i], now[i] - high[i]
        distance = larger(below, above) - tolerance * abs(now[i])
        outside[i] = distance
        furthest = larger(furthest, distance)
    for i in range(count if furthest > tolerance * scale else 0):
        if outside[i] == furthest:
            return i
    return -1


@compiled
def solve(matrix: Matrix, basis: Basis, pool: Pool, cost: Array, tolerance: float) -> int:
    """The dual phase comes first whenever there is work for it. Its result is confirmed on freshly settled values."""
    count, height = matrix.indices, matrix.first_row - 1
    _find_sides(matrix, basis)
    drives_left, scanned_at = 200 + 20 * count, np.inf  # the scale at which the pool last had no violated cut
    for _ in range(_MOST_ROUNDS):
        primal, dual = _settle(matrix, basis, cost, tolerance)
        if not primal + dual + total_size(basis.now, height + 1) < np.inf:
            return STUCK
        has_moved = False
        while drives_left > 0:
            drives_left -= 1
            goal, i = ZERO, _worst(basis, ZERO, count, primal, tolerance)
            if i < 0 and scanned_at > 2 * primal:
                if load_highest(matrix, basis, pool, basis.now, 1.0, tolerance * primal):
                    continue
                scanned_at = primal
            if i < 0:
                goal, i = count, _worst(basis, count, count, dual, tolerance)
            if i < 0:
                break
            target = min(max(basis.now[goal + i], basis.low[goal + i]), basis.high[goal + i])
            sign = 1.0 if target > basis.now[goal + i] else -1.0
            ending = drive(matrix, basis, i, goal, target, 0.5 * tolerance * (dual if goal == 0 else primal))
            if ending == ENDLESS and goal == 0:
                if not has_moved:
                    return INFEASIBLE
                set_side(matrix, basis, i, BETWEEN)
                break  # the violation may be rounding
            if ending == ENDLESS:  # a ray that no row blocks may still meet a cut in the pool
                for j in range(matrix.first_row):
                    basis.step[j] *= sign
                if not load_highest(matrix, basis, pool, basis.step, 0.0, noise_level(matrix, basis.step, ZERO)):
                    return STUCK
            elif ending != DONE:
                return STUCK
            has_moved, scanned_at = True, np.inf
        if drives_left == 0:
            return STUCK
        if not has_moved:
            return SOLVED
    return STUCK
