"""The built-in multistage problems."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.parameters import Count, NonNegative, Positive, Seed
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.stages.stage import Stage
from sqdp_cli.problems.base import Recipe, check_size
from sqdp_cli.solvers.programs.hessian import DiagonalPlusLowRank


class SimplexQP(Recipe):
    """Section 7.1: T stages on the unit simplex, with cost v'(xi xi' + lambda0 I)v/2 + xi'v in v = (x_{t-1}, x_t)."""

    name = "simplex-qp"
    T: Count = Field(3, le=limits.STAGES)
    n: Count = 50
    M: Count = 2
    lambda0: NonNegative = 1.0
    seed: Seed = 0

    def build(self, folder: Path) -> MultistageModel:
        n = self.n
        check_size(n, 12 * self.T * self.M * (n + 100))
        noise = np.random.default_rng(self.seed).random((self.T - 1, self.M, 2 * n))
        total = np.repeat([[0.0, 1.0]], n, axis=1)

        def stage(outcomes: Array) -> Stage:
            data = [{"cost": xi, "hessian": DiagonalPlusLowRank(self.lambda0, xi)} for xi in outcomes]
            return Stage({"x": n}, state="x", lower=0, A_eq=total, b_eq=1, outcomes=data)

        return MultistageModel([stage(np.full((1, 2 * n), 0.5)), *map(stage, noise)], np.ones(n))


class LinearControl(Recipe):
    """x_t = A x_{t-1} + u_t + w_t with |u_t| <= limit, and cost x'Qx/2 + |u|^2/2. Not in the paper."""

    name = "linear-control"
    n: Count = 10
    T: Count = Field(5, le=limits.STAGES)
    M: Count = 4
    limit: Positive = 1.0
    seed: Seed = 0

    def data(self) -> tuple[Array, Array, list[Array], Array]:
        """A, Q, each stage's disturbances, and x_0."""
        n, rng = self.n, np.random.default_rng(self.seed)
        dynamics = 0.95 * np.linalg.qr(rng.normal(size=(n, n))).Q
        axes = np.linalg.qr(rng.normal(size=(n, n))).Q
        disturbances = [np.zeros((1, n))] + [0.5 * rng.normal(size=(self.M, n)) for _ in range(self.T - 1)]
        return dynamics, (axes * np.logspace(-1, 1, n)) @ axes.T, disturbances, rng.normal(size=n)

    def build(self, folder: Path) -> MultistageModel:
        n = self.n
        check_size(n, 30 * n**2 + 12 * self.T * self.M * (n + 100))
        dynamics, weight, disturbances, start = self.data()
        running, final = block_diag(weight, 0 * weight, np.eye(n)), block_diag(weight, weight, np.eye(n))
        rows = np.hstack([-dynamics, np.eye(n), -np.eye(n)])
        control = Stage({"x": n, "u": n}, state="x", lower={"u": -self.limit}, upper={"u": self.limit}, A_eq=rows)
        stages = [
            replace(control, hessian=running if t < self.T else final, outcomes=[{"b_eq": w} for w in noise])
            for t, noise in enumerate(disturbances, 1)
        ]
        return MultistageModel(stages, start)
