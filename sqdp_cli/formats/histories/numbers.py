"""Numbers as people write them. A column is worked on as one text, which spares a loop over its rows."""

import re
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError

_MISSING = r"|[-–—.?*:/x_]+|#?n[./]?[aed]\.?|nan|nat|null|nil|none|missing|<na>|\\n|#[a-z/0]+[!?]|k\.a\."  # noqa: RUF001
_NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?"
_DECORATION = str.maketrans("\u2212\u2013", "--", " \t\u00a0\u202f\u2009'\u2019$€£¥%")
_FULL_WIDTH = {code + 0xFEE0: code for code in map(ord, "0123456789+-.,")}
_PLAIN = _DECORATION | _FULL_WIDTH
_SAMPLE = 1000  # distinct cells, by which a column of text is told


def _plain(text: str) -> str:
    """Take out spaces, apostrophes and currency signs, and put a minus sign in front."""
    text = text.translate(_PLAIN).lower()
    if ")" in text or "-\n" in text or text.endswith("-"):
        text = re.sub(r"(?m)^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$", r"-\1\2", text)
    return text


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(_NUMBER, _plain(cell)))


def is_missing(cell: str) -> bool:
    return bool(re.fullmatch(_MISSING, _plain(cell)))


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not re.match(_NUMBER, _plain(cell))


def as_lines(cells: Array) -> str:
    """Return one text with a line for each cell, and with plain spaces only."""
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return text.replace("\u00a0", " ").replace("\u202f", " ")


class NumberColumn:
    """The distinct cells of a column, before it is known whether a point or a comma is the decimal mark."""

    def __init__(self, cells: Array, lines: Array) -> None:
        self._codes, self._cells = pd.factorize(cells)
        self._lines = lines
        self._text = _plain(as_lines(self._cells))
        sample = list(islice((cell.strip() for cell in self._cells if not is_missing(cell)), _SAMPLE))
        self.first = sample[0] if sample else ""
        self.has_numbers = any(map(is_number, sample))
        counts = np.bincount(self._codes)[: _SAMPLE + 1]
        words = sum(n for n, cell in zip(counts, self._cells, strict=False) if _is_word(cell))
        others = sum(n for n, cell in zip(counts, self._cells, strict=False) if not is_missing(cell)) - words
        self.is_text = bool(words) and words >= others + self.has_numbers

    def decimal_marks(self) -> set[str]:
        """Return the marks that some cell shows to be decimal. In 1,234 the mark may as well group thousands."""
        found = set()
        for mark, other in (".,", ",."):
            own = re.escape(mark)
            signs = [
                rf"{own}(?:\d\d?|\d{{4,}})(?![\d.,])",  # not three digits after it
                rf"\n[-+]?(?:0?|\d{{4,}}){own}\d",  # a zero or four digits before it
                rf"[{other}]\d{{3}}{own}\d",
                rf"{own}\d+e",
            ]
            if mark in self._text and any(re.search(sign, "\n" + self._text) for sign in signs):
                found.add(mark)
            if mark in self._text and re.search(rf"{own}\d{{3}}{own}\d{{3}}", self._text):
                found.add(other)
        return found

    def with_mark(self) -> str | None:
        """Return the first cell that has a point or a comma beside a digit."""
        found = re.search(r"\d[.,]\d", self._text)
        return None if found is None else str(self._cells[self._text.count("\n", 0, found.start())])

    def values(self, decimal: str) -> Array:
        grouping = "," if decimal == "." else "."
        text = self._text
        if grouping in text:
            text = re.sub(rf"(?<=\d)[{grouping}](?=\d{{3}}(?!\d)|\d\d,\d{{3}})", "", text).replace(grouping, "?")
        cells = np.array(text.replace(decimal, ".").split("\n"), dtype=object)
        with suppress(ValueError):
            return self._finite(cells.astype(float))
        is_other = pd.isna(pd.to_numeric(cells, errors="coerce"))
        for i in np.flatnonzero(is_other).tolist():
            if not is_missing(self._cells[i]):
                raise self._error(i, f"is no number with the decimal mark '{decimal}', and no mark for a missing value")
        cells[is_other] = "nan"
        return self._finite(cells.astype(float))

    def _finite(self, numbers: Array) -> Array:
        if np.isinf(numbers).any():
            raise self._error(int(np.isinf(numbers).argmax()), "is infinite")
        return np.asarray(numbers[self._codes])

    def line_of_first(self) -> int:
        distinct = next(i for i, cell in enumerate(self._cells) if not is_missing(cell))
        return int(self._lines[(self._codes == distinct).argmax()])

    def _error(self, distinct: int, cause: str) -> InputError:
        return InputError(
            f"line {self._lines[(self._codes == distinct).argmax()]}: '{self._cells[distinct][:60]}' {cause}"
        )
