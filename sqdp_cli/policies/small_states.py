"""Models with one or two bounded states, whose cost-to-go can be looked at everywhere and not only along paths."""

from functools import cache

import numpy as np

from sqdp_cli.core.arrays import Array, dense
from sqdp_cli.cuts.corners import Corners, Region, corners
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.repeated import suits_kernel

Box = tuple[Array, Array]
_MOST_STATES = 2
_FURTHEST_SIDE = 1e4  # units: a bound beyond this stands for no limit


def _implied_bounds(data: Parametric) -> Box:
    """Return the bounds of the outgoing state, tightened by what each row implies for it."""
    lower, upper = data.state_bounds
    if max(-lower.min(), upper.max()) <= _FURTHEST_SIDE:
        return lower, upper
    boxes = []
    for program, table in zip(data.programs, data.tables, strict=True):
        rows = dense(program.rows)[: program.plain_rows]
        limits = np.concatenate([table.row_upper.max(axis=0)[: len(rows)], -table.row_lower.min(axis=0)[: len(rows)]])
        rows = np.vstack([rows, -rows])
        least_terms = rows * np.where(rows > 0, table.lower.min(axis=0), np.where(rows < 0, table.upper.max(axis=0), 0))
        sides = []
        for column in program.cut_columns:
            factors = rows[:, column]
            rest = limits - np.delete(least_terms, column, axis=1).sum(axis=1)
            lowest = (rest[factors < 0] / factors[factors < 0]).max(initial=-np.inf)
            sides.append((lowest, (rest[factors > 0] / factors[factors > 0]).min(initial=np.inf)))
        boxes.append(sides)
    implied = np.array(boxes)
    return np.maximum(lower, implied[..., 0].min(axis=0)), np.minimum(upper, implied[..., 1].max(axis=0))


def small_boxes(graph: Graph) -> list[Box] | None:
    """For each layer, a box around the states that its nodes hand on. None unless all are small and quick to solve."""
    if not all(0 < len(graph.nodes[n].data.state) <= _MOST_STATES for n in graph.siblings):
        return None
    if not all(map(suits_kernel, {graph.nodes[n].stage.program for n in graph.order})):
        return None
    bounds_of = cache(_implied_bounds)
    boxes = [(graph.initial_state, graph.initial_state)]
    for layer in graph.layers[1:]:
        sides = np.array([bounds_of(graph.nodes[n].stage.program) for n in layer.nodes])
        lower = sides[:, 0].min(axis=0)
        upper = sides[:, 1].max(axis=0)
        if np.abs(sides).max() > _FURTHEST_SIDE:
            return None
        # A state that is fixed gets some width, so that the box has an inside.
        boxes.append((lower, np.where(upper > lower, upper, lower + 1)))
    return boxes


def corners_of(cost_to_go: CostToGo, node: int, box: Box) -> Corners | None:
    """The corners of a node's cut model among the states that its feasibility cuts allow."""
    cuts = cost_to_go.feasibility_cuts[node]
    rows = np.reshape([cut.slope for cut in cuts], (len(cuts), len(box[0])))
    return corners(cost_to_go.model(node).affine_cuts, Region(*box, rows, np.array([cut.limit for cut in cuts])))
