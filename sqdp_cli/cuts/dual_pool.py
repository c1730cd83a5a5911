"""A pool of dual solutions. Each one bounds every outcome of its group, at every state.

    bound(state, outcome) = intercept + slopes'state + prices'shifts(outcome) + own(outcome)

An outcome's shifts say how far it moves the limits of the constraints. Where many limits move whatever the state is,
a dual holds their whole effect on each outcome instead, as that outcome's own term.
"""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel import host
from sqdp_cli.solvers.kernel.data import BLOCK, Duals
from sqdp_cli.solvers.kernel.threads import THREADS

_HEIGHTS_AT_ONCE = 400_000  # they stay in the processor's cache
_WORTH_THREADS = 2_000_000  # terms of all heights


class DualPool:
    """A dual is a row: its intercept, its slopes, its prices, and its own terms. Each group has so many places.

    `groups` has each outcome's. Once a group holds `most` duals, a new one takes the place of the longest idle.
    """

    def __init__(self, groups: Array, states: int, prices: int, own_terms: int) -> None:
        self.groups = groups
        self.most = np.inf
        self._states, self._prices = states, prices
        self._members = np.argsort(groups, kind="stable")
        self._starts = np.append(0, np.cumsum(np.bincount(groups)))
        self.counts = np.zeros(len(self._starts) - 1, dtype=np.int64)
        self.rows = np.zeros((len(self.counts), 0, 1 + states + prices + own_terms))
        self.last_use = np.zeros((len(self.counts), 0), dtype=np.int64)
        self.born = self.last_use.copy()
        self.clock = 0  # it goes on with each addition
        self._make_room(BLOCK)

    def __len__(self) -> int:
        return int(self.counts.sum())

    @property
    def is_used(self) -> Array:
        """Say for each group and place whether it holds a dual."""
        return np.asarray(np.arange(self.rows.shape[1]) < self.counts[:, None])

    def add(self, groups: Array, rows: Array) -> None:
        self.clock += 1
        order = np.argsort(groups, kind="stable")
        groups, rows = groups[order], rows[order]
        places = self.counts[groups] + np.arange(len(groups)) - groups.searchsorted(groups)
        is_homeless = places >= np.maximum(self.most, self.counts[groups])
        for group in np.unique(groups[is_homeless]).tolist():
            homeless = np.flatnonzero((groups == group) & is_homeless)
            idlest = np.argsort(self.last_use[group, : self.counts[group]], kind="stable")[: len(homeless)]
            places[homeless] = np.append(idlest, np.full(len(homeless) - len(idlest), -1))
        self.put(groups[places >= 0], places[places >= 0], rows[places >= 0])

    def append(self, row: Array) -> None:
        """Add one dual to a pool with one group, no shifts and no limit."""
        if (place := self.counts[0]) == self.rows.shape[1]:
            self._make_room(2 * place)
        self.rows[0, place] = row
        self.counts[0] += 1

    def put(self, groups: Array, places: Array, rows: Array) -> None:
        """Write duals into these places, which leave no gap behind those that are used."""
        if (needed := int(places.max(initial=0)) + 1) > self.rows.shape[1]:
            self._make_room(max(needed, int(min(1.5 * self.rows.shape[1], self.most))))
        self.rows[groups, places] = rows
        self._blocks[groups, places // BLOCK, :, places % BLOCK] = rows[:, 1 + self._states :]
        self.last_use[groups, places] = self.born[groups, places] = self.clock
        np.maximum.at(self.counts, groups, places + 1)

    def _make_room(self, places: int) -> None:
        groups, known, width = self.rows.shape
        more = -(-places // BLOCK) * BLOCK - known
        empty = np.zeros((groups, more, width))
        empty[:, :, 0] = -np.inf
        self.rows = np.concatenate([self.rows, empty], axis=1)
        self.last_use, self.born = (np.pad(each, ((0, 0), (0, more))) for each in (self.last_use, self.born))
        in_blocks = self.rows[:, :, 1 + self._states :].reshape(
            groups, (known + more) // BLOCK, BLOCK, -1 if width > 1 + self._states else 0
        )
        self._blocks = np.ascontiguousarray(in_blocks.transpose(0, 1, 3, 2))

    def highest(self, states: Array, shifts: Array, threads: int = 1) -> tuple[Array, Array]:
        """Return the number of the best dual and its bound, with a row for each state and a column for each outcome.

        The shifts have those two axes too. An outcome whose group has no dual gets the bound minus infinity.
        """
        rows = self.rows.reshape(-1, self.rows.shape[2])
        if len(self.counts) == 1:
            rows = rows[: -(-int(self.counts[0]) // BLOCK) * BLOCK]
        heights = states @ rows[:, 1 : 1 + self._states].T
        heights += rows[:, 0]
        best = np.zeros((len(states), len(self.groups)), dtype=np.int64)
        tops = np.full(best.shape, -np.inf)
        if (compiled := host.load()) is None:
            self._search_slowly(heights, shifts, best, tops)
            return best, tops
        width = self._blocks.shape[2]
        duals = Duals(
            self._blocks.ravel(), self.counts, self._members, self._starts, self.rows.shape[1], self._prices, width
        )
        shared = (duals, heights, np.ascontiguousarray(shifts).reshape(len(states), -1), best, tops)
        threads = min(threads, len(states))
        if threads > 1 and best.size * self.rows.shape[1] * (1 + self._prices) > _WORTH_THREADS:
            THREADS.share(compiled.highest_duals, [(*shared, first, threads) for first in range(threads)])
        else:
            compiled.highest_duals(*shared, 0, 1, THREADS.unheard)
        return best, tops

    def _search_slowly(self, heights: Array, shifts: Array, best: Array, tops: Array) -> None:
        """Do the kernel's search in NumPy."""
        for group in np.flatnonzero(self.counts).tolist():
            first, count = group * self.rows.shape[1], self.counts[group]
            prices, own = np.split(self.rows[group, :count, 1 + self._states :], [self._prices], axis=1)
            for place, outcome in enumerate(self._members[self._starts[group] : self._starts[group + 1]]):
                bounds = (
                    heights[:, first : first + count] + shifts[:, outcome] @ prices.T + own[:, place : place + 1].sum(1)
                )
                best[:, outcome], tops[:, outcome] = first + bounds.argmax(axis=1), bounds.max(axis=1)

    def highest_at(self, groups: Array, places: Array, points: Array) -> Array:
        """Return the best bound at each point, which is a state with the shifts of the outcome in that place."""
        tops = np.empty(len(points))
        width = 1 + points.shape[1]
        for group in np.unique(groups).tolist():
            own = np.flatnonzero(groups == group)
            rows = self.rows[group, : self.counts[group]]
            heights = points[own] @ rows[:, 1:width].T
            heights += rows[:, 0]
            if rows.shape[1] > width:
                heights += rows[:, width + places[own]].T
            tops[own] = heights.max(axis=1, initial=-np.inf)
        return tops

    def highest_of_many(self, origins: Array, offsets: Array, columns: Array) -> Array:
        """Return the best dual at each origin plus each offset, for a pool whose states are whole right-hand sides.

        The offsets are zero outside the columns. Single precision will do, for any dual gives a bound.
        """
        rows = self.rows[0, : self.counts[0]]
        heights = origins @ rows[:, 1:].T + rows[:, 0]
        heights = (heights - heights.max(axis=1, keepdims=True)).astype(np.float32)
        slopes, offsets = (part[:, columns].astype(np.float32) for part in (rows[:, 1:], offsets))
        best = np.empty((len(origins), len(offsets)), dtype=int)
        step = max(_HEIGHTS_AT_ONCE // len(slopes), 1)
        for start in range(0, len(offsets), step):
            rises = offsets[start : start + step] @ slopes.T
            for i, at_origin in enumerate(heights):
                best[i, start : start + step] = (rises + at_origin).argmax(axis=1)
        return best

    def slopes_and_prices(self, numbers: Array) -> tuple[Array, Array]:
        rows = self.rows.reshape(-1, self.rows.shape[2])[numbers, 1 : 1 + self._states + self._prices]
        return rows[..., : self._states], rows[..., self._states :]

    def note_use(self, numbers: Array) -> None:
        self.last_use.ravel()[numbers] = self.clock
