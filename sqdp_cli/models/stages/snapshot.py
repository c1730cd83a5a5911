"""Copies of what users pass, which their later changes cannot reach."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.programs.hessian import DiagonalPlusLowRank

_LARGE = 1000  # entries
_LAST_COPY: WeakValueDictionary[int, Array] = WeakValueDictionary()  # by the original's id


def snapshot(value: Any, seen: dict[int, Any]) -> Any:
    """`seen` remembers what has been copied, so that one object gives one copy."""
    if value is None or isinstance(value, str | int | float | np.generic):
        return value
    if id(value) not in seen:
        seen[id(value)] = value, _copy(value, seen)  # the original keeps its id in use
    return seen[id(value)][1]


def _copy(value: Any, seen: dict[int, Any]) -> Any:
    if isinstance(value, Mapping):
        return {key: snapshot(part, seen) for key, part in value.items()}
    if isinstance(value, DiagonalPlusLowRank):
        return replace(value, diagonal=snapshot(value.diagonal, seen), factor=snapshot(value.factor, seen))
    if isinstance(value, np.ndarray) and value.size >= _LARGE:
        # A matrix that many stages share unchanged is stored once.
        copied = _LAST_COPY.get(id(value))
        if copied is None or not np.array_equal(copied, value):
            copied = _LAST_COPY[id(value)] = value.copy()
        return copied
    if hasattr(value, "shape") and hasattr(value, "copy"):
        return value.copy()
    if isinstance(value, Iterable) and not isinstance(value, set | frozenset | bytes):
        parts = [snapshot(part, seen) for part in value]
        return tuple(parts) if isinstance(value, tuple) else parts
    return value
