"""The cuts of a whole layer at many trial states, from one batch of solves for each successor."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.graphs.layers import Layer
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.training.feasibility import cut_off_all


class Bounds(NamedTuple):
    """Each state in turn has a row for every outcome. The value of one that is infeasible is NaN."""

    values: Array
    slopes: Array


class Cuts(NamedTuple):
    """One node's cuts have a row for each trial state."""

    node: int
    states: Array
    values: Array
    slopes: Array
    probabilities: Array  # the risk-adjusted ones of the layer's branches, as a mean over the states


def layer_cuts(
    problems: NodeProblems, layer: Layer, states: Array, branches: Callable[[int, Array], Bounds]
) -> Iterator[Cuts]:
    """A node takes a cut at each state that leaves all its successors feasible. The other states are cut off."""
    count, size = states.shape
    values = np.empty((count, len(layer.branch_nodes)))
    slopes = np.empty((count, len(layer.branch_nodes), size))
    is_infeasible = np.zeros((count, len(layer.successors)), dtype=bool)
    for number, (successor, columns) in enumerate(zip(layer.successors, layer.columns, strict=True)):
        bounds = branches(successor, states)
        values[:, columns] = bounds.values.reshape(count, -1)
        slopes[:, columns] = bounds.slopes.reshape(slopes[:, columns].shape)
        if (failed := np.isnan(values[:, columns])).any():
            is_infeasible[:, number] = failed.any(axis=1)
            cut_off_all(problems, successor, states, failed)
    if has_infeasible := is_infeasible.any():
        values = np.nan_to_num(values)
        slopes = np.nan_to_num(slopes)

    for row, node in enumerate(layer.nodes):
        kept = np.flatnonzero(~(is_infeasible @ layer.leads_to[row])) if has_infeasible else slice(None)
        if len(trials := states[kept]):
            weighing = layer.weigh(np.full(len(trials), row), values[kept])
            slope = (weighing.weights[:, None] @ slopes[kept])[:, 0]
            yield Cuts(node, trials, weighing.total(values[kept]), slope, weighing.probabilities.mean(axis=0))
