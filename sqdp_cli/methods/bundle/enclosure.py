"""The set on which a cut model is minimised: the problem's own, inside a box if the method needs one."""

from dataclasses import replace

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.minimiser import Minimiser, project_on_level_set
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.cuts.origin import moved_back, seen_from
from sqdp_cli.cuts.proximal import ProximalStep
from sqdp_cli.methods.bundle.guarded_model import GuardedModel
from sqdp_cli.solvers.programs.sets import FeasibleSet, Projector
from sqdp_cli.solvers.solver import Solver

_USUAL_WIDTH = 10.0  # times the size of the start and the bounds
_TOUCHING = 0.99


def usual_half_width(feasible: FeasibleSet, start: Array) -> float:
    limits = np.concatenate([start, feasible.lower, feasible.upper])
    return _USUAL_WIDTH * max(1.0, float(np.abs(limits[np.isfinite(limits)]).max()))


class Enclosure:
    """A set whose missing bounds are -half_width and half_width, if that is given. Points are in the user's terms."""

    def __init__(self, feasible: FeasibleSet, half_width: float | None, model: GuardedModel, solver: Solver) -> None:
        self.half_width, self._model, self._solver = half_width, model, solver
        self._floored, self._capped = np.isinf(feasible.lower), np.isinf(feasible.upper)
        self._set = feasible
        if half_width is not None:
            lower = np.where(self._floored, -half_width, feasible.lower)
            self._set = replace(feasible, lower=lower, upper=np.where(self._capped, half_width, feasible.upper))
        self._cuts: CutModel | None = None
        self._prox: ProximalStep | None = None

    def model_minimum(self, to_beat: float, negligible: float) -> tuple[Array, float]:
        """The minimiser and a bound on the minimum, or `to_beat` if that is higher. The bound allows for rounding."""
        self._follow_model()
        point, bound, binding, weights = self._minimise()
        bound += self._model.base
        if bound > to_beat and (error := self._model.bound_error(point, binding, weights)) > negligible:
            bound -= error
        return self._for_user(point), max(bound, to_beat)

    def proximal_point(self, centre: Array, step: float) -> tuple[Array, float]:
        """The minimiser of the model plus |x - centre|^2 / (2 step), and the model's value there."""
        self._follow_model()
        model = self._model
        self._prox = self._prox or ProximalStep(model.cuts, self._local, self._solver)
        point = self._prox(model.offset(centre), step).point
        return self._for_user(point), model.base + model.cuts(point)

    def project(self, point: Array) -> Array:
        self._follow_model()
        return self._for_user(self._project(self._model.offset(point)[None])[0])

    def project_on_level_set(self, point: Array, level: float) -> Array:
        self._follow_model()
        model = self._model
        nearest = project_on_level_set(model.offset(point), model.cuts, level - model.base, self._local, self._solver)
        return self._for_user(nearest)

    def touches_box(self, point: Array) -> bool:
        if self.half_width is None:
            return False
        return bool(max((point * self._capped).max(), (-point * self._floored).max()) >= _TOUCHING * self.half_width)

    def _follow_model(self) -> None:
        if self._cuts is not self._model.cuts:
            self._cuts, self._local = self._model.cuts, seen_from(self._model.origin, self._set)
            cuts = self._cuts
            self._minimise = Minimiser(cuts.affine_cuts, cuts.curvature, self._local, self._solver, may_be_rough=True)
            self._project = Projector(self._local, self._solver)
            self._prox = None

    def _for_user(self, point: Array) -> Array:
        return moved_back(self._model.origin, point, self._set) if self._model.is_shifted else point
