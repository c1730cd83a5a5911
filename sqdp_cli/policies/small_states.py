"""Models with one or two bounded states, whose cost-to-go can be looked at everywhere and not only along paths."""

from functools import cache

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.cuts.corners import Corners, Region, corners
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.repeated import suits_kernel

Box = tuple[Array, Array]
_MOST_STATES = 2
_FURTHEST_SIDE = 1e4  # units: a bound beyond this stands for no limit


def state_bounds(data: Parametric) -> Box:
    """The box that holds the outgoing state of every outcome."""
    columns = data.programs[0].cut_columns
    lower = np.vstack([table.lower[:, columns] for table in data.tables]).min(axis=0)
    return lower, np.vstack([table.upper[:, columns] for table in data.tables]).max(axis=0)


def small_boxes(graph: Graph) -> list[Box] | None:
    """For each layer, a box around the states that its nodes hand on. None unless all are small and quick to solve."""
    if not all(map(suits_kernel, {graph.nodes[n].stage.program for n in graph.order})):
        return None
    bounds_of = cache(state_bounds)
    boxes = [(graph.initial_state, graph.initial_state)]
    for layer in graph.layers[1:]:
        sides = np.array([bounds_of(graph.nodes[n].stage.program) for n in layer.nodes])
        lower = sides[:, 0].min(axis=0)
        upper = sides[:, 1].max(axis=0)
        if not 0 < len(lower) <= _MOST_STATES or np.abs(sides).max() > _FURTHEST_SIDE:
            return None
        # A state that is fixed gets some width, so that the box has an inside.
        boxes.append((lower, np.where(upper > lower, upper, lower + 1)))
    return boxes


def corners_of(cost_to_go: CostToGo, node: int, box: Box) -> Corners | None:
    """The corners of a node's cut model among the states that its feasibility cuts allow."""
    cuts = cost_to_go.feasibility_cuts[node]
    rows = np.reshape([cut.slope for cut in cuts], (len(cuts), len(box[0])))
    return corners(cost_to_go.model(node).affine_cuts, Region(*box, rows, np.array([cut.limit for cut in cuts])))
