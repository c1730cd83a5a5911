"""Named blocks of variables, and data given block by block."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from sqdp_cli.core import limits, names
from sqdp_cli.core.arrays import Array, Matrix, as_matrix, as_numbers, as_vector, compact, identity, side_by_side
from sqdp_cli.core.errors import InputError
from sqdp_cli.solvers.programs.hessian import Hessian, as_hessian


class Layout:
    def __init__(self, sizes: Mapping[str, int], shapes: Mapping[str, tuple[int, ...] | None] | None = None) -> None:
        """A block that has a shape is laid out column by column. One whose shape is None is hidden from users."""
        self.sizes = dict(sizes)
        self.shapes = {
            name: shape
            for name, shape in (shapes or {}).items()
            if name in sizes and math.prod(shape or [sizes[name]]) == sizes[name]
        }
        self.slices: dict[str, slice] = {}
        self._without: dict[str, Layout] = {}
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

    @cached_property
    def key(self) -> str:
        """Equal layouts have equal keys. Python hashes a text only once, however many blocks it names."""
        return repr(self.sizes)

    def without(self, name: str) -> Layout:
        if name not in self.sizes:
            return self
        if name not in self._without:
            self._without[name] = self.select([other for other in self.sizes if other != name])[0]
        return self._without[name]

    def labels(self) -> list[str]:
        """Name each entry."""
        return [label for name in self.sizes for label in self._labels(name)]

    def shown_labels(self) -> list[str]:
        return [label for name in self._shown for label in self._labels(name)]

    @cached_property
    def _shown(self) -> list[str]:
        return [name for name in self.sizes if self.shapes.get(name, ()) is not None]

    def _labels(self, name: str) -> list[str]:
        if self.sizes[name] == 1:
            return [name]
        places = np.ndindex((self.shapes.get(name) or (self.sizes[name],))[::-1])
        return [f"{name}[{','.join(str(i + 1) for i in reversed(place))}]" for place in places]

    def split(self, values: Array) -> dict[str, Any]:
        """The blocks of the last axis by name, in their shapes. One of size one that has no shape loses that axis."""
        blocks = {}
        for name in self._shown:
            shape = self.shapes.get(name, (self.sizes[name],) if self.sizes[name] > 1 else ()) or ()
            blocks[name] = values[..., self.slices[name]].reshape((*values.shape[:-1], *shape), order="F")[()]
        return blocks

    def select(self, chosen: Sequence[str]) -> tuple[Layout, Array]:
        """Return the layout of the chosen blocks alone, and where their entries are in this one."""
        if len(set(chosen)) < len(chosen):
            raise InputError("state names a variable twice")
        entries = [i for name in chosen for i in range(self.size)[self._block("state", name)]]
        return Layout({name: self.sizes[name] for name in chosen}, self.shapes), np.array(entries, dtype=int)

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
        infinite = math.isinf(missing)
        if not isinstance(value, Mapping):
            return as_vector(key, missing if value is None else value, self.size, infinite=infinite)
        vector = np.full(self.size, missing)
        for name, part in value.items():
            block = self._block(key, name)
            if len(shape := self.shapes.get(name) or ()) > 1 and as_numbers(f"{key}['{name}']", part).shape == shape:
                part = np.ravel(part, order="F")
            vector[block] = as_vector(f"{key}['{name}']", part, self.sizes[name], infinite=infinite)
        return vector

    def matrix(self, key: str, value: Any) -> Matrix:
        """A mapping gives blocks of columns, where a number is that multiple of I. A list of them gives rows."""
        if value is None:
            return np.zeros((0, self.size))
        if isinstance(value, list | tuple) and any(isinstance(row, Mapping) for row in value):
            rows_by_name = [self.vector(f"{key}, row {i}", row) for i, row in enumerate(value, 1)]
            return compact(sparse.vstack([sparse.csr_array(row[None]) for row in rows_by_name]))
        if not isinstance(value, Mapping):
            return as_matrix(key, value, self.size)
        blocks = {}
        rows = None
        for name, part in sorted(value.items(), key=lambda item: _is_zero(item[1])):
            self._block(key, name)
            if rows is not None and _is_zero(part):
                continue
            size = self.sizes[name]
            block = part * identity(size) if isinstance(part, Real) else part
            blocks[name] = as_matrix(f"{key}['{name}']", block, size, rows)
            rows = blocks[name].shape[0]
        return side_by_side([(self.slices[name].start, block) for name, block in blocks.items()], self.size)

    def hessian(self, key: str, value: Any, sign: float = 1.0) -> Hessian:
        """A mapping gives the blocks on the diagonal."""
        if not isinstance(value, Mapping):
            return as_hessian(key, value, self.size, sign)
        total = Hessian(np.zeros(self.size))
        for name, part in value.items():
            columns = np.arange(self.size)[self._block(key, name)]
            total += as_hessian(f"{key}['{name}']", part, len(columns), sign).placed(columns, self.size)
        return total

    def with_block(self, key: str, value: Any, name: str, block: Any, sign: float) -> dict[str, Any]:
        """The `Stage` argument `key`, which is `value`, as a mapping in which one block is replaced."""
        self._block(key, name)
        if value is None or isinstance(value, Mapping):
            return {**(value or {}), name: block}
        if key in ("A_eq", "A_ub"):
            whole = self.matrix(key, value)
            return {other: whole[:, part] for other, part in self.slices.items()} | {name: block}
        if key == "hessian":
            hessian = self.hessian(key, value, sign)
            if not hessian.is_diagonal:
                raise InputError("hessian: to change one block, give the stage's own hessian by name or as a diagonal")
            whole = sign * hessian.diagonal
        else:
            whole = self.vector(key, value, missing=0.0 if key == "cost" else np.inf)
        return {other: whole[part] for other, part in self.slices.items()} | {name: block}

    def _block(self, key: str, name: str) -> slice:
        if name not in self.slices:
            raise InputError(f"{key}: {names.unknown('variable', name, self.slices)}")
        return self.slices[name]


def _is_zero(block: Any) -> bool:
    return isinstance(block, Real) and block == 0
