"""The two-stage assembly model of section 7.2, with its exact expected cost."""

import math
from pathlib import Path

import numpy as np

from sqdp_cli.core.arrays import Array, as_bounds, as_numbers, as_vector
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.parameters import NonNegative, Number
from sqdp_cli.models.stages.stage import Stage
from sqdp_cli.models.two_stage import TwoStageModel
from sqdp_cli.problems.base import Recipe

_MOST_PRODUCTS = 8  # for the exact cost: its alternating sum has 2^products terms, and loses digits


class Assembly(Recipe):
    """Order components before demand, uniform on [0, 1] a product, is known. `matrix` has a row a product."""

    name = "assembly"
    matrix: list[list[NonNegative]] = [[1.0, 2.0], [3.0, 1.0]]  # noqa: RUF012 (pydantic copies defaults)
    costs: Number | list[Number] = [1.8, 0.8]  # noqa: RUF012
    shortage: NonNegative | list[NonNegative] = [12.0, 7.0]  # noqa: RUF012
    surplus: NonNegative | list[NonNegative] = [3.0, 3.5]  # noqa: RUF012
    lower: Number | list[Number] = [1.8, 1.35]  # noqa: RUF012
    upper: Number | list[Number] = [2.7, 1.95]  # noqa: RUF012

    def build(self, folder: Path) -> TwoStageModel:
        from scipy.optimize import minimize_scalar  # a slow import, which no other command should wait for

        matrix = as_numbers("matrix", self.matrix)
        if matrix.ndim != 2 or not matrix.size:
            raise InputError("matrix needs a row for each product and a column for each component")
        products, components = matrix.shape
        costs, shortage, surplus = (
            as_vector(key, getattr(self, key), components) for key in ("costs", "shortage", "surplus")
        )
        lower, upper = as_bounds(self.lower, self.upper, components)
        exact = products <= _MOST_PRODUCTS
        demands = [_UniformSum(column) for column in matrix.T] if exact else []

        def component_cost(x: float, i: int) -> float:
            missing = demands[i].expected_excess(x)
            return float(costs[i] * x + shortage[i] * missing + surplus[i] * (missing + x - demands[i].mean))

        def least_cost(i: int) -> float:
            inside = minimize_scalar(component_cost, bounds=(lower[i], upper[i]), args=(i,), options={"xatol": 1e-10})
            return min(float(inside.fun), component_cost(lower[i], i), component_cost(upper[i], i))

        return TwoStageModel(
            Stage({"x": components}, state="x", cost=costs, lower=lower, upper=upper),
            recourse_cost=np.concatenate([shortage, surplus]),
            recourse_matrix=np.hstack([np.eye(components), -np.eye(components)]),
            technology=np.eye(components),
            sampler=lambda rng, count: rng.random((count, products)) @ matrix,
            expected_cost=(lambda x: sum(map(component_cost, x, range(components)))) if exact else None,
            optimum=sum(map(least_cost, range(components))) if exact else None,
        )


class _UniformSum:
    """Z = sum of a_i U_i, with independent U_i uniform on [0, 1]."""

    def __init__(self, weights: Array) -> None:
        self.mean = weights.sum() / 2
        weights = weights[weights > 0]
        self._corners, self._signs = np.zeros(1), np.ones(1)
        for weight in weights:
            self._corners = np.append(self._corners, self._corners + weight)
            self._signs = np.append(-self._signs, self._signs)
        self._power = len(weights) + 1
        self._volume = math.factorial(self._power) * weights.prod()

    def expected_excess(self, x: float) -> float:
        """E max(Z - x, 0), by integrating over the cube one axis after the other."""
        return float(self._signs @ np.maximum(self._corners - max(x, 0), 0) ** self._power / self._volume - min(x, 0))
