"""The contract for a policy: it decides at a node, for some incoming states and outcomes. All is in scaled units."""

from typing import NamedTuple, Protocol

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.scenarios import Given
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.solvers.programs.parametric import Decisions

_NONE = np.zeros(0, dtype=int)


class Move(NamedTuple):
    """Some states enter one node. Paths that have not parted share a state, and a tree has no numbered paths."""

    stage: int  # counted from 0
    node: int
    sources: Array  # the rows of those states, among all that the last stage has left
    outcomes: Array | Given | None  # for each state a listed one, or given values; with None, each meets all
    paths: Array = _NONE
    rows: Array = _NONE  # each path's, among the states
    discounts: Array = _NONE  # of each path's cost at this node


class Decided(NamedTuple):
    stage: ScaledStage
    outcomes: Array | None  # for each decision, one of that stage's with the same matrices
    decisions: Decisions  # with the duals of the stage's own rows


class Decider(Protocol):
    @property
    def graph(self) -> Graph: ...

    def decide(self, move: Move, states: Array) -> Decided:
        """Return a decision for each state, or for each state in turn with all outcomes."""
