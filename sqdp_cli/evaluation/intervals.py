"""Confidence intervals for a mean, of independent samples or of the windows of a history."""

import numpy as np
import scipy

from sqdp_cli.core.arrays import Array

_MOST_CORRELATION = 0.9


def half_width(samples: Array, confidence: float) -> float:
    """Return half the width of Student's two-sided interval for the mean of independent samples."""
    if len(samples) < 2:
        return np.inf
    return float(
        scipy.special.stdtrit(len(samples) - 1, (1 + confidence) / 2) * samples.std(ddof=1) / np.sqrt(len(samples))
    )


def half_width_of_windows(costs: Array, overlap: int, confidence: float) -> float:
    """Return the half width for a series in time, of which `overlap` entries in a row share some of their data.

    The variance of the mean is that of the series' slowest cosine waves, which outlast its memory and so are nearly
    independent. If all waves are taken, this is Student's interval.
    """
    from scipy.fft import dct

    count = len(costs)
    deviations = costs - costs.mean()
    correlation = deviations[overlap:] @ deviations[:-overlap] / (deviations @ deviations or 1.0)
    correlation = np.clip(correlation, 0.0, _MOST_CORRELATION)
    memory = overlap * (1 + correlation) / (1 - correlation)
    waves = max(int((count - 1) / (3 * memory - 2)), 1)
    if count <= overlap:
        return np.inf
    variance = np.square(dct(deviations, norm="ortho")[1 : waves + 1]).mean()
    return float(scipy.special.stdtrit(waves, (1 + confidence) / 2) * np.sqrt(variance / count))
