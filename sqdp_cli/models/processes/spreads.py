"""The seasonal variances at which an autoregression of one or several series settles."""

from collections.abc import Callable

import numpy as np

from sqdp_cli.core.arrays import Array

TOLERANCE = 0.1  # the share by which a season's spread may miss the history's
_SMALL_SPREAD = 0.05  # of the widest season's; a miss in a narrower one is measured against this
_MOST_STEPS = 3000
_FEWEST_TURNS = 20  # that are allowed

# The covariance of a season's shocks, from the season, the variances that its lags explain, and those of unit shocks.
ShockCovariance = Callable[[int, Array, Array], Array]


def companion(coefficients: Array) -> Array:
    """Return the matrix that takes the lags one step on, from a row of coefficients for each series."""
    count, size = coefficients.shape
    matrix = np.eye(size, k=-count)
    matrix[:count] = coefficients[:size]
    return matrix


def settled_variances(
    coefficients: Array, means: Array, variances: Array, is_multiplicative: Array, shocks: ShockCovariance
) -> Array:
    """Follow the covariance of the lags from the history's `variances` on. The arrays go by season and series."""
    period, count, size = coefficients.shape
    covariance = np.diag(variances[(-1 - np.arange(size // count)) % period].ravel())
    steps = list(map(companion, coefficients))
    settled = variances.copy()
    for _ in range(max(_MOST_STEPS // period, _FEWEST_TURNS)):
        before = covariance
        for season, own in enumerate(coefficients):
            explained = own @ covariance @ own.T
            factors = np.where(is_multiplicative, means[season], 1.0)
            leverage = np.outer(factors, factors) + explained * np.outer(is_multiplicative, is_multiplicative)
            noise = leverage * shocks(season, explained.diagonal(), leverage.diagonal())
            settled[season] = (explained + noise).diagonal()
            covariance = steps[season] @ covariance @ steps[season].T
            covariance[:count, :count] += noise[:size, :size]
        scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        if (np.abs(covariance - before) <= 1e-7 * scale).all() or not np.isfinite(scale).all():
            break
    return settled


def misses(settled: Array, variances: Array) -> Array:
    """Return by season and series the share by which the spread is over the history's."""
    spreads = np.sqrt(variances)
    scale = np.maximum(spreads, _SMALL_SPREAD * spreads.max(axis=0))
    return np.asarray((np.sqrt(settled) - spreads) / np.where(scale > 0, scale, np.inf))
