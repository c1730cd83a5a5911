"""The value of all that follows a node, as its successors' pools know it, and the decision that this leads to."""

from collections.abc import Sequence

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.graphs.layers import Transition
from sqdp_cli.policies.node_pool import NodePool
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.refining import Refinement

_SETTLED = 1e-9  # of a stage's value: a tangent that rises less adds nothing


class PooledFuture:
    def __init__(self, transition: Transition, pools: Sequence[NodePool], threads: int) -> None:
        self._transition = transition
        self._pools = pools
        self._threads = threads

    def tangents(self, states: Array, notes_use: bool = False) -> tuple[Array, Array]:
        """Return the value and the slope at each state. They give a valid cut, with no solve."""
        parts = [pool.minorants(states, self._threads) for pool in self._pools]
        for pool, part in zip(self._pools, parts, strict=True) if notes_use else ():
            pool.duals.note_use(part.duals)
        values, slopes, _ = parts[0] if len(parts) == 1 else (np.hstack(each) for each in zip(*parts, strict=True))
        weighing = self._transition.weigh(values)
        return weighing.total(values), (weighing.weights[..., None, :] @ slopes)[:, 0]


def refined_decisions(
    refinement: Refinement, data: Parametric, outcomes: Array, future: PooledFuture, model: CutModel, steps: int
) -> Decisions:
    """Solve, add the pools' tangent at the outgoing state, and solve again, until that adds nothing or the steps end.

    With many states, the solutions jump between corners that are all too extreme. So if they have not settled, the
    decision is their mean, in which later ones weigh more. The bound and the duals are those of the last solve.
    """
    rows = np.arange(len(outcomes))
    found = refinement.solve(rows)
    state = data.programs[0].cut_columns - data.given
    mean, mean_cost = found.variables.copy(), found.cost.copy()
    rows = rows[found.cost < np.inf]
    for step in range(steps):
        if not len(rows):
            break
        points = found.variables[rows[:, None], state]
        values, slopes = future.tangents(points)
        rises = values - found.future[rows] > _SETTLED * (np.abs(values) + np.abs(found.cost[rows]))
        if not len(rows := rows[rises]):
            break
        refinement.add_cuts(rows, *model.affine_parts(points[rises], values[rises], slopes[rises]))
        found.put(rows, last := refinement.solve(rows))
        share = 2 / (step + 3)
        change = last.variables - mean[rows]
        mean[rows] += share * change
        mean_cost[rows] += share * (
            last.cost - mean_cost[rows] - (1 - share) * _half_squares(data, outcomes[rows], change)
        )
        rows = rows[last.cost < np.inf]
    if Heuristic.MEAN_DECISIONS.is_on:
        found.future[rows] += found.cost[rows] - mean_cost[rows]
        found.variables[rows], found.cost[rows] = mean[rows], mean_cost[rows]
    return found.with_feasibility()


def _half_squares(data: Parametric, outcomes: Array, changes: Array) -> Array:
    """Return the quadratic part of each outcome's cost along a change of the decisions."""
    squares = np.zeros(len(changes))
    families = data.family_of[outcomes]
    for family in np.unique(families).tolist() if data.curved.any() else []:
        directions = np.pad(changes[families == family], ((0, 0), (data.given, 0)))
        squares[families == family] = data.programs[family].hessian.half_square(directions)
    return squares
