"""The fit of one series' periodic autoregression. docs/histories.md has the method."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.processes import spreads
from sqdp_cli.models.processes.history import lags_of, rows_by_season
from sqdp_cli.models.processes.shocks import Shaping

SPARE_ROWS = 3  # of a season, beyond one for each lag
_STABLE = 1 - 1e-6  # the most that a turn may leave of a deviation
LEAST_INTERCEPT = 0.05  # of the seasonal mean, in a fit that cannot go negative; it keeps the ratios moderate
MOST_LOSS = 0.1  # the share by which such a fit may raise the unexplained variance
_SETTLING_TURNS = 20
_MOST_STEPS = 2000  # in the search for the range of values


class Fit(NamedTuple):
    """value = forecast + shock, or forecast (1 + shock). All arrays have a row for each season."""

    intercepts: Array
    coefficients: Array  # column k is that of the value k + 1 steps before
    shocks: Array  # in rising order, with the mean 0
    is_multiplicative: bool
    residuals: Array  # the shock at each time, or NaN
    shaping: Shaping
    stays_positive: bool = False


class Regression:
    def __init__(self, label: str, values: Array, ticks: Array, period: int, order: int) -> None:
        self._label = label
        self._values = values
        self._period = period
        self._order = order
        self._seasons = ticks % period
        self._lags = lags_of(values, ticks, order)
        is_whole = ~np.isnan(values) & ~np.isnan(self._lags).any(axis=1)
        by_season = rows_by_season(ticks, period)
        self._by_season = [values[times] for times in by_season]
        self._times = [times[is_whole[times]] for times in by_season]
        fewest = min(range(period), key=lambda season: len(self._times[season]))
        if (count := len(self._times[fewest])) < order + SPARE_ROWS:
            raise InputError(
                f"too little data: season {fewest + 1} of '{label}' has {count} values with their past, and order "
                f"{order} needs {order + SPARE_ROWS}; give a longer history, a lower `order` or a shorter `period`"
            )
        self.means = np.array([np.nanmean(own) for own in self._by_season])
        self.variances = np.array([np.nanvar(own) for own in self._by_season])
        self._lag_means = self.means[(np.arange(period)[:, None] - 1 - np.arange(order)) % period]

    def best_fit(self, outcomes: int, may_taper: bool) -> Fit:
        """Return the first fit that keeps the seasonal spreads, or else the one that comes nearest."""
        shapings = [Shaping(outcomes)]
        if outcomes > 1:
            shapings += [Shaping(outcomes, 0.0, 0.01, tapering) for tapering in ((1, 2, 3, 5) if may_taper else (1,))]
        found = []
        for shaping in shapings:
            fit = self._first_form(shaping)
            found.append((round(float(np.abs(self.misses(fit)).max()), 6), fit))
            if found[-1][0] <= spreads.TOLERANCE:
                break
        return min(found, key=lambda pair: pair[0])[1]

    def misses(self, fit: Fit) -> Array:
        """Return for each season the share by which the fit's spread is over the history's."""
        noise = np.array([[[fit.shaping.variance(shocks)]] for shocks in fit.shocks])
        means, variances = self.means[:, None], self.variances[:, None]
        settled = spreads.settled_variances(
            fit.coefficients[:, None], means, variances, np.array([fit.is_multiplicative]), lambda s, *_: noise[s]
        )
        return spreads.misses(settled, variances)[:, 0]

    def _first_form(self, shaping: Shaping) -> Fit:
        """Least squares with added shocks. A history with no negative value takes the first form that can have none."""
        free = np.array([np.linalg.lstsq(*self._deviations(season))[0] for season in range(self._period)])
        check_stable(f"'{self._label}'", free[:, None])
        added = self._with_shocks(free, shaping, is_multiplicative=False)
        if np.nanmin(self._values) < 0:
            return added
        if self._stays_positive(added):
            return added._replace(stays_positive=True)
        closest = added
        if self._has_ratios(free):
            closest = self._with_shocks(free, shaping, is_multiplicative=True)
            if self._stays_positive(closest):
                return closest._replace(stays_positive=True)
        positive = np.array([self._positive_coefficients(season) for season in range(self._period)])
        if self._unexplained(positive) > (1 + MOST_LOSS) * self._unexplained(free):
            return closest
        return self._with_shocks(positive, shaping, is_multiplicative=True)._replace(stays_positive=True)

    def _deviations(self, season: int) -> tuple[Array, Array]:
        """Return the lags and the values less their seasonal means. What is only rounding counts as zero."""
        times = self._times[season]
        table = np.column_stack([self._lags[times], self._values[times]])
        deviations = table - np.append(self._lag_means[season], self.means[season])
        deviations[:, table.min(axis=0) == table.max(axis=0)] = 0.0
        return deviations[:, :-1], deviations[:, -1]

    def _positive_coefficients(self, season: int) -> Array:
        return positive_coefficients(*self._deviations(season), self._lag_means[season], self.means[season])

    def _unexplained(self, coefficients: Array) -> float:
        """The sum over the seasons of the share of the variance that is left."""
        pairs = zip(map(self._deviations, range(self._period)), coefficients, strict=True)
        return float(sum(np.var(values - lags @ own) / np.var(values) for (lags, values), own in pairs if values.any()))

    def _intercepts(self, coefficients: Array) -> Array:
        """Return the intercepts that keep the seasonal means."""
        return np.asarray(self.means - np.vecdot(coefficients, self._lag_means))

    def _forecasts(self, coefficients: Array) -> Array:
        return np.asarray(
            self._intercepts(coefficients)[self._seasons] + np.vecdot(coefficients[self._seasons], self._lags)
        )

    def _has_ratios(self, coefficients: Array) -> bool:
        """Whether the history's own forecasts keep clear of zero."""
        return not (self._forecasts(coefficients) < LEAST_INTERCEPT * self.means[self._seasons]).any()

    def _with_shocks(self, coefficients: Array, shaping: Shaping, is_multiplicative: bool) -> Fit:
        forecasts = self._forecasts(coefficients)
        residuals = self._values - forecasts
        if is_multiplicative:
            residuals = np.divide(residuals, forecasts, out=0 * residuals, where=forecasts > 0)
        least = [shaping.least_noise * float(np.var(residuals[times])) for times in self._times]
        variances = self._keeping_spreads(coefficients, is_multiplicative, least)
        pairs = zip(self._times, variances, strict=True)
        shocks = np.array([shaping.shocks(residuals[times], variance, is_multiplicative) for times, variance in pairs])
        return Fit(self._intercepts(coefficients), coefficients, shocks, is_multiplicative, residuals, shaping)

    def _keeping_spreads(self, coefficients: Array, is_multiplicative: bool, least: list[float]) -> Array:
        """The variances of the shocks with which each season settles at the history's variance."""
        variances = np.zeros(self._period)
        covariance = np.diag(self.variances[(-1 - np.arange(self._order)) % self._period])  # of the lags
        for step in range(_SETTLING_TURNS * max(self._period, self._order)):
            season = step % self._period
            explained = coefficients[season] @ covariance @ coefficients[season]
            leverage = explained + self.means[season] ** 2 if is_multiplicative else 1.0
            wanted = (self.variances[season] - explained) / leverage if leverage else 0.0
            variances[season] = max(wanted, least[season])
            companion = spreads.companion(coefficients[season][None])
            covariance = companion @ covariance @ companion.T
            covariance[:1, :1] += leverage * variances[season]
        return variances

    def _stays_positive(self, fit: Fit) -> bool:
        if not fit.is_multiplicative:
            return bool(self._lowest_with_added_shocks(fit).min() >= 0)
        is_monotone = fit.coefficients.min(initial=0.0) >= 0 and fit.intercepts.min() >= 0
        return bool(is_monotone) or self._has_positive_ranges(fit)

    def _has_positive_ranges(self, fit: Fit) -> bool:
        """Widen a range for each season, from that of the history, until no ratio leads out of them."""
        period = self._period
        low = np.array([np.nanmin(own) for own in self._by_season])
        high = np.array([np.nanmax(own) for own in self._by_season])
        for _ in range(max(_MOST_STEPS // period, _SETTLING_TURNS)):
            before = np.concatenate([low, high])
            for season in range(period):
                earlier = (season - 1 - np.arange(self._order)) % period
                terms = fit.coefficients[season] * np.array([low[earlier], high[earlier]])
                forecasts = fit.intercepts[season] + np.array([terms.min(axis=0).sum(), terms.max(axis=0).sum()])
                if forecasts[0] < 0:
                    return False
                reached = forecasts * (1 + fit.shocks[season, [0, -1]])
                low[season] = min(low[season], reached[0])
                high[season] = max(high[season], reached[1])
            if np.allclose(before, np.concatenate([low, high]), rtol=1e-6, atol=0):
                return True
        return False

    def _lowest_with_added_shocks(self, fit: Fit) -> Array:
        """For each season: its mean, plus the worst that each earlier shock can add to it."""
        lowest = self.means + fit.shocks[:, 0]
        seasons = np.arange(self._period)
        responses = fit.coefficients.copy()  # of each season's value to the lags, so many steps before it
        for back in range(1, _MOST_STEPS if self._order else 0):
            earlier = (seasons - back) % self._period
            latest = responses[:, :1]
            lowest += (latest * fit.shocks[earlier][:, [0, -1]]).min(axis=1)
            responses = latest * fit.coefficients[earlier] + np.pad(responses[:, 1:], ((0, 0), (0, 1)))
            if np.abs(responses).max() < 1e-9:
                break
        return np.asarray(lowest)


def positive_coefficients(lags: Array, values: Array, lag_means: Array, mean: float) -> Array:
    """Regress deviations with no negative coefficient, and leave some of the mean to the intercept."""
    if not lags.any():
        return np.zeros(lags.shape[1])
    unit = np.abs(lags).max()
    coefficients = nnls(lags / unit, values / unit)[0]
    carried = coefficients @ lag_means
    allowed = (1 - LEAST_INTERCEPT) * mean
    return np.asarray(coefficients if carried <= allowed else coefficients * allowed / carried)


def check_stable(label: str, coefficients: Array) -> None:
    """The coefficients go by season and series, and then as the lags do."""
    turn = np.eye(coefficients.shape[2])
    for own in coefficients:
        turn = spreads.companion(own) @ turn
    if (growth := np.abs(np.linalg.eigvals(turn)).max(initial=0.0)) > _STABLE:
        raise InputError(
            f"the fit of {label} is explosive: each period multiplies a deviation by {growth:.4g}, so it "
            "never fades. Take a trend out of the history, lower the `order`, or use a MarkovChain"
        )
