"""Positive semidefinite matrices that keep their structure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from sqdp_cli.core.arrays import (
    Array,
    Matrix,
    MatrixLike,
    as_matrix,
    as_numbers,
    as_vector,
    compact,
    dense,
    product,
    rescaled,
)
from sqdp_cli.core.errors import InputError
from sqdp_cli.solvers.checking.tolerances import ZERO_EIGENVALUE


@dataclass(frozen=True)
class DiagonalPlusLowRank:
    """The Hessian diag(diagonal) + factor @ factor.T, which is never formed. Negate it for a model that maximises.

    The model that takes it checks it, and raises `InputError`.

    Args:
        diagonal: A vector or one number, not negative.
        factor: A dense or sparse matrix, with a row for each variable.
        sign: 1 by default, and -1 after a negation.

    Example:
        >>> from sqdp_cli import DiagonalPlusLowRank, MultistageModel, Stage, train
        >>> stage = Stage({"x": 2}, hessian=DiagonalPlusLowRank([1, 1], [[1], [1]]), cost=-3)
        >>> print(f"{train(MultistageModel([stage])).lower_bound:.2f}")
        -3.00
    """

    diagonal: ArrayLike
    factor: MatrixLike
    sign: int = 1

    def __neg__(self) -> DiagonalPlusLowRank:
        return replace(self, sign=-self.sign)


HessianLike: TypeAlias = MatrixLike | DiagonalPlusLowRank


@dataclass(frozen=True, eq=False)
class Hessian:
    """diag(diagonal) + factor @ factor.T + core. Each of the three parts is positive semidefinite."""

    diagonal: Array
    factor: Matrix | None = None
    core: Matrix | None = None

    @staticmethod
    def identity(size: int, multiple: float = 1.0) -> Hessian:
        return Hessian(np.full(size, float(multiple)))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @cached_property
    def is_diagonal(self) -> bool:
        return self.factor is None and self.core is None

    @cached_property
    def is_zero(self) -> bool:
        return not self.full_diagonal().any()

    @cached_property
    def is_definite(self) -> bool:
        """Whether it is safe to invert."""
        smallest, largest = self.eigenvalue_range()
        return smallest > (0 if self.is_diagonal else 1e-10 * largest)

    def full_diagonal(self) -> Array:
        diagonal = self.diagonal
        if self.factor is not None:
            diagonal = diagonal + (self.factor * self.factor).sum(axis=1)
        return diagonal if self.core is None else diagonal + self.core.diagonal()

    def times(self, points: Array) -> Array:
        """The product with one point, or with each row of several."""
        result: Array = points * self.diagonal
        if self.factor is not None:
            result += product(product(points, self.factor), self.factor.T)
        if self.core is not None:
            result += points @ self.core
        return result

    def half_square(self, points: Array) -> Any:
        """x'Hx/2 for one point, or for each row of several."""
        return 0.5 * np.vecdot(points, self.times(points))

    def dense(self) -> Array:
        return self.times(np.eye(self.size))

    def eigenvalue_range(self) -> tuple[float, float]:
        """The least and the greatest. For a large matrix of diagonal plus low rank, bounds on them."""
        if not self.size:
            return 0.0, 0.0
        least, greatest = float(self.diagonal.min()), float(self.diagonal.max())
        if self.is_diagonal:
            return least, greatest
        if (
            self.core is None
            and (factor := dense(self.factor)).shape[1] < self.size
            and (least == greatest or self.size > 2000)
        ):
            return least, greatest + float(np.linalg.norm(factor, 2)) ** 2
        values = np.linalg.eigvalsh(self.dense())
        return max(float(values[0]), 0.0), float(values[-1])

    def __add__(self, other: Hessian) -> Hessian:
        factors = [part.factor for part in (self, other) if part.factor is not None]
        cores = [part.core for part in (self, other) if part.core is not None]
        return Hessian(
            self.diagonal + other.diagonal, _side_by_side(factors), sum(cores[1:], cores[0]) if cores else None
        )

    def scaled(self, multiple: float) -> Hessian:
        return self.rescaled(np.ones(self.size), multiple)

    def rescaled(self, units: Array, multiple: float) -> Hessian:
        """Return a multiple of the form, in variables that are measured in these units."""
        return Hessian(
            self.diagonal * (units * units * multiple),
            None if self.factor is None else rescaled(self.factor, units * np.sqrt(multiple), np.ones(1)),
            None if self.core is None else rescaled(self.core, units * multiple, units),
        )

    def trailing(self, start: int) -> Hessian:
        """The block of the variables from `start` on."""
        factor = None if self.factor is None else self.factor[start:]
        core = None if self.core is None else self.core[start:, start:]
        return Hessian(self.diagonal[start:], _unless_zero(factor), _unless_zero(core))

    def placed(self, columns: Array, size: int) -> Hessian:
        """Return the quadratic form on the given columns of a longer vector."""
        diagonal = np.zeros(size)
        diagonal[columns] = self.diagonal
        if self.is_diagonal:
            return Hessian(diagonal)
        return Hessian(
            diagonal,
            None if self.factor is None else _placed_rows(self.factor, columns, size),
            None if self.core is None else _placed_rows(_placed_rows(self.core, columns, size).T, columns, size),
        )

    def off_diagonal_root(self) -> Matrix:
        """V with V V' = factor @ factor.T + core."""
        parts = [] if self.factor is None else [self.factor]
        if self.core is not None:
            parts += _block_roots(self.core)
        return _side_by_side(parts) if parts else np.zeros((self.size, 0))

    def root(self) -> Matrix:
        """A sparse V with V V' equal to the whole matrix."""
        curved = np.flatnonzero(self.diagonal)
        entries = (np.sqrt(self.diagonal[curved]), (curved, np.arange(len(curved))))
        on_diagonal = sparse.csr_array(entries, shape=(self.size, len(curved)))
        return sparse.hstack([on_diagonal, sparse.csr_array(self.off_diagonal_root())], format="csr")


def as_hessian(name: str, value: Any, size: int, sign: float = 1.0) -> Hessian:
    """`sign` times a number, diagonal, matrix or DiagonalPlusLowRank, refused unless that is positive semidefinite."""
    if value is None:
        return Hessian(np.zeros(size))
    if isinstance(value, DiagonalPlusLowRank):
        factor: Matrix = value.factor if sparse.issparse(value.factor) else as_numbers(f"{name}'s factor", value.factor)
        factor = as_matrix(f"{name}'s factor, transposed,", factor.T, size).T
        diagonal = sign * value.sign * as_vector(f"{name}'s diagonal", value.diagonal, size)
        if sign * value.sign > 0 and diagonal.min() >= 0:
            return Hessian(diagonal, _unless_zero(factor))
        return as_hessian(name, sign * np.diag(diagonal) + value.sign * dense(factor @ factor.T), size, sign)
    if not sparse.issparse(value) and as_numbers(name, value).ndim < 2:
        hessian = Hessian(sign * as_vector(name, value, size))
    else:
        hessian = _split_off_diagonal(name, sign * as_matrix(name, value, size, size))
    if hessian.diagonal.min(initial=0.0) < 0 or (hessian.core is not None and not _is_semidefinite(hessian.core)):
        shape, definite = ("convex", "positive") if sign > 0 else ("concave", "negative")
        raise InputError(f"{name} is not {definite} semidefinite, so the function is not {shape}")
    return hessian


def _split_off_diagonal(name: str, matrix: Matrix) -> Hessian:
    """Variables that are coupled to no other go into the diagonal part."""
    if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise InputError(f"{name} is not symmetric")
    matrix = (matrix + matrix.T) / 2
    diagonal = matrix.diagonal()
    alone = (matrix != 0).sum(axis=1) == (diagonal != 0)
    diagonal = np.where(alone, diagonal, 0.0)
    return Hessian(diagonal, core=None if alone.all() else compact(matrix - sparse.diags_array(diagonal)))


def _is_semidefinite(core: Matrix) -> bool:
    diagonal = core.diagonal()
    used = np.flatnonzero(abs(core).sum(axis=1))
    if (diagonal[used] <= 0).any():
        return False
    scale = 1 / np.sqrt(diagonal[used])
    unit = core[used][:, used] * scale * scale[:, None]
    shift = ZERO_EIGENVALUE * max(len(used), 100)
    try:
        if not sparse.issparse(unit):
            np.linalg.cholesky(unit + shift * np.eye(len(used)))
            return True
        # Without pivoting, LU is LDL', and the signs of D are those of the eigenvalues.
        shifted = sparse.csc_array(unit + shift * sparse.eye_array(len(used)))
        return bool(splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).U.diagonal().min() > 0)
    except (np.linalg.LinAlgError, RuntimeError):
        return False


def _block_roots(core: Matrix) -> list[Matrix]:
    used = np.flatnonzero(core.diagonal() > 0)
    blocks = [used]
    if sparse.issparse(core):
        count, labels = connected_components(core[used][:, used], directed=False)
        blocks = [used[labels == label] for label in range(count)]
    roots = []
    for block in blocks:
        matrix = dense(core[block][:, block])
        scale = np.sqrt(matrix.diagonal())
        values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        kept = values > ZERO_EIGENVALUE * len(block)
        roots.append(_placed_rows(scale[:, None] * vectors[:, kept] * np.sqrt(values[kept]), block, core.shape[0]))
    return roots


def _placed_rows(matrix: Matrix, rows: Array, count: int) -> Matrix:
    if not sparse.issparse(matrix) and count <= max(10 * len(rows), 300):
        placed = np.zeros((count, matrix.shape[1]))
        placed[rows] = matrix
        return placed
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (rows[entries.row], entries.col)), shape=(count, matrix.shape[1]))


def _side_by_side(parts: list[Matrix]) -> Matrix | None:
    if any(sparse.issparse(part) for part in parts):
        return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.hstack(parts) if parts else None


def _unless_zero(matrix: Matrix | None) -> Matrix | None:
    return matrix if matrix is not None and abs(matrix).sum() > 0 else None
