"""Text and tables that fit a terminal."""

import itertools
import textwrap
from dataclasses import dataclass

WIDTH = 80
_GUTTER = "  "
_NARROWEST = 4
_WIDEST_FIGURE = 48


def wrapped(text: str, first: str = "", later: str = "") -> str:
    """`first` and `later` start the lines. A long word such as a path stays whole, so that it can be copied."""
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=later, break_long_words=False, break_on_hyphens=False
    )


@dataclass
class Column:
    group: str
    name: str
    cells: list[str]
    is_text: bool
    width: int = 0

    def lines(self, text: str) -> list[str]:
        lines = [text] if len(text) <= self.width else textwrap.wrap(text, self.width, break_on_hyphens=False)
        return [line.ljust(self.width) if self.is_text else line.rjust(self.width) for line in lines]


def fitted(columns: list[Column]) -> str:
    """Names wrap if they must. A table that is still too wide goes on below, with its text columns repeated."""
    for column in columns:
        column.width = max(1, *map(len, [column.name, *column.cells]))
    if _width(columns) > WIDTH:
        for column in columns:
            column.width = min(max([1, *map(len, column.name.split() + column.cells)]), _WIDEST_FIGURE)
    texts = [column for column in columns if column.is_text]
    figures = [column for column in columns if not column.is_text]
    widest_figure = sorted(figures, key=lambda column: column.width)[-1:]
    while texts and _width(texts + widest_figure) > WIDTH:
        widest_text = max(texts, key=lambda column: column.width)
        if widest_text.width <= _NARROWEST:
            break
        widest_text.width -= 1
    return "\n\n".join(_drawn(texts + part) for part in _parts(texts, figures))


def _width(columns: list[Column]) -> int:
    return sum(column.width for column in columns) + len(_GUTTER) * (len(columns) - 1)


def _groups(columns: list[Column]) -> list[list[Column]]:
    return [list(group) for _, group in itertools.groupby(columns, lambda column: column.group)]


def _parts(texts: list[Column], figures: list[Column]) -> list[list[Column]]:
    """As many figures at a time as fit beside the text columns. A group stays together if it can."""
    parts: list[list[Column]] = [[]]
    for group in _groups(figures):
        pieces = [group] if _width(texts + group) <= WIDTH else [[column] for column in group]
        for piece in pieces:
            if parts[-1] and _width(texts + parts[-1] + piece) > WIDTH:
                parts.append([])
            parts[-1] += piece
    return parts


def _drawn(columns: list[Column]) -> str:
    lines = []
    if any(column.group for column in columns):
        spans = [Column("", group[0].group, [], is_text=True, width=_width(group)) for group in _groups(columns)]
        lines += _row(spans, [span.name for span in spans])
    lines += _row(columns, [column.name for column in columns])
    lines += _row(columns, ["-" * column.width for column in columns])
    for cells in zip(*(column.cells for column in columns), strict=True):
        lines += _row(columns, list(cells))
    return "\n".join(lines)


def _row(columns: list[Column], cells: list[str]) -> list[str]:
    blocks = [column.lines(cell) for column, cell in zip(columns, cells, strict=True)]
    return [
        _GUTTER.join(part or " " * column.width for column, part in zip(columns, parts, strict=True)).rstrip()
        for parts in itertools.zip_longest(*blocks)
    ]
