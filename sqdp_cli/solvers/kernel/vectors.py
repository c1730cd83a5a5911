"""Vectors as bare pointers, and the few loops on them.

Numba passes an array as seven words and tests each index for a sign, which together cost more than a small pivot. With
compiling turned off a pointer is a flat NumPy view, so the tests see any index that is out of range.
"""

from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel.compiling import inlined

Tables = TypeVar("Tables", bound=Any)


def row_of(tables: Tables, i: int) -> Tables:
    """Point to row i of a contiguous array, or of each array in a named tuple. A vector is its own only row."""
    if isinstance(tables, tuple):
        return type(tables)(*(row_of(table, i) for table in tables))
    return tables[i] if np.ndim(tables) == 2 else tables  # type: ignore[no-any-return]


def after(vector: Array, count: int) -> Array:
    """Point past the vector's first entries."""
    return vector[count:]


def larger(one: float, other: float) -> float:
    """Unlike `max`, it lets a loop vectorise. With NaN it may return either; the check catches what comes of that."""
    return max(one, other)


def read_afresh(vector: Array) -> int:
    """Read the first entry, which another thread may have changed."""
    return int(vector[0])


def _row_type(kind: Any) -> Any:
    if isinstance(kind, types.NamedTuple):
        return types.NamedTuple([_row_type(part) for part in kind], kind.instance_class)
    return types.CPointer(kind.dtype) if isinstance(kind, types.Array) else kind


def _emit_row(context: Any, builder: Any, kind: Any, value: Any, i: Any) -> Any:
    if isinstance(kind, types.NamedTuple):
        parts = zip(kind, unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, _row_type(kind), [_emit_row(context, builder, *part, i) for part in parts])
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    length = builder.extract_value(array.shape, 1) if kind.ndim == 2 else i.type(0)
    return builder.gep(array.data, [builder.mul(i, length)])


def _row_of(typing: Any, tables: Any, i: Any) -> Any:
    signature = _row_type(tables)(tables, types.int64)
    return signature, lambda context, builder, _, values: _emit_row(context, builder, tables, *values)


def _after(typing: Any, vector: Any, count: Any) -> Any:
    return vector(vector, types.int64), lambda context, builder, _, values: builder.gep(values[0], values[1:])


def _larger(typing: Any, one: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        maximum = builder.module.declare_intrinsic("llvm.maxnum", [values[0].type], function_type)
        return builder.call(maximum, values, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), emit


def _read_afresh(typing: Any, vector: Any) -> Any:
    return types.int64(vector), lambda context, builder, _, values: builder.load_atomic(values[0], "acquire", 8)


if not numba.config.DISABLE_JIT:
    row_of, after, larger, read_afresh = map(intrinsic, (_row_of, _after, _larger, _read_afresh))


@inlined
def fill(vector: Array, count: int, value: float) -> None:
    for i in range(count):
        vector[i] = value


@inlined
def copy(vector: Array, count: int, other: Array) -> None:
    for i in range(count):
        vector[i] = other[i]


@inlined
def add_multiple(vector: Array, count: int, multiple: float, other: Array) -> None:
    for i in range(count):
        vector[i] += multiple * other[i]


@inlined
def dot(vector: Array, count: int, other: Array) -> float:
    total = 0.0
    for i in range(count):
        total += vector[i] * other[i]
    return total


@inlined
def norm_1(vector: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += abs(vector[i])
    return total


@inlined
def norm_inf(vector: Array, count: int) -> float:
    largest = 0.0
    for i in range(count):
        largest = larger(largest, abs(vector[i]))
    return largest


@inlined
def highest(vector: Array, count: int, floor: float) -> float:
    for i in range(count):
        floor = larger(floor, vector[i])
    return floor
