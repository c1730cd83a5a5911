"""A deterministic upper bound on the cost of a policy with one or two bounded states. It needs no horizon.

A node's residual is largest at a corner of its cut model. No path meets a larger one, so the nested sum of those is at
least the gap. All is in scaled units.
"""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.evaluation.fans import fan_out
from sqdp_cli.evaluation.follow import make_moves
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.models.graphs.horizon import nested_sums
from sqdp_cli.models.graphs.layers import Layer, NodeStates
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.policies.small_states import Box, corners_of
from sqdp_cli.solvers.checking.tolerances import ACCURATE

_SOLVED_SHARE = 0.1  # of the corners whose values were interpolated: those that look worst
_WORST_CORNERS = 64  # of each layer, for training to cut at


def upper_bound(policy: CutPolicy, boxes: list[Box]) -> tuple[float, list[NodeStates]]:
    """Return the bound and the corners with the largest residuals. It is infinite if the policy fails in a box."""
    graph = policy.graph
    largest = np.zeros(len(graph.transitions))
    worst: list[NodeStates] = []
    for layer, box in zip(graph.layers[1:], boxes[1:], strict=True):
        found = [corners_of(policy.cost_to_go, node, box) for node in layer.nodes]
        corners = [each.points for each in found if each is not None]
        if len(corners) < len(found):
            return np.inf, worst
        states = np.pad(np.concatenate(corners), ((0, 0), (0, graph.widest_state - len(box[0]))))
        points = NodeStates(np.repeat(layer.nodes, list(map(len, corners))), states)
        modelled = np.concatenate(
            [policy.cost_to_go.model(n).at(points) for n, points in zip(layer.nodes, corners, strict=True)]
        )
        values = _interpolated_values(policy, layer, corners) if _shares_solves(policy.cost_to_go, layer) else None
        if values is None:
            values = _next_values(policy, points)
        else:
            doubted = np.flatnonzero(values - modelled >= np.quantile(values - modelled, 1 - _SOLVED_SHARE))
            values[doubted] = _next_values(policy, points.take(doubted))
        # Between the corners a decision may miss its optimum by as much as the check of a solve allows.
        residuals = values + ACCURATE * np.abs(values) - modelled
        largest[layer.nodes] = -np.inf
        np.maximum.at(largest, points.nodes, residuals)
        worst.append(points.take(np.argsort(-residuals, kind="stable")[:_WORST_CORNERS]))
    if np.isinf(largest).any():
        return np.inf, worst
    first_value = _next_values(policy, graph.at_root(1))[0]
    return float(first_value + nested_sums(graph, lambda layer: largest[layer.branch_nodes]).by_node[ROOT]), worst


def upper_bound_solves(cost_to_go: CostToGo) -> float:
    """About how many states it takes all branches at."""
    total = 0.0
    for layer in cost_to_go.graph.layers[1:]:
        corners = [model.curvature.size * len(model) for model in map(cost_to_go.model, layer.nodes)]
        total += 2 * max(corners) + _SOLVED_SHARE * sum(corners) if _shares_solves(cost_to_go, layer) else sum(corners)
    return total


def _shares_solves(cost_to_go: CostToGo, layer: Layer) -> bool:
    """Whether the layer has several nodes whose corners all lie on one line."""
    if len(layer.nodes) == 1 or cost_to_go.model(layer.nodes[0]).curvature.size > 1:
        return False
    return Heuristic.INTERPOLATION.is_on and not any(cost_to_go.feasibility_cuts[node] for node in layer.nodes)


def _interpolated_values(policy: CutPolicy, layer: Layer, corners: list[Array]) -> Array | None:
    """Solve at a choice of all nodes' corners. Between those, a convex function lies under its chords.

    Returns None if some solve is infeasible, which need not be one that a node could meet.
    """
    knots = np.unique(np.concatenate(corners))
    count = min(len(knots), 2 * max(map(len, corners)))
    knots = knots[np.linspace(0, len(knots) - 1, count).round().astype(int), None]
    solved = [policy.problems[successor].decide(knots) for successor in layer.successors]
    branch_values = np.hstack([(decisions.cost + decisions.future).reshape(count, -1) for decisions in solved])
    if not np.isfinite(branch_values).all():
        return None
    parts = []
    for row, (node, points) in enumerate(zip(layer.nodes, corners, strict=True)):
        values = layer.weigh(np.full(count, row), branch_values).total(branch_values)
        quadratic = policy.cost_to_go.model(node).curvature.half_square
        parts.append(np.interp(points[:, 0], knots[:, 0], values - quadratic(knots)) + quadratic(points))
    return np.concatenate(parts)


def _next_values(policy: CutPolicy, points: NodeStates) -> Array:
    """Return the value of all that follows each point. The points are of one layer."""
    (fan,), moves = fan_out(policy.graph.layers, 0, points.nodes)
    reached = make_moves(policy, moves, points.states)
    costs = reached.costs[fan.numbers]
    values = costs + reached.futures[fan.numbers]
    return np.where(np.isinf(costs).any(axis=1), np.inf, fan.layer.weigh(fan.rows, values).total(values))
