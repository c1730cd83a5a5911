"""Kept bases for many small LPs that differ only in their row limits.

A basis that was optimal once stays dual feasible when row limits move and cuts arrive. Each instance starts from the
kept basis with the best dual value, which is often optimal already, and all take their few dual simplex pivots
together, on arrays. The answers are checked like any library's; HiGHS takes those that fail.

The columns are the variables z, the height theta of the max term, and the activity s of each row: A z - s = 0. With k
state variables at most k + 1 cuts bind in a basis, so each instance holds its cuts in k + 2 slots, which are the last
rows: slope'z - theta - s = 0 with s <= -intercept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqdp_cli.arrays import Array, dense
from sqdp_cli.solvers.program import Answers, Batch, Pieces, Program

_FEWEST_INSTANCES = 8
_MOST_ROWS = 60
_MOST_COLUMNS = 1000
_KEPT_BASES = 1024
_KEPT_NUMBERS = 300_000
_MOST_PIVOTS = 200
_FEASIBLE = 1e-12
_SMALLEST_PIVOT = 1e-9


@dataclass
class _Bases:
    """One row an instance."""

    basic: Array  # the column at each position of the basis
    side: Array  # for each column: 1 at its lower limit, -1 at its upper limit, 0 if basic or free
    slots: Array  # the cut in each slot
    inverse: Array

    def take(self, chosen: Array) -> _Bases:
        return _Bases(self.basic[chosen], self.side[chosen], self.slots[chosen], self.inverse[chosen])

    def put(self, places: Array, other: _Bases) -> None:
        self.basic[places], self.side[places] = other.basic, other.side
        self.slots[places], self.inverse[places] = other.slots, other.inverse


class BasisPool:
    def __init__(self, program: Program, pieces: Pieces, batch: Batch) -> None:
        self._program, self._pieces, self._epoch = program, pieces, pieces.epoch
        self._shared = (batch.cost, batch.lower, batch.upper)
        n, m = program.size, program.rows.shape[0]
        self._linked = np.append(program.cut_columns if len(pieces) else [], n).astype(int)  # the state, then theta
        self._n, self._m, self._slots = n, m, len(self._linked) + 1
        rows = m + self._slots
        self._first_slot = n + 1 + m
        self._matrix = np.hstack([np.zeros((rows, n + 1)), -np.eye(rows)])  # without the slots' cuts
        self._matrix[:m, :n] = dense(program.rows)
        self._cost = np.concatenate([batch.cost[0], [1.0], np.zeros(rows)])
        self._place_in_link = np.full(n + 1 + rows, len(self._linked))
        self._place_in_link[self._linked] = np.arange(len(self._linked))

        capacity = min(_KEPT_BASES, _KEPT_NUMBERS // rows**2)
        self._kept = _Bases(
            np.empty((capacity, rows), dtype=int),
            np.empty((capacity, n + 1 + rows), dtype=np.int8),
            np.empty((capacity, self._slots), dtype=int),
            np.empty((capacity, rows, rows)),
        )
        self._dual_values = np.empty((capacity, 2 * m + 1))  # each as an affine function of the row limits
        self._stored = 0
        self._read_cuts()

    @staticmethod
    def suits(program: Program, batch: Batch) -> bool:
        return (
            program.is_linear
            and batch.instances >= _FEWEST_INSTANCES
            and len(batch.cost) == len(batch.lower) == len(batch.upper) == 1
            and program.rows.shape[0] + len(program.cut_columns) <= _MOST_ROWS
            and program.size <= _MOST_COLUMNS
        )

    def holds_for(self, batch: Batch) -> bool:
        same = all(map(np.array_equal, self._shared, (batch.cost, batch.lower, batch.upper)))
        return same and self._epoch == self._pieces.epoch and self._stored > 0

    def adopt(self, one: Batch, point: Array, basic_variables: Array, cut_ids: Array) -> None:
        """Keep a library's optimal basis, whose rows were the program's and then these cuts."""
        n, first_slot = self._n, self._first_slot
        if len(self._pieces):
            binding = np.setdiff1d(np.arange(len(cut_ids)), basic_variables - first_slot)
            basic, cuts = basic_variables[basic_variables < first_slot], cut_ids[binding]
        else:
            basic, cuts = np.append(basic_variables + (basic_variables >= n), n), np.zeros(1, dtype=int)
        basic = np.concatenate([basic, first_slot + np.arange(len(cuts), self._slots)])
        if len(basic) != len(self._matrix) or not 0 < len(cuts) < self._slots:
            return
        slots = np.resize(cuts, self._slots)[None]
        lower, upper = self._limits(one, slots)
        values = np.concatenate([point, [0.0], self._matrix[: self._m, :n] @ point, upper[0, first_slot:]])
        side = np.where(values - lower[0] <= upper[0] - values, 1, -1) * (np.isfinite(lower) | np.isfinite(upper))[0]
        side[basic] = 0
        self._store(_Bases(basic[None], side[None].astype(np.int8), slots, np.empty(0)), lower, upper)

    def solve(self, batch: Batch) -> Answers:
        count = batch.instances
        answers = Answers.blank(count, self._program, self._pieces)
        if not self._stored:
            return answers
        self._read_cuts()
        limits = np.ones((count, 2 * self._m + 1))
        limits[:, : self._m], limits[:, self._m : -1] = batch.row_lower, batch.row_upper
        limits[np.isinf(limits)] = 0.0
        bases = self._kept.take((limits @ self._dual_values[: self._stored].T).argmax(axis=1))
        lower, upper = self._limits(batch, bases.slots)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values, pivoted = self._pivot_until_feasible(bases, lower, upper)
        duals = self._duals(bases)
        answers.point[:] = values[:, : self._n]
        answers.row_duals[:] = -duals[:, : self._m]
        if len(self._pieces):
            np.add.at(answers.cut_weights, (np.arange(count)[:, None], bases.slots), -duals[:, self._m :])
        if len(pivoted):
            pivoted = pivoted[: len(self._dual_values) // 4]
            self._store(bases.take(pivoted), lower[pivoted], upper[pivoted])
        return answers

    def _read_cuts(self) -> None:
        """Each cut's row over the state and theta, then a zero for all other columns. With no cut, theta >= 0."""
        count = max(len(self._pieces), 1)
        self._cut_rows, self._cut_upper = np.zeros((count, len(self._linked) + 1)), np.zeros(count)
        self._cut_rows[:, -2] = -1.0
        if len(self._pieces):
            self._cut_rows[:, :-2], self._cut_upper = self._pieces.slopes, -self._pieces.intercepts
        self._cut_test = np.ascontiguousarray(np.vstack([self._cut_rows[:, :-1].T, -self._cut_upper]))

    def _limits(self, batch: Batch, slots: Array) -> tuple[Array, Array]:
        n, first_slot = self._n, self._first_slot
        lower, upper = np.empty((2, len(slots), len(self._cost)))
        lower[:, :n], lower[:, n], lower[:, n + 1 : first_slot] = batch.lower, -np.inf, batch.row_lower
        upper[:, :n], upper[:, n], upper[:, n + 1 : first_slot] = batch.upper, np.inf, batch.row_upper
        lower[:, first_slot:], upper[:, first_slot:] = -np.inf, self._cut_upper[slots]
        return lower, upper

    def _duals(self, bases: _Bases) -> Array:
        duals: Array = (self._cost[bases.basic][:, None, :] @ bases.inverse)[:, 0]
        return duals

    def _combine_rows(self, weights: Array, slots: Array) -> Array:
        combined: Array = weights @ self._matrix
        combined[:, self._linked] += (weights[:, None, self._m :] @ self._cut_rows[slots])[:, 0, :-1]
        return combined

    def _nonbasic_values(self, bases: _Bases, lower: Array, upper: Array) -> Array:
        return np.where(bases.side > 0, lower, np.where(bases.side < 0, upper, 0.0))

    def _values(self, bases: _Bases, lower: Array, upper: Array) -> Array:
        values = self._nonbasic_values(bases, lower, upper)
        residual = values @ self._matrix.T
        residual[:, self._m :] += (self._cut_rows[bases.slots][:, :, :-1] @ values[:, self._linked, None])[:, :, 0]
        values[np.arange(len(values))[:, None], bases.basic] = -(bases.inverse @ residual[:, :, None])[:, :, 0]
        return values

    def _pivot_until_feasible(self, bases: _Bases, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Change the bases in place. Returns all columns' values, and the instances that reached a new basis."""
        solved = np.full(lower.shape, np.nan)
        changed = np.zeros(len(lower), dtype=bool)
        movable = np.asarray((lower < upper).any(axis=0))
        live = np.arange(len(lower))
        now, values = bases.take(live), self._values(bases, lower, upper)
        reduced = self._cost - self._combine_rows(self._duals(now), now.slots)
        for pivots in range(_MOST_PIVOTS):
            self._load_worst_cut(now, values, upper, live)
            each = np.arange(len(live))
            levels = values[each[:, None], now.basic]
            low, high = lower[live[:, None], now.basic], upper[live[:, None], now.basic]
            excess = levels - np.minimum(np.maximum(levels, low), high)
            excess *= np.abs(excess) > _FEASIBLE * (100 + np.abs(levels))
            position = (excess * excess / np.vecdot(now.inverse, now.inverse)).argmax(axis=1)  # steepest edge
            excess = excess[each, position]

            done = ~(np.abs(excess) > 0)
            if done.any():
                solved[live[done]] = values[done]
                changed[live[done]] = pivots > 0
                bases.put(live[done], now.take(done))
                going = ~done
                live, now, values, reduced = live[going], now.take(going), values[going], reduced[going]
                if not len(live):
                    break
                position, excess = position[going], excess[going]
            self._pivot(now, values, reduced, position, excess, movable)
        return solved, np.flatnonzero(changed & np.isfinite(solved).all(axis=1))

    def _load_worst_cut(self, now: _Bases, values: Array, upper: Array, live: Array) -> None:
        """Put each instance's most violated cut into a slot whose row does not bind."""
        if not len(self._pieces):
            return
        each = np.arange(len(live))
        linked = np.ones((len(live), len(self._linked) + 1))
        linked[:, :-1] = values[:, self._linked]
        violations = linked @ self._cut_test
        cut = violations.argmax(axis=1)
        position = now.basic.argmax(axis=1)  # the slots are the last columns, and one is always basic
        column = now.basic[each, position]
        slot = column - self._first_slot
        now.slots[each, slot] = cut
        upper[live, column] = self._cut_upper[cut]
        values[each, column] = violations[each, cut] + self._cut_upper[cut]
        row = (self._cut_rows[cut[:, None], self._place_in_link[now.basic]][:, None, :] @ now.inverse)[:, 0]
        row[each, self._m + slot] = -1.0
        now.inverse[each, position] = row

    def _pivot(
        self, now: _Bases, values: Array, reduced: Array, position: Array, excess: Array, movable: Array
    ) -> None:
        """The variable at `position`, which is beyond a limit by `excess`, leaves the basis."""
        each, direction = np.arange(len(position)), np.sign(excess)
        inverse_row = now.inverse[each, position]
        row = self._combine_rows(inverse_row * direction[:, None], now.slots)
        push = row * now.side
        push *= movable & (push > _SMALLEST_PIVOT)
        entering = (push / (np.abs(reduced) + 1e-11)).argmax(axis=1)  # the ratio test, upside down
        stuck = push[each, entering] == 0
        reduced -= row * (reduced[each, entering] / row[each, entering])[:, None]

        column = self._matrix.T[entering]
        column[:, self._m :] += self._cut_rows[now.slots, self._place_in_link[entering][:, None]]
        column = (now.inverse @ column[:, :, None])[:, :, 0]
        pivot = np.where(stuck, np.nan, column[each, position])  # NaN ends the instance unsolved
        step = excess / pivot
        values[each[:, None], now.basic] -= step[:, None] * column
        values[each, entering] += step
        inverse_row /= pivot[:, None]
        now.inverse -= column[:, :, None] * inverse_row[:, None, :]
        now.inverse[each, position] = inverse_row
        now.side[each, now.basic[each, position]] = -direction
        now.side[each, entering] = 0
        now.basic[each, position] = entering

    def _store(self, bases: _Bases, lower: Array, upper: Array) -> None:
        """Keep these bases in place of the oldest, inverted afresh so that rounding does not pile up."""
        matrices = self._matrix.T[bases.basic].transpose(0, 2, 1)
        places_in_link = self._place_in_link[bases.basic]
        matrices[:, self._m :] += self._cut_rows[bases.slots[:, :, None], places_in_link[:, None, :]]
        try:
            bases.inverse = np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            return
        reduced = self._cost - self._combine_rows(self._duals(bases), bases.slots)
        rows = slice(self._n + 1, self._first_slot)
        terms = reduced * self._nonbasic_values(bases, lower, upper)
        terms[:, rows] = 0.0
        at_lower, at_upper = reduced[:, rows] * (bases.side[:, rows] > 0), reduced[:, rows] * (bases.side[:, rows] < 0)
        places = (self._stored + np.arange(len(terms))) % len(self._dual_values)
        self._kept.put(places, bases)
        self._dual_values[places] = np.hstack([at_lower, at_upper, terms.sum(axis=1, keepdims=True)])
        self._stored += len(terms)
