"""The minimiser of a max of affine functions plus a positive definite quadratic, on the whole space or in a box.

    minimise  max_i (a_i + s_i'x) + (x - centre)'W(x - centre) / (2 step)

The minimiser is centre - step W^-1 sum_i w_i s_i for weights w on the simplex, so the work is in the number of
binding cuts and not in the dimension. From one iteration to the next these cuts hardly change: a few Newton steps on
the last set of them find the new weights. If W is diagonal, a box only clips that point. A Newton step then leaves
the clipped columns out, and is shortened where the dual stops rising.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array, GrowingArray
from sqdp_cli.cuts.equalising import Gram, equalise
from sqdp_cli.solvers.checking.tolerances import NO_GAIN, TERM_ROUNDING
from sqdp_cli.solvers.programs.program import AffineCuts

# In a box with n columns, 5 + (n / 55)^2 passes cost about as much as a library's solve.
_FEWEST_PASSES, _COLUMNS_A_PASS = 5, 55


class Minimum(NamedTuple):
    point: Array
    bound: float  # a dual value: at most the true minimum, whatever the accuracy
    binding: Array  # the cuts that have weight
    weights: Array


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, points: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(points, self.lower), self.upper))


class BundleDual:
    """`whiten` maps a slope s to R^-T s, and `unwhiten` maps u to R^-1 u, where W = R'R."""

    def __init__(
        self, affine_cuts: AffineCuts, whiten: Callable[[Array], Array], unwhiten: Callable[[Array], Array]
    ) -> None:
        self._affine_cuts, self._whiten, self.unwhiten = affine_cuts, whiten, unwhiten
        self._whitened = GrowingArray(affine_cuts.slopes.shape[1])
        self._gram = Gram()
        self._epoch = -1
        self._binding: list[int] = []
        self._weights: list[float] = []
        self._last: tuple[int, int, Array, float] | None = None  # epoch, cuts, move and height of the last minimum

    def whitened_slopes(self) -> Array:
        affine_cuts = self._affine_cuts
        if self._epoch != affine_cuts.epoch:
            self._epoch, self._binding, self._weights = affine_cuts.epoch, [len(affine_cuts) - 1], [1.0]
            self._whitened.replace(self._whiten(affine_cuts.slopes))
            self._gram = Gram()
        for i in range(len(self._whitened.rows), len(affine_cuts)):
            self._whitened.append(self._whiten(affine_cuts.slopes[i]))
        return self._whitened.rows

    def start_from(self, minimum: Minimum) -> None:
        """Take the weights of a minimum of the same cuts, which another solver or another metric gave."""
        self.whitened_slopes()
        if len(minimum.binding):
            self._binding, self._weights = minimum.binding.tolist(), (minimum.weights / minimum.weights.sum()).tolist()
            self._last = None

    def minimise(self, centre: Array | None, step: float, box: Box | None = None) -> Minimum | None:
        """None if rounding keeps the duality gap open, or a box makes it close too slowly. A box needs a diagonal W."""
        slopes, room = self.whitened_slopes(), None if box is None else self._room(box, centre)
        most_passes = 50 + 3 * len(slopes)
        if box is not None:  # with nearly all columns clipped the problem is like an LP, which takes many passes
            most_passes = min(most_passes, _FEWEST_PASSES + slopes.shape[1] ** 2 // _COLUMNS_A_PASS**2)
        at_centre = self._affine_cuts.intercepts if centre is None else self._affine_cuts.at(centre)
        if centre is None:
            self._take_in_newest(slopes, at_centre.item(-1), step)
        binding, weights = self._binding, self._weights
        self._last = None
        best_bound, idle = -np.inf, 0
        for passes in range(most_passes):
            chosen, mix = np.array(binding), np.array(weights)
            unclipped = mix.dot(slopes.take(chosen, axis=0))
            unclipped *= -step
            move = unclipped if room is None else room.clip(unclipped)
            free = None if room is None or (is_free := move == unclipped).all() else is_free
            heights = slopes.dot(move)
            heights += at_centre
            highest, levels = int(heights.argmax()), heights.take(chosen)
            mean, prox = float(mix.dot(levels)), 0.5 * float(move.dot(move)) / step
            gap, bound = heights.item(highest) - mean, mean + prox
            allowed = NO_GAIN * (abs(at_centre.item(highest)) + abs(mean) + prox)
            if gap > allowed and (passes > 3 or bound <= best_bound):
                # The move is a sum of slopes that may nearly cancel, and carries their rounding.
                rows = slopes[[*binding, highest]] if free is None else slopes[[*binding, highest]] * free
                idle, lengths = idle + (bound <= best_bound), np.sqrt(np.vecdot(rows, rows))
                allowed += TERM_ROUNDING * 3**idle * step * lengths.max() * mix.dot(lengths[:-1])
            if gap <= allowed:
                self._last = (self._epoch, len(slopes), move, mean) if free is None else None
                point = self.unwhiten(move) if centre is None else centre + self.unwhiten(move)
                return Minimum(point if box is None else box.clip(point), bound, chosen, mix)
            best_bound = max(best_bound, bound)
            if highest not in binding:
                binding.append(highest)
                weights.append(0.0)
                levels = heights.take(binding)
            before = dict(zip(binding, weights, strict=True)) if room is not None else {}
            if idle > 5 or not equalise(self._gram, slopes, free, levels[1:] - levels[0], binding, weights, step):
                break
            if room is not None:
                self._shorten(before, levels, unclipped, room, step)
        self._binding, self._weights = [len(slopes) - 1], [1.0]
        return None

    def _room(self, box: Box, centre: Array | None) -> Box:
        """The box of the whitened move from the centre."""
        scale = self.unwhiten(np.ones(len(box.lower)))
        return Box(*((side if centre is None else side - centre) / scale for side in box))

    def _take_in_newest(self, slopes: Array, intercept: float, step: float) -> None:
        """If only a cut is new, the old ones are still equally high at the last minimiser."""
        if self._last is None or self._last[:2] != (self._epoch, len(slopes) - 1):
            return
        _, _, move, mean = self._last
        if (excess := intercept + slopes[-1].dot(move) - mean) > 0:
            rises = np.zeros(len(self._binding))
            rises[-1] = excess
            self._binding.append(len(slopes) - 1)
            self._weights.append(0.0)
            equalise(self._gram, slopes, None, rises, self._binding, self._weights, step)

    def _shorten(self, before: dict[int, float], levels: Array, unclipped: Array, room: Box, step: float) -> None:
        """Go back from the new weights towards those before, to where the dual is highest.

        Only a column that the box clipped and then lets go can make the dual lower than the Newton step expects.
        """
        start = room.clip(unclipped)
        if np.array_equal(start, unclipped):
            return
        after = dict(zip(self._binding, self._weights, strict=True))
        cuts, old = list(before), np.array(list(before.values()))
        change = np.array([after.get(cut, 0.0) for cut in cuts]) - old
        slope = change.dot(self._whitened.rows.take(cuts, axis=0))
        first_rate = float(change.dot(levels - levels[0]))

        def rate(share: float) -> float:
            return first_rate + float(slope.dot(room.clip(unclipped - share * step * slope) - start))

        if first_rate <= 0 or rate(1.0) >= -NO_GAIN * first_rate:
            return
        with np.errstate(divide="ignore", invalid="ignore"):
            kinks = np.concatenate([(unclipped - side) / (step * slope) for side in room])
        share = _root(rate, [0.0, *np.sort(kinks[(kinks > 0) & (kinks < 1)]).tolist(), 1.0])
        self._binding[:], self._weights[:] = cuts, (old + share * change).tolist()


def _root(falling: Callable[[float], float], kinks: list[float]) -> float:
    """The zero of a falling function that is linear between these points, and changes sign from first to last."""
    low, high = 0, len(kinks) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if falling(kinks[middle]) > 0 else (low, middle)
    above, below = falling(kinks[low]), falling(kinks[high])
    return kinks[low] + (kinks[high] - kinks[low]) * above / (above - below)
