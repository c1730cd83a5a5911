"""How a parametric program is laid out in the kernel's arrays."""

import numpy as np
from scipy import sparse

from sqdp_cli.arrays import Array, dense, entries
from sqdp_cli.solvers.kernel.data import Matrix, Outcomes, Workspace
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric

SPARE_SLOTS = 3  # beyond one for each variable of the cuts
PADDING = 32  # numbers after each workspace's, so that no two threads write to one cache line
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


def outcomes_of(data: Parametric) -> Outcomes:
    n = data.programs[0].size
    lower, upper = (np.full((len(data.constants), n + 1 + data.row_count), side) for side in (-np.inf, np.inf))
    for members, table in zip(data.members, data.tables, strict=True):
        rows = slice(n + 1, n + 1 + table.row_lower.shape[1])
        lower[members, :n], upper[members, :n] = table.lower, table.upper
        lower[members, rows], upper[members, rows] = table.row_lower, table.row_upper
    return Outcomes(data.family_of.reshape(-1, 1), data.costs, data.constants.reshape(-1, 1), lower, upper)


def neighbour_order(outcomes: Outcomes) -> Array:
    """Order the outcomes along a short path through their data, so that each solve starts near its answer."""
    numbers = np.nan_to_num(np.hstack([outcomes.cost, outcomes.lower, outcomes.upper]), posinf=0.0, neginf=0.0)
    numbers = numbers[:, (numbers != numbers[0]).any(axis=0)]
    by_size = np.argsort(numbers.sum(axis=1), kind="stable")
    if outcomes.family.any() or not 2 < len(numbers) <= _MOST_ORDERED:
        return by_size
    order = [by_size[0]]
    is_left = np.ones(len(numbers), dtype=bool)
    for _ in range(len(numbers) - 1):
        is_left[order[-1]] = False
        order.append(np.where(is_left, np.abs(numbers - numbers[order[-1]]).sum(axis=1), np.inf).argmin())
    return np.array(order)


def empty_workspaces(matrices: Matrix, capacity: int, count: int) -> Workspace:
    slots = matrices.indices - matrices.first_slot

    def whole(size: int) -> Array:
        return np.full((count, size + PADDING), -1, dtype=np.int64)

    def real(size: int) -> Array:
        return np.zeros((count, size + PADDING))

    return Workspace(
        counters=whole(3),
        members=whole(capacity + matrices.indices),
        places=whole(matrices.indices),
        inverse=real(capacity * capacity),
        sides=whole(matrices.indices),
        slots=whole(slots),
        slot_rows=real(slots * len(matrices.cut_columns)),
        values=real(2 * matrices.indices),
        lower=real(2 * matrices.indices) - np.inf,
        upper=real(2 * matrices.indices) + np.inf,
        step=real(2 * matrices.indices),
        other_step=real(2 * matrices.indices),
        by_member=real(4 * capacity + slots),
        by_cut_column=real(2 * len(matrices.cut_columns)),
        chosen=whole(matrices.indices + 1),
        capacity=capacity,
    )
