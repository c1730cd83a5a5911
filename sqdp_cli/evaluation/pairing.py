"""The means of several policies on the same paths, and their differences path by path. In the user's units."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.path_set import PathSet
from sqdp_cli.evaluation.simulation import Simulation


class Row(NamedTuple):
    mean: float
    half_width: float
    difference: float
    difference_half_width: float
    tail_mean: float
    failures: int


class Paired(NamedTuple):
    rows: dict[str, Row]
    is_minimised: bool
    confidence: float
    is_controlled: bool  # whether the paths' luck has been taken out of the means


def paired(
    simulations: Mapping[str, Simulation], luck: Mapping[str, Array], paths: PathSet, confidence: float
) -> Paired:
    """A path that fails counts as infinitely bad. A policy with no luck of its own takes the first that there is."""
    worst = paths.graph.sign * np.inf
    costs = {name: each.costs for name, each in simulations.items() if not each.failures}
    lucks = {name: luck.get(name, next(iter(luck.values()), 0.0)) for name in costs}
    controlled = {name: own - lucks[name] for name, own in costs.items()}
    is_controlled = bool(luck) and _variance(controlled) < _variance(costs)
    costs = controlled if is_controlled else costs
    first = next(iter(simulations))
    rows = {}
    for name, each in simulations.items():
        if name == first:
            difference = (0.0, 0.0)
        elif name in costs and first in costs:
            difference = _estimate(costs[name] - costs[first], paths, confidence)
        else:
            difference = (worst if first in costs else -worst if name in costs else np.nan, np.nan)
        if name in costs:
            rows[name] = Row(*_estimate(costs[name], paths, confidence), *difference, each.tail_mean, 0)
        else:
            rows[name] = Row(worst, np.nan, *difference, worst, each.failures)
    return Paired(rows, paths.graph.sign > 0, confidence, is_controlled)


def _estimate(values: Array, paths: PathSet, confidence: float) -> tuple[float, float]:
    return float(values.mean()), paths.half_width(values, confidence)


def _variance(costs: Mapping[str, Array]) -> float:
    """Return the sum of the variances of all that the table shows."""
    table = np.array(list(costs.values()))
    return float(table.var(axis=1).sum() + (table - table[0]).var(axis=1).sum())
