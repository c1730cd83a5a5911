"""The numbers of a core file that a stoch file can make random, and how it names them."""

from typing import Literal, NamedTuple

from sqdp_cli.formats.smps.core import Core
from sqdp_cli.formats.smps.lines import Line
from sqdp_cli.formats.smps.mps import BOUND_SIDES, VALUED_BOUNDS
from sqdp_cli.formats.smps.time import Periods

Kind = Literal["rhs", "range", "cost", "matrix", "lower", "upper", "objective rhs"]


class Entry(NamedTuple):
    kind: Kind
    label: str  # its key in an outcome, such as "rhs DEMAND"
    period: int  # the one whose stage needs it
    in_core: float
    row: int = -1
    column: int = -1


class EntryFinder:
    def __init__(self, core: Core, periods: Periods) -> None:
        self._core, self._periods = core, periods
        self._found: dict[tuple[str, ...], list[Entry]] = {}

    def is_bound(self, fields: list[str]) -> bool:
        """A column may have the name of a bound's type."""
        return fields[0].upper() in BOUND_SIDES and not self.is_column_and_row(fields)

    def is_column_and_row(self, fields: list[str]) -> bool:
        core = self._core
        return len(fields) > 1 and fields[0] in core.columns and (fields[1] in core.rows or fields[1] in core.free_rows)

    def is_lifted(self, entry: Entry, infinity: float) -> bool:
        """Whether this value of the entry means that there is no limit."""
        if entry.kind == "rhs" and not self._core.has_range[entry.row]:
            return bool(self._core.row_types[entry.row] == ("L" if infinity > 0 else "G"))
        return entry.kind in ("range", "upper" if infinity > 0 else "lower")

    def find(self, line: Line, words: list[str]) -> list[Entry]:
        """From a column or vector and a row, or from a bound's type, vector and column. FX names two entries."""
        key = tuple(words)
        if key not in self._found:
            self._found[key] = self._bounds(line, *words) if len(words) == 3 else [self._in_row(line, *words)]
        return self._found[key]

    def _bounds(self, line: Line, kind: str, vector: str, name: str) -> list[Entry]:
        core = self._core
        sides = BOUND_SIDES[line.known("type of random bound", kind.upper(), VALUED_BOUNDS)]
        line.known("vector of bounds", vector, core.vector_names["BOUNDS"] or [vector])
        column = core.columns[line.known("column", name, core.columns)]
        period = int(self._periods.of_column[column])
        in_core = {"lower": core.lower[column], "upper": core.upper[column]}
        return [Entry(side, f"{side} {name}", period, float(in_core[side]), column=column) for side in sides]

    def _in_row(self, line: Line, first: str, name: str) -> Entry:
        core, periods = self._core, self._periods
        section = self._section_of(line, first)
        if name == core.objective and section == "COLUMNS":
            column = core.columns[first]
            period = int(periods.of_column[column])
            return Entry("cost", f"cost {first}", period, float(core.cost[column]), column=column)
        if name == core.objective and section == "RHS":
            return Entry("objective rhs", f"rhs {name}", len(periods.names) - 1, -core.constant)
        if name in core.free_rows:
            raise line.error(f"the row '{name}' has the type N, so it is no constraint")
        row = core.rows[line.known("row", name, core.rows)]
        period = int(periods.of_row[row])
        if section == "RHS":
            return Entry("rhs", f"rhs {name}", period, float(core.right_sides[row]), row)
        if section == "RANGES":
            if not core.has_range[row]:
                raise line.error(f"the row '{name}' has no range in the core file")
            return Entry("range", f"range {name}", period, float(core.ranges[row]), row)
        column = core.columns[first]
        if periods.of_column[column] > period:
            raise line.error(f"the row '{name}' cannot use the column '{first}', which is in a later period")
        return Entry("matrix", f"matrix {first} {name}", period, float(core.matrix[row, column]), row, column)

    def _section_of(self, line: Line, name: str) -> str:
        """The section of the core file in which this name stands first on a line."""
        core = self._core
        sections = [section for section in ("RHS", "RANGES") if name in core.vector_names[section]]
        if name in core.columns:
            sections.append("COLUMNS")
        if len(sections) > 1:
            raise line.error(f"'{name}' is a name in both {' and '.join(sections)} of the core file; rename one")
        if sections:
            return sections[0]
        if name.upper() not in ("RHS", "RANGES"):  # files often write these, whatever the core calls its vectors
            line.known("column or vector", name, [*(core.vector_names["RHS"] or ["RHS"]), *core.columns])
        return name.upper()
