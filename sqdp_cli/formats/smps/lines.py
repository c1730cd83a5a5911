"""The lines and sections that all three SMPS files are made of."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from sqdp_cli import limits, names
from sqdp_cli.arrays import NO_BOUND
from sqdp_cli.errors import InputError, located
from sqdp_cli.files import read_text

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)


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

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def expect(self, counts: Collection[int], form: str) -> None:
        if len(self.fields) not in counts:
            raise self.error(f"expected {form}, but found '{' '.join(self.fields)[:100]}'")

    def known(self, kind: str, name: str, valid: Collection[str]) -> str:
        if name not in valid:
            raise self.error(names.unknown(kind, name, valid))
        return name

    def value(self, text: str, *, infinite: bool = False) -> float:
        if not _NUMBER.fullmatch(text):
            raise self.error(f"'{text[:100]}' is not a number")
        value = float(text.lower().replace("d", "e"))  # Fortran writes 1.5D+02
        if abs(value) >= NO_BOUND and not infinite:
            raise self.error(f"{text[:100]} is too large; only a bound in the core file may reach {NO_BOUND:g}")
        return value


def read_lines(path: Path) -> Iterator[Line]:
    """Those with content, up to and with ENDATA. A heading starts in the first column."""
    with located(path):
        text = read_text(path, limits.MODEL_BYTES, comment=b"*")
    last = Line(path, 1, [""], False)
    has_ended = False
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), 1):
        content = match[0]
        fields = content.replace("\x1a", " ").split()  # DOS ends a file with this character
        if not fields or content.startswith("*"):
            continue
        last = Line(path, number, fields, not content[0].isspace())
        if has_ended:
            raise last.error("there is more after ENDATA")
        has_ended = last.is_heading and last.keyword == "ENDATA"
        yield last
    if not has_ended:
        raise last.error("the file ends with no ENDATA, so it may be cut short")


def pairs(fields: list[str]) -> Iterator[tuple[str, str]]:
    return zip(fields[::2], fields[1::2], strict=True)
