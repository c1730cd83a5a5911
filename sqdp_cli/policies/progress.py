"""What training and the checks of its gap tell each other: the work that each has done, and where to cut next."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.repeated import suits_kernel

CALL_EFFORT = 8e-5  # of a call that solves a batch, with the Python around it
_ENTRY_EFFORT = 1.5e-7
_SMALL = 20  # variables or rows: fewer make a solve no faster
_LIBRARY_FACTOR = 30


class Places(NamedTuple):
    """Where some paths are. The states are outgoing ones, filled with zeros to the width of the graph's largest."""

    nodes: Array
    states: Array

    @staticmethod
    def at_root(graph: Graph, count: int) -> Places:
        states = np.zeros((count, graph.widest_state))
        states[:, : len(graph.initial_state)] = graph.initial_state
        return Places(np.full(count, ROOT), states)

    @staticmethod
    def joined(parts: Iterable[Places]) -> Places:
        return Places(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Array) -> Places:
        return Places(self.nodes[chosen], self.states[chosen])


@dataclass
class Progress:
    """Effort is in seconds of a usual core, but is counted and not timed, so that a run can be repeated."""

    effort: float = 0.0
    paths: int = 0
    wanted: list[Places] = field(default_factory=list)  # trial states for the next backward pass
    expects_to_pass: bool = True  # False while training itself sees that the gap is still open


def solve_effort(data: Parametric) -> float:
    """The effort of one solve."""
    entries = (data.programs[0].size + _SMALL) * max(1.0, data.row_count / _SMALL)
    return _ENTRY_EFFORT * entries * (1 if suits_kernel(data) else _LIBRARY_FACTOR)


def fork_effort(graph: Graph) -> float:
    """The mean effort of solving all branches after one state."""
    stages = {graph.nodes[n].stage for n in graph.order}
    efforts = {stage: len(stage.data.outcomes) * solve_effort(stage.program) for stage in stages}
    forks = [graph.arcs[n] for n in graph.order if graph.arcs[n]] or [graph.arcs[ROOT]]
    return sum(efforts[graph.nodes[n].stage] for arcs in forks for n in arcs) / len(forks)
