"""Where the windows of a back-test lie in a history, and which are left out."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.models.processes.base import SeasonalProcess
from sqdp_cli.models.processes.dates import shown
from sqdp_cli.models.processes.history import History, Observed, has_gap, history_of
from sqdp_cli.models.processes.joint import JointProcess

_GAP = "a gap"


class Windows(NamedTuple):
    history: History  # with the process's series first
    rows: Array  # by window and step
    left_out: dict[str, int]  # by cause


def leading_part(process: JointProcess) -> SeasonalProcess:
    """Return the part whose calendar lays out a history."""
    return max(process.parts, key=lambda part: (part.period, part.calendar is not None))


def windows_of(
    observed: Mapping[str, Observed], process: JointProcess | None, time: int, period: int, length: int
) -> Windows:
    """A window has so many steps, and starts in the seasons that the model has at this time.

    The process's series must come first. A window takes the first row of each tick, and so passes over
    week 53, 29 February and a repeated hour.
    """
    if process is None:
        history, first_tick, others = history_of(observed, period), time, []
    else:
        leader = leading_part(process)
        calendar, first_tick = leader.calendar, leader.now + time
        if calendar is not None and leader.period == 1 and any(own.dates is not None for own in observed.values()):
            calendar = replace(calendar, period=period)  # the stages alone have seasons
            first_tick = int(calendar.ticks(leader.last_date)[0]) + 1 + time
        history = history_of(observed, period if leader.period == 1 else leader.period, calendar)
        others = [part for part in process.parts if part is not leader and part.period > 1]
        _check_first_seasons(history, leader, others)
    length = max(length, 1)
    firsts = history.first_rows()
    steps = np.arange((first_tick - history.ticks[firsts[0]]) % period, len(firsts), period)
    seasons = [(_ticks_in(part, history)[firsts] - part.now - time) % part.period for part in others]
    for own_seasons in seasons:
        steps = steps[(own_seasons[steps] == 0) | _has_no_date(history, firsts[steps])]

    # Each cause is looked for in the windows that the earlier ones leave.
    left_out: dict[str, int] = {}

    def without(is_left_out: Array, cause: str) -> Array:
        if is_left_out.any():
            left_out[cause] = int(is_left_out.sum())
        return np.asarray(steps[~is_left_out])

    steps = without(steps + length > len(firsts), "the end of the history")
    steps = without(firsts[steps] < (process.lags.order if process else 0), "too little past")
    if history.calendar is not None:
        is_skipped = history.calendar.is_skipped(history.ticks[firsts])
        steps = without(_count(is_skipped, steps, length) > 0, "a change of the clock")
    steps = without(_meets_gap(history, process, firsts, steps, length), _GAP)
    for part, own_seasons in zip(others, seasons, strict=True):
        slips = np.diff(own_seasons) % part.period != 1
        steps = without(_count(slips, steps, length - 1) > 0, f"a slip of the seasons of '{part.series.labels()[0]}'")

    if not len(steps):
        raise InputError(_why_none(history, process, length, first_tick % period, left_out))
    if _GAP in left_out:
        row, column = np.argwhere(np.isnan(history.table))[0]
        warn(
            f"the back-test leaves out {left_out[_GAP]:,} of {left_out[_GAP] + len(steps):,} windows for a gap in the "
            f"history; '{history.series.labels()[column]}' has the first gap {_where(history, int(row))}"
        )
    return Windows(history, firsts[steps[:, None] + np.arange(length)], left_out)


def _has_no_date(history: History, rows: Array) -> Array:
    return np.zeros(len(rows), dtype=bool) if history.dates is None else np.asarray(history.dates[rows].isna())


def _ticks_in(part: SeasonalProcess, history: History) -> Array:
    """Return the part's own tick of each row. Unless dates say otherwise, the first row is its first season."""
    if part.calendar is None or history.dates is None:
        return np.asarray(history.ticks - history.ticks[0])
    known = np.flatnonzero(history.dates.notna())
    ticks = np.zeros(len(history.ticks), dtype=int)
    ticks[known] = part.calendar.ticks(history.dates[known])
    return ticks


def _check_first_seasons(history: History, leader: SeasonalProcess, others: list[SeasonalProcess]) -> None:
    is_apart = any((part.now - leader.now) % math.gcd(part.period, leader.period) for part in others)
    if history.dates is not None or not is_apart:
        return
    raise InputError(
        "it has no dates, so its first row is the first season of each process; but the model starts in different "
        "seasons of them. Give it and the fitted histories dates, or fit all processes to the same times"
    )


def _count(flags: Array, starts: Array, length: int) -> Array:
    """Return how many flags are set in the stretch of this length from each start."""
    sums = np.append(0, flags.cumsum())
    return np.asarray(sums[starts + length] - sums[starts])


def _meets_gap(history: History, process: JointProcess | None, firsts: Array, steps: Array, length: int) -> Array:
    counts = _count(has_gap(history.table[firsts]), steps, length)
    for part, columns in zip(process.parts, process.columns, strict=True) if process else ():
        counts += _count(has_gap(history.table[:, columns]), firsts[steps] - part.lags, part.lags)
    return np.asarray(counts > 0)


def _where(history: History, row: int) -> str:
    if history.dates is None:
        return f"in row {row + 1}"
    if history.dates[row : row + 1].hasnans:
        return f"after {shown(history.dates[row - 1])}"
    return f"at {shown(history.dates[row])}"


def _why_none(history: History, process: JointProcess | None, length: int, season: int, causes: dict[str, int]) -> str:
    past = f" after {process.lags.order} more for the past" if process and process.lags.order else ""
    others = ", with the other processes in their first seasons too," if process and len(process.parts) > 1 else ""
    listed = ", ".join(f"{count:,} for {cause}" for cause, count in causes.items())
    return (
        f"its {len(history.table):,} rows hold no window of {length:,}{past} that starts in season {season + 1}"
        f"{others} and has no gap{f' (left out: {listed})' if causes else ''}; give a longer history, or fewer `stages`"
    )
