"""Dolan and Moré's performance profiles."""

import numpy as np
from matplotlib.axes import Axes

from sqdp_cli.reports.stored import Frame
from sqdp_cli.reports.style import Styles


def draw_profile(axes: Axes, efforts: Frame, measure: str, styles: Styles) -> None:
    """`efforts` has a row for each instance and a column for each line, with NaN where a run did not converge."""
    ratios = efforts.div(efforts.min(axis=1), axis=0)
    edge = 2 * np.nanmax([1.0, *ratios.to_numpy(float).ravel()])
    for line in efforts:
        steps = np.sort(ratios[line].dropna())
        factors = np.unique([1.0, *steps, edge])
        shares = np.searchsorted(steps, factors, side="right") / len(efforts)
        marked = np.linspace(0, len(factors) - 2, 4).round().astype(int).tolist()
        axes.step(factors, shares, where="post", markevery=marked, **styles[line])
    axes.set_xscale("log", base=10 if edge > 100 else 2)
    axes.xaxis.set_major_formatter(lambda factor, _: f"{factor:g}")
    axes.set(xlabel=f"factor over the least {measure}", ylabel="share of instances solved", ylim=(-0.03, 1.03))
