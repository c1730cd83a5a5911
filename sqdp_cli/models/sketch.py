"""A few numbers that stand for all those of a stage, and that rounding hardly moves.

Policy files hold sketches, so the result must never change. Each entry is put on a scale that is logarithmic down to a
ten-thousandth of the largest entry of its kind, and linear below that. A sketch has two sums of these, with fixed and
irregular weights.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from sqdp_cli.arrays import Array, Matrix, entries
from sqdp_cli.models.digest import digest
from sqdp_cli.solvers.programs.hessian import Hessian

_LINEAR_BELOW = 1e-4
_INFINITE = 20.0  # on that scale, where no finite entry exceeds 10
_ROUNDING = 1e-9


def sketch(parts: Iterable[Any]) -> Array:
    """Two sums and a count. A part is a vector, a matrix, a Hessian, a sketch in a list, a text or None."""
    return mixed(np.array([_of_part(part) for part in parts]))


def mixed(sketches: Array) -> Array:
    """The sketch of a sequence, from a row for each of its members."""
    weights = _weights(np.arange(len(sketches))) / 2  # no larger than 1, so that rounding does not grow
    return np.append(np.vecdot(weights, sketches[:, :2].T), sketches[:, 2].sum())


def are_alike(first: Array, second: Array) -> bool:
    """Whether the numbers behind two sketches differ by no more than rounding."""
    return bool(np.abs(first[:2] - second[:2]).max() <= _ROUNDING * (10 + math.sqrt(max(first[2], second[2]))))


def _of_part(part: Any) -> Array:
    if isinstance(part, list):
        return np.asarray(part[0])
    if isinstance(part, Hessian):
        return sketch([part.diagonal, part.factor, part.core])
    if part is None or isinstance(part, str):
        return np.append(np.frombuffer(digest(part), dtype="<u4")[:2] / 2**32, 0.0)
    return _of_matrix(part[None] if part.ndim == 1 else part)


def _of_matrix(matrix: Matrix) -> Array:
    rows, columns, values = entries(matrix)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    scaled = np.clip(np.arcsinh(values / (_LINEAR_BELOW * largest)), -_INFINITE, _INFINITE)
    places = np.append(3 + rows * matrix.shape[1] + columns, [0, 1, 2])
    return np.append(_weights(places) @ np.append(scaled, [*matrix.shape, math.log(largest)]), len(values))


def _weights(places: Array) -> Array:
    """Two for each place, from 1 to 2 in size. They are the bits of SplitMix64, which no library's version changes."""
    bits = (places.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    uniform = np.array([bits >> np.uint64(32), bits & np.uint64(2**32 - 1)]) / 2**31 - 1
    return np.asarray(uniform + np.copysign(1.0, uniform))
