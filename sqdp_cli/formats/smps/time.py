"""The time file of an SMPS problem: the column and the row at which each period starts."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array, entries
from sqdp_cli.formats.smps.core import Core
from sqdp_cli.formats.smps.lines import Line, read_lines

_SECTIONS = ("TIME", "NAME", "PERIODS", "ENDATA")


class Periods(NamedTuple):
    """Counted from 0."""

    names: list[str]
    of_column: Array
    of_row: Array


def read_time(path: Path, core: Core) -> Periods:
    lines = _period_lines(path, core)
    names: list[str] = []
    column_starts: list[int] = []
    row_starts: list[int] = []
    # The objective may stand for the first row, wherever it is listed.
    positions = core.rows | core.free_rows
    for line in lines:
        column = core.columns[line.known("column", line.fields[0], core.columns)]
        row = positions[line.known("row", line.fields[1], positions)]
        if not names:
            if column > 0 or (row > 0 and line.fields[1] != core.objective):
                raise line.error("the first period must start at the core file's first column and first row")
            row = 0
        elif column <= column_starts[-1] or row < row_starts[-1]:
            raise line.error("this period must start after the one before it, in the order of the core file")
        if line.fields[2] in names:
            raise line.error(f"there is a period '{line.fields[2]}' already")
        names.append(line.fields[2])
        column_starts.append(column)
        row_starts.append(row)
    periods = Periods(
        names,
        np.searchsorted(column_starts, np.arange(len(core.columns)), "right") - 1,
        np.searchsorted(row_starts, np.arange(len(core.rows)), "right") - 1,
    )
    _check_no_row_looks_ahead(core, periods, lines)
    return periods


def _period_lines(path: Path, core: Core) -> list[Line]:
    lines: list[Line] = []
    section = ""
    for line in read_lines(path, (*_SECTIONS, "ROWS", "COLUMNS"), core.names):
        if line.is_heading:
            if line.keyword in ("ROWS", "COLUMNS") or " ".join(line.fields).upper() == "PERIODS EXPLICIT":
                raise line.error("explicit time files are not supported; give each period's first column and row")
            section = line.known("section", line.keyword, _SECTIONS)
            if section == "ENDATA" and len(lines) < 2:
                raise line.error("a stochastic program needs at least two periods")
        elif section != "PERIODS":
            raise line.error("expected the section PERIODS")
        elif len(lines) == limits.STAGES:
            raise line.error(f"there are more periods than the limit of {limits.STAGES:,}")
        else:
            if len(line.fields) > 3:  # the name has spaces
                line = line._replace(fields=[*line.fields[:2], " ".join(line.fields[2:])])
            line.expect((3,), "a period's first column, its first row and its name")
            lines.append(line)
    return lines


def _check_no_row_looks_ahead(core: Core, periods: Periods, lines: list[Line]) -> None:
    rows, columns, _ = entries(core.matrix)
    ahead = np.flatnonzero(periods.of_column[columns] > periods.of_row[rows])
    if len(ahead):
        row, column = rows[ahead[0]], columns[ahead[0]]
        raise lines[periods.of_column[column]].error(
            f"the column '{core.column_names[column]}' is in this period, but the row '{core.row_names[row]}' of "
            f"the earlier period '{periods.names[periods.of_row[row]]}' uses it"
        )
