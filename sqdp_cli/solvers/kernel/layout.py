"""How a parametric program is laid out in the kernel's arrays."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, dense, entries
from sqdp_cli.solvers.kernel.data import COUNTERS, LINE, Matrix, Outcomes, Workspace
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import Batch

SPARE_SLOTS = 3  # beyond one for each variable of the cuts
PADDING = 32  # numbers after each workspace's, so that no two threads write to one cache line
_WEIGHT_OF_SUM = 3  # in the distance of two outcomes: total supply or demand moves the basis more than its parts do
_MOST_ORDERED = 1000  # outcomes; more are only sorted


def matrices_of(data: Parametric) -> Matrix:
    n = data.programs[0].size
    cut_columns = data.programs[0].cut_columns
    first_slot = n + 1 + data.row_count
    count = first_slot + len(cut_columns) + SPARE_SLOTS
    factors = [np.zeros((0, n)) if p.hessian.factor is None else dense(p.hessian.factor).T for p in data.programs]
    factor = np.zeros((len(factors), max(map(len, factors)), n))
    starts = np.zeros((2, len(factors), count + 1), dtype=np.int32)
    all_targets, all_entries = [], []
    for f, program in enumerate(data.programs):
        factor[f, : len(factors[f])] = factors[f]
        i, j, h = _sparse_part(program.hessian)
        row, column, a = entries(program.rows)
        sources = np.concatenate([j, column, n + 1 + row])
        targets = np.concatenate([count + i, n + 1 + row, count + column])
        keys = 2 * sources + ((targets < count) | (targets >= count + data.given))
        order = np.argsort(keys, kind="stable")
        starts[:, f] = starts[0, f - 1, -1] + keys[order].searchsorted(np.arange(2 * count + 2)).reshape(-1, 2).T
        all_targets.append(targets[order])
        all_entries.append(np.concatenate([h, a, -a])[order])
    flattest, steepest = _positive_range(np.concatenate([program.hessian.full_diagonal() for program in data.programs]))
    return Matrix(
        starts=starts[0],
        free_starts=starts[1],
        targets=np.concatenate(all_targets).astype(np.int32),
        entries=np.concatenate(all_entries),
        factor=factor.reshape(len(factors), -1),
        curvature_diagonal=np.zeros(len(cut_columns)),
        curvature=np.zeros(0),
        cut_columns=np.append(cut_columns, n).astype(np.int32),
        rank=factor.shape[1],
        is_coupled=0,
        cut_size=len(cut_columns),
        given=data.given,
        height=n,
        first_row=n + 1,
        first_slot=first_slot,
        indices=count,
        flattest=flattest,
        steepest=steepest,
    )


def _sparse_part(hessian: Hessian) -> tuple[Array, Array, Array]:
    if hessian.core is not None:
        return entries(hessian.core + sparse.diags_array(hessian.diagonal))
    curved = np.flatnonzero(hessian.diagonal)
    return curved, curved, hessian.diagonal[curved]


def _positive_range(diagonal: Array) -> tuple[float, float]:
    diagonal = diagonal[(diagonal > 0) & (diagonal < np.inf)]
    return (float(diagonal.min()), float(diagonal.max())) if len(diagonal) else (0.0, np.inf)


def with_curvature(matrices: Matrix, curvature: Hessian) -> Matrix:
    flattest, steepest = _positive_range(np.append(curvature.full_diagonal(), [matrices.flattest, matrices.steepest]))
    matrices = matrices._replace(flattest=flattest, steepest=steepest)
    if curvature.is_diagonal:
        return matrices._replace(curvature_diagonal=np.ascontiguousarray(curvature.diagonal))
    return matrices._replace(curvature=curvature.dense().ravel(), is_coupled=1)


def groups_of(matrices: Matrix) -> Array:
    """Number the families' matrices, less all that concerns the given variables, which are never in a basis."""
    groups: dict[tuple[bytes, ...], int] = {}
    numbers = []
    for starts, free_starts, factor in zip(matrices.starts, matrices.free_starts, matrices.factor, strict=True):
        sources = np.repeat(np.arange(matrices.indices), np.diff(starts))
        places = np.arange(starts[0], starts[-1])
        is_free = (sources >= matrices.given) & (places >= free_starts[sources])
        free = places[is_free]
        factor = factor.reshape(matrices.rank, matrices.height)[:, matrices.given :]
        parts = sources[is_free], matrices.targets[free], matrices.entries[free], factor
        numbers.append(groups.setdefault(tuple(part.tobytes() for part in parts), len(groups)))
    return np.array(numbers, dtype=np.int64)


def outcomes_of(data: Parametric, matrices: Matrix) -> Outcomes:
    n = data.programs[0].size
    lower, upper = (np.full((len(data.constants), n + 1 + data.row_count), side) for side in (-np.inf, np.inf))
    for members, table in zip(data.members, data.tables, strict=True):
        rows = slice(n + 1, n + 1 + table.row_lower.shape[1])
        lower[members, :n], upper[members, :n] = table.lower, table.upper
        lower[members, rows], upper[members, rows] = table.row_lower, table.row_upper
    family = data.family_of.reshape(-1, 1)
    group = groups_of(matrices)[family] if len(data.programs) > 1 else family
    return Outcomes(family, group, data.costs, data.constants.reshape(-1, 1), lower, upper)


def outcomes_of_table(table: Batch, constants: Array, row_count: int = 0) -> Outcomes:
    """Return an outcome of the first family for each constant. Further rows up to `row_count` have no limits."""
    count = len(constants)
    n = table.cost.shape[1]
    cost = np.empty((count, n))
    cost[:] = table.cost
    rows = slice(n + 1, n + 1 + table.row_lower.shape[1])
    lower, upper = (np.full((count, max(rows.stop, n + 1 + row_count)), side) for side in (-np.inf, np.inf))
    lower[:, :n], lower[:, rows] = table.lower, table.row_lower
    upper[:, :n], upper[:, rows] = table.upper, table.row_upper
    family = np.zeros((count, 1), dtype=np.int64)
    return Outcomes(family, family, cost, constants.reshape(-1, 1), lower, upper)


def sums_of(outcomes: Outcomes, states: Array) -> Array:
    """For each outcome with its own state, the sum of the finite numbers. Close sums tend to have close answers."""
    numbers = np.hstack([states, outcomes.cost, outcomes.upper])
    return np.asarray(numbers.sum(axis=1, where=np.isfinite(numbers)))


def neighbour_order(data: Parametric, outcomes: Outcomes, shorten_path: Callable[..., None]) -> tuple[Array, float]:
    """Order each group's outcomes along a short path through their data, so that each solve starts near its answer.

    Return the mean step along it too, which is infinite if there are too few outcomes for a path.
    """
    groups = outcomes.group.ravel()
    if len(groups) <= 2 * (groups.max() + 1):
        return np.argsort(groups, kind="stable"), np.inf
    shifts = np.zeros((len(data.programs), outcomes.lower.shape[1]))
    for shift, program in zip(shifts, data.programs if len(shifts) > 1 else [], strict=False):
        # The given variables move the rows' limits. In their units they are about 1.
        shift[program.size + 1 :][: program.rows.shape[0]] = program.rows[:, : data.given].sum(axis=1)
    shifts = shifts[data.family_of]
    numbers = np.hstack([outcomes.cost, outcomes.lower - shifts, outcomes.upper - shifts])
    numbers[np.isinf(numbers)] = 0.0
    numbers = numbers[:, (numbers != numbers[0]).any(axis=0)]
    sums = numbers.sum(axis=1)
    order = np.argsort(sums, kind="stable")
    if len(order) <= _MOST_ORDERED:
        points = np.ascontiguousarray(np.column_stack([numbers, _WEIGHT_OF_SUM * sums]))
        shorten_path(points, np.empty((len(order), len(order))), order)
    return order[np.argsort(groups[order], kind="stable")], mean_step(numbers[order])


def mean_step(points: Array) -> float:
    return float(np.abs(points[1:] - points[:-1]).sum()) / max(len(points) - 1, 1)


def _aligned(rows: int, columns: int) -> Array:
    """Return zeros that begin with a cache line."""
    storage = np.zeros(rows * columns + LINE)
    start = -(storage.__array_interface__["data"][0] // storage.itemsize) % LINE
    return storage[start : start + rows * columns].reshape(rows, columns)


def empty_workspaces(matrices: Matrix, capacity: int, count: int, own_cuts: int = 0) -> Workspace:
    slots = matrices.indices - matrices.first_slot

    rows = capacity if matrices.flattest else capacity // 2
    row_length = LINE * (-(-rows // LINE) | 1)  # with an odd number of lines, a column spreads over the whole cache

    def whole(size: int) -> Array:
        return np.zeros((count, size + PADDING), dtype=np.int64)

    def real(size: int) -> Array:
        return np.zeros((count, size + PADDING))

    return Workspace(
        counters=whole(COUNTERS) - 1,
        members=whole(capacity),
        places=whole(matrices.indices) - 1,
        inverse=_aligned(count, rows * row_length + PADDING),
        sides=whole(matrices.indices),
        slots=whole(slots) - 1,
        slot_rows=real(slots * len(matrices.cut_columns)),
        values=real(2 * matrices.indices),
        lower=real(2 * matrices.indices) - np.inf,
        upper=real(2 * matrices.indices) + np.inf,
        visits=real(1 + 2 * matrices.cut_size),
        own_cuts=real(own_cuts * len(matrices.cut_columns)),
        tilted_cost=real(matrices.height),
        kept_multipliers=real(matrices.indices - matrices.first_row),
        step=real(2 * matrices.indices),
        other_step=real(2 * matrices.indices),
        by_member=real(3 * capacity + 2 * slots),
        by_cut_column=real(2 * len(matrices.cut_columns)),
        chosen=whole(matrices.indices + 1),
        listed=whole(capacity),
        capacity=capacity,
        row_length=row_length,
    )
