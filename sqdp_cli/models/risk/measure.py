"""The contract for a risk measure.

A convex measure of the costs v is the largest q'v - a(q) over probabilities q. With the q that attains it, the weighted
sum of the branches' tangents, less a(q), is a tangent of the measure.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array, as_vector
from sqdp_cli.core.errors import InputError
from sqdp_cli.solvers.programs.builder import Builder


class Measure(ABC):
    """A measure works in scaled units and on costs. The last axis of its arrays runs over the branches."""

    movable_share = 1.0  # of each branch's probability; the measure leaves it the rest

    @abstractmethod
    def reweigh(self, probabilities: Array, costs: Array) -> tuple[Array, Array | float]:
        """Return the q that attains the measure, and the offset a(q)."""

    @abstractmethod
    def largest_probabilities(self, probabilities: Array) -> Array:
        """Return the most that any q gives each branch."""

    @abstractmethod
    def largest_rises(self, probabilities: Array, costs: Array, changes: Array) -> Array:
        """Return a term for each branch, whose sum is at least the rise of the measure when the costs change.

        Each term is a convex and rising function of its own branch's change, and is zero with it.
        """

    @abstractmethod
    def add_epigraph(
        self, builder: Builder, probabilities: Array, discounts: Array, costs: Array, bounds: Array
    ) -> None:
        """Hold the variable in each row of `bounds` at or above the discounted measure of that row of `costs`."""

    @property
    def envelope(self) -> Measure:
        """The measure with the same q and no offset. A change of the costs raises this one by at most its envelope."""
        return self


class RiskAttitude(ABC):
    """A risk measure as users state it, with the nodes after which it applies."""

    nodes: Sequence[int | str] | None

    def __post_init__(self) -> None:
        if self.nodes is not None:
            nodes = [self.nodes] if isinstance(self.nodes, str | int) else self.nodes
            object.__setattr__(self, "nodes", tuple(tuple(key) if isinstance(key, list) else key for key in nodes))

    def _check(self, key: str, most: float = np.inf) -> None:
        """Make this argument a float from 0 to `most`."""
        value = float(as_vector(f"risk: {key}", getattr(self, key), 1)[0])
        if not 0 <= value <= most:
            allowed = "0 or more" if most == np.inf else f"from 0 to {most:g}"
            raise InputError(f"risk: {key} must be {allowed}, not {value:g}")
        object.__setattr__(self, key, value)

    @abstractmethod
    def _measure(self, cost_unit: float) -> Measure | None: ...


def measure_of(risk: RiskAttitude, cost_unit: float) -> Measure | None:
    """Return the measure in scaled units, or None if it is only the mean."""
    return risk._measure(cost_unit)


def below_worst(probabilities: Array, costs: Array) -> Array:
    """Return each cost less the worst. It is 0 for a branch that cannot happen, or that has failed and has no cost."""
    counts = (probabilities > 0) & np.isfinite(costs)
    costs = np.where(counts, costs, 0.0)
    return np.where(counts, costs - costs.max(axis=-1, keepdims=True, where=counts, initial=-np.inf), 0.0)


class Weighing(NamedTuple):
    """The value of all that follows a node is the sum of its branches' values times the weights, less the offset."""

    probabilities: Array  # risk-adjusted
    weights: Array  # the same, discounted
    offset: Array | float

    def total(self, values: Array) -> Array:
        return np.asarray(np.vecdot(self.weights, values) - self.offset)


def weigh(measure: Measure, probabilities: Array, discounts: Array, values: Array) -> Weighing:
    """Apply the measure to discounted values. The discount that all branches share multiplies the whole measure."""
    shared = discounts.max(axis=-1)
    adjusted, offset = measure.reweigh(probabilities, discounts / shared[..., None] * values)
    return Weighing(adjusted, discounts * adjusted, shared * offset)
