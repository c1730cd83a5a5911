"""What a deterministic method may claim: a lower bound that has survived attempts to refute it, or a residual."""

import math

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.cuts.origin import origin_for
from sqdp_cli.methods.base import Context, Step
from sqdp_cli.methods.bundle.enclosure import Enclosure, usual_half_width
from sqdp_cli.methods.bundle.guarded_model import NEGLIGIBLE, ORACLE_ULPS, GuardedModel
from sqdp_cli.methods.bundle.trials import Trial, try_point
from sqdp_cli.models.convex import DOUBLE, Oracle
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import UnsolvedError

_RESOLUTION = 1e-8  # of the size of the model's terms: solvers may not close a smaller gap
_PROBE_GAINS = (10.0, 0.5)  # times the allowed gap: what the subgradient promises at each probe
_PROBE_STRETCHES = 3
_BOX_GROWTH = 1000.0
_SPARE_ROUNDS = 20


class Certificate:
    """A cut model of f and the lower bound that it gives. It starts with the cut at the problem's start."""

    def __init__(self, f: Oracle, curvature: Hessian, half_width: float | None, context: Context) -> None:
        self._f, self._context = f, context
        self.start = f.start()
        self._model = GuardedModel(f, curvature, origin_for(self.start), context.allowed)
        if (half_width is None and curvature.is_definite) or f.feasible.is_bounded():
            half_width = None
        elif half_width is None:
            half_width = usual_half_width(f.feasible, self.start)
        self.region = Enclosure(f.feasible, half_width, self._model, context.solver)
        self._model.add(Trial(self.start, *f(self.start)))
        self._note_best()
        self.lower = -math.inf
        self.most_claimed = math.inf  # a method may keep `lower` under what the model proves
        self._source = self._model.cuts  # of the lower bound
        self._is_tested = False
        self._is_flat = False  # the box has been shown not to matter
        self.is_stuck = False  # the last cut changed nothing

    def model_minimiser(self) -> Array:
        """Minimise the model, which also raises `lower`."""
        if self._is_off_centre():
            self._model.centre_on(self.best)
            self._note_best()
        if self._source is not self._model.cuts:
            self._source, self.lower, self._is_tested = self._model.cuts, -math.inf, False
        try:
            point, bound = self.region.model_minimum(self.lower, NEGLIGIBLE * self._allowed)
        except UnsolvedError as error:
            if (width := self.region.half_width) is None:
                raise
            raise RunError(f"{error} in the method's box of half-width {width:g}: change `box`") from None
        self.lower = min(bound, self.most_claimed)
        return point

    def add_cut(self, point: Array) -> Trial:
        """Return the oracle's answer, which is from a nearer point if f explodes at this one."""
        trial = try_point(self._f, point, self.best, self.best.value - self.lower)
        self.is_stuck = not self._add(trial)
        return trial

    def step(self) -> Step:
        """The iteration's report. A bound that would end the run is first put to the test."""
        f, width = self._f, self.region.half_width
        self._settle_bound()
        if self._is_closed() and not self._is_tested:
            for multiple in _PROBE_GAINS:
                self._probe(multiple * self._allowed)
            self._settle_bound()
            if self._is_closed() and self.region.touches_box(f.best_point):
                self._is_flat = self._holds_in_a_wider_box()
            self._is_tested = self._is_closed()
        note = None
        if not self._is_flat and self.region.touches_box(f.best_point):
            box = f"[-{width:g}, {width:g}]"
            note = f"the answer touches the method's box {box}, so the lower bound holds for that box only; raise `box`"
        stuck = self.is_stuck and not self._is_off_centre()
        return Step(min(self.lower, f.best_value), f.best_value, f.best_point, note=note, box=width, stuck=stuck)

    def _note_best(self) -> None:
        """Catch up with the oracle's best point, and with what depends on it."""
        f, model = self._f, self._model
        self.best = Trial(f.best_point, f.best_value, f.best_slope)
        self._allowed = self._context.allowed(f.best_value)
        self._term_size = model.term_size(model.offset(f.best_point), f.best_slope) + abs(f.best_value - model.base)

    def _add(self, trial: Trial) -> bool:
        """Add this trial's cut. Returns whether that raised the model or lowered the best value."""
        raised = self._model.add(trial)
        if self._f.best_value == self.best.value:
            return raised
        self._note_best()
        return True

    def _is_closed(self) -> bool:
        return self.best.value - self.lower <= self._allowed

    def _is_off_centre(self) -> bool:
        """Whether the model would be usefully more accurate with its origin at the best point."""
        gap = self.best.value - self.lower
        if self.is_stuck and gap > self._allowed:
            return self._term_size > 0
        return max(gap, self._allowed) < _RESOLUTION * self._term_size

    def _settle_bound(self) -> None:
        """Fail if the bounds cross by more than rounding, and renew a bound that rests on cuts since lowered."""
        f, model = self._f, self._model
        rounding = ORACLE_ULPS * DOUBLE * (abs(f.best_value) + self._term_size)
        if self.lower > f.best_value + rounding:
            model.check_strictly(self.best)
        if self._source is not model.cuts:
            self.model_minimiser()
        # No cut is above the best value now. A point that is just outside the set can still be a little too good.
        crossing = self.lower - f.best_value
        if crossing > rounding + self._allowed and not self.region.touches_box(f.best_point):
            raise RunError(f"the lower bound is {crossing:.3g} above the best value, so a subproblem was inaccurate")

    def _probe(self, gain: float) -> None:
        """Call the oracle a short step downhill. If mu is too large, f usually falls under a cut there.

        A long step finds a clear violation, and a short one finds a small violation before the next kink hides it.
        """
        best = self.best
        steepness = math.sqrt(best.slope.dot(best.slope))
        if self._model.curvature.is_zero or steepness == 0:
            return
        longest = 1 + float(np.abs(best.point).max())
        length, point = gain / steepness, best.point
        for _ in range(_PROBE_STRETCHES):
            try:
                point = self.region.project(best.point - min(length, longest) / steepness * best.slope)
            except UnsolvedError:
                break
            promised = float(best.slope.dot(best.point - point))
            if promised <= 0 or promised > gain / 2 or length >= longest:
                break
            length *= gain / promised  # the constraints took most of the step away
        if not np.array_equal(point, best.point):
            self._add(try_point(self._f, point, best, gain))

    def _holds_in_a_wider_box(self) -> bool:
        """Whether the gap also closes on a far wider box. Points out there give cuts, but never become the answer."""
        f, best = self._f, self.best
        assert self.region.half_width is not None
        wider = Enclosure(f.feasible, _BOX_GROWTH * self.region.half_width, self._model, self._context.solver)
        for _ in range(len(self._model) + 2 * f.feasible.size + _SPARE_ROUNDS):
            try:
                point, bound = wider.model_minimum(-math.inf, NEGLIGIBLE * self._allowed)
            except UnsolvedError:
                return False
            if best.value - bound <= self._allowed:
                self.lower = min(self.lower, bound)
                return True
            trial = try_point(f.peek, point, best, best.value - bound)
            if trial.value < best.value - self._allowed or not self._model.add(trial):
                return False
        return False


def error_after_prox_step(f: Oracle, mu: float, point: Array, model_value: float, slope: Array) -> float:
    """How far the best value may be from the optimum, given the aggregate cut model_value + slope'(u - point).

    With a modulus mu this is a bound. Without one it is the usual test: linearisation error and slope are both small.
    """
    error = max(f.best_value - model_value - float(slope.dot(f.best_point - point)), 0.0)
    length = math.sqrt(slope.dot(slope))
    return (math.sqrt(error) + length / math.sqrt(2 * mu)) ** 2 if mu > 0 else max(error, length)
