"""From the text of a CSV file to its header and its cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.histories.numbers import is_missing, is_number
from sqdp_cli.formats.histories.spellings import is_date, is_time

_SEPARATORS = (";", "\t", "|", ",", " ")  # in a tie the first wins, since the last two stand inside cells too
_SAMPLE = 300  # lines, by which the layout is told
_LINE = re.compile(r"^.*\w.*$", re.MULTILINE)
_UNIT = re.compile(r"|[\[(].*[\])]|units?:?|\d+[sdn]|[ymd]{2,4}[-./][ymd]{2}.*", re.IGNORECASE)


class Column(NamedTuple):
    name: str  # "" if the header has none for it
    cells: Array  # of texts


class Cells(NamedTuple):
    columns: list[Column]
    lines: Array  # of the rows, from 1
    separator: str


class _Row(NamedTuple):
    start: int  # in the text
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def cells_of(text: str) -> Cells:
    """Titles, notes and a row of units above the data are passed over."""
    if "\0" in text:
        raise InputError("this is no text; save the table as CSV")
    lines = [(found.start(), found[0]) for found in islice(_LINE.finditer(text), _SAMPLE)]
    lines = [(start, line) for start, line in lines if not line.lower().lstrip('"').startswith("sep=")]
    layouts = {each: [_Row(start, _split(line, each)) for start, line in lines] for each in _SEPARATORS}
    separator = max(layouts, key=lambda each: _score(layouts[each], each))
    rows = layouts[separator]
    first = _first_data_row(rows)
    header = _header(rows[:first], rows[first:])
    width = max(len(header), *(len(row.cells) for row in rows[first:])) + 1
    before = text.count("\n", 0, rows[first].start)
    try:
        # A first row of full width keeps pandas from taking the first cells of a longer one for an index.
        body = separator.join(["0"] * width) + "\n" + text[rows[first].start :]
        frame = pd.read_csv(
            io.StringIO(body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"line {before + int(found[1]) - 1}: it has {found[2]} cells, more than the header"
            ) from None
        raise InputError("a quotation mark is not closed, or the file is cut short") from None
    names = header + [""] * (width - len(header))
    columns = [Column(name, frame[i].to_numpy()[1:]) for i, name in enumerate(names)]
    columns = [column for column in columns if column.name or (column.cells != "").any()]
    return Cells(columns, before + np.arange(1, len(frame)), separator)


def _split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    try:
        return [" ".join(cell.split()) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"this is no table: {error}") from None


def _is_datum(cell: str) -> bool:
    return bool(cell) and (is_number(cell) or is_date(cell) or is_time(cell))


def _score(rows: list[_Row], separator: str) -> tuple[bool, ...]:
    """The right separator gives rows with a date and a value. A comma or a space must also part the header."""
    data = [row for row in rows if any(map(_is_datum, row.cells))]
    dated = [row for row in data if any(map(is_date, row.cells)) and len(row.cells) > 1]
    parted = [row for row in data if len(row.cells) > 1]
    titles = [row for row in rows if not any(map(_is_datum, row.cells))]
    if separator in ", " and not dated and titles and all(len(row.cells) == 1 for row in titles):
        parted = []
    return len(dated) > len(rows) / 3, 2 * len(parted) > len(rows), 2 * len(data) >= len(rows), bool(dated)


def _first_data_row(rows: list[_Row]) -> int:
    """A title may have a date or a number too, but then the header is still to come."""
    dated = [any(map(is_date, row.cells)) for row in rows]
    has_dates = 2 * sum(dated) >= sum(is_number(row.cells[0]) for row in rows) and any(dated)
    is_data = [
        not row.cells[0].startswith("#") and (any(map(is_date, row.cells)) if has_dates else is_number(row.cells[0]))
        for row in rows
    ]
    if not any(is_data):
        raise InputError("it has no row with a date and a value; a history is a table with a row for each time")
    shapes = [tuple(i for i, cell in enumerate(row.cells) if is_date(cell))[:1] for row in rows]
    usual = Counter(shape for shape, own in zip(shapes[::-1], is_data[::-1], strict=True) if own).most_common(1)[0][0]
    data = [i for i, own in enumerate(is_data) if own and shapes[i] == usual]
    width = Counter(rows[i].filled for i in reversed(data)).most_common(1)[0][0]
    headers = [i for i in range(data[-1]) if rows[i].filled >= width and not any(map(_is_datum, rows[i].cells))]
    first = next(i for i in data if not headers or i > headers[0])
    column = usual[0] if usual else 0
    while first and _has_bad_date(rows[first - 1].cells, column):
        first -= 1
    return first


def _has_bad_date(cells: list[str], column: int) -> bool:
    """Such a row is data, and must not pass for a header."""
    others = [cell for i, cell in enumerate(cells) if i != column and not is_missing(cell)]
    return len(cells) > column and cells[column][:1].isdigit() and bool(others) and all(map(_is_datum, others))


def _header(above: list[_Row], data: list[_Row]) -> list[str]:
    width = Counter(row.filled for row in data).most_common(1)[0][0]
    candidates = [row.cells for row in above if len(row.cells) >= min(width, 2) and row.filled >= min(width - 1, 2)]
    if not candidates:
        return []
    header = candidates[-1]
    has_units = _UNIT.fullmatch(header[0]) or all(map(_UNIT.fullmatch, header[1:]))
    if has_units and len(candidates) > 1 and sum(map(bool, candidates[-2])) >= width and width > 1:
        header = candidates[-2]
    return [header[0].lstrip("# "), *header[1:]]
