"""A quadratic objective, divided among the periods so that each period's part is convex."""

import numpy as np
from scipy import sparse
from scipy.linalg import pinvh
from scipy.sparse.csgraph import connected_components

from sqdp_cli.core.arrays import Array, Matrix, entries
from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.smps.core import Core
from sqdp_cli.formats.smps.time import Periods
from sqdp_cli.solvers.programs.hessian import as_hessian

_CANCELLED = 1e-10  # of the core's diagonal: less than this is what rounding leaves of a difference


def hessians_by_period(core: Core, periods: Periods) -> list[Matrix | None]:
    """Matrices over all columns, which sum to the core's Hessian. Each has entries up to its period only.

    A product of columns of two periods belongs to the later one, and is not convex alone. So, from the last period
    back, each takes just as much of the earlier columns' curvature as it needs, and leaves them the Schur complement.
    """
    parts: list[Matrix | None] = [None] * len(periods.names)
    if core.hessian_line is None:
        return parts
    sign = 1.0 if core.sense == "min" else -1.0
    sizes = np.sqrt(np.abs(core.hessian.diagonal()))
    left = sparse.csr_array(sign * core.hessian)
    for period in reversed(range(len(parts))):
        is_earlier = periods.of_column < period
        earlier = _kept(left, is_earlier)
        borrowed = _borrowed(left, is_earlier)
        part = sparse.csr_array(left - earlier + borrowed)
        left = _without_rounding(earlier - borrowed, sizes)
        if not part.count_nonzero():
            continue
        try:
            as_hessian("Q", part, len(sizes))
        except InputError:
            shape = "convex, as a minimisation needs" if sign > 0 else "concave, as a maximisation needs"
            raise core.hessian_line.error(f"the quadratic objective is not {shape}") from None
        parts[period] = sign * part
    return parts


def _kept(matrix: Matrix, is_kept: Array) -> Matrix:
    mask = sparse.diags_array(is_kept.astype(float))
    return mask @ matrix @ mask


def _borrowed(hessian: Matrix, is_earlier: Array) -> Matrix:
    """C A^+ C', where A is the later columns' block, and C couples the earlier columns to them."""
    later = np.flatnonzero(~is_earlier & (hessian.diagonal() > 0))
    scaling = sparse.diags_array(hessian.diagonal()[later] ** -0.5)
    block = sparse.csr_array(scaling @ hessian[later][:, later] @ scaling)
    coupling = sparse.csc_array(sparse.diags_array(is_earlier.astype(float)) @ hessian[:, later] @ scaling)
    groups = connected_components(block, directed=False)[1]
    coupled = [np.flatnonzero(groups == group) for group in np.unique(groups[entries(coupling)[1]])]
    if not coupled:
        return 0 * hessian
    inverse = sparse.block_diag([pinvh(block[group][:, group].toarray(), atol=_CANCELLED) for group in coupled])
    coupling = coupling[:, np.concatenate(coupled)]
    borrowed = coupling @ inverse @ coupling.T
    return (borrowed + borrowed.T) / 2


def _without_rounding(matrix: Matrix, sizes: Array) -> Matrix:
    """Without the rows and columns that hold nothing but rounding errors."""
    rows, columns, values = entries(matrix)
    is_kept = np.zeros(len(sizes), dtype=bool)
    is_kept[rows[np.abs(values) > _CANCELLED * sizes[rows] * sizes[columns]]] = True
    return sparse.csr_array(_kept(matrix, is_kept))
