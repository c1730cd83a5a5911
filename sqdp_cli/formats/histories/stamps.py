"""The date of each row of a file, from one column or from several."""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.histories import spellings
from sqdp_cli.formats.histories.cells import Column
from sqdp_cli.formats.histories.numbers import as_lines
from sqdp_cli.models.processes.dates import Dates

_SAMPLE = 200  # rows, by which a column's kind is told
_LAST_SHORT_YEAR = 2068
_HEADERS = {
    "year": "year yr yyyy jahr år aar année annee año anno jaar",
    "month": "month mm monat måned månad mois mes mese maand",
    "week": "week wk isoweek woche kw uke uge vecka semaine semana",
    "day": "day dd tag dag jour día dia giorno",
    "hour": "hour hours hr hh he hourending hourbeginning stunde uhrzeit time timme heure hora ora uur",
    "minute": "minute min",
    "date": "date dates datetime timestamp time datum dato fecha data day month period year unix epoch",
}


class Stamps(NamedTuple):
    clock: Dates  # as the file shows it; NaT in a row that has no date
    offsets: Array  # the seconds ahead of UTC, or NaN
    used: list[int]  # the columns


def stamps_of(columns: list[Column], lines: Array, dayfirst: bool | None, zone: Any) -> Stamps | None:
    """Return None for a file that has no dates."""
    found = _from_text(columns, lines, dayfirst) or _from_parts(columns) or _from_serial_numbers(columns)
    if found is None:
        return None
    clock, offsets, used = found
    has_times = (clock.dropna() != clock.dropna().normalize()).any()
    if not has_times and (i := _time_column(columns, used, clock)) is not None:
        texts = np.array(spellings.TIME.findall(as_lines(columns[i].cells)), dtype=object)
        seconds, own_offsets = _times(texts[:, 0], texts[:, 1])
        seconds[texts[:, 0] == ""] = np.nan
        used = [*used, i]
        if (j := _named(columns, "minute")) is not None:
            seconds += 60 * _whole_numbers(columns[j])
            used.append(j)
        # A spreadsheet may have the day only beside its first hour.
        is_blank = columns[used[0]].cells == ""
        clock = clock.where(~is_blank, pd.DatetimeIndex(clock.to_series().ffill()))
        is_counted = not re.search(r"\D", "".join(texts[:_SAMPLE, 0])) and j is None
        clock = _at_counted_hours(clock, seconds / 3600, zone) if is_counted else clock + _durations(seconds)
        offsets = own_offsets
    if np.isnan(offsets).all() and any(re.search(r"(?i)(?<![a-z])(utc|gmt)(?![-+a-z])", columns[i].name) for i in used):
        offsets = np.zeros(len(offsets))
    return Stamps(clock, offsets, used)


def _mostly(test: Callable[[str], bool], column: Column) -> bool:
    sample = [cell.strip() for cell in column.cells[:_SAMPLE] if cell.strip()]
    return bool(sample) and 2 * sum(map(test, sample)) >= len(sample)


def _named(columns: list[Column], kind: str, used: list[int] | None = None) -> int | None:
    for i, column in enumerate(columns):
        if i not in (used or []) and names.find(re.sub(r"[(\[].*", "", column.name), _HEADERS[kind].split()):
            return i
    return None


def _time_column(columns: list[Column], used: list[int], days: Dates) -> int | None:
    """Where each day has one row, plain numbers under a header such as "hours" are a series."""
    spelled = (i for i, column in enumerate(columns) if i not in used and _mostly(spellings.is_time, column))
    return next(spelled, _named(columns, "hour", used) if days.duplicated().mean() > 1 / 3 else None)


def _each(function: Callable[[str], float], texts: Array) -> Array:
    """Call the function once for each distinct text."""
    codes, distinct = pd.factorize(texts)
    return np.asarray(np.array(list(map(function, distinct)), dtype=float)[codes])


def _durations(seconds: Array) -> Any:
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def _whole_numbers(column: Column) -> Array:
    return _each(lambda cell: float(cell) if cell.strip().isdecimal() else np.nan, column.cells)


def _from_text(columns: list[Column], lines: Array, dayfirst: bool | None) -> Stamps | None:
    i = next((i for i, column in enumerate(columns) if _mostly(spellings.is_date, column)), None)
    if i is None:
        return None
    texts = np.array(spellings.STAMP.findall(as_lines(columns[i].cells)), dtype=object)
    seconds, offsets = _times(texts[:, 1], texts[:, 2])
    return Stamps(_days(texts[:, 0], lines, dayfirst) + _durations(seconds), offsets, [i])


def _times(clocks: Array, zones: Array) -> tuple[Array, Array]:
    """In 01:00-02:00 the second half looks like an offset, but it moves on with the first."""
    seconds, offsets = _each(spellings.seconds_of, clocks), _each(spellings.offset_of, zones)
    lengths = (-offsets - seconds)[~np.isnan(offsets)] % 86400
    is_interval = len(np.unique(offsets[offsets < 0])) > 3 or (
        len(lengths) > 1 and np.ptp(lengths) == 0 < np.ptp(seconds)
    )
    return seconds, np.full(len(offsets), np.nan) if is_interval else offsets


def _days(texts: Array, lines: Array, dayfirst: bool | None) -> Dates:
    codes, distinct = pd.factorize(texts)
    days = [(spellings.day_of(text) if text else None) or spellings.Day(0, 0, 0) for text in distinct]
    year, month, day, may_be_swapped = np.array(days, dtype=int).T

    def at(is_meant: Array) -> str:
        return f"line {lines[(codes == is_meant.argmax()).argmax()]}: '{distinct[is_meant.argmax()]}'"

    is_open = may_be_swapped.astype(bool)
    day_leads, month_leads = is_open & (day > 12), is_open & (month > 12)
    if dayfirst is None and day_leads.any() and month_leads.any():
        raise InputError(f"{at(day_leads)} has the day first, but {at(month_leads)} has the month first")
    if dayfirst is None and not (day_leads | month_leads).any() and (is_unclear := is_open & (day != month)).any():
        raise InputError(f"{at(is_unclear)} may have the day or the month first; say which with `dayfirst`")
    if month_leads.any() if dayfirst is None else not dayfirst:
        month, day = np.where(is_open, day, month), np.where(is_open, month, day)
    if (is_short := (year < 100) & (month > 0)).any():
        # Neighbouring rows are less than half a century apart.
        unwrapped = np.unwrap(year[is_short], period=100)
        year[is_short] = unwrapped + (_LAST_SHORT_YEAR - unwrapped.max()) // 100 * 100
    return _assembled(year, month, day)[codes]


def _assembled(year: Array, month: Array, day: Array) -> Dates:
    """A day that does not exist is NaT."""
    is_sound = (year >= 1000) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(is_sound, 12 * (year - 1970) + month - 1, 0).astype(int).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.where(is_sound, day - 1, 0).astype(int)
    return pd.DatetimeIndex(days.astype("datetime64[us]")).where(is_sound & (days.astype("datetime64[M]") == months))


def _from_parts(columns: list[Column]) -> Stamps | None:
    """The year has a column, and so may the month and the day, or the ISO week."""
    used = {kind: i for kind in ("year", "month", "day", "week") if (i := _named(columns, kind)) is not None}
    if "year" not in used:
        return None
    year = _whole_numbers(columns[used["year"]])
    month, day = np.ones((2, len(year)))
    if "week" in used and "day" not in used:
        fourth, week = _assembled(year, month, 4 * day), _whole_numbers(columns[used["week"]])
        clock = fourth + _durations(86400 * (7 * (week - 1) - fourth.day_of_week.to_numpy()))
        clock = clock.where((clock + np.timedelta64(3, "D")).year == year)
    else:
        if "month" in used:
            cells = columns[used["month"]].cells
            month = _each(lambda cell: int(cell) if cell.strip().isdecimal() else spellings.month_of(cell) or 0, cells)
        clock = _assembled(year, month, _whole_numbers(columns[used["day"]]) if "day" in used else day)
    return Stamps(clock, np.full(len(year), np.nan), list(used.values()))


def _from_serial_numbers(columns: list[Column]) -> Stamps | None:
    """Under a header that speaks of dates, numbers are years, months, a spreadsheet's days or Unix times."""
    if (i := _named(columns, "date")) is None:
        return None
    numbers = pd.to_numeric(as_lines(columns[i].cells).replace(",", ".").split("\n"), errors="coerce").astype(float)
    if np.isnan(numbers).mean() > 0.5:
        return None
    usual, ones = np.nanmedian(numbers), np.ones(len(numbers))
    offsets = np.nan * ones
    if 1500 <= usual <= 2500:
        clock = _assembled(np.where(numbers % 1, np.nan, numbers), ones, ones)
    elif 1e4 <= usual <= 1e5:
        clock = pd.DatetimeIndex(np.datetime64("1899-12-30") + _durations(60 * np.round(1440 * numbers)))
    elif 150_001 <= usual <= 250_012:
        clock = _assembled(numbers // 100, numbers % 100, ones)
    elif 1.8e9 <= usual <= 2.2e9 and (numbers[~np.isnan(numbers)] % 100 <= 24).all():
        clock = _assembled(numbers // 10**6, numbers // 10**4 % 100, numbers // 100 % 100) + _durations(
            numbers % 100 * 3600
        )
    elif 1e8 <= usual <= 4e9 or (3e11 <= usual <= 4e12 and (numbers[~np.isnan(numbers)] % 1000 == 0).all()):
        seconds = numbers / 1000 if usual > 4e9 else numbers
        clock, offsets = pd.DatetimeIndex(np.datetime64("1970-01-01") + _durations(seconds)), 0 * ones
    else:
        return None
    return Stamps(clock, offsets, [i])


def _at_counted_hours(days: Dates, hours: Array, zone: Any) -> Dates:
    """Hours from 1 to 24 are the first to the last of their day. Where clocks change, they may end at 23 or 25."""
    if (hours < 1).any() or not (hours >= 24).any():
        return days + _durations(3600 * hours)
    since_midnight = _durations(3600 * (hours - 1))
    last = pd.Series(hours).groupby(days.to_numpy()).transform("max").to_numpy()
    if zone is None:
        if (last == 25).any():
            raise InputError(
                f"{days[(last == 25).argmax()]:%Y-%m-%d} has 25 hours, so the clock was put back; give `timezone`"
            )
        return days + since_midnight
    midnights = days.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")
    return (days + since_midnight).where(last == 24, (midnights + since_midnight).tz_localize(None))


def in_zone(clock: Dates, offsets: Array, zone: Any) -> Dates:
    """The times are in order. One that the zone's clock skips is NaT, and of two alike the first has summer time."""
    if not np.isnan(offsets).any():
        if zone is None and np.ptp(offsets) > 0:
            return clock  # the offsets name no zone, but the file shows the local clock
        zone = zone or datetime.timezone(datetime.timedelta(seconds=offsets[0]))
        return (clock - _durations(offsets)).tz_localize("UTC").tz_convert(zone)
    if zone is None:
        return clock
    has_times = (clock != clock.normalize()).any()
    return clock.tz_localize(zone, ambiguous=~clock.duplicated(), nonexistent="NaT" if has_times else "shift_forward")
