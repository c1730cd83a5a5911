"""A simulation as one table, with a row for each path and stage."""

from typing import TYPE_CHECKING

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.stages.layout import Layout

if TYPE_CHECKING:
    from sqdp_cli.policies.evaluation.simulation import Simulation


def by_label(simulation: "Simulation", by_stage: list[dict[str, Array]]) -> dict[str, Array]:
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


def columns_of(simulation: "Simulation", names_nodes: bool, with_random_values: bool) -> dict[str, Array]:
    """By header. A number that is missing is NaN."""
    paths, stages = np.nonzero(simulation.nodes != "")

    def listed(by_stage: list[dict[str, Array]], prefix: str = "") -> dict[str, Array]:
        return {prefix + label: own[paths, stages] for label, own in by_label(simulation, by_stage).items()}

    outcomes = np.full(len(paths), np.nan) if simulation.outcomes is None else simulation.outcomes[paths, stages]
    first = {"path": paths + 1, "stage": stages + 1, "outcome": outcomes}
    first["stage_cost"] = simulation.stage_costs[paths, stages]
    last = listed(simulation.marginal_values, "marginal:") | listed(simulation.multipliers or [], "multiplier:")
    if names_nodes:
        last["node"] = simulation.nodes[paths, stages]
    if simulation.failures:
        last["failed"] = np.where(simulation.failed_at[paths] == stages + 1, "yes", "")
    columns = first | _renamed(listed(simulation.decisions), first | last, "variable_") | last
    return columns | _renamed(listed(simulation.random_values if with_random_values else []), columns, "random_")


def _renamed(columns: dict[str, Array], taken: dict[str, Array], prefix: str) -> dict[str, Array]:
    """A column whose name is taken gains the prefix, until its name is new."""
    renamed: dict[str, Array] = {}
    for label, column in columns.items():
        header = label
        if label in taken:
            while header in taken or header in renamed or header in columns:
                header = prefix + header
        renamed[header] = column
    return renamed
