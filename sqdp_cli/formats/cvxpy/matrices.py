"""The matrices of CVXPY's cone program, in the stage's own rows and columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, compact
from sqdp_cli.formats.cvxpy.roles import Program, Roles

_REMEMBERED = 256  # matrices, so that a policy that decides on new ones for ever does not grow
_SMALL = 100_000  # entries of a matrix
_EQUAL, _CAPPED, _BOUNDS, _DEFINING = range(4)


class Matrices(NamedTuple):
    """What outcomes share if only their vectors differ. CVXPY's x is `expansion` v plus a shift."""

    expansion: Matrix
    hessian: Matrix
    equal: Matrix
    capped: Matrix
    bounded: Array  # for each row that is a bound, its column
    coefficients: Array  # and the coefficient there


class Conversion:
    """A matrix that comes out as before is the same object, so that it is checked and stored only once.

    `blocks` has each block of the stage's columns: its places among CVXPY's, which may be too few, and its size.
    """

    def __init__(self, roles: Roles, blocks: list[tuple[Array | None, int]], size: int, sign: float) -> None:
        self._sign = sign
        self._defined = roles.defined
        self._column_of = np.full(size, -1)
        self._size = 0
        for places, count in blocks:
            if places is not None:
                self._column_of[places] = self._size + np.arange(len(places))
            self._size += count
        groups = (roles.equal, roles.capped, roles.bounds, roles.defining)
        self._counts = list(map(len, groups))
        self._group_of, self._row_of = np.zeros((2, sum(self._counts)), dtype=int)
        for group, rows in enumerate(groups):
            self._group_of[rows] = group
            self._row_of[rows] = np.arange(len(rows))
        self._known: dict[tuple[object, ...], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def __call__(self, program: Program) -> Matrices:
        rows, hessian = program.rows.tocsc(), program.hessian.tocsc()
        matrices: Matrices = self._once(lambda: self._converted(rows, hessian), "all", *_parts(rows), *_parts(hessian))
        return matrices

    def _once(self, make: Callable[[], Any], kind: object, *arrays: Array) -> Any:
        key = (kind, *(array.tobytes() for array in arrays))
        if (found := self._known.get(key)) is None:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            found = self._known[key] = make()
        return found

    def _converted(self, rows: Any, hessian: Any) -> Matrices:
        columns = np.repeat(self._column_of, np.diff(rows.indptr))
        groups = np.where((rows.data != 0) & (columns >= 0), self._group_of[rows.indices], -1)

        def entries(group: int) -> tuple[Array, Array, Array]:
            chosen = groups == group
            return self._row_of[rows.indices[chosen]], columns[chosen], rows.data[chosen]

        def matrix(group: int) -> Matrix:
            listed = entries(group)
            return self._once(lambda: self._matrix(*listed, self._counts[group]), group, *listed)

        defining = entries(_DEFINING)
        expansion, own = self._once(lambda: self._expanded(*defining, hessian), _DEFINING, *defining, *_parts(hessian))
        bounds, bounded, coefficients = entries(_BOUNDS)
        order = bounds.argsort()
        return Matrices(expansion, own, matrix(_EQUAL), matrix(_CAPPED), bounded[order], coefficients[order])

    def _matrix(self, rows: Array, columns: Array, values: Array, count: int) -> Matrix:
        if count * self._size > _SMALL:
            return compact(sparse.csr_array((values, (rows, columns)), shape=(count, self._size)))
        matrix = np.zeros((count, self._size))  # SciPy would take far longer
        matrix[rows, columns] = values
        return matrix

    def _expanded(self, rows: Array, columns: Array, values: Array, hessian: Any) -> tuple[Matrix, Matrix]:
        """Return the expansion and the Hessian, in which each defined variable is replaced by its row."""
        kept = np.flatnonzero(self._column_of >= 0)
        places = (np.append(kept, self._defined[rows]), np.append(self._column_of[kept], columns))
        shape = (len(self._column_of), self._size)
        expansion = sparse.csr_array((np.append(np.ones(len(kept)), values), places), shape=shape)
        hessian = expansion.T @ hessian @ expansion
        return compact(expansion), compact((hessian + hessian.T) * (self._sign / 2))


def _parts(matrix: Any) -> tuple[Array, Array, Array]:
    return matrix.data, matrix.indices, matrix.indptr
