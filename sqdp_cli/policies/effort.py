"""The work of solving, in seconds of a usual core. It is counted and not timed, so that a run can be repeated."""

from dataclasses import dataclass

from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.repeated import suits_kernel

CALL_EFFORT = 8e-5  # of a call that solves a batch, with the Python around it
_TANGENT_EFFORT = 2e-5  # of the pools at one state
_ENTRY_EFFORT = 1.5e-7
_SMALL = 20  # variables or rows: fewer make a solve no faster
_LIBRARY_FACTOR = 30


@dataclass
class Effort:
    seconds: float = 0.0
    paths: int = 0


def solve_effort(data: Parametric) -> float:
    """The effort of one solve."""
    entries = (data.programs[0].size + _SMALL) * max(1.0, data.row_count / _SMALL)
    return _ENTRY_EFFORT * entries * (1 if suits_kernel(data) else _LIBRARY_FACTOR)


def refined_effort(solve: float, steps: int) -> float:
    """Return the effort of a decision by the pools. Its first solve starts further from its answer than most do."""
    return solve * (2 + 0.6 * steps) + _TANGENT_EFFORT * steps


def mean_solve_effort(graph: Graph) -> float:
    efforts = {stage: solve_effort(stage.program) for stage in {graph.nodes[n].stage for n in graph.order}}
    return sum(efforts[graph.nodes[n].stage] for n in graph.order) / len(graph.order)


def transition_effort(graph: Graph) -> float:
    """Return the mean effort of solving all branches after one state."""
    stages = {graph.nodes[n].stage for n in graph.order}
    efforts = {stage: len(stage.data.outcomes) * solve_effort(stage.program) for stage in stages}
    transitions = [graph.arcs[n] for n in graph.order if graph.arcs[n]] or [graph.arcs[ROOT]]
    return sum(efforts[graph.nodes[n].stage] for arcs in transitions for n in arcs) / len(transitions)
