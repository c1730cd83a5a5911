"""An estimate of how much more the incumbent costs than the best decision. It is no bound."""

import copy
import math
from contextlib import suppress

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.evaluation.recourse import Recourse
from sqdp_cli.methods.decomposition.ageing import AgeingModel
from sqdp_cli.methods.decomposition.bundle import Bundle, size_of
from sqdp_cli.methods.decomposition.samples import Samples

_SHORTFALL_SHARE = 0.1  # what the vertices miss is much the same at nearby decisions, so most of it does no harm
_SHRINKINGS = np.array([2, 4, 8])  # of the sample
_FRESH_SHARE = 0.1  # of the samples that judge a decision in the end
_SURPRISE = 3.0  # standard errors
_PLAUSIBLE = 2.0  # standard errors
_TILTS = 4  # for each side, and each is taken with both signs
_OFFSET = 1e-3  # of the incumbent's size
_STEPS = np.array([1, 1 / 4, 1 / 16])  # shares of the way to a tilted minimiser
_RIVALS = 3  # that are tried on fresh samples


class ExcessMeter:
    def __init__(
        self, samples: Samples, recourse: Recourse, model: Bundle | AgeingModel, rng: np.random.Generator
    ) -> None:
        self._samples = samples
        self._recourse = recourse
        self._model = model
        self._rng = rng
        self._unit = recourse.program.cost_unit
        self.incumbents: list[Array] = []  # one for each iteration

    def standard_error(self) -> float:
        """Return the standard error of the sample's mean cost, in the user's units."""
        return (
            self._unit * float(self._samples.costs_at(self.incumbents[-1][None]).std()) / math.sqrt(self._samples.count)
        )

    def excess(self, allowed: float) -> float:
        """In the user's units. Once it is past what is allowed, its further parts are left out."""
        allowed /= self._unit
        incumbent = self.incumbents[-1]
        excess = _SHORTFALL_SHARE * float(np.mean(self._samples.shortfalls[self._samples.count // 2 :]))
        if excess <= allowed:
            far = self._model.long_step(incumbent, allowed, np.zeros(len(incumbent)))
            excess += max(self._model(incumbent) - self._model(far), 0.0)
        if excess <= allowed:
            excess += self._sampling_excess()
        if excess <= allowed:
            fresh = self._fresh_costs(incumbent)
            if self._is_unrepresentative(fresh, allowed):
                return math.inf
            excess = max(excess, self._rivals_gain(fresh, allowed))
        return self._unit * excess

    def _sampling_excess(self) -> float:
        """If the excess falls as 1/k, the incumbent of k/q samples costs q - 1 times that excess more than today's."""
        count = len(self.incumbents)
        points = np.array([self.incumbents[-1], *(self.incumbents[count // q] for q in _SHRINKINGS)])
        means = self._samples.total_sums(points)[0] / self._samples.count
        return float(np.abs((means[1:] - means[0]) / (_SHRINKINGS - 1)).max())

    def _fresh_costs(self, point: Array) -> Array:
        rng = copy.deepcopy(self._rng)  # with new samples each time, some check would pass by luck
        return self._recourse.sampled_costs(point, rng, int(_FRESH_SHARE * self._recourse.affordable()))

    def _is_unrepresentative(self, fresh: Array, allowed: float) -> bool:
        """Whether fresh samples cost clearly more or less, as when a rare and costly outcome has been missed."""
        known = np.array(self._samples.costs[self._samples.count // 2 :])
        error = known.std() * math.sqrt(1 / len(known) + 1 / len(fresh))
        return bool(abs(fresh.mean() - known.mean()) > allowed + _SURPRISE * error)

    def _rivals_gain(self, fresh: Array, allowed: float) -> float:
        """The most that fresh samples allow a rival to gain, of those rivals that the sample cannot rule out.

        An incumbent at a corner does not move as the sample grows, however uncertain the slope that holds it there.
        """
        rivals = self._rivals(allowed)
        costs = self._samples.costs_at(np.vstack([self.incumbents[-1], rivals]))
        gains = _plausible_mean(costs[0] - costs[1:])
        gain = 0.0
        for i in np.argsort(-gains)[:_RIVALS]:
            if gains[i] > allowed >= gain:
                with suppress(RunError):  # a rival that leaves some sample infeasible gains nothing
                    gain = max(gain, float(_plausible_mean(fresh - self._fresh_costs(rivals[i]))))
        return gain

    def _rivals(self, allowed: float) -> Array:
        """Decisions that the cuts would prefer if their slopes were off by a plausible sampling error."""
        incumbent = self.incumbents[-1]
        rng = copy.deepcopy(self._rng)
        # At a kink all samples may share one slope, so the slopes are taken on either side of the incumbent.
        offset = _OFFSET * size_of(incumbent) * rng.standard_normal(len(incumbent))
        sides = (incumbent + offset, incumbent - offset)
        errors = _SURPRISE * np.vstack([self._samples.slope_errors(side, rng, _TILTS) for side in sides])
        rivals = [incumbent[None]]
        for tilt in (*errors, *-errors):
            with suppress(RunError):  # a tilt can leave the classic method's master problem unbounded
                rivals.append(
                    incumbent + _STEPS[:, None] * (self._model.long_step(incumbent, allowed, tilt) - incumbent)
                )
        return np.unique(np.vstack(rivals), axis=0)


def _plausible_mean(samples: Array) -> Array:
    """The upper confidence limit of the mean along the last axis."""
    return np.asarray(samples.mean(axis=-1) + _PLAUSIBLE * samples.std(axis=-1) / math.sqrt(samples.shape[-1]))
