"""The fit of one series' periodic autoregression. docs/histories.md has the method."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, nnls

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError

_SPARE_ROWS = 3  # of a season, beyond one for each lag
_STABLE = 1 - 1e-6  # the most that a turn may leave of a deviation
_LEAST_INTERCEPT = 0.05  # of the seasonal mean, in a fit that cannot go negative; it keeps the ratios moderate
_MOST_LOSS = 0.1  # the share by which such a fit may raise the unexplained variance
_LEAST_NOISE = 0.25  # of the residuals' variance, if the forecast alone has all the season's spread
_SETTLING_TURNS = 20
_MOST_STEPS = 2000  # in the search for the range of values


class Fit(NamedTuple):
    """value = forecast + shock, or forecast (1 + shock). All arrays have a row for each season."""

    intercepts: Array
    coefficients: Array  # column k is that of the value k + 1 steps before
    shocks: Array  # equally likely, in rising order, with the mean 0
    is_multiplicative: bool
    residuals: Array  # the shock at each time, or NaN
    stays_positive: bool = False


class Regression:
    def __init__(self, label: str, values: Array, period: int, order: int, outcomes: int) -> None:
        self._label = label
        self._values = values
        self._period = period
        self._order = order
        self._outcomes = outcomes
        if period > len(values):
            raise InputError(
                f"too little data: '{label}' has {len(values):,} values, which is not one for each of {period:,} "
                "seasons; give a longer history or a shorter `period`"
            )
        self._seasons = np.arange(len(values)) % period
        padded = np.concatenate([np.full(order, np.nan), values])
        self._lags = padded[order - 1 + np.arange(len(values))[:, None] - np.arange(order)]
        is_whole = ~np.isnan(values) & ~np.isnan(self._lags).any(axis=1)
        self._times = [season + period * np.flatnonzero(is_whole[season::period]) for season in range(period)]
        fewest = min(range(period), key=lambda season: len(self._times[season]))
        if (count := len(self._times[fewest])) < order + _SPARE_ROWS:
            raise InputError(
                f"too little data: season {fewest + 1} of '{label}' has {count} values with their past, and order "
                f"{order} needs {order + _SPARE_ROWS}; give a longer history, a lower `order` or a shorter `period`"
            )
        self.means = np.array([np.nanmean(values[season::period]) for season in range(period)])
        self._variances = np.array([np.nanvar(values[season::period]) for season in range(period)])
        self._lag_means = self.means[(np.arange(period)[:, None] - 1 - np.arange(order)) % period]

    def best_fit(self) -> Fit:
        """Least squares with added shocks. A history with no negative value takes the first form that can have none."""
        free = np.array([np.linalg.lstsq(*self._deviations(season))[0] for season in range(self._period)])
        self._check_stable(free)
        added = self._with_shocks(free, is_multiplicative=False)
        if np.nanmin(self._values) < 0:
            return added
        if self._stays_positive(added):
            return added._replace(stays_positive=True)
        closest = added
        if self._has_ratios(free):
            closest = self._with_shocks(free, is_multiplicative=True)
            if self._stays_positive(closest):
                return closest._replace(stays_positive=True)
        positive = np.array([self._positive_coefficients(season) for season in range(self._period)])
        if self._unexplained(positive) > (1 + _MOST_LOSS) * self._unexplained(free):
            return closest
        return self._with_shocks(positive, is_multiplicative=True)._replace(stays_positive=True)

    def _deviations(self, season: int) -> tuple[Array, Array]:
        """Return the lags and the values less their seasonal means. What is only rounding counts as zero."""
        times = self._times[season]
        table = np.column_stack([self._lags[times], self._values[times]])
        deviations = table - np.append(self._lag_means[season], self.means[season])
        deviations[:, table.min(axis=0) == table.max(axis=0)] = 0.0
        return deviations[:, :-1], deviations[:, -1]

    def _positive_coefficients(self, season: int) -> Array:
        lags, values = self._deviations(season)
        if not lags.any():
            return np.zeros(self._order)
        unit = np.abs(lags).max()
        coefficients = nnls(lags / unit, values / unit)[0]
        carried = coefficients @ self._lag_means[season]
        allowed = (1 - _LEAST_INTERCEPT) * self.means[season]
        return np.asarray(coefficients if carried <= allowed else coefficients * allowed / carried)

    def _unexplained(self, coefficients: Array) -> float:
        """The sum over the seasons of the share of the variance that is left."""
        pairs = zip(map(self._deviations, range(self._period)), coefficients, strict=True)
        return float(sum(np.var(values - lags @ own) / np.var(values) for (lags, values), own in pairs if values.any()))

    def _check_stable(self, coefficients: Array) -> None:
        turn = np.eye(self._order)
        for own in coefficients:
            turn = _companion(own) @ turn
        if (growth := np.abs(np.linalg.eigvals(turn)).max(initial=0.0)) > _STABLE:
            raise InputError(
                f"the fit of '{self._label}' is explosive: each period multiplies a deviation by {growth:.4g}, so it "
                "never fades. Take a trend out of the history, lower the `order`, or use a MarkovChain"
            )

    def _intercepts(self, coefficients: Array) -> Array:
        """Return the intercepts that keep the seasonal means."""
        return np.asarray(self.means - np.vecdot(coefficients, self._lag_means))

    def _forecasts(self, coefficients: Array) -> Array:
        return np.asarray(
            self._intercepts(coefficients)[self._seasons] + np.vecdot(coefficients[self._seasons], self._lags)
        )

    def _has_ratios(self, coefficients: Array) -> bool:
        """Whether the history's own forecasts keep clear of zero."""
        return not (self._forecasts(coefficients) < _LEAST_INTERCEPT * self.means[self._seasons]).any()

    def _with_shocks(self, coefficients: Array, is_multiplicative: bool) -> Fit:
        forecasts = self._forecasts(coefficients)
        residuals = self._values - forecasts
        if is_multiplicative:
            residuals = np.divide(residuals, forecasts, out=0 * residuals, where=forecasts > 0)
        variances = [float(np.var(residuals[times])) for times in self._times]
        rescaled = _as_ratios if is_multiplicative else _as_differences
        shocks = [
            rescaled(_slice_means(residuals[times], self._outcomes), variance)
            for times, variance in zip(
                self._times, self._keeping_spreads(coefficients, is_multiplicative, variances), strict=True
            )
        ]
        return Fit(self._intercepts(coefficients), coefficients, np.array(shocks), is_multiplicative, residuals)

    def _keeping_spreads(self, coefficients: Array, is_multiplicative: bool, observed: list[float]) -> Array:
        """The variances of the shocks with which each season settles at the history's variance."""
        variances = np.zeros(self._period)
        covariance = np.diag(self._variances[(-1 - np.arange(self._order)) % self._period])  # of the lags
        for step in range(_SETTLING_TURNS * max(self._period, self._order)):
            season = step % self._period
            explained = coefficients[season] @ covariance @ coefficients[season]
            leverage = explained + self.means[season] ** 2 if is_multiplicative else 1.0
            wanted = (self._variances[season] - explained) / leverage if leverage else 0.0
            variances[season] = max(wanted, _LEAST_NOISE * observed[season])
            companion = _companion(coefficients[season])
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
        low = np.array([np.nanmin(self._values[season::period]) for season in range(period)])
        high = np.array([np.nanmax(self._values[season::period]) for season in range(period)])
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


def _companion(coefficients: Array) -> Array:
    """Return the matrix that takes the lags one step on."""
    matrix = np.eye(len(coefficients), k=-1)
    matrix[:1] = coefficients
    return matrix


def _slice_means(values: Array, count: int) -> Array:
    """The means of so many equally likely slices of the values, from the lowest up."""
    sums = np.concatenate([[0.0], np.sort(values).cumsum()]) / len(values)
    return np.asarray(np.diff(np.interp(np.linspace(0, len(values), count + 1), np.arange(len(sums)), sums)) * count)


def _as_differences(shocks: Array, variance: float) -> Array:
    """Moved and stretched to the mean 0 and this variance."""
    centred = shocks - shocks.mean()
    return np.asarray(centred * np.sqrt(variance / centred.var()) if centred.var() > 1e-20 * variance else 0 * centred)


def _as_ratios(shocks: Array, variance: float) -> Array:
    """Give 1 + shock this variance by a factor and a power, which keep it from going negative."""
    ratios = np.maximum(1 + shocks, 0.0)
    ratios[ratios < 1e-12] = 0.0  # a power would magnify the rounding of a zero
    if not ratios.any():
        return 0 * shocks

    def powered(power: float) -> Array:
        raised = ratios**power
        return np.asarray(raised / raised.mean() - 1)

    def excess(power: float) -> float:
        return float(powered(power).var() - variance)

    least, most = 0.25, 4.0
    if excess(least) >= 0 or excess(most) <= 0:
        return powered(least if excess(least) >= 0 else most)
    return powered(brentq(excess, least, most, xtol=1e-15))
