"""QCSC with a proximal term, which keeps it from wandering where mu is small. It is not in the paper."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

from sqdp_cli.core.arrays import Array
from sqdp_cli.methods.base import Context, Step
from sqdp_cli.methods.bundle.certificates import Certificate
from sqdp_cli.methods.bundle.cutting_plane import QCSC
from sqdp_cli.methods.bundle.trials import Trial
from sqdp_cli.models.convex import Oracle
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import UnsolvedError

_GOOD_GAIN = 0.3  # of the predicted gain: the step then doubles
_SHORTENING = 1.1  # after a loss: little, since a bundle method loses on most steps
_WALL = 10.0  # times the predicted gain: such a loss shows a steep wall, which its cut keeps later steps from
_WORTHWHILE = 0.1  # of the gap that ends the run: a step that predicts less is too short to close it
_MOST_OF_THE_GAP = 0.7  # a step that predicts as much gains nothing from its proximal term
_LONGEST = 100.0  # over mu: so long a step is as good as no proximal term
_WIDEST_RANGE = 1e12  # of the step, around the first
_BOUND_SPACING = 1.25  # while the gap cannot close, the bound is renewed when the iterations have grown so much


class ProximalQCSC(QCSC):
    """QCSC for a small mu: its steps stay near the best point, and its bound is still that of the quadratic cuts."""

    name = "proximal-qcsc"
    label = "Proximal QCSC"

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        curvature = self.curvature(f)
        certificate = Certificate(f, curvature, self.box, context)
        start, mu = certificate.best, curvature.eigenvalue_range()[0]
        first = certificate.add_cut(certificate.model_minimiser())
        yield certificate.step()

        step = _first_step(start, first, curvature)
        longest = _LONGEST / mu if mu > 0 else _WIDEST_RANGE * min(step, _WIDEST_RANGE)
        step = min(step, longest)
        shortest = step / _WIDEST_RANGE
        bound_due, is_stalled = 0.0, False
        for iteration in itertools.count(2):
            best = certificate.best.value
            allowed = context.allowed(best)
            x, predicted = _proximal_point(certificate, step)
            is_plain = is_stalled or predicted >= _MOST_OF_THE_GAP * (best - certificate.lower)
            # The gap is at least the predicted gain, so it can close only when that is small.
            if is_plain or predicted <= allowed or iteration >= bound_due:
                lowest, bound_due = certificate.model_minimiser(), _BOUND_SPACING * iteration
                worthwhile = _WORTHWHILE * min(allowed, best - certificate.lower)
                while predicted <= worthwhile and step < longest:
                    step = min(4 * step, longest)
                    x, predicted = _proximal_point(certificate, step)
                is_plain = is_plain or predicted <= max(worthwhile, 0.0)
                if is_plain:
                    x, predicted = lowest, best - certificate.lower
            gain = best - certificate.add_cut(x).value
            step = min(max(step * _step_factor(gain, predicted), shortest), longest)
            # Only a step of plain QCSC that changes nothing shows that the method is stuck.
            is_stalled = certificate.is_stuck and not is_plain
            certificate.is_stuck &= is_plain
            yield certificate.step()


def _proximal_point(certificate: Certificate, step: float) -> tuple[Array, float]:
    """The next point, and the gain that the model predicts there. There is none if the solvers fail."""
    best = certificate.best
    with suppress(UnsolvedError):
        point, modelled = certificate.region.proximal_point(best.point, step)
        return point, best.value - modelled
    return best.point, 0.0


def _step_factor(gain: float, predicted: float) -> float:
    if gain >= _GOOD_GAIN * predicted:
        return 2.0
    return 1 / _SHORTENING if -_WALL * predicted < gain < 0 else 1.0


def _first_step(start: Trial, trial: Trial, curvature: Hessian) -> float:
    """The step that would have led from the start to about the lowest f on the way to QCSC's first point."""
    move = trial.point - start.point
    fall, curved = -float(start.slope.dot(move)), float(move.dot(curvature.times(move)))
    if fall <= 0:
        return math.inf
    share, rise = 1.0, trial.value - start.value
    if rise >= 0:
        share = fall / (2 * (rise + fall))  # where a parabola through the two values is lowest
        under_start = float(trial.slope.dot(move)) - rise - curved / 2
        bend = float(trial.slope.dot(move)) + fall - curved
        if under_start > 0 and bend > 0:
            share = min(share, under_start / bend)  # where the two cuts cross
    # Along this move, the cuts' curvature and the proximal term's add up.
    proximal_curvature = (fall / share - curved) / float(move.dot(move))
    return 1 / proximal_curvature if proximal_curvature > 0 else math.inf
