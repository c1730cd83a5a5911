"""A node's pool of dual solutions, which bounds its value in every outcome with no solve. All is in scaled units."""

from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.dual_pool import DualPool
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.policies.outcome_shifts import OutcomeShifts, shifts_of
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions

_APART = 1e-11  # of a bound's terms. Each dual is lowered by an irregular part of this, so that no two tie
_GOLDEN = (5**0.5 - 1) / 2


class Minorants(NamedTuple):
    """Each array has a row for each state and a column for each outcome."""

    values: Array
    slopes: Array
    duals: Array  # their numbers in the pool


class NodePool:
    """With `curvatures`, each group's duals are affine parts on top of that quadratic in the state and the shifts."""

    def __init__(self, stage: ScaledStage, curvatures: list[Hessian] | None, shares: bool = True) -> None:
        self.stage = stage
        self.shifts = shifts = shifts_of(stage) if shares else OutcomeShifts(stage, shares)
        self.curvatures = curvatures
        self.duals = DualPool(shifts.groups, shifts.program.given, shifts.priced, shifts.own_terms)
        self._has_offsets = bool(shifts.costs.any() or shifts.constants.any())

    @staticmethod
    def of(stage: ScaledStage, future: CutModel | None, is_curved: bool) -> "NodePool | None":
        """Return an empty pool, or None if it cannot carry the curvature that quadratic cuts need."""
        if not is_curved:
            return NodePool(stage, None)
        curvatures = shifts_of(stage).joint_curvatures(None if future is None else future.curvature)
        return None if curvatures is None else NodePool(stage, curvatures)

    def copy(self, stage: ScaledStage, future: CutModel | None) -> "NodePool | None":
        """Return the pool of the same stage in other units, if that has the same shifts."""
        copied = NodePool.of(stage, future, self.curvatures is not None)
        if copied is None or not copied.fill(self.duals.counts, self.in_users_units()):
            return None
        copied.duals.last_use[copied.duals.is_used] = self.duals.last_use[self.duals.is_used] - self.duals.clock
        return copied

    def in_users_units(self) -> Array:
        """Return a row for each dual, group after group."""
        return np.asarray((self.duals.rows * self._units[:, None])[self.duals.is_used])

    def fill(self, counts: Array, rows: Array) -> bool:
        """Take so many rows in the user's units for each group. Return False if they do not fit the stage."""
        if (len(counts), rows.shape) != (len(self.duals.counts), (counts.sum(), self.duals.rows.shape[2])):
            return False
        groups = np.repeat(np.arange(len(counts)), counts)
        self.duals.put(groups, np.arange(len(groups)) - groups.searchsorted(groups), rows / self._units[groups])
        return True

    @property
    def covers_all(self) -> bool:
        """Say whether every outcome has a bound."""
        return bool(self.duals.counts.all())

    @property
    def _units(self) -> Array:
        """For each group, a dual's row times these is in the user's units."""
        shifts = self.shifts
        divisors = np.ones((len(shifts.units), self.duals.rows.shape[2]))
        divisors[:, 1 : 1 + shifts.program.given] = self.stage.incoming_units
        divisors[:, 1 + shifts.program.given :][:, : shifts.priced] = shifts.units[:, : shifts.priced]
        return np.asarray(self.stage.cost_unit / divisors)

    def minorants(self, states: Array, threads: int = 1) -> Minorants:
        """Return the best bound on each outcome's value at each state, with its slope in the state."""
        shifts = self.shifts
        moved = shifts.at(states, shifts.priced if self.curvatures is None else len(shifts.constraints))
        best, values = self.duals.highest(states, moved[:, :, : shifts.priced], threads)
        slopes, prices = self.duals.slopes_and_prices(best)
        for group, curvature in enumerate(self.curvatures or []):
            members = np.flatnonzero(shifts.groups == group)
            points = np.concatenate([np.repeat(states[:, None], len(members), axis=1), moved[:, members]], axis=2)
            gradients = curvature.times(points.reshape(-1, curvature.size)).reshape(points.shape)
            values[:, members] += 0.5 * np.vecdot(points, gradients)
            slopes[:, members] += gradients[:, :, : states.shape[1]]
            prices[:, members] += gradients[:, :, states.shape[1] :][:, :, : shifts.priced]
        if shifts.tilts.size:
            slopes = slopes + (prices[:, :, : shifts.tilts.shape[1]].swapaxes(0, 1) @ shifts.tilts).swapaxes(0, 1)
        if self._has_offsets:
            values += states @ shifts.costs.T + shifts.constants
            slopes = slopes + shifts.costs
        return Minorants(values, slopes, best)

    def add(self, states: Array, outcomes: Array, solved: Decisions, first_row: int) -> None:
        """Keep the duals that raise the bound where they were found.

        There is a state for each outcome, or one for all. The stage's own rows start at `first_row`.
        """
        is_usable = np.isfinite(solved.bound)
        is_usable[list(solved.repaired)] = False
        shifts = self.shifts
        known = self.minorants(states).values[0, outcomes] if len(states) == 1 else None
        states = np.broadcast_to(states, (len(outcomes), states.shape[1]))[is_usable]
        outcomes = outcomes[is_usable]
        groups, tilts, moved = shifts.groups[outcomes], shifts.tilts[outcomes], shifts.moves[outcomes]
        values, slopes = solved.bound[is_usable], solved.slope[is_usable]
        prices = -solved.duals[:, first_row + shifts.constraints][is_usable]
        if shifts.tilts.size:
            moved[:, : tilts.shape[1]] += (tilts @ states[:, :, None])[:, :, 0]
            slopes -= (prices[:, None, : tilts.shape[1]] @ tilts)[:, 0]
        if self._has_offsets:
            values -= np.vecdot(shifts.costs[outcomes], states) + shifts.constants[outcomes]
            slopes -= shifts.costs[outcomes]
        points, gradients = np.hstack([states, moved]), np.hstack([slopes, prices])
        apart = _APART * (np.abs(values) + np.vecdot(np.abs(gradients), np.abs(points)))
        for group, curvature in enumerate(self.curvatures or []):
            curved = curvature.times(points[groups == group])
            values[groups == group] -= 0.5 * np.vecdot(points[groups == group], curved)
            gradients[groups == group] -= curved
        width = states.shape[1] + shifts.priced
        if known is None:
            rises = values - self.duals.highest_at(groups, shifts.places[outcomes], points[:, :width])
        else:
            rises = (solved.bound - known)[is_usable]
        # Many solves of one batch end with the same dual.
        keys = np.column_stack([groups, gradients]).astype(np.float32) + 0.0
        new = list({keys[row].tobytes(): row for row in np.flatnonzero(rises > 2 * apart).tolist()}.values())
        if new:
            lowered = apart[new] * ((self.duals.clock + np.arange(len(new)) * 2**0.5) * _GOLDEN % 1)
            intercepts = values[new] - np.vecdot(gradients[new], points[new]) - lowered
            own = shifts.own_terms_of(groups[new], gradients[new, width:])
            self.duals.add(groups[new], np.column_stack([intercepts, gradients[new, :width], own]))
