"""The best first decision that training has tried. Cuts can rate far poorer ones as highly, so the policy keeps it."""

from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.solvers.checking.tolerances import ACCURATE, USABLE
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import Batch, Program
from sqdp_cli.solvers.refining import Cases


class Incumbent(NamedTuple):
    """It is the decision wherever it is feasible, and costs at most `margin` more under the cuts than their best."""

    node: int
    variables: Array
    margin: float

    def rescaled(self, units: Array, multiple: float) -> "Incumbent":
        """Return it in these units of the variables, with a multiple of the cost."""
        return Incumbent(self.node, self.variables / units, self.margin * multiple)

    def replace_in(self, decisions: Decisions, data: Parametric, cases: Cases, model: CutModel) -> None:
        """Overwrite the decisions that it can stand for. Their bounds and duals stay."""
        future = model(self.variables[data.programs[0].cut_columns - data.given])
        points = np.column_stack([cases.states, np.tile(self.variables, (len(cases.states), 1))])
        families = data.family_of[cases.outcomes]
        for family in np.unique(families).tolist():
            if not (program := data.programs[family]).is_linear:
                continue
            rows = np.flatnonzero(families == family)
            table, constants = cases.take(rows).vectors(data)
            costs = np.vecdot(points[rows], table.cost) + constants
            rounding = ACCURATE * (np.abs(costs) + abs(future))
            is_kept = costs + future <= decisions.cost[rows] + decisions.future[rows] + self.margin + rounding
            is_kept &= _is_feasible(program, table, points[rows])
            decisions.variables[rows[is_kept]] = self.variables
            decisions.cost[rows[is_kept]] = costs[is_kept]
            decisions.future[rows[is_kept]] = future


def _is_feasible(program: Program, table: Batch, points: Array) -> Array:
    activities = points @ program.rows.T
    excess = np.maximum(activities - table.row_upper, table.row_lower - activities)
    row_sizes = program.row_scales + np.abs(points) @ program.row_sizes.T
    overshoot = np.maximum(points - table.upper, table.lower - points)
    keeps_rows = (excess <= USABLE * row_sizes).all(axis=1)
    return np.asarray(keeps_rows & (overshoot <= ACCURATE * (1 + np.abs(points))).all(axis=1))
