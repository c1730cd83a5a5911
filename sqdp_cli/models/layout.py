"""Named blocks of variables, and data given block by block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sqdp_cli import limits, names
from sqdp_cli.arrays import Array, Matrix, as_matrix, as_vector, compact
from sqdp_cli.errors import InputError
from sqdp_cli.solvers.hessian import Hessian, as_hessian


class Layout:
    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.sizes = dict(sizes)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, size in self.sizes.items():
            self.slices[name] = slice(self.size, self.size + size)
            self.size += size

    @staticmethod
    def of(variables: Mapping[str, int] | Sequence[str]) -> Layout:
        if isinstance(variables, str) or not isinstance(variables, Mapping | Sequence) or not variables:
            raise InputError("variables must map names to sizes, or list at least one name")
        sizes = variables if isinstance(variables, Mapping) else dict.fromkeys(variables, 1)
        if len(sizes) < len(variables):
            raise InputError("two variables have the same name")
        for name, size in sizes.items():
            if not isinstance(name, str) or not isinstance(size, int | np.integer) or not 0 < size <= limits.VARIABLES:
                raise InputError(f"variable {name!r} needs a text for a name and a size from 1 to {limits.VARIABLES:,}")
        return Layout({name: int(size) for name, size in sizes.items()})

    def labels(self) -> list[str]:
        """A name for each entry."""
        return [name if size == 1 else f"{name}[{i + 1}]" for name, size in self.sizes.items() for i in range(size)]

    def split(self, values: Array) -> dict[str, Any]:
        """The blocks of the last axis by name; a block of size one loses that axis."""
        return {
            name: values[..., block.start][()] if self.sizes[name] == 1 else values[..., block]
            for name, block in self.slices.items()
        }

    def select(self, chosen: Sequence[str]) -> tuple[Layout, Array]:
        """These blocks on their own, and where their entries are here."""
        if len(set(chosen)) < len(chosen):
            raise InputError("state names a variable twice")
        entries = [i for name in chosen for i in range(self.size)[self._block("state", name)]]
        return Layout({name: self.sizes[name] for name in chosen}), np.array(entries, dtype=int)

    def after(self, incoming: Layout) -> Layout:
        """The incoming state, then these variables. Its names gain `_in`, more than once if they must to be new."""
        sizes: dict[str, int] = {}
        for name, size in incoming.sizes.items():
            name += "_in"
            while name in self.sizes or name in sizes:
                name += "_in"
            sizes[name] = size
        return Layout(sizes | self.sizes)

    def vector(self, key: str, value: Any, missing: float = 0.0) -> Array:
        """Entries that are not given are `missing`, and only if that is infinite may others be."""
        infinite = bool(np.isinf(missing))
        if not isinstance(value, Mapping):
            return as_vector(key, missing if value is None else value, self.size, infinite=infinite)
        vector = np.full(self.size, missing)
        for name, part in value.items():
            block = self._block(key, name)
            vector[block] = as_vector(f"{key}['{name}']", part, self.sizes[name], infinite=infinite)
        return vector

    def matrix(self, key: str, value: Any) -> Matrix:
        """A number as a block is that multiple of the identity."""
        if value is None:
            return np.zeros((0, self.size))
        if not isinstance(value, Mapping):
            return as_matrix(key, value, self.size)
        blocks, rows = {}, None
        for name, part in value.items():
            self._block(key, name)
            block = part * sparse.eye_array(self.sizes[name]) if isinstance(part, int | float) else part
            blocks[name] = sparse.csr_array(as_matrix(f"{key}['{name}']", block, self.sizes[name], rows))
            rows = blocks[name].shape[0]
        filled = [blocks.get(name, sparse.csr_array((rows or 0, size))) for name, size in self.sizes.items()]
        return compact(sparse.hstack(filled))

    def hessian(self, key: str, value: Any, sign: float = 1.0) -> Hessian:
        """A mapping gives the blocks on the diagonal."""
        if not isinstance(value, Mapping):
            return as_hessian(key, value, self.size, sign)
        total = Hessian(np.zeros(self.size))
        for name, part in value.items():
            columns = np.arange(self.size)[self._block(key, name)]
            total += as_hessian(f"{key}['{name}']", part, len(columns), sign).placed(columns, self.size)
        return total

    def _block(self, key: str, name: str) -> slice:
        if name not in self.slices:
            raise InputError(f"{key}: {names.unknown('variable', name, self.slices)}")
        return self.slices[name]
