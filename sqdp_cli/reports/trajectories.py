"""A simulation as CSV and as fan plots."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.simulation import Simulation, columns_of
from sqdp_cli.reports.style import literal, panels
from sqdp_cli.reports.text import csv_text

_MOST_PANELS = 12
_FEWEST_SHOWN = 0.1  # of the paths


def trajectories_csv(simulation: Simulation, names_nodes: bool) -> str:
    columns = columns_of(simulation, names_nodes, with_random_values=False)
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return csv_text(list(columns), ([None if value != value else value for value in row] for row in rows))


def draw_fans(path: Path, title: str, series: dict[str, Array], first_stage: int) -> None:
    chosen = list(series.items())[:_MOST_PANELS]
    if len(chosen) < len(series):
        title += f" ({len(chosen)} of {len(series)} plots)"
    with panels(path, len(chosen), title) as axes:
        for each, (label, whole) in zip(axes, chosen, strict=True):
            # On a cycle, the few longest paths would make a ragged tail.
            counts = np.isfinite(whole).sum(axis=0)
            values = whole[:, : 1 + np.flatnonzero(counts >= _FEWEST_SHOWN * counts.max())[-1]]
            stages = first_stage + np.arange(values.shape[1])
            for low, high, alpha in ((5, 95, 0.15), (25, 75, 0.35)):
                band = np.nanpercentile(values, [low, high], axis=0)
                each.fill_between(stages, *band, color="#0072B2", alpha=alpha, linewidth=0, label=f"{low}% to {high}%")
            each.plot(stages, np.nanmedian(values, axis=0), "o-", color="#0072B2", markersize=3, label="median")
            each.set(xlabel="stage", ylabel=literal(label))
            each.xaxis.set_major_locator(MaxNLocator(integer=True))
