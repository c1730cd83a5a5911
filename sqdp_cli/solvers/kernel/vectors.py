"""Vectors as bare pointers, and the few loops on them.

Numba passes an array as seven words and tests each index for a sign, which together cost more than a small pivot. With
compiling turned off a pointer is a flat NumPy view, so the tests see any index that is out of range.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.kernel.compiling import inlined


def pointer(array: Array) -> Array:
    """To the first entry of a contiguous array."""
    return array.reshape(-1)


def after(vector: Array, count: int) -> Array:
    """The vector without its first entries."""
    return vector[count:]


def larger(one: float, other: float) -> float:
    """Unlike `max`, it lets a loop vectorise. With NaN it may return either; the check catches what comes of that."""
    return max(one, other)


def read_afresh(vector: Array) -> int:
    """Its first entry, which another thread may have changed."""
    return int(vector[0])


def _read_afresh(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", 8)

    return numba.int64(vector), emit


def _pointer(typing: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return numba.types.CPointer(array.dtype)(array), emit


def _after(typing: Any, vector: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], arguments[1:])

    return vector(vector, numba.types.int64), emit


def _larger(typing: Any, one: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        maximum = builder.module.declare_intrinsic(
            "llvm.maxnum", [arguments[0].type], ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        )
        return builder.call(maximum, arguments, fastmath=("nnan", "nsz"))

    return numba.float64(numba.float64, numba.float64), emit


if not numba.config.DISABLE_JIT:
    pointer, after, larger, read_afresh = map(intrinsic, (_pointer, _after, _larger, _read_afresh))


@inlined
def fill(vector: Array, count: int, value: float) -> None:
    for i in range(count):
        vector[i] = value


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
def total_size(vector: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += abs(vector[i])
    return total


@inlined
def largest_size(vector: Array, count: int) -> float:
    largest = 0.0
    for i in range(count):
        largest = larger(largest, abs(vector[i]))
    return largest


@inlined
def highest(vector: Array, count: int) -> float:
    top = vector[0]
    for i in range(count):
        top = larger(top, vector[i])
    return float(top)
