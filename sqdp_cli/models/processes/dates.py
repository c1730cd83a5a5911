"""The dates in an index, and their order. pandas is loaded only for a history that has some."""

import datetime
import re
from typing import Any, TypeAlias

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, warn

Dates: TypeAlias = Any  # a pandas.DatetimeIndex
HOUR = 3_600_000_000  # microseconds, as all times here are
DAY = 24 * HOUR
_ISO = r"\s*\d{4}[-/]\d\d([-/]\d\d|\s*$)"
_OFFSET = r"(?<=:\d\d)((?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"


def dates_of(index: Any) -> Dates | None:
    """Return the dates of an index of timestamps, periods, date objects or ISO text, and None for any other."""
    import pandas as pd

    if isinstance(index, pd.MultiIndex) or not len(known := index.dropna()):
        return None
    first = known[0]
    if isinstance(first, str) and re.match(r"\s*\d\d?[-/.]\d\d?[-/.]\d\d", first):
        warn(f"dates such as '{first}' are only text, so the rows are taken in turn; `read_history` reads them")
    if isinstance(first, pd.Period):
        dates = pd.PeriodIndex(index).to_timestamp()
    elif isinstance(first, str) and re.match(_ISO, first):
        dates = _from_text(index.astype(str).str.strip())
        if dates.isna().mean() > 0.5:  # labels such as 2019-20
            return None
    elif isinstance(first, datetime.date | np.datetime64):
        try:
            dates = pd.DatetimeIndex(index)
        except (TypeError, ValueError):
            dates = _from_text(index.astype(str))
    else:
        return None
    if dates.hasnans:
        row = int(dates.isna().argmax())
        raise InputError(f"row {row + 1} has '{index[row]}' in place of a date")
    return dates


def _from_text(texts: Any) -> Dates:
    """Times whose offsets from UTC differ name no zone, but they do show the local clock."""
    import pandas as pd

    on_clock = texts.str.replace(_OFFSET, r"\1", regex=True)
    local = pd.to_datetime(on_clock, format="ISO8601", errors="coerce")
    if on_clock.equals(texts):
        return local
    instants = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    offsets = (local - instants.tz_localize(None)).dropna().unique()
    return instants.tz_convert(datetime.timezone(offsets[0])) if len(offsets) == 1 else local


def instants(dates: Dates) -> Array:
    return np.asarray(dates.as_unit("us").asi8)


def on_the_clock(dates: Dates) -> Array:
    return instants(dates.tz_localize(None))


def may_be_clock_change(dates: Dates) -> Array:
    """Return for each date with no zone whether clocks are put back somewhere at that time of the night and year."""
    is_night = (dates.hour <= 4) | (dates.hour == 23)
    return np.asarray(is_night & dates.month.isin([2, 3, 4, 9, 10, 11]) & (dates.tz is None))


def steps_back(dates: Dates) -> Array:
    """Return the rows that are older than the row before them, but for those at which the clock was put back."""
    steps = np.diff(instants(dates))
    rows = 1 + np.flatnonzero(steps < 0)
    is_repeat = dates.duplicated()[rows] if len(rows) else False
    return np.asarray(rows[~(is_repeat & (steps[rows - 1] > -HOUR) & may_be_clock_change(dates[rows]))])


def time_order(dates: Dates) -> Array:
    """Return the rows from the oldest to the newest."""
    rows = np.arange(len(dates))
    if dates[0] > dates[-1]:
        rows = rows[::-1]
    return rows[instants(dates[rows]).argsort(kind="stable")] if len(steps_back(dates[rows])) else rows


def shown(date: Any) -> str:
    return str(date.tz_localize(None)).removesuffix(":00").removesuffix(" 00:00")
