"""The lines and sections that all three SMPS files are made of."""

import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from sqdp_cli.core import building, limits, names
from sqdp_cli.core.arrays import NO_BOUND
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.core.files import read_text

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})")
_FIXED_WIDTH = 61
_TITLES = ("NAME", "TIME", "STOCH", "PERIODS")  # anything may follow them
_LINES_A_REPORT = 10_000


class LineError(InputError):
    number = 0


class Line(NamedTuple):
    path: Path
    number: int
    fields: list[str]
    is_heading: bool

    @property
    def place(self) -> str:
        return f"{self.path}: line {self.number}"

    @property
    def keyword(self) -> str:
        return self.fields[0].upper()

    def error(self, message: str) -> LineError:
        error = LineError(f"{self.place}: {message}")
        error.number = self.number
        return error

    def expect(self, counts: Collection[int], form: str) -> None:
        if len(self.fields) not in counts:
            raise self.error(f"expected {form}, but found '{' '.join(self.fields)[:100]}'")

    def known(self, kind: str, name: str, valid: Collection[str]) -> str:
        if name not in valid:
            raise self.error(names.unknown(kind, name, valid))
        return name

    def value(self, text: str, *, infinite: bool = False) -> float:
        """With `infinite`, a very large number stands for infinity."""
        if not _NUMBER.fullmatch(text):
            raise self.error(f"'{text[:100]}' is not a number")
        value = float(text.lower().replace("d", "e"))  # Fortran writes 1.5D+02
        if abs(value) < NO_BOUND:
            return value
        if not infinite:
            raise self.error(f"{text[:100]} is too large; only a bound or an inequality's limit may reach {NO_BOUND:g}")
        return math.copysign(math.inf, value)


def read_lines(
    path: Path, sections: Collection[str], known: Collection[str] = (), *, is_fixed: bool = False
) -> Iterator[Line]:
    """The lines with content, and ENDATA as the last one.

    `known` are the names from the files that were read before. With `is_fixed`, each field has its own columns.
    """
    spaced = {name for name in known if " " in name}
    marked = {name for name in known if name[0] in "$*"}
    line = Line(path, 1, [], False)
    contents = _contents(path)
    for number, content in contents:
        fields = content.split()
        if "$" in content or "*" in content:
            fields = _without_comment(fields, marked)
        if not fields:
            continue
        is_heading = _is_heading(fields, sections, content[0].isspace(), is_first=not line.fields)
        line = Line(path, number, fields, is_heading)
        if is_fixed and not is_heading:
            line = line._replace(fields=_without_comment(_by_columns(line, content), marked))
        elif spaced:
            line = line._replace(fields=_joined(fields, spaced))
        yield line
        if is_heading and line.keyword == "ENDATA":
            if after := next(contents, None):
                warn(f"{path}: line {after[0]}: there is more after ENDATA, which is ignored")
            return
    if not line.fields:
        raise line.error("the file is empty")
    warn(f"{line.place}: the file ends with no ENDATA, so it may be cut short")
    yield Line(path, line.number, ["ENDATA"], True)


def _contents(path: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments. A whole file may be indented."""
    with located(path):
        text = read_text(path, limits.MODEL_BYTES, comment=b"*")
    text = text.replace("\x1a", " ")  # DOS ends a file with this character
    margin = None
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), 1):
        if number % _LINES_A_REPORT == 0:
            building.report(f"reading {path.name}, line {number:,}")
        content = match[0]
        first = content.lstrip()[:1]
        if not first or (first in "*$" and (margin is None or first in content[: margin + 1])):
            continue
        if margin is None:
            margin = content.index(first)
        yield number, content


def _without_comment(fields: list[str], marked: set[str]) -> list[str]:
    """Names may start with $ or * too. They first stand in one of the first two fields, and `marked` gathers them."""
    for i, field in enumerate(fields):
        if field[0] in "$*" and field not in marked:
            if i >= 2 or len(field) == 1:
                return fields[:i]
            marked.add(field)
    return fields


def _is_heading(fields: list[str], sections: Collection[str], is_indented: bool, is_first: bool) -> bool:
    """A heading may be indented, and data need not be. A column or a vector may have a section's name."""
    keyword = fields[0].upper()
    if keyword not in sections:
        return len(fields) == 1 and not is_indented
    if is_first or (keyword in _TITLES and not is_indented):
        return True
    has_number = any(map(_NUMBER.fullmatch, fields[1:]))
    if not is_indented:
        return len(fields) < 3 or not has_number
    return not has_number and (len(fields) < 3 or keyword in ("INDEP", "BLOCKS", "SCENARIOS"))


def _by_columns(line: Line, content: str) -> list[str]:
    found = _FIXED_FIELDS.match(content.ljust(_FIXED_WIDTH))
    if found is None:
        raise line.error("the fields of this line are not in the columns of fixed MPS")
    return [" ".join(field.split()) for field in found.groups() if not field.isspace()]


def _joined(words: list[str], spaced: set[str]) -> list[str]:
    """The fields, where the longest run of words that spells a known name is one field."""
    fields = []
    start = 0
    while start < len(words):
        end = next((end for end in range(len(words), start + 1, -1) if " ".join(words[start:end]) in spaced), start + 1)
        fields.append(" ".join(words[start:end]))
        start = end
    return fields


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def pairs(fields: list[str]) -> Iterator[tuple[str, str]]:
    return zip(fields[::2], fields[1::2], strict=True)
