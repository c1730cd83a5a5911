"""A CSV file as a table of numbers with an index of dates."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.core.files import read_text
from sqdp_cli.core.parameters import Parameters, validate
from sqdp_cli.formats.histories.cells import Column, cells_of
from sqdp_cli.formats.histories.numbers import NumberColumn, is_number
from sqdp_cli.formats.histories.spellings import is_date, is_time
from sqdp_cli.formats.histories.stamps import Stamps, in_zone, stamps_of
from sqdp_cli.models.processes.dates import HOUR, instants, may_be_clock_change, shown, time_order

_STAND_INS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)  # for a missing value


class _Options(Parameters):
    dayfirst: bool | None
    decimal: Literal[".", ","] | None


def read_history(
    path: str | Path,
    *,
    timezone: str | datetime.tzinfo | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
) -> pd.DataFrame:
    """Read a CSV file of dates and values, as a spreadsheet, a market or a weather service exports it.

    The separator, the encoding, the header and the spelling of dates and numbers are told from the file. Titles, blank
    rows, footers and columns of text are left out. An interval stands for its start.

    Args:
        path: The file, of up to 200 MB. It may be compressed.
        timezone: The zone of the clock that the seasons follow, such as "Europe/Oslo". Times with no offset from UTC
            are taken to be in it, and others are converted. By default the times stay as the file shows them.
        dayfirst: Whether 01/02/2031 is the first of February. By default the dates must show which comes first.
        decimal: The decimal mark, "." or ",". By default the numbers must show it.

    Returns:
        A DataFrame with an index of dates, oldest first, and a column for each series. A missing value is NaN.

    Raises:
        InputError: The file cannot be read, has no dates or no numbers, or has a cell that is malformed or can be read
            in two ways. The message names the line.

    Example:
        >>> from pathlib import Path
        >>> from sqdp_cli import read_history
        >>> _ = Path("prices.csv").write_text("Spot prices\\nDate;price\\n14.01.2031;41,5\\n13.01.2031;n/a\\n")
        >>> history = read_history("prices.csv")
        >>> print(history.index[0].date(), history["price"].tolist())
        2031-01-13 [nan, 41.5]
    """
    table = read_table(path, timezone, dayfirst, decimal)
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(f"{path}: no column has dates, such as 2031-01-31, 31.01.2031 14:00 or Jan 2031")
    return table


def read_table(path: str | Path, timezone: Any, dayfirst: bool | None, decimal: str | None) -> pd.DataFrame:
    """A file with no dates keeps the order of its rows."""
    options = validate(_Options, {"dayfirst": dayfirst, "decimal": decimal})
    zone = _zone(timezone)
    with located(path):
        if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods", ".zip"):
            raise InputError("only CSV files are read; save the table as one")
        columns, lines, separator = cells_of(read_text(Path(path), limits.HISTORY_BYTES))
        stamps = stamps_of(columns, lines, options.dayfirst, zone)
        rows = _rows_of_data(columns, lines, stamps)
        has_header = any(column.name for column in columns)
        others = [
            Column(name or ("" if has_header else f"column {i + 1}"), cells[rows])
            for i, (name, cells) in enumerate(columns)
            if (stamps is None or i not in stamps.used) and (i or name or not has_header)  # rows' numbers have no name
        ]
        series = _series(others, lines[rows], separator, options.decimal, stamps is not None)
        if stamps is None:
            return pd.DataFrame(series)
        return _by_date(pd.DataFrame(series, stamps.clock[rows]), stamps.offsets[rows], lines[rows], zone)


def _zone(timezone: Any) -> Any:
    try:
        return None if timezone is None else pd.Timestamp(0, tz=timezone).tz
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(f"timezone: {timezone!r} is unknown; give a name such as 'Europe/Oslo' or 'UTC'") from None


def _rows_of_data(columns: list[Column], lines: Array, stamps: Stamps | None) -> Array:
    """Blank rows, comments, repeated headers and a footer are left out. Any other row must have a date."""
    is_filled = np.any([cells != "" for _, cells in columns], axis=0)
    if stamps is None:
        return np.flatnonzero(is_filled)
    rows = np.flatnonzero(stamps.clock.notna())
    for row in np.flatnonzero(is_filled & stamps.clock.isna()):
        cells = [column.cells[row].strip() for column in columns]
        date = " ".join(cells[i] for i in stamps.used).strip()
        is_footer = len(rows) and row > rows[-1]
        has_values = any(is_number(cell) for i, cell in enumerate(cells) if i not in stamps.used)
        is_header = cells == [column.name for column in columns]
        if cells[0].startswith("#") or is_header:
            continue
        if (date[:1].isdigit() and (has_values or not is_footer)) or (has_values and not is_footer):
            cause = f"'{date[:60]}' is no date, or not one that exists" if date else "it has values, but no date"
            raise InputError(f"line {lines[row]}: {cause}")
    if not len(rows):
        raise InputError("no row has a date")
    return rows


def _series(
    columns: list[Column], lines: Array, separator: str, decimal: str | None, is_dated: bool
) -> dict[str, Array]:
    numeric: dict[str, NumberColumn] = {}
    for name, cells in columns:
        column = NumberColumn(cells, lines)
        if is_dated and (is_date(column.first) or is_time(column.first)) and not column.has_numbers:
            continue  # the end of an interval
        if is_dated and column.is_text:
            if column.has_numbers:
                warn(f"the column '{name}' is left out, since it has more text than numbers")
            continue
        if not name and column.first:
            raise InputError(
                f"line {column.line_of_first()}: '{column.first[:60]}' is in a column that has no name; if commas are "
                "both separators and decimal marks, export the file with semicolons"
            )
        if name in numeric:
            raise InputError(f"two columns are named '{name}'")
        if name:
            numeric[name] = column
    if not numeric:
        raise InputError("no column has numbers")
    marks = {name: set() if decimal else column.decimal_marks() for name, column in numeric.items()}
    series = {}
    for name, column in numeric.items():
        with located(f"column '{name}'"):
            own = marks[name] or set().union(*marks.values())
            series[name] = _with_gaps(name, column.values(decimal or _decimal_mark(column, own, separator)))
    return series


def _decimal_mark(column: NumberColumn, shown_marks: set[str], separator: str) -> str:
    """Where no number shows it, the mark that goes with the separator is taken, and the other one is asked about."""
    if len(shown_marks) == 1:
        return next(iter(shown_marks))
    usual, other = ",." if separator == ";" else ".,"
    if not shown_marks and (cell := column.with_mark()) is not None and other in cell:
        raise InputError(f"in '{cell}' the mark may be decimal or may group thousands; give `decimal` as '.' or ','")
    return usual


def _with_gaps(name: str, values: Array) -> Array:
    is_stand_in = np.isin(values, _STAND_INS)
    if not is_stand_in.any() or (values[~is_stand_in] < values[is_stand_in].max() / 2).any():
        return values
    warn(f"'{name}' has the value {values[is_stand_in][0]:g} far below all others, and it is read as missing")
    return np.where(is_stand_in, np.nan, values)


def _by_date(table: pd.DataFrame, offsets: Array, lines: Array, zone: Any) -> pd.DataFrame:
    if 0 < (is_bare := np.isnan(offsets)).sum() < len(offsets):
        raise InputError(f"line {lines[is_bare.argmax()]}: its time has no offset from UTC, but others have one")
    order = time_order(in_zone(table.index, offsets, None if is_bare.any() else "UTC"))
    table, lines = table.iloc[order], lines[order]
    dates = in_zone(table.index, offsets[order], zone)
    if len(lost := np.flatnonzero(dates.isna() & table.notna().any(axis=1))):
        raise InputError(
            f"line {lines[lost[0]]}: the clock of {zone} skips {shown(table.index[lost[0]])}, so the file follows "
            "another clock. Give the zone of that one, such as 'UTC' or 'Etc/GMT-1', or leave `timezone` out"
        )
    rows = np.flatnonzero(dates.notna())
    if zone is not None:
        rows = rows[instants(dates[rows]).argsort(kind="stable")]
    return _without_copies(table.iloc[rows].set_axis(dates[rows].rename("date")), lines[rows])


def _without_copies(table: pd.DataFrame, lines: Array) -> pd.DataFrame:
    """A date may come twice where the clock is put back. Otherwise both rows must say the same."""
    dates = table.index
    is_repeat = dates.duplicated()
    if not is_repeat.any():
        return table
    steps = np.diff(np.unique(instants(dates)))
    if len(steps) and np.median(steps) <= HOUR:
        is_repeat &= ~may_be_clock_change(dates)
    is_copy = table.reset_index(allow_duplicates=True).set_axis(range(table.shape[1] + 1), axis=1).duplicated()
    if (clashes := is_repeat & ~is_copy.to_numpy()).any():
        row = clashes.argmax()
        raise InputError(
            f"line {lines[row]}: {shown(dates[row])} is on line {lines[(dates == dates[row]).argmax()]} too, with "
            "other values; keep one row for each time, with a column for each series"
        )
    return table[~is_repeat]
