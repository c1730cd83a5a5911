"""The sections of an MPS file, as numbers by the names of their rows and columns.

HiGHS's reader does not serve here. It passes over the rest of a damaged number, gives no line numbers, and forgets the
rows' types and the vectors' names, which the stoch file needs. What it ignores is ignored here too, with a warning.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Literal, TypeVar

from sqdp_cli.core import limits, names
from sqdp_cli.core.errors import warn
from sqdp_cli.formats.smps.lines import Line, LineError, is_number, pairs, read_lines

Key = TypeVar("Key")

BOUND_SIDES: dict[str, tuple[Literal["lower", "upper"], ...]] = {
    "LO": ("lower",),
    "UP": ("upper",),
    "FX": ("lower", "upper"),
    "MI": ("lower",),
    "PL": ("upper",),
    "FR": ("lower", "upper"),
}
VALUED_BOUNDS = ("LO", "UP", "FX")
_NO_BOUND = {"lower": -math.inf, "upper": math.inf}
_INTEGER_BOUNDS = ("BV", "LI", "UI", "SC", "SI")
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX")
_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC, "ENDATA")
_SMALLEST_ENTRY = 1e-12  # HiGHS drops entries up to here, whatever its options say


def read_mps(path: Path) -> "Mps":
    """Read free MPS, or failing that fixed MPS, whose names may have spaces."""
    errors = []
    for is_fixed in (False, True):
        mps = Mps()
        try:
            for line in read_lines(path, _SECTIONS, is_fixed=is_fixed):
                mps.add(line)
        except LineError as error:
            errors.append(error)
        else:
            mps.warn_of_doubts()
            return mps
    raise max(errors, key=lambda error: error.number)


class Mps:
    def __init__(self) -> None:
        self.sense = "min"
        self.objective = ""
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.free_rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.vector_names: dict[str, list[str]] = {"RHS": [], "RANGES": [], "BOUNDS": []}
        self.entries: dict[tuple[str, str], float] = {}  # by row and column
        self.quadratic: dict[tuple[str, str], float] = {}  # the Q of x'Qx/2
        self.vectors: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.bounds: dict[str, dict[str, float]] = {"lower": {}, "upper": {}}
        self.bound_lines: dict[str, Line] = {}
        self.rhs_lines: dict[str, Line] = {}
        self.quadratic_line: Line | None = None
        self._title = ""
        self._section = ""
        self._marker: Line | None = None  # which integer columns follow
        self._doubts: dict[str, str] = {}  # the first of each kind
        self._doubt_counts: Counter[str] = Counter()

    def add(self, line: Line) -> None:
        if self._section == "OBJSENSE" and line.keyword not in _SECTIONS:
            self._set_sense(line, line.fields[0])
        elif self._section == "OBJNAME" and not self.objective:
            self.objective = line.fields[0]
        elif line.is_heading:
            self._open_section(line)
        elif self._section == "ROWS":
            self._add_row(line)
        elif self._section == "COLUMNS":
            self._add_entries(line)
        elif self._section in self.vectors:
            self._add_to_vector(line)
        elif self._section == "BOUNDS":
            self._add_bound(line)
        elif self._section in _QUADRATIC:
            self._add_quadratic(line)
        else:
            raise line.error("expected a section such as ROWS")

    def warn_of_doubts(self) -> None:
        for kind, message in self._doubts.items():
            others = self._doubt_counts[kind] - 1
            warn(f"{message} (and {others} more of this kind)" if others else message)

    def _doubt(self, line: Line, kind: str, message: Callable[[], str]) -> None:
        """Note a form that can be read, but could hide damage."""
        self._doubt_counts[kind] += 1
        if kind not in self._doubts:
            self._doubts[kind] = f"{line.place}: {message()}"

    def _is_known(self, line: Line, kind: str, name: str, *tables: Collection[str]) -> bool:
        for table in tables:
            if name in table:
                return True
        self._doubt(line, kind, lambda: f"this entry is ignored: {names.unknown(kind, name, tables[0])}")
        return False

    def _set(self, line: Line, table: dict[Key, float], key: Key, value: float) -> None:
        first = table.setdefault(key, value)
        if first != value:
            self._doubt(line, "repeat", lambda: f"{value:g} is ignored, for {key!r} has the value {first:g} already")

    def _open_section(self, line: Line) -> None:
        section = self._section = line.known("section", line.keyword, _SECTIONS)
        argument = " ".join(line.fields[1:])
        if section == "NAME":
            self._title = argument
        elif section == "OBJSENSE" and argument:
            self._set_sense(line, argument)
        elif section in ("OBJNAME", "ROWS", "COLUMNS") and self.columns:
            raise line.error(f"{section} cannot come after the columns")
        elif section == "OBJNAME":
            self.objective = argument
        elif section == "COLUMNS":
            self._choose_objective(line)
        elif section not in ("OBJSENSE", "ROWS") and not self.columns:
            raise line.error(f"there are no columns before {section}")
        elif section in _QUADRATIC:
            if section in ("QSECTION", "QCMATRIX") and argument != self.objective:
                raise line.error("quadratic constraints are not supported in SMPS, only a quadratic objective")
            self.quadratic_line = line

    def _set_sense(self, line: Line, word: str) -> None:
        if word[:3].upper() not in ("MIN", "MAX"):
            raise line.error(names.unknown("sense", word, ("MIN", "MAX")))
        self.sense = word[:3].lower()

    def _choose_objective(self, line: Line) -> None:
        if self.objective:
            line.known("row of type N for OBJNAME", self.objective, self.free_rows)
        elif self.free_rows:
            self.objective = next(iter(self.free_rows))
        else:
            self._doubt(line, "objective", lambda: "there is no objective, for ROWS has no row of type N")

    def _add_row(self, line: Line) -> None:
        line.expect((2,), "a row's type and its name")
        row_type = line.known("row type", line.keyword, ("N", "E", "L", "G"))
        name = line.fields[1]
        if name in self.rows or name in self.free_rows:
            raise line.error(f"there is a row '{name}' already")
        if row_type == "N":
            self.free_rows[name] = len(self.rows)
        else:
            self.rows[name] = len(self.rows)
            self.row_types.append(row_type)

    def _add_entries(self, line: Line) -> None:
        if (marker := line.fields[-1].strip("'").upper()) in ("INTORG", "INTEND"):
            self._marker = line if marker == "INTORG" else None
            return
        if self._marker is not None:
            raise self._marker.error("integer variables are not supported")
        name = line.fields[0]
        entries = self._pairs(line, "a column and one or two pairs of a row and a number")
        if self.columns.setdefault(name, len(self.columns)) != len(self.columns) - 1:
            raise line.error(f"the entries of the column '{name}' must follow one another")
        if len(self.columns) > limits.VARIABLES:
            raise line.error(f"there are more columns than the limit of {limits.VARIABLES:,}")
        for row, value in entries:
            if 0 < abs(value) <= _SMALLEST_ENTRY and row in self.rows:
                self._doubt(line, "tiny", lambda: f"an entry of {_SMALLEST_ENTRY:g} or less is taken for zero")
            elif self._is_known(line, "row", row, self.rows, self.free_rows):
                if self.entries.get((row, name)) == 0:  # a zero only declares its column
                    del self.entries[row, name]
                self._set(line, self.entries, (row, name), value)

    def _pairs(self, line: Line, form: str) -> list[tuple[str, float]]:
        """The names and numbers after the first field."""
        if len(line.fields) > 5:
            self._doubt(line, "long", lambda: "what follows the second number is ignored")
        else:
            line.expect((3, 5), form)
        return [(name, line.value(text)) for name, text in pairs(line.fields[1:5])]

    def _add_to_vector(self, line: Line) -> None:
        line.expect(range(2, 7), "the vector's name and one or two pairs of a row and a number")
        fields = line.fields
        if len(fields) in (4, 6) and fields[1] == self._title and not is_number(fields[1]):
            fields = [fields[0], *fields[2:]]  # SIF files repeat the problem's name
        if len(fields) % 2:
            self._name_vector(line, fields[0])
            fields = fields[1:]
        free_rows = self.free_rows if self._section == "RHS" else ()
        for row, text in pairs(fields):
            value = line.value(text, infinite=row != self.objective)
            if self._is_known(line, "row", row, self.rows, free_rows):
                self._set(line, self.vectors[self._section], row, value)
                if self._section == "RHS":
                    self.rhs_lines.setdefault(row, line)

    def _name_vector(self, line: Line, name: str) -> None:
        known = self.vector_names[self._section]
        if name not in known:
            known.append(name)
            if len(known) > 1:
                self._doubt(line, "vector", lambda: f"the second vector '{name}' is merged with '{known[0]}'")

    def _add_bound(self, line: Line) -> None:
        if line.keyword in _INTEGER_BOUNDS:
            raise line.error(f"integer and semicontinuous variables ({line.keyword}) are not supported")
        kind = line.known("bound type", line.keyword, BOUND_SIDES)
        line.expect((3, 4) if kind in VALUED_BOUNDS else (2, 3, 4), "a bound's type, vector, column and value")
        words = line.fields[1:]
        value = None
        if kind in VALUED_BOUNDS:
            value = line.value(words.pop(), infinite=True)
        elif len(words) == 3 or (len(words) == 2 and words[1] not in self.columns and is_number(words[1])):
            line.value(words.pop(), infinite=True)
        if len(words) == 2:
            self._name_vector(line, words[0])
        name = words[-1]
        if not self._is_known(line, "column", name, self.columns):
            return
        for side in BOUND_SIDES[kind]:
            if value == -_NO_BOUND[side]:
                raise line.error(f"the bound {value:g} leaves '{name}' no finite value")
            self._set(line, self.bounds[side], name, _NO_BOUND[side] if value is None else value)
        self.bound_lines[name] = line

    def _add_quadratic(self, line: Line) -> None:
        """QUADOBJ and QSECTION list one triangle of Q, and the others all of it."""
        entries = self._pairs(line, "a column and one or two pairs of a column and a number")
        first = line.known("column", line.fields[0], self.columns)
        for second, value in entries:
            self._set(line, self.quadratic, (first, line.known("column", second, self.columns)), value)
            if self._section in ("QUADOBJ", "QSECTION"):
                self._set(line, self.quadratic, (second, first), value)
