"""One fit, standing at some time. Ticks count steps from its first row; seasons and levels count from 0."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

import numpy as np

from sqdp_cli.core import limits, names
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.models.processes.dates import Dates, shown
from sqdp_cli.models.processes.history import History, Observed, history_of, of_series, with_gaps
from sqdp_cli.models.processes.lags import Forecast

MOST_OUTCOMES = 10_000
_MOST_SHOWN = 8  # series in a summary
_MOSTLY_KNOWN = 2 / 3  # of the times between the first date and the last


class Outcomes(NamedTuple):
    values: Array  # a row for each outcome
    probabilities: Array | None  # None if they are equal


class SeasonalProcess(ABC):
    """A process remembers its past by lags, which become states, or by a level, which becomes a node.

    A curve adds a shift to the values of some ticks. All values that go in and out of the methods have it.
    """

    lags = 0
    has_undated_curve = False
    negative_series: Collection[int] = ()  # those whose lags have been seen to lead under zero

    def __init__(self, history: History, period: int) -> None:
        self.series = history.series
        self.history = history.table
        self.ticks = history.ticks
        self.calendar = history.calendar
        self.headers = history.headers or {}  # by name, what the columns were called
        self.period = period
        self.now = history.next_tick
        self.past = history.table  # the rows before now
        self.last_date: Dates | None = None if history.dates is None else history.dates[-1:]
        self._shifts = np.zeros((0, self.series.size))
        self._first_shifted = 0
        for label, column in zip(self.series.labels(), history.table.T, strict=True):
            known = column[~np.isnan(column)]
            if len(known) > 1 and known.min() == known.max():
                raise InputError(
                    f"'{label}' is {known[0]:g} throughout, so there is nothing to fit: leave it out of the history, "
                    "and make it a constant of the stage"
                )
        if period > len(history.table):
            raise InputError(
                f"too little data: the history has {len(history.table):,} rows, which is not one for each of "
                f"{period:,} seasons; give a longer history or a shorter `period`"
            )
        if history.dates is not None and history.calendar and (share := history.dates.notna().mean()) < _MOSTLY_KNOWN:
            before = history.dates[history.dates.isna().argmax() - 1]
            warn(
                f"only {share:.0%} of the steps of {history.calendar.step_in_words()} have a row, and the others are "
                f"gaps, first after {shown(before)}. To take the rows in turn, give the values without their dates"
            )

    def read(self, observed: Mapping[str, Observed]) -> History:
        """Return this process's series. Their ticks are the fit's if both have dates, and else start at 0."""
        return history_of(of_series(observed, self.series), self.period, self.calendar)

    def is_placed(self, history: History) -> bool:
        """Return whether the history's dates say where it lies in the fit's time."""
        return self.calendar is not None and history.dates is not None

    def standing(self, now: int, past: Array, last_date: Dates | None) -> Self:
        moved = copy.copy(self)
        moved.now, moved.past, moved.last_date = now, past, last_date
        return moved

    def after(self, observed: Mapping[str, Observed]) -> Self:
        later = self.read(observed)
        if self.is_placed(later):
            assert later.dates is not None
            missing = int(later.ticks[0]) - self.now
            if missing > limits.SIMULATED_STAGES:
                raise InputError(f"the data begin {missing:,} steps after the history ends; is a date mistyped?")
            is_repeat = missing == -1 and self._comes_again(later.dates)
            kept = len(self.past) if is_repeat else max(len(self.past) + missing, 0)
            past = np.vstack([with_gaps(self.past, missing)[:kept], later.table])
            return self.standing(later.next_tick, past, later.dates[-1:])
        if np.array_equal(later.table[: len(self.history)], self.history, equal_nan=True):
            now, past = int(self.ticks[-1]) + 1 + len(later.table) - len(self.history), later.table
        else:
            now, past = self.now + later.next_tick, np.vstack([self.past, later.table])
        return self.standing(now, past, self.calendar and self.calendar.later(self.last_date, now - self.now))

    def _comes_again(self, dates: Dates) -> bool:
        """Return whether the first of these dates is a new one with the tick of the last that is known."""
        last = self.last_date
        if self.calendar is None or last is None or self.calendar.tick_after(last) >= self.now:
            return False
        return self.calendar.tick_after(dates[:1]) == self.now

    def with_mean(self, observed: Mapping[str, Observed]) -> Self:
        curve = np.zeros((0, self.series.size))
        for name in observed:
            if name not in self.series.sizes:
                raise InputError(names.unknown("series", name, self.series.sizes))
            own = self._coming(
                history_of(of_series(observed, self.series.select([name])[0]), self.period, self.calendar)
            )
            curve = with_gaps(curve, len(own) - len(curve))
            curve[: len(own), self.series.slices[name]] = own
        first = min(self._first_shifted, self.now) if len(self._shifts) else self.now
        shifts = self.shifts(np.arange(first, max(self.now + len(curve), self._first_shifted + len(self._shifts))))
        is_given = np.isin(self.series.labels(), self.series.select(list(observed))[0].labels())
        shifts[self.now - first :, is_given] = 0.0
        moved = copy.copy(self)
        moved._first_shifted, moved._shifts = first, shifts
        shifts[self.now - first :][: len(curve)] += np.nan_to_num(curve - moved.forecast(len(curve)))
        moved.has_undated_curve = any(own.dates is None for own in observed.values())
        moved._note_negative_values(len(curve))
        return moved

    def _coming(self, curve: History) -> Array:
        """Return a row for each tick from now to the curve's end."""
        ahead = np.unique(curve.ticks) - (self.now if self.is_placed(curve) else 0)
        if not 0 <= ahead[-1] < limits.SIMULATED_STAGES:
            when = "before the next stage" if ahead[-1] < 0 else f"{ahead[-1]:,} steps from now"
            raise InputError(f"it ends {when}; give the means of the stages that follow the history")
        coming = np.full((ahead[-1] + 1, curve.series.size), np.nan)
        coming[ahead[ahead >= 0]] = curve.table[curve.first_rows()][ahead >= 0]
        return coming

    def _note_negative_values(self, stages: int) -> None:
        is_negative = (self.lowest(stages) < 0).any(axis=0) & (self._shifts < 0).any(axis=0)
        new = [i for i in np.flatnonzero(is_negative).tolist() if i not in self.negative_series]
        self.negative_series = [*self.negative_series, *new]
        if surprising := [i for i in new if np.nanmin(self.history[:, i]) >= 0]:
            warn(
                f"the history of '{self.series.labels()[surprising[0]]}' is never negative, but with the fitted spread "
                "around this curve some values are"
            )

    def shifts(self, ticks: Array | int) -> Array:
        """Return what the curve adds at each tick."""
        rows = np.asarray(ticks) - self._first_shifted
        is_shifted = (rows >= 0) & (rows < len(self._shifts))
        shifts = np.zeros((*rows.shape, self.series.size))
        shifts[is_shifted] = self._shifts[rows[is_shifted]]
        return shifts

    @property
    def lead(self) -> int:
        """The number of steps from now after which nothing recalls a curve, so that the seasons only repeat."""
        if not len(self._shifts):
            return 0
        return max(self._first_shifted + len(self._shifts) + max(self.lags, 1) - self.now, 0)

    def summary(self) -> str:
        seasons = f" in {self.period} seasons, of which number {self.now % self.period + 1} is next"
        lines = [self.title(), f"fitted to {len(self.history):,} rows{seasons * (self.period > 1)}"]
        if self.calendar is not None and self.last_date is not None:
            first, last = shown(self.calendar.origin[0]), shown(self.last_date[0])
            lines.append(f"in steps of {self.calendar.step_in_words()} from {first}, and standing after {last}")
        if (ahead := self._first_shifted + len(self._shifts) - self.now) > 0 and len(self._shifts):
            lines.append(f"moved to a curve for the next {names.counted(ahead, 'stage')}")
        for i, label in enumerate(self.series.labels()[:_MOST_SHOWN]):
            column = self.history[:, i]
            lines.append(
                f"  {label}: mean {np.nanmean(column):.4g}, spread {np.nanstd(column):.4g}, {self.describe(i)}"
            )
        if self.series.size > _MOST_SHOWN:
            lines.append(f"  and {self.series.size - _MOST_SHOWN} more series")
        return "\n".join(lines)

    def levels(self, tick: int) -> int:
        return 1

    def transitions(self, tick: int) -> Array:
        """Return the probabilities of the moves from the levels of the tick before to those of this one."""
        return np.ones((1, 1))

    def level_of(self, tick: int, values: Array) -> Array:
        """Return the nearest level for each row of values."""
        return np.zeros(len(values), dtype=int)

    def distances(self, tick: int, level: int) -> Array:
        """Return the squared distance from this level to each one of the tick."""
        return np.zeros(1)

    def level_after(self, past: Array, tick: int) -> Array:
        """Return the probabilities of the levels at the end of this past, which the tick follows."""
        return np.ones(1)

    def lags_after(self, past: Array, tick: int) -> Array:
        """Return a row for each lag, latest first, at the end of this past."""
        return np.zeros((0, self.series.size))

    def forecast_at(self, tick: int) -> Forecast:
        """Return the forecast from the lags, which only a process that has some is asked for."""
        raise NotImplementedError

    @abstractmethod
    def outcomes(self, tick: int, level: int) -> Outcomes:
        """Return the values of one node, or its shocks if there are lags."""

    @abstractmethod
    def forecast(self, stages: int) -> Array:
        """Return the means of the next stages."""

    @abstractmethod
    def lowest(self, stages: int) -> Array:
        """Return the lowest values that are found in each of the next stages."""

    @abstractmethod
    def draw(self, length: int, rng: np.random.Generator) -> Array:
        """Return a table that starts in the first season, and has no curve."""

    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def describe(self, series: int) -> str: ...
