"""The entropic risk measure, which is the certainty equivalent of an exponential utility."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.risk.mean_and_tail import MeanAndTail
from sqdp_cli.models.risk.measure import Measure, RiskAttitude, below_worst
from sqdp_cli.solvers.programs.builder import Builder
from sqdp_cli.solvers.programs.cones import ExponentialCone

_LARGEST = 1e100  # scaled coefficient: beyond it the measure is the worst case, to within rounding
_SMALLEST = 1e-100  # and under this it is the mean


@dataclass(frozen=True)
class Entropic(RiskAttitude):
    """A risk measure: log(mean(exp(coefficient * cost))) / coefficient.

    It is nested as `Risk` is, and a discount multiplies the whole measure. In a maximisation the cost is minus the
    value.

    Args:
        coefficient: A number from 0, which is neutral to risk, in the unit of one over a cost. A small one adds about
            half of it times the variance to the mean, and a large one approaches the worst case.
        nodes: The stages or nodes after which the measure applies, as for `Risk`. By default it applies after all.

    Raises:
        InputError: `coefficient` is negative, or is not a finite number.

    Example:
        >>> from sqdp_cli import Entropic, MultistageModel, Stage, train
        >>> stage = Stage(["x"], cost=1, outcomes=[{"lower": 1}, {"lower": 3}])
        >>> model = MultistageModel([stage] * 2, risk=Entropic(1))
        >>> print(f"{train(model).lower_bound:.2f}")  # 2 + log((e + e^3) / 2)
        4.43
    """

    coefficient: float
    nodes: Sequence[int | str] | None = None

    def __post_init__(self) -> None:
        self._check("coefficient")
        super().__post_init__()

    def _measure(self, cost_unit: float) -> Measure | None:
        scaled = self.coefficient * cost_unit
        return None if scaled < _SMALLEST else LogMeanExp(min(scaled, _LARGEST))


class LogMeanExp(Measure):
    """Its q is in proportion to p exp(g v), and its offset is the relative entropy of q over g."""

    def __init__(self, coefficient: float) -> None:
        self._coefficient = coefficient

    def reweigh(self, probabilities: Array, costs: Array) -> tuple[Array, Array]:
        exponents = self._exponents(probabilities, costs)
        adjusted = probabilities * np.exp(exponents)
        return adjusted, np.vecdot(adjusted, exponents) / self._coefficient

    def largest_probabilities(self, probabilities: Array) -> Array:
        return (probabilities > 0).astype(float)

    def largest_rises(self, probabilities: Array, costs: Array, changes: Array) -> Array:
        """Fix the sum that normalises q. A branch's probability then grows exponentially, until it has reached 1."""
        is_possible = probabilities > 0
        logs = np.log(np.where(is_possible, probabilities, 1.0)) + self._exponents(probabilities, costs)
        logs = np.minimum(logs, 0.0)
        growth = np.minimum(self._coefficient * changes, -logs)
        gained = np.sign(growth) * np.exp(logs + np.maximum(growth, 0.0)) * -np.expm1(-np.abs(growth))
        beyond = np.maximum(changes + logs / self._coefficient, 0.0)
        return np.asarray(is_possible * (gained / self._coefficient + beyond))

    def add_epigraph(
        self, builder: Builder, probabilities: Array, discounts: Array, costs: Array, bounds: Array
    ) -> None:
        """With y = discount / g, the terms y p exp((cost - bound) / y) must sum to at most y."""
        scale = discounts.max() / self._coefficient
        terms = []
        for branch in np.flatnonzero(probabilities > 0):
            terms.append(builder.free(len(costs)))
            matrix = np.array([[discounts[branch], -1.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
            offsets = scale * np.array([np.log(probabilities[branch]), 1.0, 0.0])
            builder.in_cone(np.hstack([costs[:, [branch]], bounds, terms[-1]]), matrix, offsets, ExponentialCone())
        builder.at_most(np.hstack(terms), np.ones(len(terms)), scale)

    @property
    def envelope(self) -> Measure:
        """Any q is possible at some price, so the envelope is the worst case."""
        return MeanAndTail(1.0, 0.0)

    def _exponents(self, probabilities: Array, costs: Array) -> Array:
        """Return log(q / p). Costs are counted from the worst, so that nothing overflows."""
        exponents = self._coefficient * below_worst(probabilities, costs)
        mean: Array = np.vecdot(probabilities, np.exp(exponents))
        less_one = np.vecdot(probabilities, np.expm1(exponents))  # keeps the digits that a small coefficient needs
        log_mean: Array = np.where(mean < 0.5, np.log(mean), np.log1p(np.maximum(less_one, -0.5)))
        return np.asarray(exponents - log_mean[..., None])
