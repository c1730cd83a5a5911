"""The minimiser of a max of affine functions plus a positive definite quadratic, with no constraint.

    minimise  max_i (a_i + s_i'x) + (x - centre)'W(x - centre) / (2 step)

The minimiser is centre - step W^-1 sum_i w_i s_i for weights w on the simplex, so the work is in the number of
binding cuts and not in the dimension. From one iteration to the next these cuts hardly change: a few Newton steps on
the last set of them find the new weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dposv

from sqdp_cli.arrays import Array, GrowingArray
from sqdp_cli.solvers.program import Pieces

_EXACT = 1e-14  # of the terms' size: the gap is rounding
_RIDGE = 1 + 1e-13  # dependent cuts then give a long step that ends where a weight reaches zero


class Minimum(NamedTuple):
    point: Array
    bound: float  # a dual value: at most the true minimum, whatever the accuracy
    binding: Array  # the cuts that have weight
    weights: Array


class BundleDual:
    """`whiten` maps a slope s to R^-T s, and `unwhiten` maps u to R^-1 u, where W = R'R."""

    def __init__(self, pieces: Pieces, whiten: Callable[[Array], Array], unwhiten: Callable[[Array], Array]) -> None:
        self._pieces, self._whiten, self.unwhiten = pieces, whiten, unwhiten
        self._whitened = GrowingArray(pieces.slopes.shape[1])
        self._epoch = -1
        self._binding: list[int] = []
        self._weights: list[float] = []

    def whitened_slopes(self) -> Array:
        pieces = self._pieces
        if self._epoch != pieces.epoch:
            self._epoch, self._binding, self._weights = pieces.epoch, [len(pieces) - 1], [1.0]
            self._whitened.replace(self._whiten(pieces.slopes))
        for i in range(len(self._whitened.rows), len(pieces)):
            self._whitened.append(self._whiten(pieces.slopes[i]))
        return self._whitened.rows

    def minimise(self, centre: Array | None, step: float) -> Minimum | None:
        """None if rounding keeps the duality gap open."""
        slopes = self.whitened_slopes()
        at_centre = self._pieces.intercepts if centre is None else self._pieces.at(centre)
        binding, weights = self._binding, self._weights
        best_bound, idle = -np.inf, 0
        for _ in range(50 + 3 * len(slopes)):
            chosen, mix = np.array(binding), np.array(weights)
            aggregate = mix.dot(slopes.take(chosen, axis=0))
            move = aggregate * -step
            heights = slopes.dot(move)
            heights += at_centre
            highest = int(heights.argmax())
            mean, prox = float(mix.dot(heights.take(chosen))), -0.5 * float(move.dot(aggregate))
            gap, bound = heights.item(highest) - mean, mean + prox
            size = abs(at_centre.item(highest)) + abs(mean) + prox
            if bound <= best_bound or gap <= 1e3 * _EXACT * size:
                idle += 1
                # The move is a sum of slopes that may nearly cancel, and carries their rounding.
                lengths = (
                    np.sqrt(np.vecdot(slopes[[*binding, highest]], slopes[[*binding, highest]]))
                    if gap > 1e3 * _EXACT * size
                    else None
                )
                if lengths is None or gap <= _EXACT * (1e3 * size + step * lengths.max() * mix.dot(lengths[:-1])):
                    point = self.unwhiten(move)
                    return Minimum(point if centre is None else centre + point, bound, chosen, mix)
                if idle > 5:
                    break
            best_bound = max(best_bound, bound)
            if highest not in binding:
                binding.append(highest)
                weights.append(0.0)
            if not _equalise(slopes, heights, binding, weights, step):
                break
        self._binding, self._weights = [len(slopes) - 1], [1.0]
        return None


def _equalise(slopes: Array, heights: Array, binding: list[int], weights: list[float], step: float) -> bool:
    """Move weight until the binding cuts are equally high, dropping each cut whose weight reaches zero."""
    remaining = 1.0 / step  # a part step shrinks all differences in height alike
    while len(binding) > 1:
        rows, levels = slopes.take(binding, axis=0), heights.take(binding)
        gram = dsyrk(1.0, (rows[1:] - rows[0]).T, trans=1)
        diagonal = gram.ravel(order="K")[:: len(binding)]
        diagonal *= _RIDGE
        diagonal += 1e-100
        _, solved, failed = dposv(gram, levels[1:] - levels[0], overwrite_a=True, overwrite_b=True)
        if failed:
            return False
        change = solved.tolist()
        change.insert(0, -sum(change))
        length, blocking = remaining, -1
        for i, rate in enumerate(change):
            if weights[i] + length * rate < 0:
                length, blocking = -weights[i] / rate, i
        weights[:] = [weight + length * rate for weight, rate in zip(weights, change, strict=True)]
        if blocking < 0:
            break
        remaining -= length
        del binding[blocking], weights[blocking]
    total = sum(weights)
    if not abs(total - 1) < 1e-15 or min(weights) < 0:
        weights[:] = [max(weight, 0.0) / total for weight in weights]
    return abs(total - 1) < 1e-6
