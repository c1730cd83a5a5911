"""Risk measures. A coherent one only reweights the probabilities, towards the costly outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqdp_cli.arrays import Array, as_vector
from sqdp_cli.errors import InputError


@dataclass(frozen=True)
class Risk:
    """(1 - weight) times the mean, plus weight times the mean of the worst share `tail`. `tail=0` is the worst case.

    The measure is nested: each stage applies it to all that follows. `nodes` limits it to these stages or nodes.
    Nothing comes before the first stage, so that stage's own outcomes are averaged.
    """

    weight: float
    tail: float
    nodes: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        for key in ("weight", "tail"):
            value = float(as_vector(f"risk: {key}", getattr(self, key), 1)[0])
            if not 0 <= value <= 1:
                raise InputError(f"risk: {key} must be from 0 to 1, not {value:g}")
            object.__setattr__(self, key, value)
        if self.nodes is not None:
            nodes = [self.nodes] if isinstance(self.nodes, str | int) else self.nodes
            object.__setattr__(self, "nodes", tuple(nodes))


def is_neutral(risk: Risk | None) -> bool:
    return risk is None or risk.weight == 0 or risk.tail == 1


def worst_probabilities(risk: Risk, probabilities: Array, costs: Array) -> Array:
    """Those under which the mean of the costs is their risk. `costs` may have a row for each of several cases."""
    order = np.argsort(-costs, axis=-1, kind="stable")
    reached = np.cumsum(probabilities[order], axis=-1)
    filled = np.minimum(reached / risk.tail, 1.0) if risk.tail > 0 else (reached > 0).astype(float)
    in_tail = np.empty(costs.shape)
    np.put_along_axis(in_tail, order, np.diff(filled, axis=-1, prepend=0.0), axis=-1)
    return np.asarray((1 - risk.weight) * probabilities + risk.weight * in_tail)
