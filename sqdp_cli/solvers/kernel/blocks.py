"""Blocks of 16 numbers that stay in the processor's vector registers.

LLVM does not vectorise a search, nor keep sums in registers across an outer loop. With compiling turned off, a block is
a NumPy array.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.core.datamodel.models import PrimitiveModel
from numba.extending import intrinsic, register_model

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel.compiling import compiled, inlined
from sqdp_cli.solvers.kernel.data import BLOCK
from sqdp_cli.solvers.kernel.vectors import after

_BITS = 3 * BLOCK  # whole blocks that fit a signed number
_VECTOR = ir.VectorType(ir.DoubleType(), BLOCK)


def scaled(multiple: float, vector: Array) -> Array:
    """Return that multiple of the vector's first block."""
    return multiple * vector[:BLOCK]


def plus(block: Array, other: Array) -> Array:
    return block + other


def maximum(block: Array) -> float:
    return float(block.max())


def at_least(block: Array, threshold: float) -> int:
    """Return a bit for each entry, which is set if the entry reaches the threshold."""
    return sum(1 << int(entry) for entry in np.flatnonzero(block >= threshold))


def nonzero(block: Array) -> int:
    """Return a bit for each entry, which is set unless the entry is zero."""
    return sum(1 << int(entry) for entry in np.flatnonzero(block))


def lowest_bit(bits: int) -> int:
    return int(bits & -bits).bit_length() - 1


class _BlockType(types.Type):  # type: ignore[misc]
    pass


_BLOCK = _BlockType("block")


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), BLOCK)(None))


def _as_bits(builder: Any, truths: Any) -> Any:
    return builder.zext(builder.bitcast(truths, ir.IntType(BLOCK)), ir.IntType(64))


def _scaled(typing: Any, multiple: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = builder.load(builder.bitcast(values[1], _VECTOR.as_pointer()), align=8)
        return builder.fmul(_repeated(builder, values[0]), block, flags=["contract"])

    return _BLOCK(types.float64, vector), emit


def _plus(typing: Any, block: Any, other: Any) -> Any:
    return _BLOCK(block, other), lambda context, builder, _, values: builder.fadd(*values, flags=["contract"])


def _maximum(typing: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [_VECTOR])
        reduce = get_or_insert_function(builder.module, function_type, f"llvm.vector.reduce.fmax.v{BLOCK}f64")
        return builder.call(reduce, values, fastmath=("nnan", "nsz"))

    return types.float64(block), emit


def _at_least(typing: Any, block: Any, threshold: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_bits(builder, builder.fcmp_ordered(">=", values[0], _repeated(builder, values[1])))

    return types.int64(block, types.float64), emit


def _nonzero(typing: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_bits(builder, builder.fcmp_unordered("!=", values[0], _VECTOR(None)))

    return types.int64(block), emit


def _lowest_bit(typing: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, _, values: builder.cttz(values[0], ir.IntType(1)(1))


if not numba.config.DISABLE_JIT:
    register_model(_BlockType)(lambda manager, kind: PrimitiveModel(manager, kind, _VECTOR))
    scaled, plus, maximum = map(intrinsic, (_scaled, _plus, _maximum))
    at_least, nonzero, lowest_bit = map(intrinsic, (_at_least, _nonzero, _lowest_bit))


@compiled
def first_at_least(vector: Array, start: int, end: int, threshold: float) -> int:
    """Return the first such entry from `start` on, or else `end`. It may read a block past the end."""
    for first in range(start, end, BLOCK):
        bits = at_least(scaled(1.0, after(vector, first)), threshold)
        if bits:
            return min(first + lowest_bit(bits), end)
    return end


@inlined
def list_nonzeros(vector: Array, start: int, end: int, places: Array) -> int:
    """List the places of the nonzero entries, and return their number. It may read a block past the end."""
    count = 0
    for base in range(start, end, _BITS):
        bits = 0
        for first in range(base, min(base + _BITS, end), BLOCK):
            inside = (1 << min(end - first, BLOCK)) - 1
            bits |= (nonzero(scaled(1.0, after(vector, first))) & inside) << (first - base)
        while bits:
            places[count] = base + lowest_bit(bits)
            count += 1
            bits &= bits - 1
    return count
