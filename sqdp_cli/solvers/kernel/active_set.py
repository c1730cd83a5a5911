"""One solve: take over the new data, and then pivot from the last basis until no quantity is outside its limits."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel import data
from sqdp_cli.solvers.kernel.algebra import clear_outputs, correct, invert, is_active, multiply, output_of
from sqdp_cli.solvers.kernel.blocks import first_at_least, list_nonzeros
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import BETWEEN, LOWER, PIVOTS, SIZE, UPPER, ZERO, CutBlocks, Matrix, Workspace
from sqdp_cli.solvers.kernel.pivoting import DONE, UNBLOCKED, limit_dual, noise_level, remove_violation, set_side
from sqdp_cli.solvers.kernel.slots import load_highest, unload_inactive
from sqdp_cli.solvers.kernel.vectors import add_multiple, after, larger, norm_1, norm_inf

_EXACT = 0.1  # of the tolerance: such a residual needs no correction
_DRIFT = 1e-9  # an inverse that leaves this share of a residual is made afresh
_MOST_CORRECTIONS = 4
_MOST_ROUNDS = 12


@inlined
def set_limits(matrix: Matrix, work: Workspace, cuts: CutBlocks, outcome: data.Outcomes, state: Array) -> None:
    for i in range(matrix.first_slot):
        work.lower[i] = outcome.lower[i]
    for i in range(matrix.first_slot):
        work.upper[i] = outcome.upper[i]
    for j in range(matrix.given):
        work.lower[j] = work.upper[j] = state[j]
    if cuts.used == 0:
        work.lower[matrix.height] = work.upper[matrix.height] = 0.0


@compiled
def start_cold(matrix: Matrix, work: Workspace, cuts: CutBlocks) -> bool:
    """Fix each variable at its value nearest to 0, and the height on the highest cut there. It needs inverting."""
    for i in range(matrix.indices):
        work.places[i] = -1
        work.sides[i] = BETWEEN
        work.values[i] = min(max(0.0, work.lower[i]), work.upper[i])
    unload_inactive(matrix, work)
    work.counters[SIZE] = 0
    if cuts.used == 0:
        return True
    work.values[matrix.height] = -np.inf
    is_loaded = load_highest(matrix, work, cuts, work.values, 1.0, 0.0)
    work.values[matrix.height] = 0.0
    work.members[0], work.members[1] = matrix.height, matrix.first_slot
    work.places[matrix.height], work.places[matrix.first_slot] = 0, 1
    work.sides[matrix.first_slot] = LOWER
    work.counters[SIZE] = 2
    return is_loaded


@compiled
def _find_sides(matrix: Matrix, work: Workspace) -> None:
    """Under new limits, an index stays on its side if that still has a limit."""
    for i in range(matrix.indices):
        side, value, lower, upper = work.sides[i], work.values[i], work.lower[i], work.upper[i]
        stays = ((side == LOWER) & (lower > -np.inf)) | ((side == UPPER) & (upper < np.inf))
        nearest = UPPER * (value >= upper) * (value > lower) + LOWER * (value <= lower)
        work.sides[i] = (side if stays else nearest) * is_active(matrix, work, i)
    for i in range(matrix.indices):
        limit_dual(matrix, work, i, work.sides[i])


@inlined
def _reset(matrix: Matrix, work: Workspace) -> None:
    """Put the primal of each active index on its limit, and the dual of each inactive one at 0."""
    for i in range(matrix.indices):
        side, value, lower, upper = work.sides[i], work.values[i], work.lower[i], work.upper[i]
        # It is a sum, because a choice among three loads would become a slow gather.
        limit = (lower if side == LOWER else 0.0) + (upper if side == UPPER else 0.0)
        work.values[i] = limit + (value if side == BETWEEN else 0.0)
    for i in range(matrix.indices):
        dual = work.values[matrix.indices + i]
        work.values[matrix.indices + i] = dual if is_active(matrix, work, i) else 0.0


@inlined
def scales(matrix: Matrix, work: Workspace, cost: Array) -> tuple[float, float]:
    """Return the primal and the dual scale. The cost of an active variable, such as an idle penalty, does not count."""
    primal = norm_inf(work.values, matrix.height)
    dual = norm_inf(after(work.values, matrix.indices + matrix.first_row), matrix.indices - matrix.first_row)
    for place in range(work.counters[SIZE]):
        if work.members[place] < matrix.height:
            dual = max(dual, abs(cost[work.members[place]]))
    return 1 + primal, 1 + dual + matrix.flattest * primal


@inlined
def _evaluate(matrix: Matrix, work: Workspace, cost: Array) -> None:
    """Work out the reduced costs and the activities."""
    nonzeros = list_nonzeros(work.values, ZERO, matrix.first_row, work.chosen)
    duals = after(work.values, matrix.indices)
    nonzeros += list_nonzeros(duals, matrix.first_row, matrix.first_slot, after(work.chosen, nonzeros))
    clear_outputs(matrix, work.values)
    add_multiple(after(work.values, matrix.indices), matrix.height, 1.0, cost)
    work.values[matrix.indices + matrix.height] = 1.0  # the height's cost
    multiply(matrix, work, work.values, work.chosen, nonzeros)


@inlined
def _set_outputs(matrix: Matrix, work: Workspace, outputs: Array) -> None:
    for place in range(work.counters[SIZE]):
        work.values[output_of(matrix, work.members[place])] = outputs[place]


@compiled
def _recompute(matrix: Matrix, work: Workspace, cost: Array, tolerance: float) -> tuple[float, float]:
    """Refine all dependent quantities against the data, so that no rounding is carried along. Return the scales."""
    residuals, targets = work.by_member, after(work.by_member, 2 * work.capacity)
    last_error = np.inf
    _reset(matrix, work)
    for place in range(work.counters[SIZE]):
        targets[place] = work.values[output_of(matrix, work.members[place])]
    for _ in range(_MOST_CORRECTIONS):
        _evaluate(matrix, work, cost)
        primal_scale, dual_scale = scales(matrix, work, cost)
        error = 0.0
        for place in range(work.counters[SIZE]):
            i = work.members[place]
            residuals[place] = work.values[output_of(matrix, i)] - targets[place]
            work.values[output_of(matrix, i)] = targets[place]
            scale = primal_scale + abs(targets[place]) if i >= matrix.first_row else dual_scale
            error = max(error, abs(residuals[place]) / scale)
        if error <= (_EXACT * tolerance if last_error == np.inf else tolerance):
            break
        is_updated = work.counters[PIVOTS] > work.counters[data.INVERTED_AT]
        if error > _DRIFT * last_error and is_updated and not invert(matrix, work):
            return np.nan, np.nan
        _set_outputs(matrix, work, residuals)
        correct(matrix, work, work.values, ZERO)
        _set_outputs(matrix, work, targets)
        last_error = error
    return primal_scale, dual_scale


@compiled
def _most_violated(work: Workspace, kind: int, count: int, scale: float, tolerance: float) -> int:
    """Return the index whose quantity of this kind is furthest outside its limits, or -1."""
    values, lower, upper = after(work.values, kind), after(work.lower, kind), after(work.upper, kind)
    violations = work.other_step
    largest = tolerance * scale
    for i in range(count):
        violations[i] = larger(lower[i] - values[i], values[i] - upper[i]) - tolerance * abs(values[i])
        largest = larger(largest, violations[i])
    i = first_at_least(violations, ZERO, count, largest) if largest > tolerance * scale else count
    return i if i < count else -1


@compiled
def solve(matrix: Matrix, work: Workspace, cuts: CutBlocks, cost: Array, tolerance: float) -> int:
    """The dual phase comes first whenever there is work for it. The result is confirmed on recomputed values."""
    count = matrix.indices
    _find_sides(matrix, work)
    steps_left = 200 + 20 * count
    scanned_at = np.inf  # the scale at which no cut was last violated
    for _ in range(_MOST_ROUNDS):
        primal_scale, dual_scale = _recompute(matrix, work, cost, tolerance)
        if not primal_scale + dual_scale + norm_1(work.values, matrix.first_row) < np.inf:
            return data.STALLED
        has_moved = False
        while steps_left > 0:
            steps_left -= 1
            kind, i = ZERO, _most_violated(work, ZERO, count, primal_scale, tolerance)
            if i < 0 and scanned_at > 2 * primal_scale:
                if load_highest(matrix, work, cuts, work.values, 1.0, tolerance * primal_scale):
                    continue
                scanned_at = primal_scale
            if i < 0:
                kind, i = count, _most_violated(work, count, count, dual_scale, tolerance)
            if i < 0:
                break
            target = min(max(work.values[kind + i], work.lower[kind + i]), work.upper[kind + i])
            sign = 1.0 if target > work.values[kind + i] else -1.0
            slack = 0.5 * tolerance * (dual_scale if kind == 0 else primal_scale)
            ending = remove_violation(matrix, work, i, kind, target, slack)
            if ending == UNBLOCKED and kind == 0:
                if not has_moved:
                    return data.INFEASIBLE
                set_side(matrix, work, i, BETWEEN)
                break  # the violation may be rounding
            if ending == UNBLOCKED:  # a ray that no row blocks may still meet a cut that is not loaded
                for j in range(matrix.first_row):
                    work.step[j] *= sign
                if not load_highest(matrix, work, cuts, work.step, 0.0, noise_level(matrix, work.step, ZERO)):
                    return data.STALLED
            elif ending != DONE:
                return data.STALLED
            has_moved = True
            scanned_at = np.inf
        if steps_left == 0:
            break
        if not has_moved:
            return data.SOLVED
    return data.STALLED
