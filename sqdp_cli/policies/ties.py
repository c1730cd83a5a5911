"""The one rule by which a policy chooses among decisions that its cuts find equally good.

Among those it minimises a tilt, which is a fixed and irregular price on the slack of each limit. So one corner of the
tied set is the best, and as no slack is negative, the tilt never makes a stage unbounded.
"""

from functools import cached_property

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.solvers.checking.tolerances import FAR
from sqdp_cli.solvers.programs.parametric import Parametric, Restart

_STATE_SHARE = 0.25  # so that, all else equal, a stock is kept and not spilled


class Ties:
    def __init__(self, data: Parametric, future: CutModel | None) -> None:
        self._data, self._future, self._state = data, future, data.programs[0].cut_columns
        self._is_flat = np.any([program.hessian.diagonal == 0 for program in data.programs], axis=0)
        self._is_flat[: data.given] = False
        if future is not None and self._is_flat[self._state].any() and future.curvature.is_definite:
            self._is_flat[self._state] = False
        self.may_change_state = future is not None and bool(self._is_flat[self._state].any())
        self._has_ties = bool(self._is_flat.any())

    def tilts(self, costs: Array | None = None) -> Array | None:
        """Return each outcome's tilt, or None if curvature leaves no tie. `costs` stand in for the outcomes' own."""
        if not self._has_ties:
            return None
        if self._future is None or not len(self._future) or not self._has_free_state:
            return self._with_limits
        return self._with_cuts(self._future.affine_cuts.slopes, self._data.costs if costs is None else costs)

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
        return np.asarray(tilt)

    def _with_cuts(self, slopes: Array, costs: Array) -> Array:
        """A price on the cuts' slacks is one on their height too, which in a tie rises as far as the cost falls."""
        prices = _irregular(len(slopes), 0) / (len(slopes) * np.abs(slopes).max(axis=1, initial=1.0))
        tilts = self._with_limits - prices.sum() * costs
        tilts[:, self._state] -= prices @ slopes
        return np.asarray(tilts)


def restart_of(graph: Graph, node: int, program: Parametric) -> Restart:
    """Return where near ties start from. Outcomes that are given share the listed ones' basis if they can."""
    listed = graph.nodes[node].stage.program
    if program is listed or program.has_matrices_of(listed):
        return Restart(typical_state(graph, node), listed.tables[0].take([0]))
    return Restart(None, program.tables[0].take([0]))


def typical_state(graph: Graph, node: int) -> Array:
    """Return a typical incoming state that depends on the stages alone: the middle of its bounds, or else near zero."""
    if not graph.predecessors[node]:
        return graph.initial_state if node in graph.arcs[ROOT] else np.zeros(graph.nodes[node].data.incoming.size)
    lower, upper = graph.nodes[graph.predecessors[node][0]].stage.program.state_bounds
    is_bounded = (lower > -FAR) & (upper < FAR)
    middle = (np.maximum(lower, -FAR) + np.minimum(upper, FAR)) / 2
    return np.asarray(np.where(is_bounded, middle, np.clip(0.0, lower, upper)))


def _lean(lower: Array, upper: Array) -> Array:
    is_near = np.minimum(np.abs(lower), np.abs(upper)) < FAR
    return np.asarray(
        np.where(np.abs(lower) <= np.abs(upper), 1.0, -1.0) * (is_near | (np.sign(lower) == np.sign(upper)))
    )


def _irregular(count: int, start: int) -> Array:
    """Numbers from 1 to 2 with no simple relation between them."""
    return np.asarray(1 + np.sqrt(np.arange(start + 2, start + 2 + count) * np.pi) * 1000 % 1)
