"""A mix of the mean and the average value at risk, which is the mean of the worst outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.risk.measure import Measure, RiskAttitude
from sqdp_cli.solvers.programs.builder import Builder

_SAME_SHARE = 1e-12  # of the tail


@dataclass(frozen=True)
class Risk(RiskAttitude):
    """A risk measure: (1 - weight) times the mean, plus weight times the mean of the worst share `tail`.

    The measure is nested: each stage applies it to all that follows. Nothing comes before the first stage, so that
    stage's own outcomes are averaged. In a maximisation the worst outcomes are the lowest.

    Args:
        weight: A number from 0, which is neutral to risk, to 1.
        tail: A share from 0, which is the worst case, to 1.
        nodes: The stages or nodes after which the measure applies. By default it applies after all. In a `cycle`,
            the number of a stage of the list stands for that stage in every turn.

    Raises:
        InputError: `weight` or `tail` is not a number from 0 to 1.

    Example:
        >>> from sqdp_cli import MultistageModel, Risk, Stage, train
        >>> stage = Stage(["x"], cost=1, outcomes=[{"lower": 1}, {"lower": 3}])
        >>> model = MultistageModel([stage] * 2, risk=Risk(weight=0.5, tail=0.5))
        >>> print(f"{train(model).lower_bound:.2f}")  # 2 + (0.5 * 2 + 0.5 * 3)
        4.50
    """

    weight: float
    tail: float
    nodes: Sequence[int | str] | None = None

    def __post_init__(self) -> None:
        self._check("weight", most=1)
        self._check("tail", most=1)
        super().__post_init__()

    def _measure(self, cost_unit: float) -> Measure | None:
        return None if self.weight == 0 or self.tail == 1 else MeanAndTail(self.weight, self.tail)


class MeanAndTail(Measure):
    def __init__(self, weight: float, tail: float) -> None:
        self.movable_share = self._weight = weight
        self._tail = tail

    def reweigh(self, probabilities: Array, costs: Array) -> tuple[Array, float]:
        probabilities, costs = np.broadcast_arrays(probabilities, costs)
        order = np.argsort(-costs, axis=-1, kind="stable")
        filled = self._tail_shares(np.cumsum(np.take_along_axis(probabilities, order, axis=-1), axis=-1))
        in_tail = np.empty(costs.shape)
        np.put_along_axis(in_tail, order, np.diff(filled, axis=-1, prepend=0.0), axis=-1)
        return (1 - self._weight) * probabilities + self._weight * in_tail, 0.0

    def largest_probabilities(self, probabilities: Array) -> Array:
        return (1 - self._weight) * probabilities + self._weight * self._tail_shares(probabilities)

    def largest_rises(self, probabilities: Array, costs: Array, changes: Array) -> Array:
        """Fix the edge of the tail. A branch gains probability as it enters the tail, and loses it as it leaves."""
        adjusted = self.reweigh(probabilities, costs)[0]
        shares = self._tail_shares(probabilities)
        lost = adjusted - (1 - self._weight) * probabilities
        gained = self._weight * shares - lost
        lost[lost < _SAME_SHARE * shares] = 0.0
        gained[gained < _SAME_SHARE * shares] = 0.0
        # The edge is put halfway between the costs on its two sides, so that small changes meet no kink.
        is_full = (lost > 0) & (gained == 0)
        is_out = (lost == 0) & (gained > 0)
        high = _halfway(costs, is_full, gained > 0)
        low = _halfway(costs, lost > 0, is_out)
        headroom = np.maximum(np.where(gained > 0, np.where(is_out, low, high) - costs, 0.0), 0.0)
        footroom = np.maximum(np.where(lost > 0, costs - np.where(is_full, high, low), 0.0), 0.0)
        entering = gained * np.maximum(changes - headroom, 0.0)
        leaving = lost * np.maximum(-changes - footroom, 0.0)
        return np.asarray(adjusted * changes + entering + leaving)

    def add_epigraph(
        self, builder: Builder, probabilities: Array, discounts: Array, costs: Array, bounds: Array
    ) -> None:
        """By Rockafellar and Uryasev, the tail's mean is the least edge + E max(cost - edge, 0) / tail."""
        edge = builder.free(len(costs))
        columns = [costs, bounds, edge]
        coefficients = [*(1 - self._weight) * (discounts * probabilities), -1.0, self._weight]
        for branch in np.flatnonzero(probabilities > 0):
            cost = costs[:, [branch]]
            if probabilities[branch] >= self._tail:  # it fills the tail alone, so the best edge is not under it
                builder.at_most(np.hstack([cost, edge]), np.array([discounts[branch], -1.0]))
                continue
            excess = builder.free(len(costs), lower=0.0)
            builder.at_most(np.hstack([cost, edge, excess]), np.array([discounts[branch], -1.0, -1.0]))
            columns.append(excess)
            coefficients.append(self._weight * probabilities[branch] / self._tail)
        builder.at_most(np.hstack(columns), np.array(coefficients))

    def _tail_shares(self, probabilities: Array) -> Array:
        """Return the share of the tail that each probability can fill."""
        return np.minimum(probabilities / self._tail, 1.0) if self._tail > 0 else (probabilities > 0).astype(float)


def _halfway(costs: Array, is_above: Array, is_below: Array) -> Array:
    above = costs.min(axis=-1, keepdims=True, where=is_above, initial=np.inf)
    below = costs.max(axis=-1, keepdims=True, where=is_below, initial=-np.inf)
    return np.asarray((above + below) / 2)
