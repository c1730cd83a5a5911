"""The cuts that a library sees. Others join when an answer violates them, so no answer changes."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.checking.tolerances import ACCURATE, SUM_ROUNDING
from sqdp_cli.solvers.programs.program import AffineCuts

_ADDED_AT_ONCE = 8
_LEAST_WEIGHT = 1e-9  # of a cut that is in use
_LEAST_INTERIOR_WEIGHT = 1e-5  # an interior-point method leaves some weight on every cut that is nearly active


class WorkingSet:
    def __init__(self, affine_cuts: AffineCuts, comfortable_size: int) -> None:
        self._affine_cuts = affine_cuts
        self._comfortable_size = comfortable_size
        self._epoch = affine_cuts.epoch
        self._known = 0
        self._clock = 0
        self._last_use: Array = np.zeros(0, dtype=int)
        self.ids: Array = np.zeros(0, dtype=int)
        self.heaviest = 0  # the cut with most weight in the last answer

    def refresh(self, instances: int) -> None:
        """Before a batch: let the newest cuts in, and cuts that have long had no weight out."""
        count = len(self._affine_cuts)
        if self._epoch != self._affine_cuts.epoch:
            self._epoch = self._affine_cuts.epoch
            recent = (self._last_use >= self._clock - 3) & (self.ids < min(count, self._known))
            self.ids, self._last_use = self.ids[recent], self._last_use[recent]
            self._known = min(self._known, count) if len(self.ids) else 0
            self.heaviest = min(self.heaviest, count - 1)
        if len(self.ids) > self._comfortable_size:
            recent = self._last_use >= self._clock - max(2 * instances, 10)
            if 3 * recent.sum() < 2 * len(self.ids) and recent.any():
                self.ids, self._last_use = self.ids[recent], self._last_use[recent]
        if count > self._known:
            self.include(np.arange(max(self._known, count - self._comfortable_size), count))
            self._known = count

    def include(self, ids: Array) -> None:
        self.ids = np.concatenate([self.ids, ids])
        self._last_use = np.concatenate([self._last_use, np.full(len(ids), self._clock)])

    def include_all(self) -> bool:
        missing = np.setdiff1d(np.arange(len(self._affine_cuts)), self.ids)
        if len(missing):
            self.include(missing)
        return bool(len(missing))

    def include_violated(self, point: Array) -> bool:
        if len(self.ids) == len(self._affine_cuts):
            return False
        heights = self._affine_cuts.at(point)
        top = heights[self.ids].max()
        violated = (heights > top + SUM_ROUNDING * abs(top)).nonzero()[0]
        if len(violated):
            self.include(violated[np.argsort(-heights[violated])[: max(_ADDED_AT_ONCE, len(self.ids) // 4)]])
        return bool(len(violated))

    def include_violated_by_any(self, points: Array) -> Array:
        """Return which points violate a cut outside the set. The highest few at each of them join."""
        if len(self.ids) == len(self._affine_cuts):
            return np.zeros(len(points), dtype=bool)
        heights = self._affine_cuts.at(points)
        top = heights[:, self.ids].max(axis=1, keepdims=True)
        is_violated = heights > top + ACCURATE + SUM_ROUNDING * np.abs(top)
        highest = np.argsort(-heights, axis=1)[:, :_ADDED_AT_ONCE]
        if is_violated.any():
            self.include(np.unique(highest[np.take_along_axis(is_violated, highest, axis=1)]))
        return np.asarray(is_violated.any(axis=1))

    def note_use(self, weights: Array) -> None:
        self._clock += 1
        self._last_use[weights > _LEAST_WEIGHT] = self._clock
        self.heaviest = int(self.ids[weights.argmax()])

    def note_use_by_all(self, weights: Array) -> None:
        """The weights have a row an instance."""
        self._clock += len(weights)
        self._last_use[(weights > _LEAST_INTERIOR_WEIGHT).any(axis=0)] = self._clock
        self.heaviest = int(self.ids[np.nansum(weights, axis=0).argmax()])
