"""An estimate of how much more the incumbent costs than the best decision. It is no bound."""

import copy
import math
from collections.abc import Callable

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.methods.decomposition.samples import Samples
from sqdp_cli.policies.evaluation.recourse import Recourse

_SHORTFALL_SHARE = 0.1  # what the vertices miss is much the same at nearby decisions, so most of it does no harm
_SHRINKINGS = np.array([2, 4, 8])  # of the sample
_FRESH_SHARE = 0.1  # of the samples that judge a decision in the end
_SURPRISE = 3.0  # standard errors


class ExcessMeter:
    """`long_gain(incumbent, allowed)` is what the cuts predict when no proximal term holds the step back."""

    def __init__(
        self, samples: Samples, recourse: Recourse, long_gain: Callable[[Array, float], float], rng: np.random.Generator
    ) -> None:
        self._samples, self._recourse, self._long_gain, self._rng = samples, recourse, long_gain, rng
        self._unit = recourse.program.cost_unit
        self.incumbents: list[Array] = []  # one for each iteration

    def standard_error(self) -> float:
        """Of the sample's mean cost, in the user's units."""
        return self._unit * self._samples.spread(self.incumbents[-1]) / math.sqrt(self._samples.count)

    def excess(self, allowed: float) -> float:
        """In the user's units. Once it is past what is allowed, its further parts are left out."""
        allowed /= self._unit
        excess = _SHORTFALL_SHARE * float(np.mean(self._samples.shortfalls[self._samples.count // 2 :]))
        if excess <= allowed:
            excess += max(self._long_gain(self.incumbents[-1], allowed), 0.0)
        if excess <= allowed:
            excess += self._sampling_excess()
        if excess <= allowed and self._is_unrepresentative(allowed):
            return math.inf
        return self._unit * excess

    def _sampling_excess(self) -> float:
        """If the excess falls as 1/k, the incumbent of k/q samples costs q - 1 times that excess more than today's."""
        count = len(self.incumbents)
        points = np.array([self.incumbents[-1], *(self.incumbents[count // q] for q in _SHRINKINGS)])
        means = self._samples.total_sums(points)[0] / self._samples.count
        return float(np.abs((means[1:] - means[0]) / (_SHRINKINGS - 1)).max())

    def _is_unrepresentative(self, allowed: float) -> bool:
        """Whether fresh samples cost clearly more or less, as when a rare and costly outcome has been missed."""
        known = np.array(self._samples.costs[self._samples.count // 2 :])
        count = int(_FRESH_SHARE * self._recourse.affordable())
        rng = copy.deepcopy(self._rng)  # with new samples each time, some check would pass by luck
        fresh = self._recourse.sampled_costs(self.incumbents[-1], rng, count)
        error = known.std() * math.sqrt(1 / len(known) + 1 / len(fresh))
        return bool(abs(fresh.mean() - known.mean()) > allowed + _SURPRISE * error)
