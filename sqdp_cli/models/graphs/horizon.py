"""Discounted sums over all that follows a node, and how fast the weight of the future fades."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sqdp_cli.core.arrays import Array, Matrix
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.graphs.graph import LONGEST_HORIZON, ROOT, Graph
from sqdp_cli.models.graphs.layers import Layer

_SETTLED = 1e-12  # of the sums' size: so small a gain from other weights is rounding


class Sums(NamedTuple):
    by_node: Array  # with the root's last
    weights: Matrix  # of each node on its successors


def nested_sums(graph: Graph, values_of: Callable[[Layer], Array]) -> Sums:
    """The nested risk of the discounted sum of values that each branch of a layer brings, by policy iteration.

    The sums are infinite if the measure never leaves some cycle.
    """
    sums = np.zeros(len(graph.transitions))
    weights, brought = _weights_at(graph, values_of, sums)
    while True:
        system = sparse.csc_array(sparse.eye_array(len(sums)) - weights)
        try:
            sums, stages = splu(system).solve(np.column_stack([brought, weights.sum(axis=1)])).T
        except RuntimeError:
            return Sums(sums + np.inf, weights)
        if not ((stages > -0.5) & (stages < LONGEST_HORIZON)).all():
            return Sums(sums + np.inf, weights)
        if not graph.is_risk_averse:
            return Sums(sums, weights)
        worse, brought = _weights_at(graph, values_of, sums)
        if (brought + worse @ sums - sums).max() <= _SETTLED * (np.abs(sums).max() + np.abs(brought).max()):
            return Sums(sums, weights)
        weights = worse


def _weights_at(graph: Graph, values_of: Callable[[Layer], Array], sums: Array) -> tuple[Matrix, Array]:
    """The risk-adjusted weights if these were the sums, and the value that each node's next stage then brings."""
    brought = np.zeros(len(sums))
    parts = []
    for layer in graph.layers:
        nodes = np.array(layer.nodes) % len(sums)
        values = values_of(layer)
        weights = layer.weigh(np.arange(len(nodes)), values + sums[layer.branch_nodes], by_envelope=True).weights
        brought[nodes] = weights @ values
        rows, branches = weights.nonzero()
        parts.append((weights[rows, branches], nodes[rows], layer.branch_nodes[branches]))
    entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((entries, (rows, columns)), shape=(len(sums), len(sums))), brought


class Horizon:
    """The future of a graph with a cycle. Under risk it is weighted as the measure would weigh a constant cost."""

    def __init__(self, graph: Graph) -> None:
        self.stages, weights = nested_sums(graph, lambda layer: np.ones(len(layer.branch_nodes)))
        if np.isinf(self.stages).any():
            raise InputError(
                "the risk measure can put all its weight on staying in a cycle that is not discounted, so the nested "
                "risk has no limit that can be relied on: give a stage of the cycle a `discount`, or choose a milder "
                "`Risk` or `ChiSquared`"
            )
        self._step = sparse.csr_array(weights.T)
        self._reached = np.eye(1, len(self.stages), len(self.stages) - 1)[0]
        self._shares = [1.0]

    def share_after(self, count: int) -> float:
        """The share of all weight that lies beyond so many stages."""
        while len(self._shares) <= count:
            self._reached = self._step @ self._reached
            self._shares.append(float(self._reached @ self.stages / self.stages[ROOT]))
        return self._shares[count]

    def stages_until(self, share: float, most: float = math.inf) -> int:
        """The number of stages after which only this share of the weight is left, or else `most`."""
        count = 1
        while count + 1 <= most and self.share_after(count) > share:
            count += 1
        return count
