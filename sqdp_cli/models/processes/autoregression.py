"""A periodic autoregression of several series, whose shocks stay correlated."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from pydantic import Field

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import warn
from sqdp_cli.core.names import counted
from sqdp_cli.core.parameters import Count, Parameters, Seed, validate
from sqdp_cli.models.processes import spreads
from sqdp_cli.models.processes.base import MOST_OUTCOMES, Outcomes, SeasonalProcess
from sqdp_cli.models.processes.cross_regression import CrossRegression
from sqdp_cli.models.processes.fitted import FittedProcess
from sqdp_cli.models.processes.history import History, HistoryLike, history_of, observations, rows_by_season
from sqdp_cli.models.processes.lags import Forecast
from sqdp_cli.models.processes.regression import Regression
from sqdp_cli.models.processes.shocks import paired

_BURN_IN = 200  # steps, before a fresh history starts
_TRIAL_STEPS = 20_000  # that tell how often a value is negative
_TRIAL_PATHS = 2000  # that tell it around a curve


class _Settings(Parameters):
    period: Count
    order: int = Field(ge=0, le=1000)
    outcomes: Count = Field(le=MOST_OUTCOMES)
    seed: Seed
    cross: bool


class Autoregression(FittedProcess):
    """Noise whose forecast is linear in its last values. `Autoregression.fit` makes one.

    Give it to `Stage.from_cvxpy` as `outcomes`. Its last values become states, so the stage must be convex in its
    Parameters and its decisions together. A Parameter that multiplies a decision needs a `MarkovChain`.

    Args:
        law: What `fit` has found.

    Attributes:
        coefficients: The weights of the last values in a forecast, by season, lag, series and lagged series. The
            latest value has the lag 0.
        intercepts: The constants of the forecasts, by season and series.
        shocks: By season, outcome and series, what is added to a forecast, or the share by which it is raised.
        probabilities: The probability of each outcome.
        in_proportion: For each series, whether its shocks are shares of the forecast.
        period: The number of seasons.
        next_season: The season of the next stage. Seasons count from 0, which is that of the history's first row.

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
        cls,
        history: HistoryLike,
        *,
        period: int = 1,
        order: int = 1,
        outcomes: int = 30,
        seed: int = 0,
        cross: bool = False,
    ) -> Autoregression:
        """Regress each series on its own last values, season by season, keeping the seasonal means and spreads.

        A series with no negative value gets a form that can have none. If that would fit much worse, there is a
        warning that says how often the values are negative. A spread that cannot be kept gets a warning too.

        Args:
            history: A mapping from the names of Parameters to arrays, Series or DataFrames. Time is on the first axis,
                with the oldest row first, and that row is the first season. NaN is a gap. With an index of dates, the
                seasons follow the calendar, and a missing date is a gap too.
            period: The number of seasons, 1 by default.
            order: The number of last values in a forecast, 1 by default. With 0, the seasons are independent.
            outcomes: The number of shocks in each season, 30 by default.
            seed: The seed by which the shocks of several series are paired, 0 by default.
            cross: Whether each series is regressed on the last values of all, so that a river upstream can foretell
                one downstream. The default is False.

        Returns:
            The `Autoregression`.

        Raises:
            InputError: The history is malformed, constant or too short, the fit is explosive, or an argument is out
                of range.

        Example:
            >>> monthly = Autoregression.fit({"inflow": inflow}, period=12, order=2, outcomes=10)
        """
        settings = {"period": period, "order": order, "outcomes": outcomes, "seed": seed, "cross": cross}
        given = validate(_Settings, settings)
        return cls(AutoregressiveProcess(history_of(observations(history), given.period), given))

    @property
    def _fit(self) -> AutoregressiveProcess:
        return cast(AutoregressiveProcess, self._process)

    @property
    def coefficients(self) -> Array:
        return np.array([forecast.matrices() for forecast in self._fit._forecasts])

    @property
    def intercepts(self) -> Array:
        return np.array([forecast.intercepts for forecast in self._fit._forecasts])

    @property
    def shocks(self) -> Array:
        return np.array(self._fit._shocks)

    @property
    def probabilities(self) -> Array:
        count = len(self._fit._shocks[0])
        return np.full(count, 1 / count) if self._fit._probabilities is None else self._fit._probabilities.copy()

    @property
    def in_proportion(self) -> Array:
        return self._fit._forecasts[0].is_multiplicative.copy()


class AutoregressiveProcess(SeasonalProcess):
    def __init__(self, history: History, settings: _Settings) -> None:
        super().__init__(history, settings.period)
        self.lags = settings.order
        count = self.series.size
        self._is_crossed = settings.cross and count > 1 and self.lags > 0
        if self._is_crossed:
            together = CrossRegression(history, self.period, self.lags)
            self._fits = fits = together.best_fits(settings.outcomes)
            self._means = together.means
            by_lag = [fit.coefficients.reshape(self.period, self.lags, count) for fit in fits]
            coefficients = np.stack(by_lag, axis=2)
        else:
            regressions = [
                Regression(label, column, self.ticks, self.period, self.lags)
                for label, column in zip(self.series.labels(), self.history.T, strict=True)
            ]
            # Shocks of several series are paired by their ranks, so they must be equally likely.
            self._fits = fits = [regression.best_fit(settings.outcomes, count == 1) for regression in regressions]
            self._means = np.column_stack([regression.means for regression in regressions])
            coefficients = np.stack([fit.coefficients for fit in fits], axis=-1)
        intercepts = np.stack([fit.intercepts for fit in fits], axis=-1)
        is_multiplicative = np.array([fit.is_multiplicative for fit in fits])
        self._forecasts = [Forecast(*own, is_multiplicative) for own in zip(intercepts, coefficients, strict=True)]
        self._probabilities = fits[0].shaping.probabilities
        residuals = np.column_stack([fit.residuals for fit in fits])
        rng = np.random.default_rng(settings.seed)
        self._shocks = [
            paired(np.column_stack([fit.shocks[season] for fit in fits]), residuals[times], rng)
            for season, times in enumerate(rows_by_season(self.ticks, self.period))
        ]
        self._warn_of_negative_values(rng)
        if settings.outcomes > 1 and self._is_crossed:
            self._warn_of_spreads(self._misses_together(together.variances))
        elif settings.outcomes > 1:
            self._warn_of_spreads(np.column_stack(list(map(Regression.misses, regressions, fits))))

    def _misses_together(self, variances: Array) -> Array:
        coefficients = np.stack([fit.coefficients for fit in self._fits], axis=1)
        noise = [np.cov(shocks.T, bias=True) for shocks in self._shocks]
        in_proportion = self._forecasts[0].is_multiplicative
        settled = spreads.settled_variances(coefficients, self._means, variances, in_proportion, lambda s, *_: noise[s])
        return spreads.misses(settled, variances)

    def _warn_of_spreads(self, misses: Array) -> None:
        season, series = np.unravel_index(np.abs(misses).argmax(), misses.shape)
        if abs(miss := misses[season, series]) > spreads.TOLERANCE:
            warn(
                f"the fit cannot keep the spread of '{self.series.labels()[series]}'"
                f"{f' in season {season + 1}' * (self.period > 1)}: it is {abs(miss):.0%} "
                f"{'wider' if miss > 0 else 'narrower'} than the history's. Give more `outcomes` or a lower `order`, "
                "fit the series alone, or use a MarkovChain"
            )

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

    def forecast_at(self, tick: int) -> Forecast:
        """The lags hold values with their shifts, and the intercepts take those out again."""
        forecast = self._forecasts[tick % self.period]
        shifts = self.shifts(tick - np.arange(self.lags + 1))
        if not shifts.any():
            return forecast
        return forecast._replace(intercepts=forecast.intercepts - forecast.carried(shifts[1:]), shifts=shifts[0])

    def lags_after(self, past: Array, tick: int) -> Array:
        """A gap takes the value that was forecast for it."""
        if not self.lags:
            return super().lags_after(past, tick)
        gaps = np.append(0, np.isnan(past).any(axis=1).cumsum())
        whole = np.flatnonzero(gaps[self.lags :] == gaps[: -self.lags])  # where so many rows with no gap start
        past = past[whole[-1] :] if len(whole) else past
        first = tick - len(past)
        lags = self._usual_lags(first) + self.shifts(first - 1 - np.arange(self.lags))
        for time, row in enumerate(past, first):
            forecast = self.forecast_at(time).value(lags, 0.0)
            lags = np.vstack([np.where(np.isnan(row), forecast, row), lags[:-1]])
        return lags

    def _usual_lags(self, tick: int) -> Array:
        return np.asarray(self._means[(tick - 1 - np.arange(self.lags)) % self.period])

    def outcomes(self, tick: int, level: int) -> Outcomes:
        shocks = self._shocks[tick % self.period]
        values = shocks if self.lags else self.forecast_at(tick).value(self._usual_lags(0), shocks)
        return Outcomes(values, self._probabilities)

    def forecast(self, stages: int) -> Array:
        return np.array([values[0] for values in self._paths(stages, 1, lambda tick: 0.0)])

    def lowest(self, stages: int) -> Array:
        rng = np.random.default_rng(0)

        def shocks(tick: int) -> Array:
            return np.asarray(self._shocks[tick % self.period][rng.integers(len(self._shocks[0]), size=_TRIAL_PATHS)])

        return np.array([values.min(axis=0) for values in self._paths(stages, _TRIAL_PATHS, shocks)])

    def _paths(self, stages: int, count: int, shocks: Callable[[int], Array | float]) -> Iterator[Array]:
        """Yield the values of so many paths from now on, stage by stage."""
        lags = np.tile(self.lags_after(self.past, self.now), (count, 1, 1))
        for tick in range(self.now, self.now + stages):
            yield (values := self.forecast_at(tick).value(lags, shocks(tick)))
            lags = np.concatenate([values[:, None], lags], axis=1)[:, : self.lags]

    def draw(self, length: int, rng: np.random.Generator) -> Array:
        table = np.vstack([self._usual_lags(-_BURN_IN)[::-1], np.empty((_BURN_IN + length, self.series.size))])
        for step, outcome in enumerate(rng.choice(len(self._shocks[0]), _BURN_IN + length, p=self._probabilities)):
            season = (step - _BURN_IN) % self.period
            lags = table[step : step + self.lags][::-1]
            table[step + self.lags] = self._forecasts[season].value(lags, self._shocks[season][outcome])
        return table[-length:]

    def title(self) -> str:
        across = " across the series" * self._is_crossed
        return f"Autoregression of order {self.lags}{across} with {counted(len(self._shocks[0]), 'outcome')}"

    def describe(self, series: int) -> str:
        fit = self._fits[series]
        parts = ["shocks in proportion" if fit.is_multiplicative else "added shocks"]
        if self.lags:
            coefficients = " ".join(f"{mean:.2f}" for mean in fit.coefficients.mean(axis=0))
            parts.insert(0, f"{'mean ' * (self.period > 1)}coefficients {coefficients}")
        return ", ".join([*parts, "never negative" if fit.stays_positive else "may be negative"])
