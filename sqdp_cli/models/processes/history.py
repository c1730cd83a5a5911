"""Observed values by name, as one table with a row for each time and a column for each series."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.models.processes.calendars import Calendar, calendar_of
from sqdp_cli.models.processes.dates import Dates, dates_of, shown, steps_back, time_order
from sqdp_cli.models.stages.layout import Layout

HistoryLike: TypeAlias = Mapping[str, ArrayLike]
_MOST_MISSING = 5_000_000  # times in a row; more come from a mistyped date


class Observed(NamedTuple):
    """What a history has under one name."""

    values: Array
    dates: Dates | None
    headers: tuple[str, ...] = ()  # of its columns in pandas


class History(NamedTuple):
    """The rows are in the order of time. NaN is a gap, and a missing date has a row of them."""

    series: Layout
    table: Array
    ticks: Array  # of the rows; without dates, their numbers from 0
    dates: Dates | None = None  # NaT for a missing one
    calendar: Calendar | None = None
    headers: Mapping[str, tuple[str, ...]] | None = None

    @property
    def next_tick(self) -> int:
        return int(self.ticks[-1]) + 1

    def first_rows(self) -> Array:
        """Return the first row of each tick."""
        return np.asarray(np.unique(self.ticks, return_index=True)[1])


def observations(given: Any) -> dict[str, Observed]:
    if hasattr(given, "columns"):
        dates = dates_of(given.index) if hasattr(given, "iloc") else None
        return _not_empty({str(name): Observed(_numbers(str(name), given[name]), dates) for name in given.columns})
    found = {}
    for key, values in given.items() if isinstance(given, Mapping) else ():
        with located(f"'{key}'"):
            dates = dates_of(values.index) if hasattr(values, "iloc") else None
        headers = getattr(values, "columns", [getattr(values, "name", None)])
        found[str(key)] = Observed(_numbers(str(key), values), dates, tuple(h for h in headers if isinstance(h, str)))
    return _not_empty(found)


def _not_empty(found: dict[str, Observed]) -> dict[str, Observed]:
    if not found:
        raise InputError("a history must map the names of Parameters to their values, as in {'inflow': monthly}")
    return found


def of_series(observed: Mapping[str, Observed], series: Layout) -> dict[str, Observed]:
    """Return the values of these series, from a history that may hold others too. One row needs no axis of time."""
    found = {}
    for name, shape in series.shapes.items():
        if name not in observed:
            raise InputError(f"there are values for {', '.join(map(repr, observed))}, but none for '{name}'")
        values, dates, _ = observed[name]
        if not fits(values.shape[1:], shape):
            if values.shape != shape or dates is not None:
                raise InputError(f"a value of '{name}' has shape {shape}, but these have shape {values.shape[1:]}")
            values = values[None]
        found[name] = Observed(values, dates)
    return found


def fits(shape: tuple[int, ...], wanted: tuple[int, ...] | None) -> bool:
    """Axes of length 1 do not count."""
    return shape == wanted or [n for n in shape if n != 1] == [n for n in wanted or () if n != 1]


def history_of(observed: Mapping[str, Observed], period: int, calendar: Calendar | None = None) -> History:
    """Lay the series side by side, by their dates. With no calendar, they get one in which their first tick is 0."""
    shapes: dict[str, tuple[int, ...] | None] = {name: own.values.shape[1:] for name, own in observed.items()}
    series = Layout({name: math.prod(shape or ()) for name, shape in shapes.items()}, shapes)
    groups = [_in_order(group) for group in _with_same_dates(observed)]
    headers = {name: own.headers for name, own in observed.items()}
    is_new = calendar is None
    if calendar is None and groups[0].dates is not None:
        calendar = calendar_of(max((group.dates for group in groups), key=len), period)
    if calendar is None or groups[0].dates is None:
        if len(groups) > 1 or (groups[0].dates is not None and groups[0].dates.has_duplicates):
            raise InputError("the dates differ or repeat, and show no step by which to place them")
        table = np.hstack(list(groups[0].columns.values()))
        return History(series, table, np.arange(len(table)), headers=headers)
    if is_new:
        firsts = [int(calendar.ticks(group.dates[:1])[0]) for group in groups]
        calendar = calendar.starting_with(groups[int(np.argmin(firsts))].dates)
    return _by_ticks(series, groups, calendar)._replace(headers=headers)


class _Group(NamedTuple):
    """Series that have the same dates."""

    columns: dict[str, Array]
    dates: Dates  # or None
    rows: Array  # as the user numbers them, from 0

    @property
    def label(self) -> str:
        return f"'{next(iter(self.columns))}'"


def _with_same_dates(observed: Mapping[str, Observed]) -> list[_Group]:
    """A series with no dates has those of the others, if these agree."""
    dated = [own.dates for own in observed.values() if own.dates is not None]
    is_shared = all(dates.equals(dated[0]) for dates in dated)
    if (is_shared or len(dated) < len(observed)) and len({len(own.values) for own in observed.values()}) > 1:
        lengths = ", ".join(f"'{name}' has {len(own.values)}" for name, own in observed.items())
        raise InputError(
            f"all series need the same times, but their lengths differ: {lengths}; fill short ones with NaN, or give "
            "all their dates"
        )
    groups: list[_Group] = []
    for name, (values, dates, _) in observed.items():
        if dates is None and dated and (not is_shared or len(steps_back(dated[0]))):
            raise InputError(f"'{name}' has no dates, and those of the others differ or do not rise; give it its own")
        if is_shared and groups:
            groups[0].columns[name] = values.reshape(len(values), -1, order="F")
        else:
            dates = dated[0] if dates is None and dated else dates
            groups.append(_Group({name: values.reshape(len(values), -1, order="F")}, dates, np.arange(len(values))))
    return groups


def _in_order(group: _Group) -> _Group:
    if group.dates is None or not len(back := steps_back(group.dates)):
        return group
    warn(
        f"{group.label}: row {back[0] + 1} ({shown(group.dates[back[0]])}) is older than the row before it, so the "
        "rows are taken by their dates, with the oldest first"
    )
    rows = time_order(group.dates)
    return _Group({name: values[rows] for name, values in group.columns.items()}, group.dates[rows], rows)


def _by_ticks(series: Layout, groups: list[_Group], calendar: Calendar) -> History:
    """The series with the most repeated ticks lends its rows. Ticks that it lacks get rows of their own."""
    ticks = []
    for group in groups:
        with located(group.label):
            ticks.append(calendar.checked_ticks(group.dates, group.rows))
    first, last = min(own.min() for own in ticks), max(own.max() for own in ticks)
    if last - first > _MOST_MISSING + sum(map(len, ticks)):
        raise InputError(
            f"from {min(shown(group.dates[0]) for group in groups)} to {max(shown(g.dates[-1]) for g in groups)} "
            f"there are {last - first:,} steps of {calendar.step_in_words()}, and few have a row; is a date mistyped?"
        )
    lender = max(ticks, key=lambda own: len(own) - len(np.unique(own)))
    missing = np.setdiff1d(np.arange(first, last + 1), lender)
    all_ticks = np.insert(lender, np.maximum.accumulate(lender).searchsorted(missing), missing)
    keys = _keys(all_ticks)
    by_key = keys.argsort()
    table = np.full((len(keys), series.size), np.nan)
    dates = None
    for group, own in zip(groups, map(_keys, ticks), strict=True):
        rows = by_key[keys.searchsorted(own, sorter=by_key).clip(max=len(keys) - 1)]
        is_there = keys[rows] == own
        for name, values in group.columns.items():
            table[rows[is_there], series.slices[name]] = values[is_there]
        sources = np.full(len(keys), -1)
        sources[rows[is_there]] = np.flatnonzero(is_there)
        placed = calendar.zoned(group.dates).take(sources, fill_value=np.nan)
        if len({each.dates.tz is None for each in groups}) > 1 or calendar.zone is None:
            placed = placed.tz_localize(None)
        dates = placed if dates is None else dates.where(dates.notna(), placed)
    return History(series, table, all_ticks, dates, calendar)


def _keys(ticks: Array) -> Array:
    """Return a number for each row that tells its tick, and how often that has come before."""
    order = ticks.argsort(kind="stable")
    repeats = np.empty(len(ticks), dtype=int)
    repeats[order] = np.arange(len(ticks)) - ticks[order].searchsorted(ticks[order])
    return np.asarray(ticks * 2**20 + repeats)


def _numbers(name: str, values: Any) -> Array:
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
            f"'{name}' must hold real numbers only, with NaN for a gap; make dates the index, and leave out text"
        ) from None
    if numbers.ndim == 0 or numbers.size == 0:
        raise InputError(f"'{name}' must be a sequence of values, with the oldest first")
    if np.isinf(numbers).any():
        raise InputError(f"'{name}' has an infinite value in row {np.argwhere(np.isinf(numbers))[0, 0] + 1}")
    return numbers


def rows_by_season(ticks: Array, period: int) -> list[Array]:
    seasons = ticks % period
    return np.split(seasons.argsort(kind="stable"), np.bincount(seasons, minlength=period).cumsum()[:-1])


def lags_of(values: Array, ticks: Array, order: int) -> Array:
    """Return for each row the values before it, latest first. They are NaN unless they have the ticks before it."""
    earlier = np.arange(len(values))[:, None] - 1 - np.arange(order)
    lags = values[earlier.clip(min=0)]
    lags[(earlier < 0) | (ticks[earlier.clip(min=0)] != ticks[:, None] - 1 - np.arange(order))] = np.nan
    return np.asarray(lags)


def has_gap(table: Array) -> Array:
    return np.asarray(np.isnan(table).any(axis=1))


def with_gaps(table: Array, count: int) -> Array:
    """Return the table with so many more rows, of which nothing is known."""
    return np.vstack([table, np.full((count, table.shape[1]), np.nan)]) if count > 0 else table
