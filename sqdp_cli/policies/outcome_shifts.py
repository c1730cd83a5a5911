"""A stage's outcomes, as shifts of the limits of one program. Its dual solutions then serve them all.

Outcomes form a group if they differ only in limits, in constants, and in coefficients of the incoming state x.
Outcome k is then its group's first with the limits moved by shift_k(x), plus a cost that is affine in x.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, compact, dense, stack
from sqdp_cli.cuts.curvature import remaining_curvature
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.policies.curvature import equalities_of
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric

_MOST_PRICED = 6  # limits that move whatever the state is. With more, a dual keeps a term for each outcome
_SAME_CURVATURE = 1e-7  # relative

_KNOWN: WeakKeyDictionary[ScaledStage, "OutcomeShifts"] = WeakKeyDictionary()


def shifts_of(stage: ScaledStage) -> "OutcomeShifts":
    if stage not in _KNOWN:
        _KNOWN[stage] = OutcomeShifts(stage)
    return _KNOWN[stage]


class OutcomeShifts:
    """`program` is the stage's, with each random bound as a row, so that its multiplier is known."""

    def __init__(self, stage: ScaledStage, shares: bool = True) -> None:
        """Without `shares`, each outcome is a group of its own."""
        self.program, bounded = _with_bounds_as_rows(stage.program)
        data, given = self.program, self.program.given
        self.groups = _groups(data) if shares else np.arange(len(data.constants))
        _, self.firsts, sizes = np.unique(self.groups, return_index=True, return_counts=True)
        self.places = np.empty(len(self.groups), dtype=int)  # of the outcomes in their groups
        self.places[np.argsort(self.groups, kind="stable")] = np.concatenate([np.arange(size) for size in sizes])
        firsts = self.firsts[self.groups]
        limits = self._limits() - self._limits()[firsts]
        is_tilted = np.zeros(data.row_count, dtype=bool)
        for outcome, first in enumerate(firsts.tolist()):
            if data.family_of[outcome] != data.family_of[first] or data.programs[0].quadratics:
                is_tilted |= (self._on_state(outcome) != self._on_state(first)).any(axis=1)
        is_moved = limits.any(axis=0) & ~is_tilted
        self.has_own_terms = bool(is_moved.sum() > _MOST_PRICED)
        # The constraints whose limits shift. A dual has a price for the first so many.
        self.constraints = np.concatenate([np.flatnonzero(is_tilted), np.flatnonzero(is_moved)])
        self.priced = int(is_tilted.sum()) if self.has_own_terms else len(self.constraints)
        self.own_terms = int(sizes.max()) * self.has_own_terms
        self.moves = limits[:, self.constraints]
        self.tilts = np.zeros((len(firsts), int(is_tilted.sum()), given))  # shift = move + tilt x
        for outcome, first in enumerate(firsts.tolist() if is_tilted.any() else []):
            self.tilts[outcome] = (self._on_state(first) - self._on_state(outcome))[is_tilted]
        self.costs = data.costs[:, :given] - data.costs[firsts, :given]
        self.constants = data.constants - data.constants[firsts]
        units = [np.append(stage.units[bounded], own) for own in stage.constraint_units]
        units = [np.pad(own, (0, data.row_count - len(own)), constant_values=1.0) for own in units]
        self.units = np.array([units[data.family_of[first]][self.constraints] for first in self.firsts])

    def _limits(self) -> Array:
        limits = np.zeros((len(self.groups), self.program.row_count))
        for members, table in zip(self.program.members, self.program.tables, strict=True):
            count = table.row_upper.shape[1]
            limits[members, :count] = table.row_upper
            limits[members, count : count + table.quadratic_upper.shape[1]] = table.quadratic_upper
        return np.where(np.isfinite(limits), limits, 0.0)

    def _on_state(self, outcome: int) -> Array:
        """Return the constraints' coefficients of the incoming state."""
        data = self.program
        program, table = data.programs[data.family_of[outcome]], data.tables[data.family_of[outcome]]
        parts = [dense(program.rows[:, : data.given])]
        if program.quadratics:
            parts.append(table.take(data.member_of[[outcome]]).quadratic_linear[0, :, : data.given])
        return np.pad(np.vstack(parts), ((0, data.row_count - sum(map(len, parts))), (0, 0)))

    def own_terms_of(self, groups: Array, prices: Array) -> Array:
        """Return each dual's term for each outcome of its group, from its prices of the limits that only move."""
        terms = np.zeros((len(groups), self.own_terms))
        for group in np.unique(groups).tolist() if self.has_own_terms else []:
            moves = self.moves[self.groups == group, self.priced :]
            terms[groups == group, : len(moves)] = prices[groups == group] @ moves.T
        return terms

    def at(self, states: Array, count: int) -> Array:
        """Return the first so many shifts, with a row for each state and a column for each outcome."""
        shifts = np.empty((len(states), len(self.groups), count))
        shifts[:] = self.moves[:, :count]
        if self.tilts.size:
            tilted = states @ self.tilts.reshape(-1, states.shape[1]).T
            shifts[:, :, : self.tilts.shape[1]] += tilted.reshape(len(states), len(self.groups), -1)
        return shifts

    def joint_curvatures(self, future: Hessian | None) -> list[Hessian] | None:
        """Return each group's curvature in the state and the shifts together.

        Return None if that has lost some of the curvature in the state, which the cuts before this stage rely on.
        """
        data, count = self.program, len(self.constraints)
        found = []
        for first in self.firsts:
            program, table = data.programs[data.family_of[first]], data.tables[data.family_of[first]]
            hessian = (
                program.hessian
                if future is None
                else program.hessian + future.placed(program.cut_columns, program.size)
            )
            equalities, numbers = equalities_of(program, table)
            # The shifts become further given variables, which enter their equalities with the coefficient -1.
            entering = sparse.csr_array(-(numbers[:, None] == self.constraints).astype(float))
            columns = sparse.csr_array(equalities)
            joint = compact(sparse.hstack([columns[:, : data.given], entering, columns[:, data.given :]]))
            places = np.arange(program.size) + count * (np.arange(program.size) >= data.given)
            found.append(remaining_curvature(hessian.placed(places, program.size + count), joint, data.given + count))
            needed = remaining_curvature(hessian, equalities, data.given).full_diagonal()
            if (found[-1].full_diagonal()[: data.given] < needed - _SAME_CURVATURE * needed.max(initial=0.0)).any():
                return None
        return found


def _with_bounds_as_rows(data: Parametric) -> tuple[Parametric, Array]:
    """Return the program with a row in front for each bound that is random and finite, and those rows' variables."""
    lower, upper = (np.vstack([getattr(table, side) for table in data.tables]) for side in ("lower", "upper"))
    is_low, is_high = ((side != side[0]).any(axis=0) & np.isfinite(side).all(axis=0) for side in (lower, upper))
    is_pinned = is_high & (lower == upper).all(axis=0)
    lows, highs = np.flatnonzero(is_low & ~is_pinned), np.flatnonzero(is_high)
    bounded = np.append(lows, highs)
    if not len(bounded):
        return data, bounded
    signs = np.repeat([-1.0, 1.0], [len(lows), len(highs)])
    rows = compact(sparse.csr_array((signs, (np.arange(len(bounded)), bounded)), shape=(len(bounded), lower.shape[1])))
    tables = []
    for table, members in zip(data.tables, data.members, strict=True):
        low, high, row_lower, row_upper = (np.broadcast_to(part, (len(members), part.shape[1])) for part in table[1:5])
        limits = np.hstack([-low[:, lows], high[:, highs]])
        tables.append(
            table._replace(
                lower=np.where(is_low, lower.min(axis=0), table.lower),
                upper=np.where(is_high, upper.max(axis=0), table.upper),
                row_lower=np.hstack([np.where(is_pinned[bounded], limits, -np.inf), row_lower]),
                row_upper=np.hstack([limits, row_upper]),
            )
        )
    programs = [replace(program, rows=stack([rows, program.rows])) for program in data.programs]
    return replace(data, programs=programs, tables=tables), bounded


def _groups(data: Parametric) -> Array:
    numbers: dict[tuple[object, ...], int] = {}
    groups = []
    for outcome, family in enumerate(data.family_of.tolist()):
        one = data.tables[family].take(data.member_of[[outcome]])
        fixed = one.cost[0, data.given :], one.lower, one.upper, one.quadratic_linear[0, :, data.given :]
        kinds = np.isfinite(one.row_lower), np.isfinite(one.row_upper), np.isfinite(one.quadratic_upper)
        key = (data.alike[family][0], *((part + 0.0).tobytes() for part in (*fixed, *kinds)))
        groups.append(numbers.setdefault(key, len(numbers)))
    return np.array(groups)
