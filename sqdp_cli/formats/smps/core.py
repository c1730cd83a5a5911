"""The core file of an SMPS problem: one scenario's linear program, in MPS.

HiGHS reads it, but from a checked copy. On its own it passes over unknown names, repeated entries and the rest of a
damaged number, gives no line numbers, and forgets the rows' types and the vectors' names, which the stoch file needs.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from sqdp_cli import limits
from sqdp_cli.arrays import NO_BOUND, Array, Matrix
from sqdp_cli.errors import InputError
from sqdp_cli.formats.smps.lines import Line, pairs, read_lines

BOUND_SIDES = {
    "LO": ("lower",),
    "UP": ("upper",),
    "FX": ("lower", "upper"),
    "MI": ("lower",),
    "PL": ("upper",),
    "FR": ("lower", "upper"),
}
VALUED_BOUNDS = ("LO", "UP", "FX")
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
    checked = _CheckedCopy()
    for line in read_lines(path):
        checked.add(line)
    lp = _read_with_highs(path, checked.text())
    shape = (len(checked.rows), len(checked.columns))
    entries = lp.a_matrix_
    if (lp.num_row_, lp.num_col_, len(entries.value_)) != (*shape, checked.entry_count):
        raise InputError(f"{path}: HiGHS did not read all of its rows, columns and entries")
    lower, upper = np.array(lp.col_lower_), np.array(lp.col_upper_)
    for name, line in checked.bound_lines.items():
        low, high = lower[checked.columns[name]], upper[checked.columns[name]]
        if low > high:
            raise line.error(
                f"'{name}' has the lower bound {low:g} and the upper bound {high:g}. "
                "A lower bound is 0 unless LO or MI sets it"
            )
    return Core(
        sense=checked.sense or "min",
        objective=checked.objective,
        columns=checked.columns,
        rows=checked.rows,
        free_rows=checked.free_rows,
        vector_names=checked.vector_names,
        cost=np.array(lp.col_cost_),
        constant=-checked.vectors["RHS"].get(checked.objective, 0.0),
        lower=lower,
        upper=upper,
        matrix=sparse.csr_array(sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=shape)),
        row_types=np.array(checked.row_types, dtype=str),
        right_sides=np.array([checked.vectors["RHS"].get(row, 0.0) for row in checked.rows]),
        ranges=np.array([checked.vectors["RANGES"].get(row, 0.0) for row in checked.rows]),
        has_range=np.array([row in checked.vectors["RANGES"] for row in checked.rows], dtype=bool),
    )


def _read_with_highs(path: Path, text: str) -> Any:
    highs = highspy._core._Highs()
    statuses = [highs.setOptionValue("output_flag", False), highs.setOptionValue("small_matrix_value", _SMALLEST_ENTRY)]
    with tempfile.TemporaryDirectory(prefix="sqdp-") as folder:
        copy = Path(folder) / "core.mps"  # HiGHS tells formats by their extension
        copy.write_text(text, encoding="ascii")
        statuses.append(highs.readModel(str(copy)))
    statuses.append(highs.ensureColwise())
    if highspy.HighsStatus.kError in statuses:
        raise InputError(f"{path}: HiGHS cannot read it as an MPS file")
    return highs.getLp()


class _CheckedCopy:
    """Takes the file line by line. The copy has numbers for names, so that HiGHS can take none for a keyword."""

    def __init__(self) -> None:
        self.sense = self.objective = ""
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.free_rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.vector_names: dict[str, str] = {}
        self.vectors: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.bound_lines: dict[str, Line] = {}
        self.entry_count = 0
        self._sections: list[str] = []
        self._rows_of_column: set[str] = set()
        self._bounded: set[tuple[str, str]] = set()
        self._column_text: list[str] = []
        self._bound_text: list[str] = []

    def text(self) -> str:
        rows = [f" {row_type} R{row}" for row, row_type in enumerate(self.row_types)]
        opening = ["NAME core", "ROWS", " N COST", *rows, "COLUMNS"]
        return "\n".join([*opening, *self._column_text, "RHS", "BOUNDS", *self._bound_text, "ENDATA", ""])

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
        row_type, name = line.known("row type", line.keyword, ("N", "E", "L", "G")), line.fields[1]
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
        if name not in self.columns:
            if len(self.columns) == limits.VARIABLES:
                raise line.error(f"there are more columns than the limit of {limits.VARIABLES:,}")
            self.columns[name] = len(self.columns)
            self._rows_of_column = set()
        column = self.columns[name]
        if column != len(self.columns) - 1:
            raise line.error(f"the entries of the column '{name}' must follow one another")
        for row, text in pairs(line.fields[1:]):
            value = line.value(text)
            if row in self._rows_of_column:
                raise line.error(f"the column '{name}' has an entry in the row '{row}' already")
            self._rows_of_column.add(row)
            if row in self.free_rows:
                # A zero still declares the column, whose other entries may all be in rows that bind nothing.
                self._column_text.append(f" C{column} COST {value if row == self.objective else 0.0!r}")
                continue
            line.known("row", row, self.rows)
            if 0 < abs(value) <= _SMALLEST_ENTRY:
                raise line.error(f"an entry of {_SMALLEST_ENTRY:g} or less would be lost; rescale it, or write 0")
            self.entry_count += value != 0
            self._column_text.append(f" C{column} R{self.rows[row]} {value!r}")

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
        words, value = line.fields[1:], 0.0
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
            if (name, side) in self._bounded:
                raise line.error(f"the {side} bound of '{name}' has been set already")
            self._bounded.add((name, side))
        self.bound_lines[name] = line
        number = repr(value) if kind in VALUED_BOUNDS else ""
        self._bound_text.append(f" {kind} BOUND C{self.columns[name]} {number}")
