"""A stage that also hands on the last values of an autoregression, as a state that users never see.

The stage's own template takes the present values as incoming states, and so is known to be convex in them. Here they
become variables, which rows tie to the forecast from the incoming lags, or to the values that were observed.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, as_numbers, compact, stack
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.processes.base import ProcessStage
from sqdp_cli.models.processes.history import fits
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage import LinkedStage, LinkedTemplate, Stage
from sqdp_cli.models.stages.vector_map import VectorMap

PAST = "(past)"  # the state: all series' latest values, then those of the step before, and so on
SHOCK = "(shock)"  # the key of a listed outcome


def present(name: str) -> str:
    """The incoming state by which a template takes a Parameter of the process."""
    return f"({name})"


class Forecast(NamedTuple):
    """A forecast is for one season, and has a column for each series."""

    intercepts: Array
    coefficients: Array  # a row for each lag
    is_multiplicative: Array

    def value(self, lags: Array, shocks: Array | float) -> Array:
        forecast = self.intercepts + (self.coefficients * lags).sum(axis=0)
        return np.asarray(forecast + shocks * np.where(self.is_multiplicative, forecast, 1.0))


def with_lags(stage: Stage, series: Layout, lags: int, forecast: Forecast | None, outcomes: Any) -> LinkedStage:
    """With no forecast, the stage hands the lags on as they came."""
    if not isinstance(stage, LinkedStage):
        raise InputError("a stage beside an Autoregression must come from Stage.from_cvxpy, to hand the lags on")
    is_nonnegative = stage.is_nonnegative if isinstance(stage, ProcessStage) else np.zeros(series.size, dtype=bool)
    template = LaggedTemplate(stage.template, series, lags, forecast, np.where(is_nonnegative, 0.0, -np.inf))
    return LinkedStage(
        {PAST: lags * series.size, **Layout.of(stage.variables).sizes},
        state=[*stage.state, PAST],
        outcomes=outcomes,
        probabilities=stage.probabilities,
        discount=stage.discount,
        template=template,
    )


class LaggedTemplate:
    """The new state is the first of the variables, and its rows are the first of the equalities."""

    def __init__(
        self, inner: LinkedTemplate, series: Layout, lags: int, forecast: Forecast | None, least: Array
    ) -> None:
        self._least = least  # that each series' Parameter allows
        self._inner = inner
        self._series = series
        self._forecast = forecast
        self._size = lags * series.size
        self._present = {present(name): size for name, size in series.sizes.items()} if forecast else {}
        taken_in = {name: size for name, size in inner.incoming.sizes.items() if name not in self._present}
        self.incoming = Layout(taken_in | {PAST: self._size}, inner.incoming.shapes | {PAST: None})
        self.sense = inner.sense
        self.state_names = [*inner.state_names, PAST]
        self.shapes = inner.shapes | {PAST: None}
        self.constraint_names = [""] * self._size + inner.constraint_names
        self.constraint_signs = [1.0] * self._size + inner.constraint_signs
        self._placed: dict[str, tuple[Matrix, Matrix]] = {}  # by key, the last matrix and what it became

    def following(self, incoming: Layout) -> LaggedTemplate:
        others = {name: size for name, size in incoming.sizes.items() if name != PAST}
        placed = copy.copy(self)
        placed.incoming = incoming
        placed._inner = self._inner.following(Layout(others | self._present, incoming.shapes))
        placed._placed = {}
        return placed

    def takes(self, names: Collection[str]) -> list[str]:
        own = [name for name in names if present(name) in self._present]
        return own + self._inner.takes([name for name in names if name not in own])

    def data(self, values: Mapping[str, Any], /) -> dict[str, Any]:
        data = self._inner.data(self._others(values))
        placing = self._placing(len(data["cost"]))
        rows, limits = self._rows(values, placing.shape[1])
        free = np.full(self._size, np.inf)
        return data | {
            "hessian": self._once("hessian", data, placing),
            "cost": data["cost"] @ placing,
            "lower": np.concatenate([-free, data["lower"]]),
            "upper": np.concatenate([free, data["upper"]]),
            "A_eq": stack([rows, self._once("A_eq", data, placing)]),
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
        for name in self._series.sizes if self._forecast else ():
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

    def _placing(self, inner_size: int) -> Any:
        """The matrix that moves the inner template's columns to their places here."""
        given = self.incoming.size
        is_other = np.ones(given, dtype=bool)
        is_other[self.incoming.slices[PAST]] = False
        taken_in = np.concatenate([np.flatnonzero(is_other), given + np.arange(sum(self._present.values()))])
        variables = given + self._size + np.arange(inner_size - len(taken_in))
        return sparse.eye_array(variables[-1] + 1, format="csr")[np.concatenate([taken_in, variables])]

    def _once(self, key: str, data: Mapping[str, Any], placing: Any) -> Matrix:
        matrix = data[key]
        if key not in self._placed or self._placed[key][0] is not matrix:
            placed = sparse.csr_array(matrix) @ placing
            self._placed[key] = matrix, compact(placing.T @ placed if key == "hessian" else placed)
        return self._placed[key][1]

    def _rows(self, values: Mapping[str, Any], columns: int) -> tuple[Matrix, Array]:
        """Outgoing lags - (carried) incoming lags = limits."""
        count = self._series.size
        limits = np.zeros(self._size)
        carried = sparse.eye_array(self._size, k=-count if self._forecast else 0, format="csr")
        if self._forecast and SHOCK in values:
            intercepts, coefficients, is_multiplicative = self._forecast
            factors = np.where(is_multiplicative, 1 + values[SHOCK], 1.0)
            limits[:count] = factors * intercepts + np.where(is_multiplicative, 0.0, values[SHOCK])
            places = (np.arange(self._size) % count, np.arange(self._size))
            carried += sparse.csr_array(((factors * coefficients).ravel(), places), shape=carried.shape)
        elif self._forecast:
            limits[:count] = observed(self._series, values)
            if len(under := np.flatnonzero(limits[:count] < self._least)):
                raise InputError(f"'{self._series.labels()[under[0]]}' is negative, but its Parameter is nonnegative")
        everything = sparse.eye_array(columns, format="csr")
        outgoing = everything[self.incoming.size : self.incoming.size + self._size]
        return compact(outgoing - carried @ everything[self.incoming.slices[PAST]]), limits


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
