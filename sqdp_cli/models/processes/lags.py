"""A stage that also hands on the last values of an autoregression, as a state that users never see.

The stage's own template takes the present values as incoming states, and so is known to be convex in them. Here they
become variables, which rows tie to the forecast from the incoming lags, or to the values that were observed.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, as_numbers, compact, identity, side_by_side, stack
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.digest import digest
from sqdp_cli.models.processes.history import fits
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage import LinkedStage, LinkedTemplate, Stage
from sqdp_cli.models.stages.vector_map import VectorMap, flattened, names_of

PAST = "(past)"  # the state: all series' latest values, then those of the step before, and so on
SHOCK = "(shock)"  # the key of a listed outcome
_REMEMBERED = 64  # outcomes of an inner template, so that deciding on new ones for ever takes no more room


def present(name: str) -> str:
    """The incoming state by which a template takes a Parameter of the process."""
    return f"({name})"


class Forecast(NamedTuple):
    """A forecast is for one tick. Its last axis is that of the series whose lags are weighed."""

    intercepts: Array
    coefficients: Array  # by lag and series, or if series lean on each other, by lag, series and lagged series
    is_multiplicative: Array
    shifts: Array | float = 0.0  # from a curve; no shock multiplies them

    def carried(self, lags: Array) -> Array:
        """Return what the lags add to the forecast. They have a row each, and may have an axis of paths before."""
        if self.coefficients.ndim == 3:
            return np.asarray(np.einsum("kij,...kj->...i", self.coefficients, lags))
        return np.asarray((self.coefficients * lags).sum(axis=-2))

    def value(self, lags: Array, shocks: Array | float) -> Array:
        forecast = self.intercepts + self.carried(lags)
        return np.asarray(forecast + shocks * np.where(self.is_multiplicative, forecast, 1.0) + self.shifts)

    def matrices(self) -> Array:
        """Return the coefficients by lag, series and lagged series."""
        own = self.coefficients
        return own if own.ndim == 3 else own[:, :, None] * np.eye(own.shape[1]) + 0.0


class Step(NamedTuple):
    """The forecasts of all series that have lags, as a map from the hidden state."""

    intercepts: Array
    matrix: Array
    is_multiplicative: Array
    shifts: Array


class Lags:
    """The layout of the hidden state, which has as many values of each series as its order."""

    def __init__(self, series: Layout, orders: Array) -> None:
        self.series = series
        self.order = int(orders.max(initial=0))
        self._is_kept = np.arange(self.order)[:, None] < orders  # by lag and series
        self.size = int(self._is_kept.sum())

    def state(self, blocks: Sequence[Array]) -> Array:
        """Return the state from each process's table by lag and series. All may have an axis of paths before."""
        if not blocks:
            return np.zeros(0)
        padding = [[(0, 0)] * (block.ndim - 2) + [(0, self.order - block.shape[-2]), (0, 0)] for block in blocks]
        return np.concatenate(list(map(np.pad, blocks, padding)), axis=-1)[..., self._is_kept]

    def step(self, forecasts: Sequence[Forecast]) -> Step:
        weights = np.zeros((self.series.size, self.order, self.series.size))
        start = 0
        for forecast in forecasts:
            own = slice(start, start := start + len(forecast.intercepts))
            weights[own, : len(forecast.coefficients), own] = forecast.matrices().swapaxes(0, 1)
        return Step(
            np.concatenate([forecast.intercepts for forecast in forecasts]),
            weights[:, self._is_kept],
            np.concatenate([forecast.is_multiplicative for forecast in forecasts]),
            np.concatenate([np.zeros(len(forecast.intercepts)) + forecast.shifts for forecast in forecasts]),
        )

    def ageing(self) -> Any:
        """Return the matrix that makes each lag one step older. The latest values get empty rows."""
        entries = (self._is_kept.cumsum() - 1).reshape(self._is_kept.shape)
        older, newer = entries[1:][self._is_kept[1:]], entries[:-1][self._is_kept[1:]]
        return sparse.csr_array((np.ones(len(older)), (older, newer)), shape=(self.size, self.size))


def with_lags(
    stage: Stage, lags: Lags, step: Step | None, outcomes: Any, probabilities: Any, nonnegative: Collection[str] = ()
) -> LinkedStage:
    """With no step, the stage hands the lags on as they came."""
    if not isinstance(stage, LinkedStage):
        raise InputError("a stage beside an Autoregression must come from Stage.from_cvxpy, to hand the lags on")
    least = np.repeat(
        [0.0 if name in nonnegative else -np.inf for name in lags.series.sizes], [*lags.series.sizes.values()]
    )
    return LinkedStage(
        {PAST: lags.size, **Layout.of(stage.variables).sizes},
        state=[*stage.state, PAST],
        outcomes=outcomes,
        probabilities=probabilities,
        discount=stage.discount,
        template=LaggedTemplate(stage.template, lags, step, least),
    )


class LaggedTemplate:
    """The new state is the first of the variables, and its rows are the first of the equalities."""

    def __init__(self, inner: LinkedTemplate, lags: Lags, step: Step | None, least: Array) -> None:
        series = lags.series
        self._least = least  # that each series' Parameter allows
        self._inner = inner
        self._series = series
        self._step = step
        self._size = lags.size
        self._ageing = lags.ageing() if step else sparse.eye_array(lags.size, format="csr")
        self._present = {present(name): size for name, size in series.sizes.items()} if step else {}
        taken_in = {name: size for name, size in inner.incoming.sizes.items() if name not in self._present}
        self.incoming = Layout(taken_in | {PAST: self._size}, inner.incoming.shapes | {PAST: None})
        self.sense = inner.sense
        self.state_names = [*inner.state_names, PAST]
        self.shapes = inner.shapes | {PAST: None}
        self.constraint_names = [""] * self._size + inner.constraint_names
        self.constraint_signs = [1.0] * self._size + inner.constraint_signs
        self._placed: dict[str, tuple[Matrix, Matrix]] = {}  # by key, the last matrix and what it became
        self._inner_known: dict[bytes, dict[str, Any]] = {}
        self._placings: dict[int, Any] = {}
        self._equalities: dict[bytes, tuple[Matrix, Matrix]] = {}  # likewise, by the factors of the shocks

    def following(self, incoming: Layout) -> LaggedTemplate:
        others = {name: size for name, size in incoming.sizes.items() if name != PAST}
        placed = copy.copy(self)
        placed.incoming = incoming
        placed._inner = self._inner.following(Layout(others | self._present, incoming.shapes))
        placed._placed, placed._placings, placed._equalities, placed._inner_known = {}, {}, {}, {}
        return placed

    def takes(self, names: Collection[str]) -> list[str]:
        own = [name for name in names if present(name) in self._present]
        return own + self._inner.takes([name for name in names if name not in own])

    def data(self, values: Mapping[str, Any], /) -> dict[str, Any]:
        data = self._inner_data(self._others(values))
        placing = self._placing(len(data["cost"]))
        factors, limits = self._factors_and_limits(values)
        free = np.full(self._size, np.inf)
        return data | {
            "hessian": self._once("hessian", data, placing),
            "cost": data["cost"] @ placing,
            "lower": np.concatenate([-free, data["lower"]]),
            "upper": np.concatenate([free, data["upper"]]),
            "A_eq": self._equal(factors, self._once("A_eq", data, placing)),
            "b_eq": np.concatenate([limits, data["b_eq"]]),
            "A_ub": self._once("A_ub", data, placing),
        }

    def vector_map(self, values: Mapping[str, Any], /) -> VectorMap | None:
        others = self._others(values)
        if SHOCK in values or (inner := self._inner.vector_map(others)) is None or inner.on_state is not None:
            return None
        given = Layout({str(name): np.size(value) for name, value in values.items()})
        inner = inner.among(given.select(list(map(str, others)))[1], given.size)
        limits = np.zeros((given.size + 1, self._size))
        for name in self._series.sizes if self._step else ():
            # A map's values are in rows, and a layout's in columns.
            places = self._series.split(np.arange(self._series.size))[name].ravel()
            limits[np.arange(given.size)[given.slices[name]], places] = 1.0
            inner.least[given.slices[name]] = self._least[places]
        free = np.zeros((given.size + 1, 1, self._size))
        free[-1] = np.inf
        return inner._replace(
            cost=inner.cost @ self._placing(inner.cost.shape[1]),
            lower=np.concatenate([np.repeat(-free, inner.lower.shape[1], axis=1), inner.lower], axis=2),
            upper=np.concatenate([np.repeat(free, inner.upper.shape[1], axis=1), inner.upper], axis=2),
            b_eq=np.hstack([limits, inner.b_eq]),
        )

    def _others(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in values.items() if str(key) != SHOCK and present(key) not in self._present}

    def _inner_data(self, others: dict[str, Any]) -> dict[str, Any]:
        """Outcomes that differ only in their shocks share one pass through the inner template."""
        if (columns := flattened([others])) is None:
            return self._inner.data(others)
        key = digest((names_of(others), [column.astype(float) for column in columns]))
        if key not in self._inner_known:
            if len(self._inner_known) >= _REMEMBERED:
                self._inner_known.clear()
            self._inner_known[key] = self._inner.data(others)
        return self._inner_known[key]

    def _placing(self, inner_size: int) -> Any:
        """The matrix that moves the inner template's columns to their places here."""
        if inner_size in self._placings:
            return self._placings[inner_size]
        given = self.incoming.size
        is_other = np.ones(given, dtype=bool)
        is_other[self.incoming.slices[PAST]] = False
        taken_in = np.concatenate([np.flatnonzero(is_other), given + np.arange(sum(self._present.values()))])
        variables = given + self._size + np.arange(inner_size - len(taken_in))
        placing = sparse.eye_array(variables[-1] + 1, format="csr")[np.concatenate([taken_in, variables])]
        return self._placings.setdefault(inner_size, placing)

    def _once(self, key: str, data: Mapping[str, Any], placing: Any) -> Matrix:
        matrix = data[key]
        if key not in self._placed or self._placed[key][0] is not matrix:
            placed = sparse.csr_array(matrix) @ placing
            self._placed[key] = matrix, compact(placing.T @ placed if key == "hessian" else placed)
        return self._placed[key][1]

    def _factors_and_limits(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """Return by what each series' forecast from the lags is multiplied, and the right-hand sides of the rows."""
        count = self._series.size
        factors, limits = np.zeros(count), np.zeros(self._size)
        if self._step and SHOCK in values:
            intercepts, _, is_multiplicative, shifts = self._step
            factors = np.where(is_multiplicative, 1 + values[SHOCK], 1.0)
            limits[:count] = factors * intercepts + np.where(is_multiplicative, 0.0, values[SHOCK]) + shifts
        elif self._step:
            limits[:count] = observed(self._series, values)
            if len(under := np.flatnonzero(limits[:count] < self._least)):
                raise InputError(f"'{self._series.labels()[under[0]]}' is negative, but its Parameter is nonnegative")
        return factors, limits

    def _equal(self, factors: Array, others: Matrix) -> Matrix:
        """Put the rows `outgoing lags - (carried) incoming lags = limits` above the stage's other equalities."""
        key = factors.tobytes()
        if key not in self._equalities or self._equalities[key][0] is not others:
            carried = self._ageing.toarray()
            if self._step:
                carried[: len(factors)] += factors[:, None] * self._step.matrix
            blocks = [(self.incoming.size, identity(self._size)), (self.incoming.slices[PAST].start, -carried)]
            self._equalities[key] = others, stack([side_by_side(blocks, others.shape[1]), others])
        return self._equalities[key][1]


def observed(series: Layout, outcome: Mapping[str, Any]) -> Array:
    """The values that an outcome gives to a process's series."""
    if not isinstance(outcome, Mapping):
        raise InputError(
            f"an outcome must be a mapping from names to values, and not of the type {type(outcome).__name__}"
        )
    outcome = {str(key): value for key, value in outcome.items()}
    parts = []
    for name, shape in series.shapes.items():
        if name not in outcome:
            raise InputError(f"there is no value for '{name}'")
        numbers = as_numbers(f"'{name}'", outcome[name])
        if not fits(numbers.shape, shape):
            raise InputError(f"'{name}' has shape {shape}, but its value has shape {numbers.shape}")
        parts.append(numbers.ravel(order="F"))
    return np.concatenate(parts)
