"""One choice among tied optima: that which minimises a fixed tilt, whatever basis the solve started from.

The optimal points are those at which every limit with a nonzero dual binds. So those limits are held, and the tilt is
minimised over what is left. It cannot trade against the true cost there, and may be far larger than rounding.

Where a dual is neither rounding nor clearly nonzero, the limits that are held can depend on the basis. Such a near tie
is solved again from a home: a basis that depends on the program alone, so that the same steps are taken each time.
"""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel import data
from sqdp_cli.solvers.kernel.active_set import scales, set_limits, solve
from sqdp_cli.solvers.kernel.algebra import is_active, is_linear
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import BETWEEN, SOLVED, CutBlocks, Matrix, Workspace
from sqdp_cli.solvers.kernel.inverse import in_lines
from sqdp_cli.solvers.kernel.vectors import after, copy, fill

_TIED = 5e-11  # of the duals' scale: a smaller dual counts as zero. It is far above what a warm start changes
_NEARLY_TIED = (1e-14, 1e-8)  # the range of duals, as shares of their scale, that another basis may judge otherwise
_LEFT_ALONE = 10.0  # times that: as the tilt is taken away, a dual of the wrong sign up to this size moves nothing
_LINEAR_TILT = 1e-4  # of the duals' scale
_CURVED_TILT = 1e-8  # it is smaller, since it moves the variables that have curvature until it is taken away


@inlined
def _count_duals(matrix: Matrix, work: Workspace, least: float, most: float) -> int:
    """Count the limits that could be left, and whose duals are in this range."""
    count = 0
    for i in range(matrix.given, matrix.indices):
        is_movable = is_active(matrix, work, i) & (work.lower[i] < work.upper[i])
        dual = abs(work.values[matrix.indices + i])
        count += is_movable & (dual >= least) & (dual <= most)
    return count


@inlined
def _hold_binding_limits(matrix: Matrix, work: Workspace, least_dual: float) -> None:
    for i in range(matrix.given, matrix.indices):
        if work.sides[i] != BETWEEN and abs(work.values[matrix.indices + i]) > least_dual:
            work.lower[i] = work.upper[i] = work.values[i]


@compiled
def break_ties(
    matrix: Matrix,
    work: Workspace,
    cuts: CutBlocks,
    outcome: data.Outcomes,
    state: Array,
    tilt: Array,
    tolerance: float,
) -> int:
    """Move from an optimum to the one that the tilt prefers, and leave it with the duals of the true cost."""
    dual_scale = scales(matrix, work, outcome.cost)[1]
    least_dual = _TIED * dual_scale
    near_ties = _count_duals(matrix, work, _NEARLY_TIED[0] * dual_scale, _NEARLY_TIED[1] * dual_scale)
    work.counters[data.IS_NEARLY_TIED] = near_ties > 0
    if not _count_duals(matrix, work, 0.0, least_dual):
        return SOLVED
    _hold_binding_limits(matrix, work, least_dual)
    multipliers = after(work.values, matrix.indices + matrix.first_row)
    copy(work.kept_multipliers, matrix.indices - matrix.first_row, multipliers)
    price = dual_scale * (_LINEAR_TILT if is_linear(matrix) else _CURVED_TILT)
    for j in range(matrix.height):
        work.tilted_cost[j] = outcome.cost[j] + price * tilt[j]
    status = solve(matrix, work, cuts, work.tilted_cost, tolerance)
    set_limits(matrix, work, cuts, outcome, state)
    fill(after(work.upper, matrix.first_slot), matrix.indices - matrix.first_slot, np.inf)
    if status == SOLVED and not is_linear(matrix):
        return solve(matrix, work, cuts, outcome.cost, _LEFT_ALONE * _TIED)
    copy(multipliers, matrix.indices - matrix.first_row, work.kept_multipliers)
    return status


@compiled
def copy_basis(matrix: Matrix, work: Workspace, home: Workspace) -> None:
    """Give the workspace all that a solve reads of the home's."""
    copy(work.counters, data.COUNTERS, home.counters)
    if home.counters[data.GROUP] < 0:
        return
    size = home.counters[data.SIZE]
    copy(work.members, size, home.members)
    copy(work.places, matrix.indices, home.places)
    copy(work.sides, matrix.indices, home.sides)
    copy(work.slots, matrix.indices - matrix.first_slot, home.slots)
    copy(work.slot_rows, home.counters[data.USED_SLOTS] * (matrix.cut_size + 1), home.slot_rows)
    copy(work.values, 2 * matrix.indices, home.values)
    copy(work.lower, 2 * matrix.indices, home.lower)
    copy(work.upper, 2 * matrix.indices, home.upper)
    rows = size // 2 if is_linear(matrix) else size
    for row in range(rows):
        start = row * work.row_length
        copy(after(work.inverse, start), in_lines(rows), after(home.inverse, start))
