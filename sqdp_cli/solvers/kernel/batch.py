"""The compiled entry points. `solve_all` solves and checks many instances, each from its workspace's last basis."""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.checking.tolerances import ACCURATE
from sqdp_cli.solvers.kernel import data
from sqdp_cli.solvers.kernel.active_set import set_limits, solve, start_cold
from sqdp_cli.solvers.kernel.algebra import invert
from sqdp_cli.solvers.kernel.check import certify
from sqdp_cli.solvers.kernel.compiling import entry_point
from sqdp_cli.solvers.kernel.data import ERROR, FAMILY, SOLVED, Matrix, Outcomes, Pool, Workspace
from sqdp_cli.solvers.kernel.vectors import read_afresh, row_of

# The attempts are: warm, warm with a fresh inverse, cold, and cold again. A looser tolerance ends a cycle.
_TOLERANCES = (1e-13, 1e-12, 1e-12, 1e-10)
_FIRST_COLD_ATTEMPT = 2


@entry_point
def solve_all(
    matrices: Matrix,
    outcomes: Outcomes,
    first_costs: Array,
    workspaces: Workspace,
    cuts: Pool,
    states: Array,
    plan: Array,
    answers: Array,
    signal: Array,
) -> int:
    """Return how many instances have no accurate answer. The error of one that seems infeasible is NaN.

    If `first_costs` has rows, they are minimised first, so that the outcomes' costs find nothing to change in a tie.
    """
    signal[0] += 1  # for the threads that share the batch
    pool = row_of(cuts, 0)
    misses = 0
    for number in range(len(plan)):
        task = row_of(plan, number)
        outcome = row_of(outcomes, task[data.OUTCOME])
        family = outcome.family[0]
        matrix = row_of(matrices, family)
        work = row_of(workspaces, task[data.WORKSPACE])
        answer = row_of(answers, task[data.ANSWER])
        set_limits(matrix, work, pool, outcome, row_of(states, task[data.STATE]))

        status = SOLVED
        for attempt in range(0 if work.counters[FAMILY] >= 0 else _FIRST_COLD_ATTEMPT, len(_TOLERANCES)):
            if attempt >= _FIRST_COLD_ATTEMPT and not start_cold(matrix, work, pool):
                continue
            if (attempt > 0 or work.counters[FAMILY] != family) and not invert(matrix, work):
                continue
            status = SOLVED
            if len(first_costs):
                status = solve(matrix, work, pool, row_of(first_costs, task[data.OUTCOME]), _TOLERANCES[attempt])
            if status == SOLVED:
                status = solve(matrix, work, pool, outcome.cost, _TOLERANCES[attempt])
            certify(matrix, work, pool, outcome.cost, answer)
            if answer[ERROR] <= ACCURATE and (status == SOLVED or attempt > 0):
                work.counters[FAMILY] = family
                break
        else:
            work.counters[FAMILY] = -1
            answer[ERROR] = np.nan if status == data.INFEASIBLE else np.inf
            misses += 1
        answer[data.COST] += outcome.constant[0]
        answer[data.BOUND] += outcome.constant[0]
    return misses


@entry_point
def signal_and_spin(sent: Array, awaited: Array, last_seen: int, spins: int) -> None:
    """Send one signal, and wait a while for the other to change."""
    sent[0] += 1
    for _ in range(spins):
        if read_afresh(row_of(awaited, 0)) != last_seen:
            return
