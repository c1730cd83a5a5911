"""A stage as a StochOptFormat subproblem. Each number in which its outcomes differ becomes a random variable."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array, Matrix, entries
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage_data import Outcome, StageData
from sqdp_cli.solvers.programs.cones import Cone, ExponentialCone, PowerCone, RotatedCone
from sqdp_cli.solvers.programs.hessian import Hessian

Json = dict[str, Any]
StateKey = tuple[str, int, int]  # a state's name and size, and the number of an entry

_BYTES_A_TERM = 60


class Names:
    """Gives out names, and none of them twice."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def new(self, wanted: str) -> str:
        name = wanted
        while name in self._uses:
            self._uses[wanted] += 1
            name = f"{wanted}_{self._uses[wanted]}"
        self._uses[name] = 1
        return name


def state_keys(layout: Layout) -> list[StateKey]:
    return [(name, size, entry) for name, size in layout.sizes.items() for entry in range(size)]


class _Function(NamedTuple):
    affine: list[Json]
    quadratic: list[Json]
    constant: float

    def written(self) -> Json:
        if not self.quadratic:
            return {"type": "ScalarAffineFunction", "terms": self.affine, "constant": self.constant}
        terms = {"affine_terms": self.affine, "quadratic_terms": self.quadratic}
        return {"type": "ScalarQuadraticFunction", **terms, "constant": self.constant}


class _Linear(NamedTuple):
    """Outcome j has the coefficients `table[which[j]]` in these columns."""

    columns: Array
    table: Array
    which: Array


class StageWriter:
    """The outcomes may differ in any finite number but those of a Hessian. `supports` has an entry for each.

    The first of them are the stage's own with the numbers `listed`. The objective is multiplied by `weight`.
    """

    def __init__(
        self, data: StageData, outcomes: list[Outcome], listed: list[int], states: dict[StateKey, str], weight: float
    ) -> None:
        self._data = data
        self._outcomes = outcomes
        self._names = Names()
        self._constraint_names = Names()
        self._random: dict[bytes, str] = {}  # by its values
        self._users_names = _users_names(data, listed)
        self._listed = len(listed)
        self.supports: list[dict[str, float]] = [{} for _ in outcomes]

        decisions = list(map(self._names.new, data.variables.labels()))
        incoming = {key: self._names.new(f"{label}_in") for key, label in states.items()}
        outgoing = {key: decisions[i] for key, i in zip(state_keys(data.outgoing), data.state, strict=True)}
        # The format wants every state in every subproblem, so one that the stage does not hand on is 0.
        absent = {key: self._names.new(f"{label}_out") for key, label in states.items() if key not in outgoing}
        self._columns = [incoming[key] for key in state_keys(data.incoming)] + decisions

        objective = self._objective(data.sign * weight)
        constraints = [*self._constraints(), *self._bounds(), *(_bound(name, 0.0, 0.0) for name in absent.values())]
        variables = [*incoming.values(), *decisions, *absent.values(), *self._random.values()]
        outgoing |= absent
        self.subproblem = {
            "state_variables": {label: {"in": incoming[key], "out": outgoing[key]} for key, label in states.items()},
            "random_variables": list(self._random.values()),
            "subproblem": {
                "version": {"major": 1, "minor": 2},
                "variables": [{"name": name} for name in variables],
                "objective": {"sense": "min" if data.sign > 0 else "max", "function": objective.written()},
                "constraints": constraints,
            },
        }

    def _objective(self, factor: float) -> _Function:
        (cost,) = _rows_of([outcome.cost[None] for outcome in self._outcomes])
        constants = np.array([outcome.constant for outcome in self._outcomes])
        return self._function("cost", factor, cost, constants, self._outcomes[0].hessian)

    def _constraints(self) -> Iterator[Json]:
        first = self._outcomes[0]
        labels, signs = self._data.constraints(first)
        rows = _rows_of([outcome.rows for outcome in self._outcomes])
        uppers = np.array([outcome.row_upper for outcome in self._outcomes])
        start = len(rows) - sum(cone.size for cone in first.cones)
        for i in range(start):
            is_equality = bool(np.isfinite(first.row_lower[i]))
            yield self._limited(labels[i] or "row", float(signs[i]), rows[i], uppers[:, i], is_equality)
        for cone in first.cones:
            yield self._in_cone(cone, rows[start : start + cone.size], uppers[:, start : start + cone.size])
            start += cone.size
        for k, quadratics in enumerate(zip(*(outcome.quadratics for outcome in self._outcomes), strict=True), start):
            (linear,) = _rows_of([each.linear[None] for each in quadratics])
            upper = np.array([each.upper for each in quadratics])
            yield self._limited(labels[k], float(signs[k]), linear, upper, False, quadratics[0].hessian)

    def _bounds(self) -> Iterator[Json]:
        """A random bound is a row. The loosest of its values stays a bound, which tells a solver the states' range."""
        lowers = np.array([outcome.lower for outcome in self._outcomes])
        uppers = np.array([outcome.upper for outcome in self._outcomes])
        for column, (lower, upper) in enumerate(zip(lowers.T, uppers.T, strict=True), self._data.incoming.size):
            name = self._columns[column]
            if np.isfinite(lower[0]) or np.isfinite(upper[0]):
                yield _bound(name, float(lower.min()), float(upper.max()))
            is_fixed = bool((lower == upper).all())
            sides = [("value", 1.0, upper)] if is_fixed else [("lower", -1.0, lower), ("upper", 1.0, upper)]
            for side, sign, values in sides:
                if (values != values[0]).any():
                    row = _Linear(np.array([column]), np.array([[sign]]), np.zeros(len(values), dtype=int))
                    yield self._limited(f"{name}_{side}", sign, row, sign * values, is_fixed)

    def _limited(
        self, label: str, sign: float, row: _Linear, upper: Array, is_equality: bool, hessian: Hessian | None = None
    ) -> Json:
        """Write a row that is at most `upper`, or with the sign -1 the other way round."""
        name = self._constraint_names.new(label)
        function = self._function(name, sign, row, -upper, hessian)
        limit = 0.0 - function.constant
        kind, key = ("EqualTo", "value") if is_equality else ("LessThan", "upper")
        if sign < 0 and not is_equality:
            kind, key = "GreaterThan", "lower"
        return {"name": name, "function": function._replace(constant=0.0).written(), "set": {"type": kind, key: limit}}

    def _in_cone(self, cone: Cone, rows: list[_Linear], uppers: Array) -> Json:
        name = self._constraint_names.new("cone")
        factors = np.ones(cone.size)
        written: Json = {"type": "SecondOrderCone", "dimension": cone.size}
        if isinstance(cone, RotatedCone):
            written["type"] = "RotatedSecondOrderCone"
            factors[0] = 0.5  # the format's cone is 2xy >= |z|^2
        elif isinstance(cone, ExponentialCone):
            written = {"type": "ExponentialCone"}
        elif isinstance(cone, PowerCone):
            written = {"type": "PowerCone", "exponent": cone.alpha}
        parts = [self._function(name, -float(factors[i]), row, -uppers[:, i], None) for i, row in enumerate(rows)]
        affine = _indexed([part.affine for part in parts])
        function: Json = {"type": "VectorAffineFunction", "terms": affine}
        if quadratic := _indexed([part.quadratic for part in parts]):
            function = {"type": "VectorQuadraticFunction", "affine_terms": affine, "quadratic_terms": quadratic}
        return {"name": name, "function": function | {"constants": [part.constant for part in parts]}, "set": written}

    def _function(
        self, label: str, factor: float, linear: _Linear, constants: Array, hessian: Hessian | None
    ) -> _Function:
        """Write the factor times v'(hessian)v/2 + linear'v + constant."""
        affine = []
        quadratic = [] if hessian is None else self._squares(hessian, factor)
        is_random = (linear.table != linear.table[0]).any(axis=0).tolist()
        for place, (column, value) in enumerate(zip(linear.columns.tolist(), linear.table[0].tolist(), strict=True)):
            variable = self._columns[column]
            if is_random[place]:
                name, sign = self._random_variable(f"{label}_on_{variable}", factor * linear.table[linear.which, place])
                quadratic.append({"variable_1": name, "variable_2": variable, "coefficient": sign})
            else:
                affine.append({"variable": variable, "coefficient": factor * value})
        if (constants == constants[0]).all():
            return _Function(affine, quadratic, factor * float(constants[0]) + 0.0)
        name, sign = self._random_variable(f"{label}_constant", factor * constants)
        return _Function([*affine, {"variable": name, "coefficient": sign}], quadratic, 0.0)

    def _squares(self, hessian: Hessian, factor: float) -> list[Json]:
        """A term on two variables stands for both of its entries in the matrix."""
        matrix = sparse.csr_array(sparse.diags_array(hessian.diagonal))
        if hessian.core is not None:
            matrix += sparse.csr_array(hessian.core)
        if hessian.factor is not None:
            root = sparse.csr_array(hessian.factor)
            if (most := int(root.count_nonzero(axis=0).max())) ** 2 / 2 * _BYTES_A_TERM > limits.MODEL_BYTES:
                raise InputError(f"the format lists every entry of a Hessian, and this one couples {most:,} variables")
            matrix += root @ root.T
        rows, columns, values = (part.tolist() for part in entries(sparse.triu(matrix)))
        return [
            {"variable_1": self._columns[i], "variable_2": self._columns[j], "coefficient": factor * value}
            for i, j, value in zip(rows, columns, values, strict=True)
        ]

    def _random_variable(self, label: str, values: Array) -> tuple[str, float]:
        """Return a random variable, and the sign with which it has these values. It has the user's name if it can."""
        signed = {sign: sign * values + 0.0 for sign in (1.0, -1.0)}
        for sign, own in signed.items():
            if own.tobytes() in self._random:
                return self._random[own.tobytes()], sign
        named = {sign: self._users_names.get(own[: self._listed].tobytes()) for sign, own in signed.items()}
        sign = -1.0 if named[-1.0] and not named[1.0] else 1.0
        name = self._random[signed[sign].tobytes()] = self._names.new(named[sign] or label)
        for support, value in zip(self.supports, signed[sign].tolist(), strict=True):
            support[name] = value
        return name, sign


def _users_names(data: StageData, listed: list[int]) -> dict[bytes, str]:
    """Return the names of the numbers that the user's outcomes set, by their values."""
    found: dict[bytes, str] = {}
    for name, values in data.random_values.items():
        if values.size:
            table = values[listed].reshape(len(listed), -1, order="F") + 0.0
            labels = Layout({name: table.shape[1]}, {name: values.shape[1:]}).labels()
            found |= {column.tobytes(): label for column, label in zip(table.T, labels, strict=True)}
    return found


def _rows_of(matrices: list[Matrix]) -> list[_Linear]:
    """Take each row of the outcomes' matrices, with the entries that any of them has."""
    distinct = {id(matrix): matrix for matrix in matrices}
    numbers = {key: number for number, key in enumerate(distinct)}
    which = np.array([numbers[id(matrix)] for matrix in matrices])
    count, size = matrices[0].shape
    listed = [(row * size + column, values) for row, column, values in map(entries, distinct.values())]
    places = np.unique(np.concatenate([own for own, _ in listed]))
    table = np.zeros((len(listed), len(places)))
    for line, (own, values) in zip(table, listed, strict=True):
        np.add.at(line, places.searchsorted(own), values)
    starts = places.searchsorted(size * np.arange(count + 1))
    return [_Linear(places[start:end] % size, table[:, start:end], which) for start, end in pairwise(starts)]


def _indexed(terms: list[list[Json]]) -> list[Json]:
    return [{"output_index": i, "scalar_term": term} for i, own in enumerate(terms, 1) for term in own]


def _bound(name: str, lower: float, upper: float) -> Json:
    written: Json = {"type": "Interval", "lower": lower, "upper": upper}
    if lower == upper:
        written = {"type": "EqualTo", "value": lower}
    elif lower == -np.inf:
        written = {"type": "LessThan", "upper": upper}
    elif upper == np.inf:
        written = {"type": "GreaterThan", "lower": lower}
    return {"function": {"type": "Variable", "name": name}, "set": written}
