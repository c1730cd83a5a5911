"""Risk measures. A coherent one only reweights the probabilities, towards the costly outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqdp_cli.arrays import Array, as_vector
from sqdp_cli.errors import InputError


@dataclass(frozen=True)
class Risk:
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
        for key in ("weight", "tail"):
            value = float(as_vector(f"risk: {key}", getattr(self, key), 1)[0])
            if not 0 <= value <= 1:
                raise InputError(f"risk: {key} must be from 0 to 1, not {value:g}")
            object.__setattr__(self, key, value)
        if self.nodes is not None:
            nodes = [self.nodes] if isinstance(self.nodes, str | int) else self.nodes
            object.__setattr__(self, "nodes", tuple(tuple(key) if isinstance(key, list) else key for key in nodes))


def is_neutral(risk: Risk | None) -> bool:
    return risk is None or risk.weight == 0 or risk.tail == 1


def worst_probabilities(risk: Risk, probabilities: Array, costs: Array) -> Array:
    """Those under which the mean of the costs is their risk. `costs` may have a row for each of several cases."""
    probabilities, costs = np.broadcast_arrays(probabilities, costs)
    order = np.argsort(-costs, axis=-1, kind="stable")
    reached = np.cumsum(np.take_along_axis(probabilities, order, axis=-1), axis=-1)
    filled = np.minimum(reached / risk.tail, 1.0) if risk.tail > 0 else (reached > 0).astype(float)
    in_tail = np.empty(costs.shape)
    np.put_along_axis(in_tail, order, np.diff(filled, axis=-1, prepend=0.0), axis=-1)
    return np.asarray((1 - risk.weight) * probabilities + risk.weight * in_tail)
