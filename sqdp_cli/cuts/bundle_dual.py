"""The minimiser of a max of affine functions plus a positive definite quadratic, with no constraint.

    minimise  max_i (a_i + s_i'x) + (x - centre)'W(x - centre) / (2 step)

The minimiser is centre - step W^-1 sum_i w_i s_i for weights w on the simplex, so the work is in the number of
binding cuts and not in the dimension. From one iteration to the next these cuts hardly change: a few Newton steps on
the last set of them find the new weights.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from sqdp_cli.core.arrays import Array, GrowingArray
from sqdp_cli.solvers.checking.tolerances import NO_GAIN, TERM_ROUNDING
from sqdp_cli.solvers.programs.program import AffineCuts

_RIDGE = 1 + 1e-13


class Minimum(NamedTuple):
    point: Array
    bound: float  # a dual value: at most the true minimum, whatever the accuracy
    binding: Array  # the cuts that have weight
    weights: Array


class BundleDual:
    """`whiten` maps a slope s to R^-T s, and `unwhiten` maps u to R^-1 u, where W = R'R."""

    def __init__(
        self, affine_cuts: AffineCuts, whiten: Callable[[Array], Array], unwhiten: Callable[[Array], Array]
    ) -> None:
        self._affine_cuts, self._whiten, self.unwhiten = affine_cuts, whiten, unwhiten
        self._whitened = GrowingArray(affine_cuts.slopes.shape[1])
        self._epoch = -1
        self._binding: list[int] = []
        self._weights: list[float] = []
        self._last: tuple[int, int, Array, float] | None = None  # epoch, cuts, move and height of the last minimum

    def whitened_slopes(self) -> Array:
        affine_cuts = self._affine_cuts
        if self._epoch != affine_cuts.epoch:
            self._epoch, self._binding, self._weights = affine_cuts.epoch, [len(affine_cuts) - 1], [1.0]
            self._whitened.replace(self._whiten(affine_cuts.slopes))
        for i in range(len(self._whitened.rows), len(affine_cuts)):
            self._whitened.append(self._whiten(affine_cuts.slopes[i]))
        return self._whitened.rows

    def minimise(self, centre: Array | None, step: float) -> Minimum | None:
        """None if rounding keeps the duality gap open."""
        slopes = self.whitened_slopes()
        at_centre = self._affine_cuts.intercepts if centre is None else self._affine_cuts.at(centre)
        binding, weights = self._binding, self._weights
        if centre is None and self._last is not None and self._last[:2] == (self._epoch, len(slopes) - 1):
            # Only a cut is new, so the old ones are still equally high at the last minimiser.
            _, _, move, mean = self._last
            if (excess := at_centre.item(-1) + slopes[-1].dot(move) - mean) > 0:
                rises = np.zeros(len(binding))
                rises[-1] = excess
                binding.append(len(slopes) - 1)
                weights.append(0.0)
                _equalise(slopes, rises, binding, weights, step)
        self._last = None
        best_bound, idle = -np.inf, 0
        for passes in range(50 + 3 * len(slopes)):
            chosen, mix = np.array(binding), np.array(weights)
            move = mix.dot(slopes.take(chosen, axis=0))
            move *= -step
            heights = slopes.dot(move)
            heights += at_centre
            highest, levels = int(heights.argmax()), heights.take(chosen)
            mean, prox = float(mix.dot(levels)), 0.5 * float(move.dot(move)) / step
            gap, bound = heights.item(highest) - mean, mean + prox
            allowed = NO_GAIN * (abs(at_centre.item(highest)) + abs(mean) + prox)
            if gap > allowed and (passes > 3 or bound <= best_bound):
                # The move is a sum of slopes that may nearly cancel, and carries their rounding.
                idle, lengths = idle + (bound <= best_bound), np.linalg.norm(slopes[[*binding, highest]], axis=1)
                allowed += TERM_ROUNDING * 3**idle * step * lengths.max() * mix.dot(lengths[:-1])
            if gap <= allowed:
                self._last, point = (self._epoch, len(slopes), move, mean), self.unwhiten(move)
                return Minimum(point if centre is None else centre + point, bound, chosen, mix)
            best_bound = max(best_bound, bound)
            if highest not in binding:
                binding.append(highest)
                weights.append(0.0)
                levels = heights.take(binding)
            if idle > 5 or not _equalise(slopes, levels[1:] - levels[0], binding, weights, step):
                break
        self._binding, self._weights = [len(slopes) - 1], [1.0]
        return None


def _equalise(slopes: Array, rises: Array, binding: list[int], weights: list[float], step: float) -> bool:
    """Move weight until the binding cuts are equally high, dropping each cut whose weight reaches zero.

    `rises` holds each cut's height above the first. The weights stay on the simplex even if this fails.
    """
    remaining, succeeded = 1.0 / step, True  # a part step shrinks all rises alike
    rows = slopes.take(binding, axis=0)
    differences = rows[1:] - rows[0]
    while len(binding) > 1:
        gram = differences.dot(differences.T)
        _, solved, failed = dposv(gram, rises)
        if failed or len(binding) > slopes.shape[1] + 1:
            # With a ridge, dependent cuts give a long step that ends where a weight reaches zero.
            gram.ravel()[:: len(binding)] = gram.diagonal() * _RIDGE + 1e-100
            _, solved, failed = dposv(gram, rises)
        change = solved.tolist()
        change.insert(0, -sum(change))
        if failed or not math.isfinite(change[0]):
            succeeded = False
            break
        length, blocking = remaining, -1
        for i, rate in enumerate(change):
            if weights[i] + length * rate < 0:
                length, blocking = -weights[i] / rate, i
        for i, rate in enumerate(change):
            weights[i] += length * rate
        if blocking < 0:
            break
        remaining -= length
        del binding[blocking], weights[blocking]
        if blocking == 0:
            differences, rises = differences[1:] - differences[0], rises[1:] - rises[0]
        else:
            differences[blocking - 1 : -1], rises[blocking - 1 : -1] = differences[blocking:], rises[blocking:]
            differences, rises = differences[:-1], rises[:-1]
    if abs(sum(weights) - 1) > 1e-15 or min(weights) < 0:
        total = sum(max(weight, 0.0) for weight in weights)
        weights[:] = [max(weight, 0.0) / total for weight in weights]
    return succeeded
