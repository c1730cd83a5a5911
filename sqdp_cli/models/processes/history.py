"""Observed values by name, as one table with a row for each time and a column for each series."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.models.stages.layout import Layout

HistoryLike: TypeAlias = Mapping[str, ArrayLike]
_UNEVEN = 1.5  # times the usual step between two dates; months differ by less


class History(NamedTuple):
    """NaN is a gap."""

    series: Layout
    table: Array


def read_history(given: Any) -> History:
    blocks = _blocks(given)
    shapes: dict[str, tuple[int, ...] | None] = {name: block.shape[1:] for name, block in blocks.items()}
    series = Layout({name: math.prod(block.shape[1:]) for name, block in blocks.items()}, shapes)
    return History(series, np.hstack([block.reshape(len(block), -1, order="F") for block in blocks.values()]))


def table_of(given: Any, series: Layout) -> Array:
    """The columns of these series, from a history that may hold others too."""
    blocks = _blocks(given)
    columns = []
    for name, shape in series.shapes.items():
        if name not in blocks:
            raise InputError(f"there are values for {', '.join(map(repr, blocks))}, but none for '{name}'")
        if not fits(blocks[name].shape[1:], shape):
            raise InputError(f"a value of '{name}' has shape {shape}, but these have shape {blocks[name].shape[1:]}")
        columns.append(blocks[name].reshape(len(blocks[name]), -1, order="F"))
    return np.concatenate(columns, axis=1)


def fits(shape: tuple[int, ...], wanted: tuple[int, ...] | None) -> bool:
    """Axes of length 1 do not count."""
    return shape == wanted or [n for n in shape if n != 1] == [n for n in wanted or () if n != 1]


def _blocks(given: Any) -> dict[str, Array]:
    if hasattr(given, "columns"):
        given = {name: given[name] for name in given.columns}
    if not isinstance(given, Mapping) or not given:
        raise InputError("a history must map the names of Parameters to their values, as in {'inflow': monthly}")
    blocks = {str(key): _observations(str(key), values) for key, values in given.items()}
    if len({len(block) for block in blocks.values()}) > 1:
        lengths = ", ".join(f"'{name}' has {len(block)}" for name, block in blocks.items())
        raise InputError(
            f"all series need the same times, but their lengths differ: {lengths}; fill short ones with NaN"
        )
    _check_dates({str(key): values.index for key, values in given.items() if hasattr(values, "iloc")})
    return blocks


def _check_dates(indexes: dict[str, Any]) -> None:
    """Rows are taken by position, but a pandas index of dates can show that this is not meant."""
    first = None
    for name, index in indexes.items():
        if not hasattr(index, "year") or len(index) < 3:
            continue
        if not index.is_monotonic_increasing:
            raise InputError(f"the dates of '{name}' do not rise; put the oldest first, with sort_index()")
        first = index if first is None else first
        if not index.equals(first):
            raise InputError(f"'{name}' has other dates than the series before it; align them, with NaN for gaps")
        steps = np.diff(index.asi8)
        if steps.max() > _UNEVEN * np.median(steps):
            warn(f"the dates of '{name}' skip ahead after {index[steps.argmax()]}; a missing time needs a row of NaN")


def _observations(name: str, values: Any) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        if hasattr(values, "to_numpy"):
            values = values.astype(float)  # pandas turns its own missing values into NaN
        if isinstance(values, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"'{name}' must hold real numbers only, with NaN for a gap; leave out dates and text"
        ) from None
    if numbers.ndim == 0 or numbers.size == 0:
        raise InputError(f"'{name}' must be a sequence of values, with the oldest first")
    if np.isinf(numbers).any():
        raise InputError(f"'{name}' has an infinite value in row {np.argwhere(np.isinf(numbers))[0, 0] + 1}")
    return numbers
