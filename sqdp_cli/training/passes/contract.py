"""The contract for a way to train."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from sqdp_cli.models.graphs.layers import NodeStates


class Iteration(NamedTuple):
    """What one iteration has found, in scaled units."""

    bound: float
    cost: float | None  # of the forward pass, if that estimates the policy's
    rise: float | None = None  # of the cut models along a path
    may_be_optimal: bool = True  # False while training itself sees that the gap is still open


class Passes(Protocol):
    def iterate(self, proposed: Sequence[NodeStates]) -> Iteration:
        """Add cuts to the policy. The last check of the gap proposes trial points, with the deepest first."""
