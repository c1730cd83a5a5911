"""A simulation as CSV and as fan plots."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from sqdp_cli.arrays import Array
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.policies.evaluation.simulation import Simulation
from sqdp_cli.reports.style import literal, panels
from sqdp_cli.reports.text import csv_text

_MOST_PANELS = 12
_FEWEST_SHOWN = 0.1  # of the paths
_OWN_COLUMNS = ["path", "stage", "outcome", "stage_cost"]


def by_label(simulation: Simulation, by_stage: list[dict[str, Array]]) -> dict[str, Array]:
    """For each entry a row a path and a column a stage, with NaN where the stage or the path does not have it."""
    series: dict[str, Array] = {}
    for t, named in enumerate(by_stage):
        for name, values in named.items():
            columns = values.reshape(len(values), -1, order="F").T
            labels = Layout({name: len(columns)}, {name: values.shape[1:]}).labels()
            for label, column in zip(labels, columns, strict=True):
                if label not in series:
                    series[label] = np.full(simulation.stage_costs.shape, np.nan)
                series[label][:, t] = column
    return series


def trajectories_csv(simulation: Simulation, names_nodes: bool) -> str:
    variables = by_label(simulation, simulation.decisions)
    slopes = {f"marginal:{label}": own for label, own in by_label(simulation, simulation.marginal_values).items()}
    slopes |= {f"multiplier:{label}": own for label, own in by_label(simulation, simulation.multipliers or []).items()}
    texts = {"node": simulation.nodes} if names_nodes else {}
    if simulation.failures:
        stages = np.arange(1, simulation.nodes.shape[1] + 1)
        texts["failed"] = np.where(simulation.failed_at[:, None] == stages, "yes", "")
    paths, stages = np.nonzero(simulation.nodes != "")
    numbers = np.column_stack(
        [own[paths, stages] for own in (simulation.stage_costs, *variables.values(), *slopes.values())]
    )
    rows = (
        [path + 1, t + 1, None if simulation.outcomes is None else simulation.outcomes[path, t]]
        + [None if value != value else value for value in values.tolist()]
        + [own[path, t] for own in texts.values()]
        for path, t, values in zip(paths.tolist(), stages.tolist(), numbers, strict=True)
    )
    further = [*slopes, *texts]
    return csv_text([*_OWN_COLUMNS, *_headers(list(variables), [*_OWN_COLUMNS, *further]), *further], rows)


def _headers(labels: list[str], taken: list[str]) -> list[str]:
    """A variable that is named like one of the file's own columns gains `variable_`, until its name is new."""
    headers: list[str] = []
    for label in labels:
        header = label
        if label in taken:
            while header in taken or header in headers or header in labels:
                header = f"variable_{header}"
        headers.append(header)
    return headers


def draw_fans(path: Path, title: str, series: dict[str, Array]) -> None:
    chosen = list(series.items())[:_MOST_PANELS]
    if len(chosen) < len(series):
        title += f" ({len(chosen)} of {len(series)} plots)"
    with panels(path, len(chosen), title) as axes:
        for each, (label, whole) in zip(axes, chosen, strict=True):
            # On a cycle, the few longest paths would make a ragged tail.
            counts = np.isfinite(whole).sum(axis=0)
            values = whole[:, : 1 + np.flatnonzero(counts >= _FEWEST_SHOWN * counts.max())[-1]]
            stages = np.arange(1, values.shape[1] + 1)
            for low, high, alpha in ((5, 95, 0.15), (25, 75, 0.35)):
                band = np.nanpercentile(values, [low, high], axis=0)
                each.fill_between(stages, *band, color="#0072B2", alpha=alpha, linewidth=0, label=f"{low}% to {high}%")
            each.plot(stages, np.nanmedian(values, axis=0), "o-", color="#0072B2", markersize=3, label="median")
            each.set(xlabel="stage", ylabel=literal(label))
            each.xaxis.set_major_locator(MaxNLocator(integer=True))
