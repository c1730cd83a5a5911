"""The curvature that minimising over decisions leaves in the state.

For variables v = (x, z), the matrix P is defined by x'Px = min {v'Hv : Ev = 0} over z. Dropping an equality, or
lowering H, only lowers P. So wherever rounding leaves a rank in doubt, the choice below errs on that side.
"""

import numpy as np

from sqdp_cli.core.arrays import Array, Matrix, dense
from sqdp_cli.solvers.programs.hessian import Hessian

_SHRINK = 1e-11
_INDEPENDENT = 1e-7  # a combination of equalities that touches z less than this is dropped
_SPECTRAL_ERROR = 1e-13  # of a matrix's size: the error in its singular values
_LARGEST_DENSE = 3000


def remaining_curvature(hessian: Hessian, equalities: Matrix, states: int) -> Hessian:
    """P, as H's own diagonal in x plus a term whose rank is at most that of the coupling between x and z."""
    separable = Hessian(hessian.diagonal[:states])
    if hessian.is_zero or not states or _is_too_large(hessian, equalities):
        return separable
    root, equalities = dense(hessian.off_diagonal_root()).T, dense(equalities)
    lengths = np.linalg.norm(equalities, axis=1)
    equalities = equalities[lengths > 0] / lengths[lengths > 0, None]
    coupling = np.vstack([root, equalities])
    if not coupling[:, :states].any():
        return separable

    # With z in these new coordinates, v'Hv is x'(separable)x + |cost_x x + cost_z z|^2.
    columns, weights = _essential_decisions(coupling[:, states:], hessian.diagonal[states:])
    on_diagonal = np.diag(weights)[weights > 0]
    cost_z = np.vstack([columns[: len(root)], on_diagonal])
    cost_x = np.vstack([root[:, :states], np.zeros((len(on_diagonal), states))])
    size = np.linalg.norm(cost_z)

    # z = forced x + free w solves the equalities.
    forced, free = _solve_equalities(equalities[:, :states], columns[len(root) :])
    reference = np.linalg.norm(np.abs(cost_x) + np.abs(cost_z) @ np.abs(forced), axis=0)
    residual = cost_x + cost_z @ forced

    # The free part cancels whatever it can reach.
    directions, strengths, _ = np.linalg.svd(cost_z @ free, full_matrices=False)
    reachable = directions[:, strengths > _SPECTRAL_ERROR * size]
    residual -= reachable @ (reachable.T @ residual)

    reference[reference == 0] = 1.0
    _, strengths, axes = np.linalg.svd(residual / reference, full_matrices=False)
    strengths = strengths[strengths > 1e-7] * (1 - _SHRINK) - 1e-12
    if not len(strengths):
        return separable
    return Hessian(separable.diagonal, reference[:, None] * axes[: len(strengths)].T * strengths)


def weighted_sum(parts: list[Hessian], weights: list[float]) -> Hessian:
    """The sum, with its low-rank term multiplied out once that is no longer of low rank."""
    total = parts[0].scaled(weights[0])
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        total += part.scaled(weight)
    if total.factor is None or 2 * total.factor.shape[1] <= total.size:
        return total
    return Hessian(total.diagonal, core=total.core) + Hessian(np.zeros(total.size), core=total.factor @ total.factor.T)


def under_all(parts: list[Hessian], mean: Hessian) -> Hessian:
    """A matrix that lies under each part: their least diagonal, or a multiple of their mean, whichever keeps more."""
    diagonal = Hessian(np.min([part.diagonal for part in parts], axis=0))
    sizes = mean.full_diagonal()
    if all(part.is_diagonal for part in parts) or mean.size > _LARGEST_DENSE:
        return diagonal
    used = np.flatnonzero(sizes > 0)
    scale = 1 / np.sqrt(sizes[used])
    values, vectors = np.linalg.eigh(mean.dense()[np.ix_(used, used)] * scale * scale[:, None])
    kept = values > _INDEPENDENT
    whitening, root = np.zeros((2, mean.size, np.count_nonzero(kept)))
    whitening[used] = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    root[used] = vectors[:, kept] * np.sqrt(values[kept]) / scale[:, None]
    share = min(np.linalg.eigvalsh(part.times(whitening.T) @ whitening).min(initial=np.inf) for part in parts)
    share -= _SPECTRAL_ERROR / values[kept].min(initial=1.0)
    if not 0 < share < np.inf or share * len(used) <= (diagonal.diagonal[used] / sizes[used]).sum():
        return diagonal
    return Hessian(np.zeros(mean.size), root * np.sqrt(share))


def _is_too_large(hessian: Hessian, equalities: Matrix) -> bool:
    """For dense factorisations. H's own diagonal is valid too, and is then all that is used."""
    rank = equalities.shape[0] + (0 if hessian.factor is None else hessian.factor.shape[1])
    flat = np.count_nonzero(hessian.diagonal == 0)
    coupled = 0 if hessian.core is None else np.count_nonzero(hessian.core.diagonal())
    return bool(max(rank, flat, coupled) > _LARGEST_DENSE or rank * hessian.size > _LARGEST_DENSE**2)


def _essential_decisions(columns: Array, diagonal: Array) -> tuple[Array, Array]:
    """Decisions matter only through the coupling rows, so no more of them are needed than there are rows.

    Returns the new decisions' columns and the square roots of their diagonal costs, together of unit length.
    """
    curved = columns[:, diagonal > 0] / np.sqrt(diagonal[diagonal > 0])
    if curved.shape[1] > len(curved):
        curved = np.linalg.qr(curved.T).R.T
    flat = columns[:, (diagonal == 0) & columns.any(axis=0)]
    columns, weights = np.hstack([curved, flat]), np.repeat([1.0, 0.0], [curved.shape[1], flat.shape[1]])
    lengths = np.hypot(np.linalg.norm(columns, axis=0), weights)  # a column of rounding noise must stay small
    return columns / lengths, weights / lengths


def _solve_equalities(on_states: Array, on_decisions: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(on_decisions, axis=1)
    used = lengths > 0  # an equality on x alone limits where the cut applies, and needs no curvature
    left, strengths, right = np.linalg.svd(on_decisions[used] / lengths[used, None])
    rank = int(np.count_nonzero(strengths > _INDEPENDENT))
    forced = -(right[:rank].T / strengths[:rank]) @ (left[:, :rank].T @ (on_states[used] / lengths[used, None]))
    return forced, right[rank:].T
