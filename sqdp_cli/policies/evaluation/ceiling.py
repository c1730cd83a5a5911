"""A ceiling on the cost of a policy with one or two bounded states, which needs no samples and no horizon.

A node's residual is largest at a corner of its cut model. No path meets a larger one, so the nested sum of those is at
least the gap. All is in scaled units.
"""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.models.graphs.horizon import nested_sums
from sqdp_cli.models.graphs.layers import Layer
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.progress import Places
from sqdp_cli.policies.small_states import Box, corners_of
from sqdp_cli.policies.stepping import step
from sqdp_cli.solvers.checking.tolerances import ACCURATE

_WORST_CORNERS = 16  # of each layer, for training to cut at


def cost_ceiling(problems: NodeProblems, boxes: list[Box]) -> tuple[float, list[Places]]:
    """It is infinite if the policy fails anywhere in the boxes. Also returns the corners with the largest residuals."""
    graph = problems.graph
    largest = np.zeros(len(graph.forks))
    worst: list[Places] = []
    for layer, box in zip(graph.layers[1:], boxes[1:], strict=True):
        parts = []
        modelled = []
        for node in layer.nodes:
            if (found := corners_of(problems.cost_to_go, node, box)) is None:
                return np.inf, worst
            states = np.pad(found.points, ((0, 0), (0, graph.widest_state - len(box[0]))))
            parts.append(Places(np.full(len(states), node), states))
            modelled.append(problems.cost_to_go.model(node).at(found.points))
        places = Places.joined(parts)
        values = _next_values(problems, layer, places)
        # Between the corners a decision may miss its optimum by as much as the check of a solve allows.
        residuals = values + ACCURATE * np.abs(values) - np.concatenate(modelled)
        largest[layer.nodes] = -np.inf
        np.maximum.at(largest, places.nodes, residuals)
        worst.append(places.take(np.argsort(-residuals, kind="stable")[:_WORST_CORNERS]))
    if np.isinf(largest).any():
        return np.inf, worst
    first_value = _next_values(problems, graph.layers[0], Places.at_root(graph, 1))[0]
    return float(first_value + nested_sums(graph, lambda layer: largest[layer.branch_nodes]).by_node[ROOT]), worst


def _next_values(problems: NodeProblems, layer: Layer, places: Places) -> Array:
    rows = problems.graph.layers.row_of[places.nodes]
    costs, futures, _, _ = step(problems, layer, rows, places.states)
    values = costs + futures
    return np.where(np.isinf(costs).any(axis=1), np.inf, np.vecdot(layer.weights(rows, values), values))
