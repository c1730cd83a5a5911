"""The compiled entry points. `solve_all` solves and checks many instances, each from its workspace's last basis."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.checking.tolerances import ACCURATE
from sqdp_cli.solvers.kernel import data
from sqdp_cli.solvers.kernel.active_set import set_limits, solve, start_cold
from sqdp_cli.solvers.kernel.algebra import invert, is_linear
from sqdp_cli.solvers.kernel.check import certify
from sqdp_cli.solvers.kernel.compiling import compiled, entry_point, inlined
from sqdp_cli.solvers.kernel.data import (
    BLOCK,
    ERROR,
    GROUP,
    IS_NEARLY_TIED,
    SOLVED,
    CutBlocks,
    Matrix,
    Outcomes,
    Plan,
    Workspace,
)
from sqdp_cli.solvers.kernel.slots import unload_inactive
from sqdp_cli.solvers.kernel.ties import break_ties, copy_basis
from sqdp_cli.solvers.kernel.vectors import after, read_afresh, row_of

# The attempts are: warm, warm with a fresh inverse, cold, and cold again. A looser tolerance ends a cycle.
_TOLERANCES = (1e-13, 1e-12, 1e-12, 1e-10)
_FIRST_COLD_ATTEMPT = 2
_LEAST_PIVOTS = 200  # between two inversions that only tidy up,
_PIVOTS_A_MEMBER = 4  # and so many more


@inlined
def _instance(plan: Plan, states: int, outcomes: int, number: int) -> tuple[int, int, int]:
    """Return the state, the outcome and the row of answers. A grid is walked there and back."""
    if plan.is_paired:
        state = plan.states[number]
        return state, plan.outcomes[state], state
    is_along_states = plan.is_along_states != 0
    length = states if is_along_states else outcomes
    line, position = divmod(number, length)
    position = length - 1 - position if line % 2 else position
    state = plan.states[position if is_along_states else line]
    outcome = plan.outcomes[line if is_along_states else position]
    return state, outcome, state * outcomes + outcome


@inlined
def _is_stale(matrix: Matrix, work: Workspace) -> bool:
    """Rounding slowly fills an LP's inverse, so it is made afresh when that costs little beside the pivots."""
    pivots = work.counters[data.PIVOTS] - work.counters[data.INVERTED_AT]
    return is_linear(matrix) and bool(pivots > _LEAST_PIVOTS + _PIVOTS_A_MEMBER * work.counters[data.SIZE])


@inlined
def _note_visit(matrix: Matrix, work: Workspace) -> None:
    work.visits[0] += 1
    for j in range(matrix.cut_size):
        value = work.values[matrix.cut_columns[j]]
        work.visits[1 + 2 * j] += value
        work.visits[2 + 2 * j] += value * value


@inlined
def _restarts(when: int, work: Workspace) -> bool:
    return when == data.ALWAYS or (when == data.IF_NEARLY_TIED and bool(work.counters[IS_NEARLY_TIED] > 0))


@compiled
def _settle(
    matrix: Matrix,
    work: Workspace,
    cuts: CutBlocks,
    outcome: Outcomes,
    state: Array,
    tilt: Array,
    tilts: int,
    answer: Array,
) -> None:
    """Make the attempts at one instance until its answer is accurate. The tilt is used if there are `tilts`."""
    group = outcome.group[0]
    set_limits(matrix, work, cuts, outcome, state)
    unload_inactive(matrix, work)
    work.counters[IS_NEARLY_TIED] = 0
    status = SOLVED
    for attempt in range(0 if work.counters[GROUP] >= 0 else _FIRST_COLD_ATTEMPT, len(_TOLERANCES)):
        if attempt >= _FIRST_COLD_ATTEMPT and not start_cold(matrix, work, cuts):
            continue
        if (attempt > 0 or work.counters[GROUP] != group or _is_stale(matrix, work)) and not invert(matrix, work):
            continue
        tolerance = _TOLERANCES[attempt]
        status = solve(matrix, work, cuts, outcome.cost, tolerance)
        if status == SOLVED and tilts:
            status = break_ties(matrix, work, cuts, outcome, state, tilt, tolerance)
        certify(matrix, work, cuts, outcome.cost, answer)
        if tilts and not answer[ERROR] <= ACCURATE and status == SOLVED:  # what looked like a tie was none
            status = solve(matrix, work, cuts, outcome.cost, tolerance)
            certify(matrix, work, cuts, outcome.cost, answer)
        if answer[ERROR] <= ACCURATE and (status == SOLVED or attempt > 0):
            work.counters[GROUP] = group
            _note_visit(matrix, work)
            return
    work.counters[GROUP] = data.COLD
    answer[ERROR] = np.nan if status == data.INFEASIBLE else np.inf


@entry_point
def solve_all(
    matrices: Matrix,
    outcomes: Outcomes,
    tilts: Array,
    workspaces: Workspace,
    homes: Workspace,
    all_cuts: CutBlocks,
    states: Array,
    answers: Array,
    plan: Plan,
    signal: Array,
) -> int:
    """Return how many instances have no accurate answer. The error of one that seems infeasible is NaN.

    If `tilts` has rows, each outcome's row chooses among its tied optima. If the one row of `homes` is needed before it
    has been solved, it is marked as wanted and the answers are void.
    """
    signal[0] += 1  # for the threads that share the batch
    cuts, home = row_of(all_cuts, 0), row_of(homes, 0)
    count = len(plan.states) * (1 if plan.is_paired else len(plan.outcomes))
    misses = 0
    for number in range(count):
        s, o, row = _instance(row_of(plan, 0), len(plan.states), len(plan.outcomes), number)
        outcome = row_of(outcomes, o)
        lane = outcome.group[0] % plan.lanes if plan.is_grouped else number * plan.lanes // count
        if lane * plan.threads // plan.lanes != plan.thread:
            continue
        matrix = row_of(matrices, outcome.family[0])
        work = row_of(workspaces, s if plan.is_apart else lane)
        state, answer = row_of(states, s), row_of(answers, row)
        tilt = row_of(tilts, o) if len(tilts) else outcome.cost  # the latter is never read
        if not _restarts(plan.restarts, work):  # one near tie makes the next likely
            _settle(matrix, work, cuts, outcome, state, tilt, len(tilts), answer)
        if _restarts(plan.restarts, work):
            if home.counters[GROUP] <= data.UNSOLVED:
                home.counters[GROUP] = data.WANTED
                break
            copy_basis(matrix, work, home)
            _settle(matrix, work, cuts, outcome, state, tilt, len(tilts), answer)
        misses += not answer[ERROR] <= ACCURATE
        answer[data.COST] += outcome.constant[0]
        answer[data.BOUND] += outcome.constant[0]
    return misses


@entry_point
def fill_blocks(all_cuts: CutBlocks, known: int) -> None:
    """Copy the cuts after the known ones into their blocks. The last cut also fills the rest of its block."""
    cuts = row_of(all_cuts, 0)
    size = len(all_cuts.anchor)
    for position in range(known, (cuts.used + BLOCK - 1) // BLOCK * BLOCK):
        cut = cuts.numbers[position] = min(position, cuts.used - 1)
        column = after(cuts.blocks, position // BLOCK * (size + 1) * BLOCK + position % BLOCK)
        for j in range(size):
            column[j * BLOCK] = cuts.slopes[cut * size + j]
        column[size * BLOCK] = cuts.intercepts[cut]


@entry_point
def signal_and_spin(sent: Array, awaited: Array, last_seen: int, spins: int) -> None:
    """Send one signal, and wait a while for the other to change."""
    sent[0] += 1
    for _ in range(spins):
        if read_afresh(row_of(awaited, 0)) != last_seen:
            return
