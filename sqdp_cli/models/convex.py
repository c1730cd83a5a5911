"""Deterministic problems: a convex function behind an oracle, on a convex set."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sqdp_cli.core.arrays import Array, as_bounds, as_matrix, as_numbers, as_vector
from sqdp_cli.core.errors import InputError, RunError, located
from sqdp_cli.cuts.origin import moved_back, origin_for, seen_from
from sqdp_cli.solvers.programs.hessian import Hessian, HessianLike, as_hessian
from sqdp_cli.solvers.programs.program import INFEASIBLE, UnsolvedError
from sqdp_cli.solvers.programs.sets import Ball, FeasibleSet, Projector
from sqdp_cli.solvers.solver import Solver

if TYPE_CHECKING:
    from scipy.optimize import Bounds, LinearConstraint

BoundsLike: TypeAlias = "Bounds | Sequence[tuple[float | None, float | None]] | Array"
ConstraintsLike: TypeAlias = "LinearConstraint | Ball | Sequence[LinearConstraint | Ball] | None"
RowFunction: TypeAlias = Callable[[Array], tuple[Array, Array]]

DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
_SINGLE_BITS = 24
_ROUND_NUMBER_BITS, _ROUND_NUMBER_DIGITS = 12, 11


class OutOfRangeError(RunError):
    """The oracle's answer is not finite, or too large to work with."""


class ConvexProblem:
    """The data of `minimize` as one object, which a factory returns to a config or to `sqdp solve`.

    Args:
        fun: `fun(x)` returns f(x) and a subgradient.
        x0: The start.
        mu: The modulus of strong convexity, so that f(x) - x'(mu)x/2 is convex: a number, a diagonal, a positive
            semidefinite matrix or a `DiagonalPlusLowRank`. The default is 0.
        bounds: A SciPy `Bounds`, or (lower, upper) pairs with None for no bound. By default there are none.
        constraints: A SciPy `LinearConstraint`, a `Ball`, or a list of them. By default there are none.
        optimum: The optimal value. By default it is unknown.

    Raises:
        InputError: An argument is out of range or of the wrong shape.

    Example:
        >>> from sqdp_cli import ConvexProblem
        >>> def build(size=3):
        ...     return ConvexProblem(lambda x: (x @ x, 2 * x), [2] * size, mu=2, bounds=[(1, None)], optimum=size)
        >>> build().x0.shape
        (3,)
    """

    def __init__(
        self,
        fun: Callable[[Array], tuple[float, ArrayLike]],
        x0: ArrayLike,
        *,
        mu: HessianLike = 0.0,
        bounds: BoundsLike | None = None,
        constraints: ConstraintsLike = (),
        optimum: float | None = None,
    ) -> None:
        self.fun = fun
        self.x0 = np.atleast_1d(as_numbers("x0", x0))
        if self.x0.ndim != 1 or not len(self.x0):
            raise InputError(f"x0 must be a vector with at least one entry, not of shape {self.x0.shape}")
        self.mu = mu
        self.optimum = None if optimum is None else float(as_vector("optimum", optimum, 1)[0])
        self._curvature = as_modulus(mu, len(self.x0))
        self._feasible = _feasible_set(bounds, constraints, len(self.x0))

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        answer = self.fun(point.copy())
        try:
            value, slope = answer
            value, slope = np.asarray(value, dtype=float).item(), np.array(slope, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise RunError(f"the oracle must return a number and a subgradient, not {str(answer)[:60]}") from None
        if slope.shape != point.shape:
            raise RunError(
                f"the oracle returned a subgradient of shape {slope.shape} at a point of shape {point.shape}"
            )
        return value, slope

    def _evaluate_rows(self, points: Array) -> tuple[Array, Array]:
        values, slopes = zip(*map(self._evaluate, points), strict=True)
        return np.array(values), np.array(slopes)


class VectorisedProblem(ConvexProblem):
    """A cheap function that takes a point a row, plus (added/2)|x|^2."""

    def __init__(self, function: RowFunction, size: int, x0: Any, mu: float, added: float, **options: Any) -> None:
        super().__init__(self._evaluate, as_vector("x0", x0, size), mu=mu, **options)
        self._function, self._added = function, added

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        values, slopes = self._function(point[None])
        return values.item() + 0.5 * self._added * float(point.dot(point)), slopes[0] + self._added * point

    def _evaluate_rows(self, points: Array) -> tuple[Array, Array]:
        values, slopes = self._function(points)
        pull = self._added * points
        return values + 0.5 * np.vecdot(points, pull), slopes + pull


class Oracle:
    """One run's access to a problem. It counts calls, refuses values that are not finite, and keeps the best point."""

    def __init__(self, problem: ConvexProblem, solver: Solver) -> None:
        self._problem, self._solver = problem, solver
        self.curvature, self.feasible = problem._curvature, problem._feasible
        self.project = Projector(self.feasible, solver)
        self.calls = 0
        self.best_value, self.best_point = math.inf, problem.x0
        self.best_slope = np.zeros(len(problem.x0))
        self.precision = DOUBLE  # of the values, as far as they show it
        self._may_be_single = True

    def start(self) -> Array:
        origin = origin_for(self._problem.x0)
        project = Projector(seen_from(origin, self.feasible), self._solver)
        try:
            return moved_back(origin, project((self._problem.x0 - origin)[None])[0], self.feasible)
        except UnsolvedError as error:
            raise RunError("the feasible set is empty") if error.verdict == INFEASIBLE else error from None

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, slope = self.peek(point)
        if value < self.best_value:
            self.best_value, self.best_point, self.best_slope = value, point, slope
        return value, slope

    def peek(self, point: Array) -> tuple[float, Array]:
        """A call whose point cannot become the best one."""
        self.calls += 1
        value, slope = self._problem._evaluate(point)
        if not math.isfinite(value + slope.dot(slope)):
            raise _not_finite(np.array([value]), slope)
        if self._may_be_single:
            self._note_precision(point, value)
        return value, slope

    def _note_precision(self, point: Array, value: float) -> None:
        """Values are in single precision if all fit it, and not just because they or their points are round."""
        if not _fits(value, _SINGLE_BITS):
            self.precision, self._may_be_single = DOUBLE, False
        elif not _is_round(value) and (point != point.astype(np.float32)).any():
            self.precision = SINGLE

    def at_rows(self, points: Array) -> tuple[Array, Array, Array]:
        """Values, subgradients and their squared lengths."""
        self.calls += len(points)
        values, slopes = self._problem._evaluate_rows(points)
        squares = np.vecdot(slopes, slopes)
        if not math.isfinite(values.dot(squares)):
            raise _not_finite(values, slopes)
        best = values.argmin()
        if values[best] < self.best_value:
            self.best_value, self.best_point = float(values[best]), points[best].copy()
            self.best_slope = slopes[best].copy()
        return values, slopes, squares


def _fits(value: float, bits: int) -> bool:
    return math.ldexp(math.frexp(value)[0], bits).is_integer()


def _is_round(value: float) -> bool:
    return _fits(value, _ROUND_NUMBER_BITS) or float(f"{value:.{_ROUND_NUMBER_DIGITS}g}") == value


def _not_finite(values: Array, slopes: Array) -> RunError:
    if not np.isfinite(values).all():
        return OutOfRangeError(f"the oracle returned the value {values[~np.isfinite(values)][0]}")
    if not np.isfinite(slopes).all():
        return OutOfRangeError("the oracle returned a subgradient with NaN or infinity")
    return OutOfRangeError(
        "the oracle returned numbers too large to work with: is f convex, and its subgradient right?"
    )


def as_modulus(mu: Any, size: int) -> Hessian:
    if isinstance(mu, int | float) and mu < 0:
        raise InputError(f"mu must not be negative, but is {mu:g}")
    return as_hessian("mu", mu, size)


def _feasible_set(bounds: Any, constraints: Any, size: int) -> FeasibleSet:
    with located("bounds"):
        feasible = FeasibleSet.box(*as_bounds(*_sides(bounds, size), size))
    balls = []
    listed = constraints if isinstance(constraints, list | tuple) else [] if constraints is None else [constraints]
    for number, constraint in enumerate(listed, 1):
        with located(f"constraint {number}"):
            if isinstance(constraint, Ball):
                radius = float(as_vector("radius", constraint.radius, 1)[0])
                if radius <= 0:
                    raise InputError("the radius must be positive")
                balls.append(Ball(radius, as_vector("centre", constraint.centre, size)))
            elif hasattr(constraint, "A"):
                rows = as_matrix("A", constraint.A, size)
                feasible = feasible.with_rows(rows, *as_bounds(constraint.lb, constraint.ub, rows.shape[0]))
            else:
                raise InputError(f"expected a LinearConstraint or a Ball, not a {type(constraint).__name__}")
    return FeasibleSet(
        feasible.lower, feasible.upper, feasible.rows, feasible.row_lower, feasible.row_upper, tuple(balls)
    )


def _sides(bounds: Any, size: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    try:
        pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
    except (TypeError, ValueError):
        raise InputError("expected a scipy.optimize.Bounds or a list of (lower, upper) pairs") from None
    if len(pairs) not in (1, size):
        raise InputError(f"there are {len(pairs)} pairs for {size} variables")
    return np.squeeze([low for low, _ in pairs]), np.squeeze([high for _, high in pairs])
