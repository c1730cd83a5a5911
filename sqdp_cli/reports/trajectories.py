"""A simulation as CSV and as fan plots."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from sqdp_cli.arrays import Array
from sqdp_cli.models.layout import Layout
from sqdp_cli.policies.evaluation import Simulation
from sqdp_cli.reports.style import literal, panels
from sqdp_cli.reports.text import csv_text

_MOST_PANELS = 12
_OWN_COLUMNS = ["path", "stage", "outcome", "stage_cost"]


def by_label(simulation: Simulation) -> dict[str, Array]:
    """For each variable a row a path and a column a stage, with NaN where the stage or the path does not have it."""
    series: dict[str, Array] = {}
    for t, decisions in enumerate(simulation.decisions):
        for name, values in decisions.items():
            columns = values.reshape(len(values), -1).T
            for label, column in zip(Layout({name: len(columns)}).labels(), columns, strict=True):
                series.setdefault(label, np.full(simulation.stage_costs.shape, np.nan))[:, t] = column
    return series


def trajectories_csv(simulation: Simulation, series: dict[str, Array]) -> str:
    values = np.stack([simulation.stage_costs, *series.values()], axis=2)
    rows = (
        [path + 1, t + 1, None if simulation.outcomes is None else simulation.outcomes[path, t]]
        + [None if value != value else value for value in values[path, t].tolist()]
        for path, t in np.argwhere(np.isfinite(simulation.stage_costs)).tolist()
    )
    return csv_text(_headers(list(series)), rows)


def _headers(labels: list[str]) -> list[str]:
    """A variable that is named like one of the file's own columns gains `variable_`, until its name is new."""
    headers = list(_OWN_COLUMNS)
    for label in labels:
        header = label
        if label in _OWN_COLUMNS:
            while header in headers or header in labels:
                header = f"variable_{header}"
        headers.append(header)
    return headers


def draw_fans(path: Path, title: str, series: dict[str, Array]) -> None:
    chosen = list(series.items())[:_MOST_PANELS]
    if len(chosen) < len(series):
        title += f" ({len(chosen)} of {len(series)} plots)"
    with panels(path, len(chosen), title) as axes:
        for each, (label, values) in zip(axes, chosen, strict=True):
            stages = np.arange(1, values.shape[1] + 1)
            levels = np.nanpercentile(values, [5, 25, 50, 75, 95], axis=0)
            each.fill_between(stages, levels[0], levels[4], color="#0072B2", alpha=0.15, linewidth=0, label="5% to 95%")
            each.fill_between(
                stages, levels[1], levels[3], color="#0072B2", alpha=0.35, linewidth=0, label="25% to 75%"
            )
            each.plot(stages, levels[2], "o-", color="#0072B2", markersize=3, label="median")
            each.set(xlabel="stage", ylabel=literal(label))
            each.xaxis.set_major_locator(MaxNLocator(integer=True))
