"""A fitted process beside its history."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sqdp_cli.core.arrays import Array

_MOST_SERIES = 8
_LAGS = 12
_COLOURS = {"history": "#555555", "process": "#0072B2"}


def against_history(labels: list[str], period: int, history: Array, fresh: Array) -> Figure:
    shown = labels[:_MOST_SERIES]
    figure = Figure(figsize=(9, 0.5 + 2.4 * len(shown)), layout="constrained")
    for i, (seasons, memory) in enumerate(figure.subplots(len(shown), 2, squeeze=False)):
        for (name, colour), table in zip(_COLOURS.items(), (history, fresh), strict=True):
            by_season = [table[season::period, i] for season in range(period)]
            means = np.array([np.nanmean(values) for values in by_season])
            low, high = np.transpose([np.nanpercentile(values, [5, 95]) for values in by_season])
            numbers = np.arange(1, period + 1) + (0.1 if name == "process" else -0.1)
            seasons.vlines(numbers, low, high, color=colour, alpha=0.5, linewidth=3)
            seasons.plot(numbers, means, "o-", color=colour, markersize=3, label=name)
            correlations = _autocorrelations(table[:, i] - np.resize(means, len(table)))
            memory.plot(np.arange(len(correlations)), correlations, "o-", color=colour, markersize=3)
        seasons.set(xlabel="season", ylabel=shown[i].replace("$", r"\$"))
        memory.set(xlabel="lag")
        for axes in (seasons, memory):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.axes[0].set_title("mean, and 5% to 95%")
    figure.axes[1].set_title("autocorrelation around the seasonal mean")
    figure.axes[0].legend(frameon=False)
    if len(shown) < len(labels):
        figure.suptitle(f"{len(shown)} of {len(labels)} series")
    return figure


def _autocorrelations(deviations: Array) -> Array:
    lags = range(min(_LAGS, len(deviations) // 2) + 1)
    products = np.array([np.nanmean(deviations[lag:] * deviations[: len(deviations) - lag]) for lag in lags])
    return np.asarray(products / (products[0] or 1.0))
