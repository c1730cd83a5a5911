"""The one rule by which a policy chooses among decisions that its cuts find equally good.

The cost is tilted by a tiny, fixed, irregular price on the slack of each limit. So one corner of the tied set is the
best, whatever solver or warm start finds it; and as no slack is negative, the tilt never makes a stage unbounded.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.solvers.checking.tolerances import FAR
from sqdp_cli.solvers.programs.parametric import Parametric

_TILT = 1e-7  # of a typical cost
_MOST_TYPICAL = 100.0  # cost units; if most costs are larger than this, they are penalties
_STATE_SHARE = 0.25  # so that, all else equal, a stock is kept and not spilled


class _Tilt(NamedTuple):
    cuts: int  # the number that it was made for
    added: Array
    divisor: float
    costs: Array


class Ties:
    def __init__(self, data: Parametric, future: CutModel | None) -> None:
        self._data, self._future, self._state = data, future, data.programs[0].cut_columns
        self._is_flat = np.any([program.hessian.diagonal == 0 for program in data.programs], axis=0)
        self._is_flat[: data.given] = False
        if future is not None and self._is_flat[self._state].any() and future.curvature.is_definite:
            self._is_flat[self._state] = False
        self.may_change_state = future is not None and bool(self._is_flat[self._state].any())
        self._has_ties = bool(self._is_flat.any())
        self._tilt: _Tilt | None = None

    def costs(self) -> Array | None:
        """Each outcome's tilted cost, or None if curvature leaves no tie."""
        return self._current().costs if self._has_ties else None

    def tilted(self, costs: Array) -> Array | None:
        """Other costs of a problem with one outcome, tilted as its own are."""
        if not self._has_ties:
            return None
        tilt = self._current()
        return np.asarray((costs + tilt.added) / tilt.divisor)

    def _current(self) -> _Tilt:
        cuts = len(self._future) if self._future is not None and self._has_free_state else 0
        if self._tilt is None or self._tilt.cuts != cuts:
            added, divisor = self._with_cuts() if cuts else (self._with_limits, 1.0)
            self._tilt = _Tilt(cuts, added, divisor, (self._data.costs + added) / divisor)
        return self._tilt

    @cached_property
    def _price(self) -> float:
        sizes = np.abs(self._data.costs[0])
        return _TILT * (float(np.clip(np.median(sizes[sizes > 0]), 1, _MOST_TYPICAL)) if sizes.any() else 1.0)

    @cached_property
    def _directions(self) -> Array:
        """For each outcome and variable: 1 to lean on its lower bound, -1 on its upper one, and 0 if both are far."""
        directions = np.zeros(self._data.costs.shape)
        for members, table in zip(self._data.members, self._data.tables, strict=True):
            directions[members] = _lean(table.lower, table.upper)
        return directions

    @cached_property
    def _has_free_state(self) -> bool:
        return bool((self._is_flat & (self._directions == 0))[:, self._state].any())

    @cached_property
    def _with_limits(self) -> Array:
        prices = _irregular(len(self._is_flat), 0) * self._is_flat
        prices[self._state] *= _STATE_SHARE
        tilt = prices * self._directions
        if (self._is_flat & (self._directions == 0)).any():
            # A variable with no bound is held by rows.
            for members, program, table in zip(self._data.members, self._data.programs, self._data.tables, strict=True):
                sides = _lean(table.row_lower, table.row_upper) * (table.row_lower < table.row_upper)
                sides[:, program.plain_rows :] = 0.0
                tilt[members] += (sides * _irregular(sides.shape[1], len(prices))) @ program.rows * self._is_flat
        return np.asarray(self._price * tilt)

    def _with_cuts(self) -> tuple[Array, float]:
        """A price on the cuts' slacks is one on their height too; dividing the objective by it takes that back."""
        assert self._future is not None
        slopes = self._future.affine_cuts.slopes
        prices = self._price * _irregular(len(slopes), 0) / (len(slopes) * np.abs(slopes).max(axis=1, initial=1.0))
        added = self._with_limits.copy()
        added[:, self._state] -= prices @ slopes
        return added, float(1 + prices.sum())


def _lean(lower: Array, upper: Array) -> Array:
    is_near = np.minimum(np.abs(lower), np.abs(upper)) < FAR
    return np.asarray(
        np.where(np.abs(lower) <= np.abs(upper), 1.0, -1.0) * (is_near | (np.sign(lower) == np.sign(upper)))
    )


def _irregular(count: int, start: int) -> Array:
    """Numbers from 1 to 2 with no simple relation between them."""
    return np.asarray(1 + np.sqrt(np.arange(start + 2, start + 2 + count) * np.pi) * 1000 % 1)
