"""Cuts for another start of their model. They do not depend on the initial state or on the past, but for a cycle's."""

from dataclasses import replace

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.sketch import are_alike
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.training.floors import floors
from sqdp_cli.solvers.checking.tolerances import USABLE
from sqdp_cli.solvers.solver import Solver


def first_difference(sketches: Array, graph: Graph) -> str | None:
    """Where a model differs by more than rounding from the one with these sketches."""
    if sketches.shape != graph.sketches.shape:
        return "the number of nodes"
    pairs = zip(graph.nodes, sketches, graph.sketches, strict=True)
    return next((node.label for node, theirs, ours in pairs if not are_alike(theirs, ours)), None)


def check_start(cost_to_go: CostToGo, trained_from: Array) -> None:
    """The first cuts on a cycle may hold only at the states that can be reached from where training started."""
    graph = cost_to_go.graph
    if not graph.is_cyclic or cost_to_go.bound is not None or np.array_equal(trained_from, graph.given_state):
        return
    unbounded = graph.restarted(graph.given_state, graph.arcs[ROOT])
    unbounded.bound = None
    then = floors(unbounded.restarted(trained_from, graph.arcs[ROOT]), Solver())
    if (floors(unbounded, Solver()) < then - USABLE * (1 + np.abs(then))).any():
        raise InputError(
            "the policy's cuts hold only at the states that can be reached from the initial state of its training, "
            "and this one leads to others: train afresh, and bound the states so that the cuts hold everywhere"
        )


def with_borrowed_cuts(cost_to_go: CostToGo) -> CostToGo:
    """A level of a fitted chain that training could not reach decides by the cuts of the nearest one that it could.

    They bound nothing there, so training never sees this.
    """
    timeline = cost_to_go.graph.timeline
    if timeline is None or timeline.law is None:
        return cost_to_go
    models = list(cost_to_go.models)
    feasibility_cuts = list(cost_to_go.feasibility_cuts)
    nodes = cost_to_go.graph.nodes
    for place in timeline.places:
        for level, node in enumerate(place.nodes):
            if cost_to_go.is_bare(node):
                others = (place.nodes[other] for other in timeline.law.nearness(timeline.season_seen(place), level))
                lender = next((other for other in others if not cost_to_go.is_bare(other)), node)
                units = nodes[node].stage.state_units / nodes[lender].stage.state_units
                models[node] = cost_to_go.model(lender).rescaled(units, 1.0)
                feasibility_cuts[node] = [cut._replace(slope=cut.slope * units) for cut in feasibility_cuts[lender]]
    return replace(cost_to_go, models=models, feasibility_cuts=feasibility_cuts)
