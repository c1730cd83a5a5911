"""The subproblems of bundle methods: minimise a cut model over a set, or project on one of its level sets."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.bundle_dual import Box, BundleDual, Minimum
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.solvers.checking.tolerances import USABLE
from sqdp_cli.solvers.libraries.subproblem import Subproblem, raise_unless_solved
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import AffineCuts
from sqdp_cli.solvers.programs.sets import FeasibleSet, Projector
from sqdp_cli.solvers.solver import Solver

_FEWEST_TO_CLIP = 30  # variables: a library solves a smaller problem in a box sooner than the dual does
_LONGEST_PAUSE = 31


class Minimiser:
    """Minimises the max of the affine cuts + (x - centre)'W(x - centre) / (2 step) over a set.

    With the model's curvature for W and no centre, that is the model itself; with the identity it is a proximal step.
    """

    def __init__(
        self,
        affine_cuts: AffineCuts,
        metric: Hessian,
        feasible: FeasibleSet,
        solver: Solver,
        may_be_rough: bool = False,
    ) -> None:
        """With `may_be_rough`, any point of a bounded set and any true bound are better than no answer."""
        self._may_be_rough = may_be_rough
        self._affine_cuts, self._metric, self._set, self._solver = affine_cuts, metric, feasible, solver
        maps = _whitening(metric)
        self._dual = None if maps is None else BundleDual(affine_cuts, *maps)
        can_clip = solver.is_auto and metric.is_diagonal and feasible.has_bounds and feasible.size >= _FEWEST_TO_CLIP
        self._box = Box(feasible.lower, feasible.upper) if can_clip else None
        self._on_boundary = False
        self._pause = self._rest = 0  # solves that leave the box to a library: after the last failure, and from now
        self._last: tuple[int, Minimum] | None = None  # with the epoch of its cuts
        self._constrained: tuple[float, Subproblem] | None = None

    def __call__(self, centre: Array | None = None, step: float = 1.0) -> Minimum:
        if self._dual is None:
            return self._within_the_set(centre, step)
        minimum = None if self._on_boundary else self._ignoring_the_set(self._dual, centre, step)
        if minimum is None or not self._set.contains(minimum.point):
            minimum = self._in_the_box(self._dual, centre, step) or self._within_the_set(centre, step)
            self._on_boundary = not self._set.contains(minimum.point, margin=1e-7)
        self._last = self._affine_cuts.epoch, minimum
        return minimum

    def with_metric(self, metric: Hessian) -> "Minimiser":
        """Return a minimiser of the same cuts that starts from this one's last weights."""
        other = Minimiser(self._affine_cuts, metric, self._set, self._solver, self._may_be_rough)
        other._on_boundary, other._pause, other._rest = self._on_boundary, self._pause, self._rest
        other._last = self._last
        other._start_from_last()
        return other

    def _start_from_last(self) -> None:
        if self._dual is not None and self._last is not None and self._last[0] == self._affine_cuts.epoch:
            self._dual.start_from(self._last[1])

    def _in_the_box(self, dual: BundleDual, centre: Array | None, step: float) -> Minimum | None:
        """None if the dual fails or a limit other than a bound binds. Each failure in a row doubles a pause."""
        if self._box is None or self._rest:
            self._rest = max(self._rest - 1, 0)
            return None
        if self._pause:
            self._start_from_last()
        minimum = dual.minimise(centre, step, self._box)
        if minimum is None or not self._set.contains(minimum.point):
            self._pause = self._rest = min(2 * self._pause + 1, _LONGEST_PAUSE)
            return None
        self._pause = 0
        self._solver.solves += 1
        return minimum

    def _ignoring_the_set(self, dual: BundleDual, centre: Array | None, step: float) -> Minimum:
        if self._solver.is_auto and (minimum := dual.minimise(centre, step)) is not None:
            self._solver.solves += 1
            return minimum
        # The minimiser lies in the span of the slopes, so a library needs no more variables than there are cuts.
        basis, coordinates = _span(dual.whitened_slopes())
        affine_cuts, space = AffineCuts(coordinates.shape[1]), FeasibleSet.whole_space(coordinates.shape[1])
        affine_cuts.replace(
            coordinates, self._affine_cuts.intercepts if centre is None else self._affine_cuts.at(centre)
        )
        subproblem = Subproblem(space.program(Hessian.identity(space.size, 1 / step)), self._solver, affine_cuts)
        small = _minimum(subproblem.solve(space.batch(np.zeros(space.size))))
        move = dual.unwhiten(small.point if basis is None else basis @ small.point)
        return small._replace(point=move if centre is None else centre + move)

    def _within_the_set(self, centre: Array | None, step: float) -> Minimum:
        if self._constrained is None or self._constrained[0] != step:
            program = self._set.program(self._metric.scaled(1 / step))
            self._constrained = step, Subproblem(program, self._solver, self._affine_cuts)
        subproblem = self._constrained[1]
        centre = np.zeros(self._set.size) if centre is None else centre
        pull = subproblem.program.hessian.times(centre)
        found = subproblem.attempt(self._set.batch(-pull))
        if not (found.error[0] > USABLE and self._may_be_rough and self._is_rough_answer(found)):
            raise_unless_solved(found)
        minimum = _minimum(found)
        return minimum._replace(bound=minimum.bound + 0.5 * float(pull @ centre))

    def _is_rough_answer(self, found: Decisions) -> bool:
        """Between finite bounds, the check charges for the dual residual in full, whatever the error."""
        is_boxed = np.isfinite(self._set.upper - self._set.lower).all()
        return bool(is_boxed and np.isfinite(found.bound[0]) and self._set.contains(found.variables[0]))


def project_on_level_set(point: Array, model: CutModel, level: float, feasible: FeasibleSet, solver: Solver) -> Array:
    """The nearest point of the set at which an affine model is at most `level`."""
    slopes = model.affine_cuts.slopes
    lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
    normals, distances = slopes / lengths[:, None], (level - model.affine_cuts.at(point)) / lengths
    no_limit = np.full(len(slopes), -np.inf)
    # Near the optimum the move is tiny: in units of the worst violation, solvers' tolerances keep their meaning.
    unit = -distances.min()
    if unit <= 0:
        return point
    basis, coordinates = _span(normals)
    level_set = FeasibleSet.whole_space(coordinates.shape[1]).with_rows(coordinates, no_limit, distances / unit)
    move = unit * Projector(level_set, solver)(np.zeros((1, level_set.size)))[0]
    nearest: Array = point + (move if basis is None else basis @ move)
    if not feasible.contains(nearest):
        level_set = feasible.with_rows(normals, no_limit, distances + normals @ point)
        nearest = Projector(level_set, solver)(point[None])[0]
    return nearest


def _minimum(found: Decisions) -> Minimum:
    binding = np.flatnonzero(found.cut_weights[0] > 1e-10)
    return Minimum(found.variables[0], float(found.bound[0]), binding, found.cut_weights[0, binding])


def _span(rows: Array) -> tuple[Array | None, Array]:
    """An orthonormal basis of the rows' span and their coordinates in it; no basis where it would save little."""
    if 2 * len(rows) > rows.shape[1]:
        return None, rows
    basis, triangle = np.linalg.qr(rows.T)
    return basis, triangle.T


def _whitening(metric: Hessian) -> tuple[Callable[[Array], Array], Callable[[Array], Array]] | None:
    """Maps by R^-T and R^-1, where W = R'R. None unless W is safely positive definite."""
    if not metric.is_definite:
        return None
    if metric.is_diagonal:
        scale = 1 / np.sqrt(metric.diagonal)
        return scale.__mul__, scale.__mul__
    inverse = solve_triangular(np.linalg.cholesky(metric.dense()).T, np.eye(metric.size))
    return (lambda slopes: slopes @ inverse), (lambda move: inverse @ move)
