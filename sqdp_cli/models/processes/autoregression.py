"""A periodic autoregression of several series, whose shocks stay correlated."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import warn
from sqdp_cli.core.names import counted
from sqdp_cli.core.parameters import Count, Parameters, Seed, validate
from sqdp_cli.models.processes.base import MOST_OUTCOMES, FittedProcess, ProcessStage, StochasticProcess
from sqdp_cli.models.processes.history import History, HistoryLike, read_history
from sqdp_cli.models.processes.lags import PAST, SHOCK, Forecast, with_lags
from sqdp_cli.models.processes.regression import Regression
from sqdp_cli.models.stages.stage import Stage

_RESTARTS = 20  # of the pairing of the shocks
_PAIRING_STEPS = 5
_BURN_IN = 200  # steps, before a fresh history starts
_TRIAL_STEPS = 20_000  # that tell how often a value is negative


class _Settings(Parameters):
    period: Count
    order: int = Field(ge=0, le=1000)
    outcomes: Count = Field(le=MOST_OUTCOMES)
    seed: Seed


class Autoregression(FittedProcess):
    """Noise whose forecast is linear in its last values. `Autoregression.fit` makes one.

    Give it to `Stage.from_cvxpy` as `outcomes`. Its last values become states, so the stage must be convex in its
    Parameters and its decisions together. A Parameter that multiplies a decision needs a `MarkovChain`.

    Args:
        process: What `fit` has found.

    Example:
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> from sqdp_cli import Autoregression
        >>> inflow = 50 + lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=5000))
        >>> process = Autoregression.fit({"inflow": inflow})
        >>> process
        Autoregression of order 1 with 30 outcomes
        fitted to 5,000 rows
          inflow: mean 49.99, spread 1.39, coefficients 0.70, added shocks, never negative
    """

    @classmethod
    def fit(
        cls, history: HistoryLike, *, period: int = 1, order: int = 1, outcomes: int = 30, seed: int = 0
    ) -> Autoregression:
        """Regress each series on its own last values, season by season, keeping the seasonal means and spreads.

        A series with no negative value gets a form that can have none. If that would fit much worse, there is a
        warning that says how often the values are negative.

        Args:
            history: A mapping from the names of Parameters to arrays, Series or DataFrames. Time is on the first axis,
                with the oldest row first, and that row is the first season. NaN is a gap.
            period: The number of seasons, 1 by default.
            order: The number of last values in a forecast, 1 by default. With 0, the seasons are independent.
            outcomes: The number of equally likely shocks in each season, 30 by default.
            seed: The seed by which the shocks of several series are paired, 0 by default.

        Returns:
            The `Autoregression`.

        Raises:
            InputError: The history is malformed, constant or too short, the fit is explosive, or an argument is out
                of range.

        Example:
            >>> monthly = Autoregression.fit({"inflow": inflow}, period=12, order=2, outcomes=10)
        """
        given = validate(_Settings, {"period": period, "order": order, "outcomes": outcomes, "seed": seed})
        return cls(_AutoregressiveProcess(read_history(history), given))


class _AutoregressiveProcess(StochasticProcess):
    def __init__(self, history: History, settings: _Settings) -> None:
        super().__init__(history, settings.period)
        self.lags = settings.order
        regressions = [
            Regression(label, column, self.period, self.lags, settings.outcomes)
            for label, column in zip(self.series.labels(), self.history.T, strict=True)
        ]
        self._fits = fits = [regression.best_fit() for regression in regressions]
        self._means = np.column_stack([regression.means for regression in regressions])
        intercepts = np.stack([fit.intercepts for fit in fits], axis=-1)
        coefficients = np.stack([fit.coefficients for fit in fits], axis=-1)
        is_multiplicative = np.array([fit.is_multiplicative for fit in fits])
        self._forecasts = [Forecast(*own, is_multiplicative) for own in zip(intercepts, coefficients, strict=True)]
        residuals = np.column_stack([fit.residuals for fit in fits])
        rng = np.random.default_rng(settings.seed)
        self._shocks = [
            _paired(np.column_stack([fit.shocks[season] for fit in fits]), residuals[season :: self.period], rng)
            for season in range(self.period)
        ]
        self._warn_of_negative_values(rng)

    def _warn_of_negative_values(self, rng: np.random.Generator) -> None:
        self.negative_series = np.flatnonzero(np.nanmin(self.history, axis=0) < 0).tolist()
        doubtful = [
            i for i, fit in enumerate(self._fits) if np.nanmin(self.history[:, i]) >= 0 and not fit.stays_positive
        ]
        if not doubtful:
            return
        shares = (self.draw(_TRIAL_STEPS, rng)[:, doubtful] < 0).mean(axis=0)
        self.negative_series = [*self.negative_series, *np.array(doubtful)[shares > 0]]
        if shares.any():
            label = self.series.labels()[doubtful[shares.argmax()]]
            warn(
                f"the history of '{label}' is never negative, but {shares.max():.2%} of its fitted values are, and a "
                "linear model with none would fit much worse. Let the stage make up a shortfall at a penalty, or use "
                "a MarkovChain"
            )

    def state_after(self, past: Array, season: int) -> dict[str, Array]:
        """A gap takes the value that was forecast for it."""
        if not self.lags:
            return {}
        if not np.isnan(past[-self.lags :]).any():
            return {PAST: past[: -self.lags - 1 : -1].ravel()}
        first = season - len(past)
        lags = self._usual_lags(first)
        for time, row in enumerate(past, first):
            forecast = self._forecasts[time % self.period].value(lags, 0.0)
            lags = np.vstack([np.where(np.isnan(row), forecast, row), lags[:-1]])
        return {PAST: lags.ravel()}

    def _usual_lags(self, season: int) -> Array:
        return np.asarray(self._means[(season - 1 - np.arange(self.lags)) % self.period])

    def stage(self, stage: ProcessStage, season: int, level: int) -> Stage:
        if not self.lags:
            return stage.with_outcomes(self._without_lags(season))
        outcomes = [{SHOCK: shock} for shock in self._shocks[season]]
        return with_lags(stage, self.series, self.lags, self._forecasts[season], outcomes)

    def waiting(self, stage: Stage) -> Stage:
        return with_lags(stage, self.series, self.lags, None, stage.outcomes) if self.lags else stage

    def outcomes(self) -> list[dict[str, Any]]:
        return [outcome for season in range(self.period) for outcome in self._without_lags(season)]

    def _without_lags(self, season: int) -> list[dict[str, Any]]:
        return list(map(self.series.split, self._forecasts[season].value(self._usual_lags(0), self._shocks[season])))

    def draw(self, length: int, rng: np.random.Generator) -> Array:
        table = np.vstack([self._usual_lags(-_BURN_IN)[::-1], np.empty((_BURN_IN + length, self.series.size))])
        for step, outcome in enumerate(rng.integers(len(self._shocks[0]), size=_BURN_IN + length)):
            season = (step - _BURN_IN) % self.period
            lags = table[step : step + self.lags][::-1]
            table[step + self.lags] = self._forecasts[season].value(lags, self._shocks[season][outcome])
        return table[-length:]

    def title(self) -> str:
        return f"Autoregression of order {self.lags} with {counted(len(self._shocks[0]), 'outcome')}"

    def describe(self, series: int) -> str:
        fit = self._fits[series]
        parts = ["shocks in proportion" if fit.is_multiplicative else "added shocks"]
        if self.lags:
            coefficients = " ".join(f"{mean:.2f}" for mean in fit.coefficients.mean(axis=0))
            parts.insert(0, f"{'mean ' * (self.period > 1)}coefficients {coefficients}")
        return ", ".join([*parts, "never negative" if fit.stays_positive else "may be negative"])


def _paired(shocks: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """Reorder each series' rising shocks, so that the series are correlated as their residuals are."""
    varying = np.flatnonzero(shocks.std(axis=0) > 0)
    if len(varying) < 2:
        return shocks
    target = _correlations(residuals[:, varying])
    eigenvalues, vectors = np.linalg.eigh(target)
    root = vectors * np.sqrt(np.maximum(eigenvalues, 0.0)) @ vectors.T
    standard = shocks[:, varying] / shocks[:, varying].std(axis=0)
    best = np.inf, np.zeros(0, dtype=int)
    for _ in range(_RESTARTS):
        scores = rng.standard_normal(standard.shape)
        for _ in range(_PAIRING_STEPS):
            # The nearest table that has the target's correlations lends its ranks.
            left, _, right = np.linalg.svd((scores - scores.mean(axis=0)) @ root, full_matrices=False)
            ranks = _ranks(left @ right @ root)
            scores = np.take_along_axis(standard, ranks, axis=0)
            misfit = round(float(np.square(scores.T @ scores / len(scores) - target).sum()), 9)
            best = min(best, (misfit, ranks), key=lambda pair: pair[0])
    paired = shocks.copy()
    paired[:, varying] = np.take_along_axis(shocks[:, varying], best[1], axis=0)
    return paired


def _ranks(table: Array) -> Array:
    """Within each column. Rounding keeps ties from being broken otherwise on another processor."""
    return np.asarray(table.round(6).argsort(axis=0, kind="stable").argsort(axis=0))


def _correlations(residuals: Array) -> Array:
    """Each pair of series has the times at which both are known."""
    is_known = ~np.isnan(residuals)
    standard = np.nan_to_num((residuals - np.nanmean(residuals, axis=0)) / np.nanstd(residuals, axis=0))
    return np.asarray(np.clip(standard.T @ standard / np.maximum(is_known.T @ (1.0 * is_known), 1), -1, 1))
