"""Where training on a cycle starts: a constant under the cost of all that follows each node."""

from dataclasses import replace

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.policies.small_states import Box
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import INFEASIBLE, Batch, Program, UnsolvedError
from sqdp_cli.solvers.solver import Solver

_ROUNDS_BEFORE_WIDENING = 3
_SAME = 1e-9  # relative: a side of a box that moves less has not moved


def initial_bounds(graph: Graph, solver: Solver) -> Array:
    """The discounted sum of each stage's least cost. Risk only adds to a mean, so they hold under risk too."""
    if graph.bound is not None:
        return np.full(len(graph.nodes), graph.bound)
    least = _least_costs(graph, _boxes_from_bounds(graph), solver)
    if np.isneginf(least).any():
        least = _least_costs(graph, _reachable_boxes(graph, solver), solver)
    if np.isneginf(least).any():
        side = "lower" if graph.sign > 0 else "upper"
        raise InputError(
            f"the graph has a cycle, and the objective of {graph.nodes[int(least.argmin())].label} has no {side} limit "
            f"to start from: bound its variables, or give `bound`, "
            "such a limit on the value of all that follows any node"
        )
    return graph.discounted_sums(least)[:ROOT]


def _least_costs(graph: Graph, boxes: dict[int, Box], solver: Solver) -> Array:
    least, known = np.zeros(len(graph.nodes)), {}
    for n, box in boxes.items():
        stage = graph.nodes[n].stage
        key = (stage, box[0].tobytes(), box[1].tobytes())
        if key not in known:
            values = _minima(stage.program, box, None, solver) + stage.program.constants
            known[key] = (
                stage.data.probabilities @ np.where(values < np.inf, values, 0.0) if values.min() > -np.inf else -np.inf
            )
        least[n] = known[key]
    return least


def _minima(data: Parametric, box: Box, cost: Array | None, solver: Solver) -> Array:
    """For each outcome, over all incoming states in the box: of this linear cost, or else of its own."""
    values = np.empty(len(data.constants))
    for program, table, members in zip(data.programs, data.tables, data.members, strict=True):
        lower, upper = table.lower.copy(), table.upper.copy()
        lower[:, : data.given], upper[:, : data.given] = box
        table = table._replace(lower=lower, upper=upper)
        if cost is not None:
            program, table = (
                replace(program, hessian=Hessian.identity(program.size, 0.0)),
                table._replace(cost=cost[None]),
            )
        values[members] = [_minimum(program, table.take(slice(j, j + 1)), solver) for j in range(len(members))]
    return values


def _minimum(program: Program, one: Batch, solver: Solver) -> float:
    try:
        return float(Subproblem(program, solver).solve(one).bound[0])
    except UnsolvedError as error:
        # With no answer there is no limit. A logarithm, for one, is unbounded along no ray.
        return np.inf if error.verdict == INFEASIBLE else -np.inf


def _hull(box: Box, other: Box | None) -> Box:
    return box if other is None else (np.minimum(box[0], other[0]), np.maximum(box[1], other[1]))


def _boxes_from_bounds(graph: Graph) -> dict[int, Box]:
    """Around each node's incoming states."""
    boxes = dict.fromkeys(graph.arcs[ROOT], (graph.initial_state, graph.initial_state))
    for n in graph.order:
        bounds = graph.nodes[n].stage.program.state_bounds
        for successor in graph.arcs[n]:
            boxes[successor] = _hull(bounds, boxes.get(successor))
    return boxes


def _reachable_boxes(graph: Graph, solver: Solver) -> dict[int, Box]:
    """Boxes that no decision leads out of. A side that keeps moving is given up for its bound."""
    boxes = dict.fromkeys(graph.arcs[ROOT], (graph.initial_state, graph.initial_state))
    rounds, has_grown = 0, True
    while has_grown:
        rounds, has_grown = rounds + 1, False
        for n in graph.order:
            if not graph.arcs[n]:
                continue
            data = graph.nodes[n].stage.program
            axes, bounds = np.eye(data.programs[0].size)[data.programs[0].cut_columns], data.state_bounds
            lower = np.array([_minima(data, boxes[n], axis, solver).min() for axis in axes])
            upper = np.array([-_minima(data, boxes[n], -axis, solver).min() for axis in axes])
            lower, upper = bounds if (lower > upper + _SAME).any() else (lower, upper)
            for successor in graph.arcs[n]:
                old = boxes.setdefault(successor, (lower, upper))
                falls, rises = lower < old[0] - _SAME * np.abs(old[0]), upper > old[1] + _SAME * np.abs(old[1])
                if falls.any() or rises.any():
                    sides = bounds if rounds > _ROUNDS_BEFORE_WIDENING else (lower, upper)
                    boxes[successor] = (
                        np.where(falls, np.minimum(sides[0], lower), old[0]),
                        np.where(rises, np.maximum(sides[1], upper), old[1]),
                    )
                    has_grown = True
    return boxes
