"""From dates to ticks. A tick counts the steps since a fit's first row, and its remainder by the period is the season.

Week 53, 29 February and the hour that comes twice in autumn repeat a tick. The hour that spring skips leaves one out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.core.names import counted
from sqdp_cli.models.processes.dates import DAY, HOUR, Dates, instants, may_be_clock_change, on_the_clock, shown

_MONTH = round(30.436875 * DAY)
_WEEK = 7 * DAY
_MINUTE = HOUR // 60
_EVERY_DAY = (True,) * 7
_ADVICE = "bring all rows to one step, as `resample` of pandas does, or give the values without their dates"
_NEW_STEP = 12  # so many long steps in a row, all alike, are no gaps
_USUAL_SHARE = 0.2  # of the steps, that makes the shortest one the usual one


@dataclass(frozen=True)
class Calendar:
    unit: Literal["month", "week", "day", "time"]
    step: float  # its usual length
    period: int
    zone: Any  # in which seasons are told, or None for dates that have no zone
    origin: Any  # the date of the first row
    weekdays: tuple[bool, ...] = _EVERY_DAY  # those that have rows, from Monday on

    def ticks(self, dates: Dates) -> Array:
        return np.asarray(self._in_seasons(self.zoned(dates)) - self._in_seasons(self.origin))

    def checked_ticks(self, dates: Dates, rows: Array) -> Array:
        """The dates are in order, and `rows` has their numbers for messages. Each must be a step or more on."""
        dates = self.zoned(dates)
        moves = self._moves(dates)

        def at(i: int) -> str:
            return f"row {rows[i] + 1} ({shown(dates[i])})"

        if len(off := np.flatnonzero(~np.array(self.weekdays)[dates.day_of_week])):
            raise InputError(f"{at(off[0])} is a {dates[off[0]].day_name()}, and the fitted history has none")
        close = 1 + np.flatnonzero(moves < 1)
        is_repeat = dates.duplicated()[close] if len(close) else np.zeros(0, dtype=bool)
        if not is_repeat.all():
            i = close[is_repeat.argmin()]
            raise InputError(
                f"{at(i)} comes {_in_words(instants(dates)[i] - instants(dates)[i - 1])} after the row before it, but "
                f"the step is {self.step_in_words()}; {_ADVICE}"
            )
        if len(close) and (self.step > HOUR or len(close) > len(dates) / 3):
            raise InputError(f"{at(close[0])} repeats the date of the row before it; keep one of the two")
        if len(odd := close[~may_be_clock_change(dates[close])]):
            warn(f"{at(odd[0])} repeats a time at which no clock is put back; both rows count in its season")
        if (i := _first_longer_step(moves)) is not None:
            raise InputError(
                f"from {at(i)} on the rows are {_in_words(moves[i] * self.step)} apart, but the step is "
                f"{self.step_in_words()}; {_ADVICE}"
            )
        return self.ticks(dates)

    def tick_after(self, last: Dates) -> int:
        """Return the tick of the row that would follow this one. It is not always the next tick."""
        return int(self.ticks(self.later(last, 1))[0])

    def later(self, dates: Dates, steps: int) -> Dates:
        """Return the dates so many steps on. With steps of a day or more they lose their zone."""
        import pandas as pd

        dates = self.zoned(dates)
        dates = dates if self.step < DAY else dates.tz_localize(None)
        if self.unit == "month":
            return dates + pd.DateOffset(months=steps * round(self.step / _MONTH))
        if self.weekdays != _EVERY_DAY:
            days = dates.to_numpy().astype("datetime64[D]")
            return pd.DatetimeIndex(np.busday_offset(days, steps, "backward", self.weekdays))
        return dates + pd.Timedelta(microseconds=round(steps * self.step))

    def is_skipped(self, ticks: Array) -> Array:
        """Return for each tick whether the clock leaves it out, as it does with an hour in spring."""
        if self.zone is None or self.unit != "time" or not self._is_on_the_clock:
            return np.zeros(len(ticks), dtype=bool)
        times = self.origin.tz_localize(None).repeat(len(ticks)) + (ticks * self.step).astype("timedelta64[us]")
        return np.asarray(times.tz_localize(self.zone, ambiguous=np.ones(len(ticks), bool), nonexistent="NaT").isna())

    def starting_with(self, dates: Dates) -> Calendar:
        return replace(self, origin=self.zoned(dates[:1]))

    def step_in_words(self) -> str:
        return _in_words(self.step) if self.weekdays == _EVERY_DAY else "1 business day"

    @property
    def _is_on_the_clock(self) -> bool:
        return self.step >= DAY or self.step * self.period in (DAY, _WEEK)

    def zoned(self, dates: Dates) -> Dates:
        """Dates with no zone are taken to be on the fit's clock."""
        return dates if self.zone is None or dates.tz is None else dates.tz_convert(self.zone)

    def _in_seasons(self, dates: Dates) -> Array:
        if (self.unit, self.period) == ("week", 52):
            iso = dates.isocalendar().to_numpy(dtype=int)
            return np.asarray(52 * iso[:, 0] + np.minimum(iso[:, 1], 52))
        if (self.unit, self.period, self.weekdays) == ("day", 365, _EVERY_DAY):
            leap_days = dates.is_leap_year & (dates.day_of_year >= 60)
            return np.asarray(365 * dates.year + dates.day_of_year - leap_days.astype(int), dtype=int)
        return self._in_steps(dates)

    def _in_steps(self, dates: Dates) -> Array:
        if self.unit == "month":
            return np.asarray((12 * dates.year + dates.month - 1) // round(self.step / _MONTH), dtype=int)
        if self.unit == "time":
            has_zones = dates.tz is not None and self.zone is not None
            read = instants if has_zones and not self._is_on_the_clock else on_the_clock
            return _rounded((read(dates) - read(self.origin)) / self.step)
        days = on_the_clock(dates) // DAY
        if self.unit == "week":
            return np.asarray((days + 3) // 7)  # the first day is a Thursday
        return np.asarray(np.busday_count("1970-01-01", days.astype("datetime64[D]"), weekmask=self.weekdays))

    def _moves(self, dates: Dates) -> Array:
        """Return the number of steps from each row to the next."""
        if self.unit == "time":
            return _rounded(np.diff(instants(dates)) / self.step)
        return np.diff(self._in_steps(dates))


def calendar_of(dates: Dates, period: int) -> Calendar | None:
    """Return the first calendar that counts the steps between the dates as their distances do.

    One date has none, and neither have opening hours whose rows are the seasons in turn.
    """
    distances = np.diff(instants(dates))
    if not (distances > 0).any():
        return None
    step = _usual_step(distances[distances > 0])
    if step < DAY and step * period not in (DAY, _WEEK) and _are_opening_hours(dates, step, period):
        return None
    is_regular = not (distances % step).any()
    calendars = list(_candidates(dates, step, period))
    for calendar in calendars:
        counted_steps = np.diff(calendar._in_steps(dates))
        is_sure = calendar.weekdays != _EVERY_DAY or (calendar.unit == "time" and (step <= HOUR or is_regular))
        if is_sure or (counted_steps == _rounded(np.diff(on_the_clock(dates)) / calendar.step)).all():
            return calendar
    return calendars[-1]


def _candidates(dates: Dates, step: int, period: int) -> Iterator[Calendar]:
    """Uneven steps, such as three in each month, are counted by their mean length."""
    plain = Calendar("time", step, period, dates.tz, dates[:1])
    times = on_the_clock(dates)
    months = round(step / _MONTH)
    is_even = len(dates) > 3 and not (np.diff(times) % step).any()
    if months and abs(step - months * _MONTH) < 3.5 * DAY and (not is_even or dates.day.nunique() == 1):
        yield replace(plain, unit="month", step=months * _MONTH)
    if abs(step - _WEEK) <= HOUR:
        yield replace(plain, unit="week", step=_WEEK)
    if abs(step - DAY) <= HOUR:
        yield replace(plain, unit="day", step=DAY, weekdays=_weekdays(dates, period))
    yield plain
    if step > HOUR and (steps := _rounded(np.diff(times) / step)).min() > 0:
        yield replace(plain, step=float(times[-1] - times[0]) / steps.sum())


def _are_opening_hours(dates: Dates, step: int, period: int) -> bool:
    """Each day has the same few times, and the period is a number of such days."""
    days, times = np.divmod(on_the_clock(dates), DAY)
    count = len(np.unique(times))
    on_whole_days = np.unique(days, return_counts=True)[1][1:-1]
    is_part_of_day = count * step < DAY and period % count == 0
    return bool(is_part_of_day and len(on_whole_days) and (on_whole_days == count).all())


def _usual_step(distances: Array) -> int:
    shortest = distances.min()
    if not (distances % shortest).any() and (distances == shortest).mean() >= _USUAL_SHARE:
        return int(shortest)
    middle = int(np.quantile(distances, 0.5, method="lower"))
    # A logger's stamps may be some seconds early or late.
    in_minutes = round(middle / _MINUTE) * _MINUTE
    return in_minutes if abs(in_minutes - middle) <= middle / 50 else middle


def _weekdays(dates: Dates, period: int) -> tuple[bool, ...]:
    """Days of the week are left out if the history passes them and never has them."""
    days = int(np.ptp(on_the_clock(dates)) // DAY) + 1
    seen = np.isin(np.arange(7), dates.day_of_week)
    if period in (7, 365):
        return _EVERY_DAY
    if days >= 21:
        return tuple(seen.tolist())
    return (True,) * 5 + (False,) * 2 if days >= 7 and not seen[5:].any() else _EVERY_DAY


def _first_longer_step(moves: Array) -> int | None:
    if len(moves) < 3:
        return None
    is_long_again = (moves[1:] > 1) & (np.abs(np.diff(moves)) <= moves[1:] / 4)
    runs = sliding_window_view(is_long_again, min(_NEW_STEP, len(is_long_again))).all(axis=1)
    return int(runs.argmax()) if runs.any() else None


def _rounded(steps: Array) -> Array:
    return np.asarray(np.floor(steps + 0.5), dtype=int)


def _in_words(length: float) -> str:
    units = {"month": _MONTH, "week": _WEEK, "day": DAY, "hour": HOUR, "minute": _MINUTE}
    for name, unit in units.items():
        if (count := round(length / unit)) and abs(length / unit - count) < 0.01:
            return counted(count, name)
    return f"{length / DAY:.3g} days" if length > DAY else f"{length / 1e6:g} seconds"
