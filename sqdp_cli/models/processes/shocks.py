"""From the residuals of a season to its few shocks, and their pairing across series."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sqdp_cli.core.arrays import Array

_RESTARTS = 20  # of the pairing
_PAIRING_STEPS = 5


class Shaping(NamedTuple):
    """How shocks are made. The defaults keep them close to the residuals; other values go further for the spread."""

    outcomes: int
    least_noise: float = 0.25  # of the residuals' variance, if the forecast alone has all the season's spread
    least_power: float = 0.25  # to which ratios are raised
    tapering: int = 1  # above 1, the slices get thinner towards the highest values

    @property
    def probabilities(self) -> Array | None:
        """The probabilities of the shocks from the lowest up, or None if they are equal."""
        return None if self.tapering == 1 else -np.diff(np.linspace(1, 0, self.outcomes + 1) ** self.tapering)

    def shocks(self, residuals: Array, variance: float, is_multiplicative: bool) -> Array:
        """Return rising shocks with the mean 0, and as nearly as they can with this variance."""
        means = self._slice_means(residuals)
        return self._as_ratios(means, variance) if is_multiplicative else self._as_differences(means, variance)

    def variance(self, values: Array) -> float:
        return float(self._mean(np.square(values - self._mean(values))))

    def _mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.probabilities))

    def _slice_means(self, values: Array) -> Array:
        sums = np.concatenate([[0.0], np.sort(values).cumsum()]) / len(values)
        if (widths := self.probabilities) is None:
            edges = np.linspace(0, len(values), self.outcomes + 1)
            return np.asarray(np.diff(np.interp(edges, np.arange(len(sums)), sums)) * self.outcomes)
        edges = len(values) * np.append(0, widths.cumsum())
        return np.asarray(np.diff(np.interp(edges, np.arange(len(sums)), sums)) / widths)

    def _as_differences(self, shocks: Array, variance: float) -> Array:
        centred = shocks - self._mean(shocks)
        own = self.variance(centred)
        return np.asarray(centred * np.sqrt(variance / own) if own > 1e-20 * variance else 0 * centred)

    def _as_ratios(self, shocks: Array, variance: float) -> Array:
        """Give 1 + shock this variance by a factor and a power, which keep it from going negative."""
        ratios = np.maximum(1 + shocks, 0.0)
        ratios[ratios < 1e-12] = 0.0  # a power would magnify the rounding of a zero
        if not ratios.any():
            return 0 * shocks

        def powered(power: float) -> Array:
            raised = ratios**power
            return np.asarray(raised / self._mean(raised) - 1)

        def excess(power: float) -> float:
            return self.variance(powered(power)) - variance

        least, most = self.least_power, 4.0
        if excess(least) >= 0:
            return powered(least) if self.least_noise else self._as_differences(powered(least), variance)
        return powered(most if excess(most) <= 0 else brentq(excess, least, most, xtol=1e-15))


def paired(shocks: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """Reorder each series' rising shocks, so that the series are correlated as their residuals are."""
    varying = np.flatnonzero(shocks.std(axis=0) > 0)
    if len(varying) < 2:
        return shocks
    target = correlations(residuals[:, varying])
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


def correlations(residuals: Array) -> Array:
    """Each pair of series has the times at which both are known."""
    is_known = ~np.isnan(residuals)
    standard = np.nan_to_num((residuals - np.nanmean(residuals, axis=0)) / np.nanstd(residuals, axis=0))
    return np.asarray(np.clip(standard.T @ standard / np.maximum(is_known.T @ (1.0 * is_known), 1), -1, 1))
