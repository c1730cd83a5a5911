"""Feasible sets of deterministic problems: an intersection of a box, a polyhedron and balls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sqdp_cli.core.arrays import Array, Matrix, dense, stack
from sqdp_cli.solvers.checking.tolerances import USABLE
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import UNSOLVED, Batch, Program, UnsolvedError
from sqdp_cli.solvers.solver import Solver


@dataclass(frozen=True)
class Ball:
    """The constraint |x - centre| <= radius in the Euclidean norm, for `minimize` and `ConvexProblem`.

    The problem that takes it checks it, and raises `InputError`.

    Args:
        radius: A positive number, 1 by default.
        centre: A vector, or one number for all entries. The default is 0.

    Example:
        >>> from sqdp_cli import Ball, minimize
        >>> result = minimize(lambda x: (x @ x, 2 * x), [3, 4], mu=2, constraints=Ball(2, centre=[3, 4]))
        >>> print(f"{result.fun:.2f}")
        9.00
    """

    radius: float = 1.0
    centre: ArrayLike = 0.0


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    lower: Array
    upper: Array
    rows: Matrix
    row_lower: Array
    row_upper: Array
    balls: tuple[Ball, ...] = ()

    @staticmethod
    def box(lower: Array, upper: Array) -> FeasibleSet:
        return FeasibleSet(lower, upper, np.zeros((0, len(lower))), np.zeros(0), np.zeros(0))

    @staticmethod
    def whole_space(size: int) -> FeasibleSet:
        return FeasibleSet.box(np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def with_rows(self, rows: Matrix, lower: Array, upper: Array) -> FeasibleSet:
        lower, upper = np.concatenate([self.row_lower, lower]), np.concatenate([self.row_upper, upper])
        return replace(self, rows=stack([self.rows, rows]), row_lower=lower, row_upper=upper)

    def program(self, hessian: Hessian, cut_columns: Array | None = None) -> Program:
        columns = np.arange(self.size) if cut_columns is None else cut_columns
        return Program(hessian, self.rows, columns, (Hessian.identity(self.size),) * len(self.balls))

    def batch(self, cost: Array) -> Batch:
        return self._batch._replace(cost=cost[None])

    @cached_property
    def _batch(self) -> Batch:
        cost = np.zeros(self.size)
        centres = np.array([ball.centre for ball in self.balls]).reshape(-1, self.size)
        limits = 0.5 * (np.array([ball.radius for ball in self.balls]) ** 2 - np.vecdot(centres, centres))
        return Batch.of_one(cost, self.lower, self.upper, self.row_lower, self.row_upper, -centres, limits)

    def contains(self, point: Array, margin: float = 0.0) -> bool:
        """Whether the point is in the set, with at least this distance to every limit."""
        if self.has_bounds and np.minimum(point - self.lower, self.upper - point).min() < margin:
            return False
        if len(self.row_lower):
            activity = self.rows @ point
            if min((activity - self.row_lower).min(), (self.row_upper - activity).min()) < margin:
                return False
        return not self.balls or all(np.linalg.norm(point - ball.centre) <= ball.radius - margin for ball in self.balls)

    def is_bounded(self) -> bool:
        floored, capped = np.isfinite(self.lower), np.isfinite(self.upper)
        open_sided = np.flatnonzero(~(floored & capped))
        if self.balls or not len(open_sided):
            return True
        if not len(self.row_lower):
            return False
        # Bounded exactly when the outward normals span the space and some positive mix of them vanishes.
        rows, axes = dense(self.rows[:, open_sided]), np.eye(len(open_sided))
        normals = np.vstack(
            [
                rows[np.isfinite(self.row_upper)],
                -rows[np.isfinite(self.row_lower)],
                axes[capped[open_sided]],
                -axes[floored[open_sided]],
            ]
        )
        if len(normals) <= len(open_sided) or np.linalg.matrix_rank(normals) < len(open_sided):
            return False
        zeros = np.zeros(len(open_sided))
        mixes = FeasibleSet(np.ones(len(normals)), np.full(len(normals), np.inf), normals.T, zeros, zeros)
        mix = Subproblem(mixes.program(Hessian.identity(mixes.size, 0)), Solver()).attempt(mixes.batch(mixes.lower))
        if mix.error[0] > USABLE:
            raise UnsolvedError(UNSOLVED, 0)
        return bool(mix.cost[0] < np.inf)


class Projector:
    """Euclidean projection on a feasible set, in closed form where there is one."""

    def __init__(self, feasible: FeasibleSet, solver: Solver) -> None:
        self._set, self._solver = feasible, solver

    @cached_property
    def _subproblem(self) -> Subproblem:
        return Subproblem(self._set.program(Hessian.identity(self._set.size)), self._solver)

    def start_like(self, earlier: Projector) -> None:
        """Start from the last projection on a set whose rows begin this one's."""
        self._subproblem.start_like(earlier._subproblem)

    def __call__(self, points: Array) -> Array:
        """The projection of each row."""
        feasible = self._set
        if not len(feasible.row_lower) and not feasible.balls:
            return np.minimum(np.maximum(points, feasible.lower), feasible.upper) if feasible.has_bounds else points
        if not len(feasible.row_lower) and not feasible.has_bounds and len(feasible.balls) == 1:
            ball = feasible.balls[0]
            distances = np.linalg.norm(points - ball.centre, axis=1, keepdims=True)
            projected: Array = ball.centre + (points - ball.centre) * (ball.radius / np.maximum(distances, ball.radius))
            return projected
        projected = points.copy()
        outside = [i for i, point in enumerate(points) if not feasible.contains(point)]
        if outside:
            batch = feasible.batch(points[0])._replace(cost=-points[outside])
            projected[outside] = self._subproblem.solve(batch).variables
        return projected
