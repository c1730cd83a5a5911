"""The fit of a periodic autoregression in which each series leans on the lags of all."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.processes import spreads
from sqdp_cli.models.processes.history import History, has_gap, lags_of, rows_by_season
from sqdp_cli.models.processes.regression import MOST_LOSS, SPARE_ROWS, Fit, check_stable, positive_coefficients
from sqdp_cli.models.processes.shocks import Shaping, correlations

_MOST_STEPS = 2000  # in the search for the lowest values
_SMALL_LOSS = 0.01  # of a series' variance, which a fit that cannot go negative may always leave unexplained


class CrossRegression:
    """Coefficients go by season and series, and then by lag and lagged series on one axis."""

    def __init__(self, history: History, period: int, order: int) -> None:
        self._values = values = history.table
        self._period = period
        self._seasons = history.ticks % period
        self._lags = lags_of(values, history.ticks, order).reshape(len(values), -1)
        is_whole = ~has_gap(values) & ~has_gap(self._lags)
        by_season = rows_by_season(history.ticks, period)
        self._times = [times[is_whole[times]] for times in by_season]
        fewest = int(np.argmin(list(map(len, self._times))))
        if (count := len(self._times[fewest])) < (needed := self._lags.shape[1] + SPARE_ROWS):
            raise InputError(
                f"too little data: season {fewest + 1} has {count} rows with their past and no gap, and "
                f"{values.shape[1]} series that lean on each other with order {order} need {needed}; give a longer "
                "history, a lower `order` or a shorter `period`, or leave `cross` out"
            )
        self.means = np.array([np.nanmean(values[times], axis=0) for times in by_season])
        self.variances = np.array([np.nanvar(values[times], axis=0) for times in by_season])
        self._lag_means = self.means[(np.arange(period)[:, None] - 1 - np.arange(order)) % period].reshape(period, -1)
        self._units = np.tile(np.nanstd(values, axis=0), order)  # so that no series' unit sways the others' fit

    def best_fits(self, outcomes: int) -> list[Fit]:
        """Least squares with added shocks. If a series could then turn negative, shocks in proportion are tried."""
        shaping = Shaping(outcomes, 0.0, 0.01)
        deviations = list(map(self._deviations, range(self._period)))
        free = np.array([np.linalg.lstsq(lags, values)[0].T for lags, values in deviations]) / self._units
        check_stable("the series together", free)
        added = self._with_shocks(free, np.zeros(free.shape[1], dtype=bool), shaping)
        is_safe = self._lowest(free, added) >= 0
        is_positive = np.nanmin(self._values, axis=0) >= 0
        if is_safe[is_positive].all():
            return [fit._replace(stays_positive=bool(safe)) for fit, safe in zip(added, is_safe, strict=True)]
        positive = free.copy()
        usable = np.resize(is_positive, free.shape[2])  # a series that may be negative could pull the others under
        for season, (lags, values) in enumerate(deviations):
            for i in np.flatnonzero(is_positive):
                lag_means = self._lag_means[season] / self._units
                own = positive_coefficients(lags * usable, values[:, i], lag_means, self.means[season, i])
                positive[season, i] = own / self._units
        if (self._unexplained(positive) > (1 + MOST_LOSS) * self._unexplained(free) + _SMALL_LOSS).any():
            return [fit._replace(stays_positive=bool(safe)) for fit, safe in zip(added, is_safe, strict=True)]
        check_stable("the series together", positive)
        fits = self._with_shocks(positive, is_positive, shaping)
        return [fit._replace(stays_positive=fit.is_multiplicative) for fit in fits]

    def _deviations(self, season: int) -> tuple[Array, Array]:
        """Return the lags in their units and the values, less their seasonal means. Rounding counts as zero."""
        times = self._times[season]
        table = np.hstack([self._lags[times], self._values[times]])
        deviations = table - np.append(self._lag_means[season], self.means[season])
        deviations[:, table.min(axis=0) == table.max(axis=0)] = 0.0
        return deviations[:, : len(self._units)] / self._units, deviations[:, len(self._units) :]

    def _unexplained(self, coefficients: Array) -> Array:
        """Return for each series the mean over the seasons of the share of the variance that is left."""
        shares = []
        for season, own in enumerate(coefficients):
            lags, values = self._deviations(season)
            left = np.var(values - lags @ (own * self._units).T, axis=0)
            shares.append(left / np.where(values.any(axis=0), np.var(values, axis=0), np.inf))
        return np.asarray(np.mean(shares, axis=0))

    def _with_shocks(self, coefficients: Array, is_multiplicative: Array, shaping: Shaping) -> list[Fit]:
        intercepts = self.means - np.vecdot(coefficients, self._lag_means[:, None])
        residuals = np.full(self._values.shape, np.nan)
        alike = []
        for season, times in enumerate(self._times):
            forecasts = intercepts[season] + self._lags[times] @ coefficients[season].T
            divisors = np.where(is_multiplicative, np.where(forecasts > 0, forecasts, np.inf), 1.0)
            residuals[times] = own = (self._values[times] - forecasts) / divisors
            varying = np.flatnonzero(own.std(axis=0) > 0)
            alike.append(np.eye(len(is_multiplicative)))
            alike[season][np.ix_(varying, varying)] = correlations(own[:, varying])
        wanted = np.zeros(self.variances.shape)

        def keeping_spreads(season: int, explained: Array, leverage: Array) -> Array:
            wanted[season] = (self.variances[season] - explained).clip(min=0) / np.where(leverage > 0, leverage, np.inf)
            return np.asarray(alike[season] * np.sqrt(np.outer(wanted[season], wanted[season])))

        spreads.settled_variances(coefficients, self.means, self.variances, is_multiplicative, keeping_spreads)
        fits = []
        for i, in_proportion in enumerate(is_multiplicative.tolist()):
            pairs = zip(self._times, wanted[:, i], strict=True)
            shocks = np.array(
                [shaping.shocks(residuals[times, i], variance, in_proportion) for times, variance in pairs]
            )
            fits.append(Fit(intercepts[:, i], coefficients[:, i], shocks, in_proportion, residuals[:, i], shaping))
        return fits

    def _lowest(self, coefficients: Array, fits: list[Fit]) -> Array:
        """Return each series' least mean plus the worst that each earlier added shock can do to it."""
        extremes = np.stack([fit.shocks[:, [0, -1]] for fit in fits], axis=1)  # by season, series and side
        count = len(fits)
        lowest = self.means + extremes[:, :, 0]
        steps = np.array(list(map(spreads.companion, coefficients)))
        responses = coefficients  # of each season's values to the lags, so many steps before it
        for back in range(1, _MOST_STEPS):
            earlier = (np.arange(self._period) - back) % self._period
            lowest += (responses[:, :, :count, None] * extremes[earlier][:, None]).min(axis=3).sum(axis=2)
            responses = responses @ steps[earlier]
            if np.abs(responses * self._units / self._units[:count, None]).max() < 1e-9:
                break
        return np.asarray(lowest.min(axis=0))
