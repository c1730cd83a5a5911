"""The worst mean over all probabilities within a chi-squared distance of the model's own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.risk.measure import Measure, RiskAttitude, below_worst
from sqdp_cli.solvers.programs.builder import Builder
from sqdp_cli.solvers.programs.cones import SecondOrderCone

_LARGEST = 1e100  # radius: beyond it the measure is the worst case
_SMALLEST = 1e-100  # and under this it is the mean


@dataclass(frozen=True)
class ChiSquared(RiskAttitude):
    """A risk measure: the worst mean under any probabilities q with sum((q - p)^2 / p) <= radius^2.

    Here p are the model's own probabilities. The measure is nested as `Risk` is.

    Args:
        radius: A number from 0, which is neutral to risk. A small one adds so many standard deviations to the mean.
            With n equally likely outcomes, sqrt(n - 1) or more gives the worst case.
        nodes: The stages or nodes after which the measure applies, as for `Risk`. By default it applies after all.

    Raises:
        InputError: `radius` is negative, or is not a finite number.

    Example:
        >>> from sqdp_cli import ChiSquared, MultistageModel, Stage, train
        >>> stage = Stage(["x"], cost=1, outcomes=[{"lower": 1}, {"lower": 3}])
        >>> model = MultistageModel([stage] * 2, risk=ChiSquared(radius=0.2))
        >>> print(f"{train(model).lower_bound:.2f}")  # 2 + (2 + 0.2 * 1)
        4.20
    """

    radius: float
    nodes: Sequence[int | str] | None = None

    def __post_init__(self) -> None:
        self._check("radius")
        super().__post_init__()

    def _measure(self, cost_unit: float) -> Measure | None:
        return None if self.radius < _SMALLEST else ChiSquaredBall(min(self.radius, _LARGEST))


class ChiSquaredBall(Measure):
    """Its q is p max(cost - edge, 0) / price, where the edge and the price are the dual variables."""

    def __init__(self, radius: float) -> None:
        self._radius = radius

    def reweigh(self, probabilities: Array, costs: Array) -> tuple[Array, float]:
        return self._solve(probabilities, below_worst(probabilities, costs))[0], 0.0

    def largest_probabilities(self, probabilities: Array) -> Array:
        return np.asarray(np.minimum(probabilities + self._reach(probabilities), 1.0))

    def largest_rises(self, probabilities: Array, costs: Array, changes: Array) -> Array:
        """Fix the edge and the price. A branch's probability then follows its cost, as far as the ball allows."""
        costs = below_worst(probabilities, costs)
        _, edge, price = self._solve(probabilities, costs)
        least = np.maximum(probabilities - self._reach(probabilities), 0.0)
        most = self.largest_probabilities(probabilities)
        # A branch that has all the probability keeps it down to halfway to the next, so small changes meet no kink.
        is_alone = (price == 0) & (((costs == 0) & (probabilities > 0)).sum(axis=-1, keepdims=True) == 1)
        following = np.max(costs, axis=-1, keepdims=True, where=costs < 0, initial=-_LARGEST)
        excess = costs - np.where(is_alone, following / 2, edge)

        def adjusted(excess: Array) -> Array:
            wanted = np.where(price > 0, probabilities * excess / np.where(price > 0, price, 1.0), excess > 0)
            return np.asarray(np.clip(wanted, least, most))

        before, after = adjusted(excess), adjusted(excess + changes)
        halfway = price * (before + after) / (2 * np.where(probabilities > 0, probabilities, 1.0))
        return np.asarray(after * changes + (after - before) * (excess - halfway))

    def add_epigraph(
        self, builder: Builder, probabilities: Array, discounts: Array, costs: Array, bounds: Array
    ) -> None:
        """The measure is the least mean + radius * deviation of any costs that are at or above these."""
        possible = np.flatnonzero(probabilities > 0)
        chances, count = probabilities[possible], len(possible)
        radius = min(self._radius, np.sqrt(1 / chances.min()))  # a larger ball holds no further q
        raised = builder.variables(len(costs), np.full(count, -np.inf), np.full(count, np.inf))
        for place, branch in enumerate(possible):
            builder.at_most(np.hstack([costs[:, [branch]], raised[:, [place]]]), np.array([discounts[branch], -1.0]))
        centre, deviation = builder.free(len(costs)), builder.free(len(costs))
        matrix = np.diag(np.append(1.0, np.sqrt(chances)))
        matrix = np.column_stack([matrix, np.append(0.0, -np.sqrt(chances))])
        builder.in_cone(np.hstack([deviation, raised, centre]), matrix, np.zeros(count + 1), SecondOrderCone(count + 1))
        builder.at_most(np.hstack([raised, deviation, bounds]), np.append(chances, [radius, -1.0]))

    def _reach(self, probabilities: Array) -> Array:
        """Return how far the ball lets each probability move."""
        return np.asarray(self._radius * np.sqrt(probabilities * np.maximum(1 - probabilities, 0.0)))

    def _solve(self, probabilities: Array, costs: Array) -> tuple[Array, Array, Array]:
        """Return q, the edge and the price. The edge only rises as the branches under it are left out."""
        kept = np.broadcast_to(probabilities, costs.shape)
        while True:
            mass = kept.sum(axis=-1, keepdims=True)
            mean = np.vecdot(kept, costs)[..., None] / mass
            deviation = np.sqrt(np.vecdot(kept, (costs - mean) ** 2)[..., None] / mass)
            left_out = (probabilities - kept).sum(axis=-1, keepdims=True)
            radius = np.sqrt(np.maximum(mass * self._radius**2 - left_out, _SMALLEST**2))  # what remains of it
            distance = deviation / radius  # from the mean down to the edge
            adjusted = kept / mass * (1 + (costs - mean) / np.where(distance > 0, distance, np.inf))
            if not (adjusted < 0).any():
                return adjusted, mean - distance, mass * distance
            kept = np.where(adjusted < 0, 0.0, kept)
