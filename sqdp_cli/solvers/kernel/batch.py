"""The compiled entry point: solve and check many instances, each from the basis that its room last had."""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.checking.check import ACCURATE
from sqdp_cli.solvers.kernel.active_set import set_limits, solve, start_cold
from sqdp_cli.solvers.kernel.algebra import invert
from sqdp_cli.solvers.kernel.check import certify
from sqdp_cli.solvers.kernel.compiling import announce_compiling, entry_point, inlined
from sqdp_cli.solvers.kernel.data import (
    ANSWER,
    BOUND,
    COST,
    ERROR,
    FAMILY,
    INFEASIBLE,
    OUTCOME,
    ROOM,
    SOLVED,
    STATE,
    Basis,
    Matrix,
    Outcomes,
    Pool,
)
from sqdp_cli.solvers.kernel.vectors import after, pointer, read_afresh

# An attempt each: warm, warm with a fresh inverse, cold, and cold again. A looser tolerance ends a cycle.
_ATTEMPTS, _FIRST_COLD_ATTEMPT = 4, 2
_TIGHT, _USUAL, _LOOSE = 1e-13, 1e-12, 1e-10


@inlined
def matrix_of(families: Matrix, f: int) -> Matrix:
    return Matrix(
        after(pointer(families.starts), f * (families.indices + 1)),
        after(pointer(families.own_starts), f * (families.indices + 1)),
        pointer(families.targets),
        pointer(families.entries),
        after(pointer(families.factor), f * families.rank * (families.first_row - 1)),
        pointer(families.bends),
        pointer(families.curvature),
        pointer(families.linked),
        families.rank,
        families.is_coupled,
        families.states,
        families.given,
        families.first_row,
        families.first_slot,
        families.indices,
        families.flattest,
        families.steepest,
    )


@inlined
def _row(table: Array, i: int) -> Array:
    return after(pointer(table), i * table.shape[1])


@inlined
def basis_of(rooms: Basis, r: int) -> Basis:
    return Basis(
        _row(rooms.counters, r),
        _row(rooms.members, r),
        _row(rooms.places, r),
        _row(rooms.inverse, r),
        _row(rooms.sides, r),
        _row(rooms.slots, r),
        _row(rooms.slot_rows, r),
        _row(rooms.now, r),
        _row(rooms.low, r),
        _row(rooms.high, r),
        _row(rooms.step, r),
        _row(rooms.other, r),
        _row(rooms.columns, r),
        _row(rooms.gathered, r),
        _row(rooms.chosen, r),
        rooms.capacity,
    )


@entry_point
def solve_all(
    families: Matrix,
    outcomes: Outcomes,
    tilted: Array,
    rooms: Basis,
    cuts: Pool,
    states: Array,
    plan: Array,
    answers: Array,
    bell: Array,
) -> int:
    """Returns how many instances have no accurate answer. The error of one that seems infeasible is NaN.

    If `tilted` has rows, those costs are minimised first, so that the outcomes' own find nothing to change in a tie.
    """
    pointer(bell)[0] += 1  # for the threads that share the batch
    pool = Pool(pointer(cuts.slopes), pointer(cuts.intercepts), pointer(cuts.heights), cuts.cuts, cuts.capacity)
    misses = 0
    for number in range(plan.shape[0]):
        task = _row(plan, number)
        outcome, answer = task[OUTCOME], _row(answers, task[ANSWER])
        family, cost = pointer(outcomes.family)[outcome], _row(outcomes.cost, outcome)
        matrix, basis = matrix_of(families, family), basis_of(rooms, task[ROOM])
        set_limits(
            matrix, basis, pool, _row(outcomes.lower, outcome), _row(outcomes.upper, outcome), _row(states, task[STATE])
        )

        had, is_accurate, status = basis.counters[FAMILY], False, SOLVED
        for attempt in range(0 if had >= 0 else _FIRST_COLD_ATTEMPT, _ATTEMPTS):
            if attempt >= _FIRST_COLD_ATTEMPT and not start_cold(matrix, basis, pool):
                continue
            if (attempt > 0 or had != family) and not invert(matrix, basis):
                continue
            tolerance = _TIGHT if attempt == 0 else _LOOSE if attempt == _ATTEMPTS - 1 else _USUAL
            status = solve(matrix, basis, pool, _row(tilted, outcome), tolerance) if tilted.shape[0] else SOLVED
            if status == SOLVED:
                status = solve(matrix, basis, pool, cost, tolerance)
            certify(matrix, basis, pool, cost, answer)
            is_accurate = answer[ERROR] <= ACCURATE and (status == SOLVED or attempt > 0)
            if is_accurate:
                break
        basis.counters[FAMILY] = family if is_accurate else -1
        if not is_accurate:
            answer[ERROR] = np.nan if status == INFEASIBLE else np.inf
            misses += 1
        answer[COST] += pointer(outcomes.constant)[outcome]
        answer[BOUND] += pointer(outcomes.constant)[outcome]
    return misses


@entry_point
def ring_and_spin(own: Array, other: Array, rung: int, spins: int) -> None:
    """Ring one bell, and wait a while for the other to ring again."""
    pointer(own)[0] += 1
    for _ in range(spins):
        if read_afresh(pointer(other)) != rung:
            return


announce_compiling(solve_all)
