"""The stoch file of an SMPS problem: independent entries and blocks, or scenarios."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from sqdp_cli.core.errors import warn
from sqdp_cli.formats.smps.core import Core
from sqdp_cli.formats.smps.entries import Entry, EntryFinder
from sqdp_cli.formats.smps.lines import Line, pairs, read_lines
from sqdp_cli.formats.smps.time import Periods

Values = dict[Entry, float]

_DISTRIBUTIONS = {"INDEP": ("DISCRETE", "UNIFORM", "NORMAL"), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}
_SECTIONS = ("STOCH", "NAME", *_DISTRIBUTIONS, "ENDATA")
_MODES = ("REPLACE", "ADD", "MULTIPLY")
_ROUNDING = 1e-8  # of a sum of probabilities: a smaller miss is not worth a warning
_MOST_MISSED = 1e-3
_MOST_ROUNDED = 0.02  # of such a sum, where the probabilities have few digits


@dataclass
class Source:
    """An entry or a block, independent of all others. Its value is known from `period` on.

    A continuous one has two realisations: its entries' values where a standard draw is 0, and where it is 1.
    """

    name: str
    line: Line
    period: int
    distribution: str
    realisations: list[Values] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)

    @property
    def entries(self) -> list[Entry]:
        return list(self.realisations[0])

    @cached_property
    def last_period(self) -> int:
        """The last that needs one of its entries."""
        return max(entry.period for entry in self.entries)

    @property
    def count(self) -> float:
        """The number of its realisations."""
        return len(self.probabilities) if self.distribution == "DISCRETE" else math.inf


@dataclass
class Scenario:
    """A scenario equals its parent, or else the core, but for its `changes` from `period` on."""

    line: Line
    parent: str | None
    period: int
    probability: float
    changes: Values = field(default_factory=dict)


@dataclass
class Stoch:
    sources: list[Source]
    scenarios: dict[str, Scenario]
    entries: dict[Entry, Line]  # all that are random, each with the first line that names it
    sampled: dict[int, list[Source]] = field(default_factory=dict)  # by period, those that a sample has replaced


def read_stoch(path: Path, core: Core, periods: Periods) -> Stoch:
    reader = _Reader(core, periods)
    for line in read_lines(path, _SECTIONS, [*core.names, *periods.names]):
        reader.add(line)
    reader.check_bounds()
    stoch = Stoch(list(reader.sources.values()), reader.scenarios, reader.entries)
    _normalise(stoch)
    for source in stoch.sources:
        _complete(source)
    return stoch


class _Reader:
    def __init__(self, core: Core, periods: Periods) -> None:
        self.sources: dict[str, Source] = {}
        self.scenarios: dict[str, Scenario] = {}
        self.entries: dict[Entry, Line] = {}
        self._finder = EntryFinder(core, periods)
        self._periods = {name: number for number, name in enumerate(periods.names)}
        self._core = core
        self._bounds: list[tuple[Line, Entry, float, bool]] = []  # random ones, and whether each is normal
        self._owners: dict[Entry, Source] = {}
        self._section = self._distribution = self._mode = ""
        self._open: Source | Scenario | None = None  # which the next lines of values belong to

    def add(self, line: Line) -> None:
        if line.is_heading:
            self._open_section(line)
        elif self._section not in _DISTRIBUTIONS:
            raise line.error("expected INDEP, BLOCKS or SCENARIOS")
        elif self._section == "INDEP":
            self._add_independent(line)
        elif self._section == "BLOCKS" and line.keyword == "BL" and len(line.fields) == 4:
            self._open_realisation(line)
        elif self._section == "SCENARIOS" and line.keyword == "SC" and not self._finder.is_column_and_row(line.fields):
            self._open_scenario(line)
        else:
            self._add_values(line)

    def _open_section(self, line: Line) -> None:
        self._section = line.known("section", line.keyword, _SECTIONS)
        self._open = None
        if self._section not in _DISTRIBUTIONS:
            return
        if self.sources if self._section == "SCENARIOS" else self.scenarios:
            raise line.error("SCENARIOS cannot be mixed with INDEP or BLOCKS")
        words = [word.upper() for word in line.fields[1:]]
        self._mode = words.pop() if words and words[-1] in _MODES else "REPLACE"
        self._distribution = " ".join(words) or "DISCRETE"
        if self._distribution not in _DISTRIBUTIONS[self._section]:
            raise line.error(
                f"{self._section} {self._distribution[:100]} is not supported. The distribution must be "
                f"{' or '.join(_DISTRIBUTIONS[self._section])}, perhaps followed by {' or '.join(_MODES)}"
            )

    def _add_independent(self, line: Line) -> None:
        named = 3 if self._finder.is_bound(line.fields) else 2
        line.expect((named + 2, named + 3), "an entry's names, a number, perhaps a period, and a second number")
        entries = self._finder.find(line, line.fields[:named])
        first = self._value(line, entries, line.fields[named])
        period = self._period(line, line.fields[-2]) if len(line.fields) == named + 3 else entries[0].period
        source = self._source(line, " and ".join(f"'{entry.label}'" for entry in entries), period)
        if self._distribution == "DISCRETE":
            source.probabilities.append(_probability(line, line.fields[-1]))
            numbers = [first]
        else:
            numbers = [first, self._at_standard_one(line, first, line.value(line.fields[-1]))]
        for number in numbers:
            source.realisations.append({})
            self._set(line, source, entries, number)

    def _at_standard_one(self, line: Line, first: float, second: float) -> float:
        if self._distribution == "UNIFORM":
            if second < first:
                raise line.error(f"the interval from {first:g} to {second:g} is empty")
            return second
        if second < 0:
            raise line.error(f"the variance {second:g} is negative")
        return first + math.sqrt(second)

    def _open_realisation(self, line: Line) -> None:
        self._open = source = self._source(line, f"the block '{line.fields[1]}'", self._period(line, line.fields[2]))
        source.probabilities.append(_probability(line, line.fields[3]))
        source.realisations.append({})

    def _source(self, line: Line, name: str, period: int) -> Source:
        source = self.sources.setdefault(name, Source(name, line, period, self._distribution))
        if source.line is not line and {source.distribution, self._distribution} != {"DISCRETE"}:
            raise line.error(f"{name} has a distribution already, from line {source.line.number}")
        if source.period != period:
            raise line.error(f"{name} has another period in line {source.line.number}")
        return source

    def _open_scenario(self, line: Line) -> None:
        line.expect((5,), "SC, the scenario's name, its parent, its probability and the period in which it branches")
        name = line.fields[1]
        if name in self.scenarios:
            raise line.error(f"there is a scenario '{name}' already")
        is_first = line.fields[2] not in self.scenarios and line.fields[2].strip("'\"").upper() == "ROOT"
        parent = None if is_first else line.known("earlier scenario", line.fields[2], self.scenarios)
        period = self._period(line, line.fields[4])
        self._open = self.scenarios[name] = Scenario(line, parent, period, _probability(line, line.fields[3]))

    def _add_values(self, line: Line) -> None:
        if self._open is None:
            opening = "BL, a block's name, its period and a probability" if self._section == "BLOCKS" else "an SC line"
            raise line.error(f"expected {opening}")
        if self._finder.is_bound(line.fields):
            line.expect((4,), "a bound's type, vector, column and value")
            entries = self._finder.find(line, line.fields[:3])
            self._set(line, self._open, entries, self._value(line, entries, line.fields[3]))
            return
        line.expect((3, 5), "a column or vector, and one or two pairs of a row and a number")
        for row, text in pairs(line.fields[1:]):
            entries = self._finder.find(line, [line.fields[0], row])
            self._set(line, self._open, entries, self._value(line, entries, text))

    def _value(self, line: Line, entries: list[Entry], text: str) -> float:
        """An infinite value may only lift a limit."""
        value = line.value(text, infinite=self._distribution == "DISCRETE" and self._mode == "REPLACE")
        if math.isinf(value) and not all(self._finder.is_lifted(entry, value) for entry in entries):
            return line.value(text)
        return value

    def _set(self, line: Line, owner: Source | Scenario, entries: list[Entry], number: float) -> None:
        values = owner.realisations[-1] if isinstance(owner, Source) else owner.changes
        for entry in entries:
            if entry in values:
                raise line.error(f"'{entry.label}' has a value here already")
            values[entry] = self._combined(line, entry, number)
            self.entries.setdefault(entry, line)
            if entry.kind in ("lower", "upper"):
                self._bounds.append((line, entry, values[entry], self._distribution == "NORMAL"))
            if isinstance(owner, Source):
                first = self._owners.setdefault(entry, owner)
                if first is not owner:
                    raise line.error(f"'{entry.label}' has a distribution already, from line {first.line.number}")
            # A scenario may repeat what it shares with its parent.
            if entry.period < owner.period and (
                isinstance(owner, Source) or values[entry] != self._inherited(owner, entry)
            ):
                names = list(self._periods)
                raise line.error(
                    f"'{entry.label}' is needed in the period '{names[entry.period]}', "
                    f"but this value is not known until '{names[owner.period]}'"
                )

    def check_bounds(self) -> None:
        """Where both bounds of a column are random, they may move together. The model checks those."""
        random = {(entry.kind, entry.column) for entry in self.entries}
        for line, entry, value, is_normal in self._bounds:
            is_lower = entry.kind == "lower"
            other = "upper" if is_lower else "lower"
            fixed = (self._core.upper if is_lower else self._core.lower)[entry.column]
            crosses = math.isfinite(fixed) if is_normal else value > fixed if is_lower else value < fixed
            if crosses and (other, entry.column) not in random:
                raise line.error(
                    f"'{entry.label}' can pass the column's {other} bound {fixed:g}, and leave it no value"
                )

    def _combined(self, line: Line, entry: Entry, number: float) -> float:
        if self._mode == "REPLACE":
            return number
        if math.isinf(entry.in_core):
            raise line.error(f"{self._mode} needs a finite value of '{entry.label}' in the core file")
        return entry.in_core + number if self._mode == "ADD" else entry.in_core * number

    def _inherited(self, scenario: Scenario, entry: Entry) -> float:
        while scenario.parent is not None:
            scenario = self.scenarios[scenario.parent]
            if entry in scenario.changes:
                return scenario.changes[entry]
        return entry.in_core

    def _period(self, line: Line, name: str) -> int:
        return self._periods[line.known("period", name, self._periods)]


def _probability(line: Line, text: str) -> float:
    probability = line.value(text)
    if not 0 <= probability < 1 + _MOST_MISSED:
        raise line.error(f"the probability {probability:g} is not between 0 and 1")
    return probability


def _normalise(stoch: Stoch) -> None:
    misses = []

    def total(line: Line, name: str, probabilities: list[float]) -> float:
        found = math.fsum(probabilities)
        said = f"the probabilities of {name} sum to {found:.9g}, not to 1"
        if round(abs(found - 1), 12) > _MOST_MISSED and not _is_rounded(probabilities, abs(found - 1)):
            raise line.error(said)
        if abs(found - 1) > _ROUNDING:
            misses.append(f"{line.place}: {said}")
        return found

    for source in stoch.sources:
        if source.distribution == "DISCRETE":
            divisor = total(source.line, source.name, source.probabilities)
            source.probabilities = [probability / divisor for probability in source.probabilities]
    if scenarios := list(stoch.scenarios.values()):
        divisor = total(scenarios[0].line, "the scenarios", [scenario.probability for scenario in scenarios])
        for scenario in scenarios:
            scenario.probability /= divisor
    if misses:
        others = f", and so are those of {len(misses) - 1} more" if len(misses) > 1 else ""
        warn(f"{misses[0]}; they are normalised{others}")


def _is_rounded(probabilities: list[float], miss: float) -> bool:
    """Whether their last digits explain the miss, and a lost line does not."""
    decimals = max(len(np.format_float_positional(probability).partition(".")[2]) for probability in probabilities)
    least = min(filter(None, probabilities), default=0.0)
    return miss - _ROUNDING <= min(len(probabilities) * 10.0**-decimals / 2, least / 2, _MOST_ROUNDED)


def _complete(source: Source) -> None:
    """Give the first realisation all entries. The later ones list only what differs from it."""
    in_core = {entry: entry.in_core for realisation in source.realisations for entry in realisation}
    if not in_core:
        raise source.line.error(f"{source.name} has no entries")
    source.realisations[0] = in_core | source.realisations[0]
