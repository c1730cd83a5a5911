"""One period of an SMPS problem as a stage."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core import limits, names
from sqdp_cli.core.arrays import Array, Matrix, as_vector, compact, entries, rescaled
from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.smps.core import Core
from sqdp_cli.formats.smps.entries import Entry
from sqdp_cli.formats.smps.time import Periods
from sqdp_cli.models.stages.stage import Stage, TemplateStage


def states_of(core: Core, periods: Periods, random: list[Entry], hessians: list[Matrix | None]) -> list[Array]:
    """For each period, the columns of it or of an earlier one that a later row or quadratic term uses."""
    rows, columns, _ = entries(core.matrix)
    last_use = periods.of_column.copy()
    np.maximum.at(last_use, columns, periods.of_row[rows])
    for entry in random:
        if entry.kind == "matrix":
            last_use[entry.column] = max(last_use[entry.column], entry.period)
    for period, hessian in enumerate(hessians):
        if hessian is not None:
            np.maximum.at(last_use, entries(hessian)[1], period)
    if (last_use - periods.of_column).sum() > limits.VARIABLES:
        raise InputError(f"the periods would hand on more states than the limit of {limits.VARIABLES:,}")
    return [np.flatnonzero((periods.of_column <= t) & (last_use > t)) for t in range(len(periods.names))]


def templates_of(
    core: Core, periods: Periods, random: list[Entry], states: list[Array], hessians: list[Matrix | None]
) -> list["PeriodTemplate"]:
    # A carried column keeps its bounds, which help to bound the future's cost, unless they are random.
    fixed = replace(core, lower=core.lower.copy(), upper=core.upper.copy())
    fixed.lower[[entry.column for entry in random if entry.kind == "lower"]] = -np.inf
    fixed.upper[[entry.column for entry in random if entry.kind == "upper"]] = np.inf
    if any(entry.kind == "objective rhs" for entry in random):
        fixed = replace(fixed, constant=0.0)
    by_period: list[list[Entry]] = [[] for _ in periods.names]
    for entry in random:
        by_period[entry.period].append(entry)
    return [PeriodTemplate(fixed, periods, t, states, by_period[t], hessian) for t, hessian in enumerate(hessians)]


def right_sides(row_types: Array, signs: Array, values: Array, ranges: Array) -> Array:
    """The b of sign * row <= b, or of row = b, from the RHS and RANGES of MPS."""
    reaches_up = (row_types == "G") | ((row_types == "E") & (ranges > 0))
    return np.asarray(signs * values + np.where(reaches_up == (signs > 0), np.abs(ranges), 0.0))


def _limited(core: Core, rows: Array, sign: float, random: list[Entry]) -> Array:
    """The rows that have a finite limit on this side in some outcome."""
    values = core.right_sides.copy()
    ranges = core.ranges.copy()
    values[[entry.row for entry in random if entry.kind == "rhs"]] = 0
    ranges[[entry.row for entry in random if entry.kind == "range"]] = 0
    sides = right_sides(core.row_types[rows], np.full(len(rows), sign), values[rows], ranges[rows])
    return rows[np.isfinite(sides)]


class _Entries(NamedTuple):
    """Where the random entries of one kind go. `sources` are their numbers among all the period's random entries."""

    targets: Array  # in a vector, or the rows in the matrix
    sources: Array


class PeriodTemplate:
    """A period's columns are the incoming state, its own, and copies of the states that it only hands on.

    Its rows are the equalities, those that make the copies, and the inequalities. A row with a range gives two.
    """

    def __init__(
        self,
        core: Core,
        periods: Periods,
        period: int,
        states: list[Array],
        random: list[Entry],
        hessian: Matrix | None,
    ) -> None:
        rows = np.flatnonzero(periods.of_row == period)
        decisions = np.flatnonzero(periods.of_column == period)
        incoming = states[period - 1] if period else np.zeros(0, dtype=int)
        carried = np.intersect1d(incoming, states[period])
        variables = np.append(decisions, carried)
        used = np.append(incoming, decisions)
        self.random = {entry.label: entry for entry in random}
        self.variable_names: list[str] = core.column_names[variables].tolist()
        self.state_names: list[str] = core.column_names[states[period]].tolist()
        self.shapes: dict[str, tuple[int, ...] | None] = {}
        self.incoming_size = len(incoming)
        self.column_position = {column: position for position, column in enumerate(used.tolist())}

        types = core.row_types[rows]
        has_range = core.has_range[rows]
        equal = rows[(types == "E") & ~has_range]
        capped = _limited(core, rows[(types == "L") | has_range], 1.0, random)
        floored = _limited(core, rows[(types == "G") | has_range], -1.0, random)
        self.core_rows = np.concatenate([equal, capped, floored])
        self.signs = np.repeat([1.0, -1.0], [len(equal) + len(capped), len(floored)])
        self.equalities = len(equal)
        self.row_types = core.row_types[self.core_rows]
        self.row_positions: dict[int, list[int]] = {}
        for position, row in enumerate(self.core_rows.tolist()):
            self.row_positions.setdefault(row, []).append(position)
        self.constraint_names = [
            *core.row_names[equal],
            *(f"{name} carried" for name in core.column_names[carried]),
            *(f"{core.row_names[row]} upper" if core.has_range[row] else core.row_names[row] for row in capped),
            *(f"{core.row_names[row]} lower" if core.has_range[row] else core.row_names[row] for row in floored),
        ]
        self.constraint_signs = [1.0] * len(carried) + self.signs.tolist()

        self.vectors = {
            "rhs": core.right_sides[self.core_rows],
            "range": core.ranges[self.core_rows],
            "cost": np.concatenate([np.zeros(len(incoming)), core.cost[decisions], np.zeros(len(carried))]),
            "lower": core.lower[variables],
            "upper": core.upper[variables],
            "objective rhs": np.array([0.0 if period else -core.constant]),
        }
        block = sparse.csr_array(sparse.diags_array(self.signs) @ core.matrix[self.core_rows][:, used])
        block.resize((len(self.core_rows), len(incoming) + len(variables)))
        axes = sparse.eye_array(block.shape[1], format="csr")
        copying = axes[len(used) :] - axes[np.searchsorted(incoming, carried)]
        self._copies = len(carried)
        self.hessian = None
        if hessian is not None:
            self.hessian = sparse.csr_array(hessian[used][:, used])
            self.hessian.resize((block.shape[1], block.shape[1]))
        self.places = {kind: self._places(kind) for kind in (*self.vectors, "matrix")}

        # The matrix without its random entries, to which each outcome adds its values.
        in_matrix = self.places["matrix"]
        self.random_columns = np.array([self.column_position[random[i].column] for i in in_matrix.sources], dtype=int)
        self._random_rows = in_matrix.targets + np.where(in_matrix.targets < self.equalities, 0, len(carried))
        fixed = sparse.vstack([block[: self.equalities], copying, block[self.equalities :]], format="csr")
        self._fixed = compact(fixed - fixed * self._in_matrix(np.ones(len(in_matrix.targets)), fixed.shape))
        self._matrices: dict[bytes, tuple[Matrix, Matrix]] = {}

    def _places(self, kind: str) -> _Entries:
        found = []
        for source, entry in enumerate(self.random.values()):
            if entry.kind != kind:
                continue
            if entry.row >= 0:
                found += [(target, source) for target in self.row_positions.get(entry.row, [])]
            elif entry.column >= 0:
                found.append((self.column_position[entry.column] - (kind != "cost") * self.incoming_size, source))
            else:
                found.append((0, source))
        return _Entries(*np.array(found, dtype=int).reshape(-1, 2).T)

    def _in_matrix(self, values: Array, shape: tuple[int, int]) -> Matrix:
        return sparse.csr_array((values, (self._random_rows, self.random_columns)), shape=shape)

    def stage(self, outcomes: list[dict[str, float]] | None = None, probabilities: list[float] | None = None) -> Stage:
        return TemplateStage(
            self.variable_names, state=self.state_names, outcomes=outcomes, probabilities=probabilities, template=self
        )

    def in_core(self) -> dict[str, float]:
        """The outcome that the core file holds."""
        return {label: entry.in_core for label, entry in self.random.items()}

    def data(self, values: Mapping[str, Any], /) -> dict[str, Any]:
        numbers = self._checked(values)
        vectors = {kind: vector.copy() for kind, vector in self.vectors.items()}
        for kind, vector in vectors.items():
            vector[self.places[kind].targets] = numbers[self.places[kind].sources]
        sides = right_sides(self.row_types, self.signs, vectors["rhs"], vectors["range"])
        in_matrix = self.places["matrix"]
        lifted = np.flatnonzero(sides == np.inf)
        sides[lifted] = 0
        equal, capped = self._matrices_for(self.signs[in_matrix.targets] * numbers[in_matrix.sources], lifted)
        return {
            "cost": vectors["cost"],
            "hessian": self.hessian,
            "constant": -vectors["objective rhs"][0],
            "lower": vectors["lower"],
            "upper": vectors["upper"],
            "A_eq": equal,
            "b_eq": np.append(sides[: self.equalities], np.zeros(self._copies)),
            "A_ub": capped,
            "b_ub": sides[self.equalities :],
            "quadratic_constraints": (),
        }

    def _checked(self, values: Mapping[str, Any]) -> Array:
        """The values in the order of `random`."""
        if values.keys() != self.random.keys():
            if unknown := [label for label in values if label not in self.random]:
                raise InputError(names.unknown("random entry", unknown[0], self.random))
            raise InputError(f"there is no value for '{next(label for label in self.random if label not in values)}'")
        given = map(values.__getitem__, self.random)
        return np.array(
            [
                value if isinstance(value, float) else as_vector(f"'{label}'", value, 1)[0]
                for label, value in zip(self.random, given, strict=True)
            ]
        )

    def _matrices_for(self, values: Array, lifted: Array) -> tuple[Matrix, Matrix]:
        """Outcomes with the same entries get the same objects. A lifted row has no limit, and becomes 0 <= 0."""
        key = values.tobytes() + lifted.tobytes()
        if key not in self._matrices:
            if sparse.issparse(self._fixed):
                rows = self._fixed + self._in_matrix(values, self._fixed.shape)
            else:
                rows = self._fixed.copy()
                rows[self._random_rows, self.random_columns] = values
            if len(lifted):
                is_kept = ~np.isin(np.arange(rows.shape[0]), lifted + self._copies)
                rows = rescaled(rows, is_kept, np.ones(rows.shape[1]))
            self._matrices[key] = rows[: self.equalities + self._copies], rows[self.equalities + self._copies :]
        return self._matrices[key]

    def numbers_per_outcome(self) -> int:
        """About how many the model stores for each outcome."""
        rows, columns = self._fixed.shape
        matrix = 2 * self._fixed.size if len(self._random_rows) else 0
        return int(3 * columns + 2 * rows + len(self.random) + matrix)
