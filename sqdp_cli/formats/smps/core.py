"""The core file of an SMPS problem: one scenario's linear program, in MPS.

HiGHS's reader does not serve here. It passes over the rest of a damaged number, gives no line numbers, and forgets the
rows' types and the vectors' names, which the stoch file needs.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from sqdp_cli import limits
from sqdp_cli.arrays import NO_BOUND, Array, Matrix, from_entries
from sqdp_cli.formats.smps.lines import Line, pairs, read_lines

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
_SECTIONS = ("NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_SENSES = {"MIN": "min", "MINIMIZE": "min", "MAX": "max", "MAXIMIZE": "max"}
_SMALLEST_ENTRY = 1e-12  # HiGHS drops entries up to here, whatever its options say


@dataclass(frozen=True)
class Core:
    """`rows` are the constraints. `free_rows` are those of type N, each with the number of constraints before it."""

    sense: str
    objective: str
    columns: dict[str, int]
    rows: dict[str, int]
    column_names: Array
    row_names: Array
    free_rows: dict[str, int]
    vector_names: dict[str, str]  # by section: RHS, RANGES and BOUNDS
    cost: Array
    constant: float
    lower: Array
    upper: Array
    matrix: Matrix
    row_types: Array
    right_sides: Array
    ranges: Array
    has_range: Array


def read_core(path: Path) -> Core:
    reader = _Reader()
    for line in read_lines(path):
        reader.add(line)
    return reader.core()


class _Reader:
    def __init__(self) -> None:
        self.sense = ""
        self.objective = ""
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.free_rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.vector_names: dict[str, str] = {}
        self.entries: dict[tuple[str, str], float] = {}  # by row and column
        self.vectors: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.bounds: dict[str, dict[str, float]] = {"lower": {}, "upper": {}}
        self.bound_lines: dict[str, Line] = {}
        self._sections: list[str] = []

    def core(self) -> Core:
        lower = np.array([self.bounds["lower"].get(column, 0.0) for column in self.columns])
        upper = np.array([self.bounds["upper"].get(column, math.inf) for column in self.columns])
        for name, line in self.bound_lines.items():
            column = self.columns[name]
            if lower[column] > upper[column]:
                raise line.error(
                    f"'{name}' has the lower bound {lower[column]:g} and the upper bound {upper[column]:g}. "
                    "A lower bound is 0 unless LO or MI sets it"
                )
        in_matrix = [
            (self.rows[row], self.columns[column], value)
            for (row, column), value in self.entries.items()
            if value and row in self.rows
        ]
        return Core(
            sense=self.sense or "min",
            objective=self.objective,
            columns=self.columns,
            rows=self.rows,
            column_names=np.array(list(self.columns), dtype=object),
            row_names=np.array(list(self.rows), dtype=object),
            free_rows=self.free_rows,
            vector_names=self.vector_names,
            cost=np.array([self.entries.get((self.objective, column), 0.0) for column in self.columns]),
            constant=-self.vectors["RHS"].get(self.objective, 0.0),
            lower=lower,
            upper=upper,
            matrix=from_entries(in_matrix, (len(self.rows), len(self.columns))),
            row_types=np.array(self.row_types, dtype=str),
            right_sides=np.array([self.vectors["RHS"].get(row, 0.0) for row in self.rows]),
            ranges=np.array([self.vectors["RANGES"].get(row, 0.0) for row in self.rows]),
            has_range=np.array([row in self.vectors["RANGES"] for row in self.rows], dtype=bool),
        )

    def add(self, line: Line) -> None:
        section = self._sections[-1] if self._sections else ""
        if section == "OBJSENSE" and not self.sense:
            self._set_sense(line, line.fields)
        elif line.is_heading:
            self._open_section(line)
        elif section == "ROWS":
            self._add_row(line)
        elif section == "COLUMNS":
            self._add_entries(line)
        elif section in self.vectors:
            self._add_to_vector(line, section)
        elif section == "BOUNDS":
            self._add_bound(line)
        else:
            raise line.error("expected a section such as ROWS, which starts in the first column")

    def _open_section(self, line: Line) -> None:
        section = line.known("section", line.keyword, _SECTIONS)
        if section in self._sections:
            raise line.error(f"this is a second {section} section; lines of data must start with a space")
        if section != "NAME":
            line.expect((1, 2), f"{section} on a line of its own")
        if section == "OBJSENSE" and line.fields[1:]:
            self._set_sense(line, line.fields[1:])
        if section == "COLUMNS" and not self.objective:
            raise line.error("there is no objective before this line: ROWS needs a row of type N")
        if section in ("RHS", "RANGES", "BOUNDS", "ENDATA") and not self.columns:
            raise line.error(f"there are no columns before {section}")
        self._sections.append(section)

    def _set_sense(self, line: Line, words: list[str]) -> None:
        self.sense = _SENSES[line.known("sense", " ".join(words).upper(), _SENSES)]

    def _add_row(self, line: Line) -> None:
        line.expect((2,), "a row's type and its name, which has no spaces")
        row_type = line.known("row type", line.keyword, ("N", "E", "L", "G"))
        name = line.fields[1]
        if name in self.rows or name in self.free_rows:
            raise line.error(f"there is a row '{name}' already")
        if row_type == "N":
            self.objective = self.objective or name
            self.free_rows[name] = len(self.rows)
        else:
            self.rows[name] = len(self.rows)
            self.row_types.append(row_type)

    def _add_entries(self, line: Line) -> None:
        if len(line.fields) == 3 and line.fields[2].strip("'").upper() in ("INTORG", "INTEND"):
            raise line.error("integer variables are not supported")
        line.expect((3, 5), "a column and one or two pairs of a row and a number")
        name = line.fields[0]
        if self.columns.setdefault(name, len(self.columns)) != len(self.columns) - 1:
            raise line.error(f"the entries of the column '{name}' must follow one another")
        if len(self.columns) > limits.VARIABLES:
            raise line.error(f"there are more columns than the limit of {limits.VARIABLES:,}")
        for row, text in pairs(line.fields[1:]):
            value = line.value(text)
            if (row, name) in self.entries:
                raise line.error(f"the column '{name}' has an entry in the row '{row}' already")
            if row not in self.free_rows:
                line.known("row", row, self.rows)
                if 0 < abs(value) <= _SMALLEST_ENTRY:
                    raise line.error(f"an entry of {_SMALLEST_ENTRY:g} or less would be lost; rescale it, or write 0")
            self.entries[row, name] = value

    def _add_to_vector(self, line: Line, section: str) -> None:
        line.expect((2, 3, 4, 5), "the vector's name and one or two pairs of a row and a number")
        fields = line.fields
        if len(fields) % 2:
            self._name_vector(line, section, fields[0])
            fields = fields[1:]
        for row, text in pairs(fields):
            if section == "RANGES" or row not in self.free_rows:
                line.known("row", row, self.rows)
            if row in self.vectors[section]:
                raise line.error(f"{section} has an entry for the row '{row}' already")
            self.vectors[section][row] = line.value(text)

    def _name_vector(self, line: Line, section: str, name: str) -> None:
        first = self.vector_names.setdefault(section, name)
        if name != first:
            raise line.error(f"{section} has a second vector, '{name}' after '{first}'; keep only one")

    def _add_bound(self, line: Line) -> None:
        if line.keyword in _INTEGER_BOUNDS:
            raise line.error(f"integer and semicontinuous variables ({line.keyword}) are not supported")
        kind = line.known("bound type", line.keyword, BOUND_SIDES)
        line.expect((3, 4) if kind in VALUED_BOUNDS else (2, 3, 4), "a bound's type, vector, column and value")
        words = line.fields[1:]
        value = 0.0
        if kind in VALUED_BOUNDS or len(words) == 3:
            value = line.value(words.pop(), infinite=True)
        if len(words) == 2:
            self._name_vector(line, "BOUNDS", words[0])
        name = line.known("column", words[-1], self.columns)
        if abs(value) >= NO_BOUND and kind in VALUED_BOUNDS:
            if kind != ("UP" if value > 0 else "LO"):
                raise line.error(f"the bound {value:g} leaves '{name}' no finite value")
            kind = "PL" if value > 0 else "MI"
        for side in BOUND_SIDES[kind]:
            if name in self.bounds[side]:
                raise line.error(f"the {side} bound of '{name}' has been set already")
            self.bounds[side][name] = value if kind in VALUED_BOUNDS else _NO_BOUND[side]
        self.bound_lines[name] = line
