"""Array types, and the conversion of what users pass into checked arrays."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from sqdp_cli.core.errors import InputError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional NumPy array or a SciPy sparse array
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
VectorLike: TypeAlias = ArrayLike | Mapping[str, Any]  # whole, or its blocks by name

NO_BOUND = 1e15  # a bound this far away counts as none: a cut made there would be all rounding
_DENSE_ENTRIES = 100_000  # up to here a dense product beats the overhead of a sparse one


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def compact(matrix: Matrix) -> Matrix:
    """The matrix in whichever storage makes products with it fastest."""
    if not sparse.issparse(matrix):
        return matrix
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if entries <= max(_DENSE_ENTRIES, 4 * matrix.nnz) else sparse.csr_array(matrix)


def stack(blocks: list[Matrix]) -> Matrix:
    """Blocks one above the other, sparse if any of them is."""
    if any(sparse.issparse(block) for block in blocks):
        return compact(sparse.vstack([sparse.csr_array(block) for block in blocks]))
    return np.vstack(blocks)


def identity(size: int) -> Matrix:
    return np.eye(size) if size**2 <= _DENSE_ENTRIES else sparse.eye_array(size)


def side_by_side(blocks: list[tuple[int, Matrix]], columns: int) -> Matrix:
    """A matrix from blocks of one height, each with its first column. The other columns are zero."""
    shape = (blocks[0][1].shape[0] if blocks else 0, columns)
    if shape[0] * shape[1] <= _DENSE_ENTRIES:
        whole = np.zeros(shape)
        for start, block in blocks:
            whole[:, start : start + block.shape[1]] += dense(block)
        return whole
    rows, places, values = zip(*(entries(block) for _, block in blocks), strict=True)
    shifted = [start + place for (start, _), place in zip(blocks, places, strict=True)]
    return compact(sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(shifted))), shape))


def product(rows: Array, matrix: Matrix) -> Array:
    """rows @ matrix. For a dense matrix with one row, `dot` is several times faster."""
    return np.asarray(rows.dot(matrix) if isinstance(matrix, np.ndarray) else rows @ matrix)


def entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, the columns and the values of those that are not zero."""
    if sparse.issparse(matrix):
        listed = sparse.coo_array(matrix)
        used = listed.data != 0
        return listed.row[used].astype(int), listed.col[used].astype(int), listed.data[used]
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
    return rows, columns, matrix[rows, columns]


def from_entries(listed: list[tuple[int, int, float]], shape: tuple[int, int]) -> Matrix:
    """The sparse matrix with these rows, columns and values. Values in one place are summed."""
    table = np.reshape(listed, (-1, 3))
    return sparse.csr_array((table[:, 2], table[:, :2].T.astype(np.int32)), shape=shape)


def rescaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """With each row and each column multiplied by its own number."""
    scaled = matrix * rows[:, None] * columns
    return sparse.csr_array(scaled) if sparse.issparse(matrix) else scaled


def as_numbers(name: str, value: Any, *, infinite: bool = False) -> Array:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if np.count_nonzero(np.isfinite(numbers)) == numbers.size:  # the usual case, by the quickest test
        return numbers
    if np.isnan(numbers).any():
        raise InputError(f"{name} contains NaN")
    if not infinite and np.isinf(numbers).any():
        raise InputError(f"{name} contains an infinite value")
    return numbers


def as_vector(name: str, value: Any, size: int, *, infinite: bool = False) -> Array:
    """A vector of the given size. One number stands for all entries."""
    numbers = as_numbers(name, value, infinite=infinite)
    if numbers.ndim == 0:
        return np.full(size, numbers)
    if numbers.shape != (size,):
        found = f"length {len(numbers)}" if numbers.ndim == 1 else f"shape {numbers.shape}"
        raise InputError(f"{name} has {found}, expected length {size}")
    return numbers


def as_matrix(name: str, value: Any, columns: int, rows: int | None = None) -> Matrix:
    if sparse.issparse(value):
        matrix = sparse.csr_array(value, dtype=float, copy=True)
        as_numbers(name, matrix.data)
    else:
        matrix = np.atleast_2d(as_numbers(name, value))
    if matrix.ndim != 2 or matrix.shape[1] != columns or rows not in (None, matrix.shape[0]):
        expected = f"{columns} columns" if rows is None else f"shape ({rows}, {columns})"
        raise InputError(f"{name} has shape {matrix.shape}, expected {expected}")
    return compact(matrix)


def as_bounds(lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    """Lower and upper bounds, where None means no bound."""
    low = as_vector("lower", -np.inf if lower is None else lower, size, infinite=True)
    high = as_vector("upper", np.inf if upper is None else upper, size, infinite=True)
    low[low <= -NO_BOUND], high[high >= NO_BOUND] = -np.inf, np.inf
    empty = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if len(empty):
        i = empty[0]
        raise InputError(
            f"no value lies between the lower bound {low[i]:g} and upper bound {high[i]:g} of entry {i + 1}"
        )
    return low, high


class GrowingArray:
    """Rows appended one at a time at constant amortised cost."""

    def __init__(self, *row_shape: int) -> None:
        self._storage = np.empty((16, *row_shape))
        self.rows: Array = self._storage[:0]

    def append(self, row: Array | float) -> None:
        count = len(self.rows)
        if count == len(self._storage):
            self._storage = np.concatenate([self._storage, np.empty_like(self._storage)])
        self._storage[count] = row
        self.rows = self._storage[: count + 1]

    def extend(self, rows: Array) -> None:
        count = len(self.rows) + len(rows)
        if count > len(self._storage):
            self._storage = np.concatenate([self.rows, np.empty((count + len(rows), *rows.shape[1:]))])
        self._storage[len(self.rows) : count] = rows
        self.rows = self._storage[:count]

    def replace(self, rows: Array) -> None:
        self._storage = np.concatenate([rows, np.empty((16, *rows.shape[1:]))])
        self.rows = self._storage[: len(rows)]


def weighted_mean(vectors: Any, shares: Array) -> Array:
    """What all have alike stays exact, and what cannot happen does not count even if it is infinite."""
    table = np.asarray(vectors, dtype=float)[shares > 0]
    return np.where((table == table[0]).all(axis=0), table[0], np.tensordot(shares[shares > 0], table, 1))
