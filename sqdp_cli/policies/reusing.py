"""Whether cuts hold for a model. They do not depend on the initial state or on the past, but for a cycle's."""

from dataclasses import replace

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.risk.kinds import AnyRisk, in_words
from sqdp_cli.policies.cost_to_go import CostToGo, Fit
from sqdp_cli.policies.initial_bounds import initial_bounds
from sqdp_cli.policies.sketches import are_alike, sketches_of
from sqdp_cli.solvers.checking.tolerances import USABLE
from sqdp_cli.solvers.solver import Solver

CAVEATS: dict[Fit, str] = {
    "unproved": "the bound rests on cuts from a policy file of version 3, whose test of the model can miss a change "
    "beside a far larger number, or another first node of a cycle",
    "trusted": "the bound and the gap rest on the cuts of a trusted policy, and are wrong if its model was another",
    "foreign": "the trusted policy belongs to another model, so its cuts bound nothing and training starts afresh",
}


def copy_for(cost_to_go: CostToGo, graph: Graph) -> CostToGo:
    """Return a copy for training on the same model, perhaps from another start."""
    trained = cost_to_go.graph
    check_same_model(trained, graph, "the policy was trained on")
    check_same_risk(trained, graph)
    check_bound(cost_to_go, graph)
    copied = cost_to_go.copy(graph)
    if trained.fingerprint != graph.fingerprint:
        check_initial_bounds(copied)
    return copied


def check_same_model(own: Graph, graph: Graph, subject: str) -> None:
    """The two may differ in their start, their risk measure and by rounding."""
    if own.fingerprint != graph.fingerprint:
        units = [node.stage.units for node in own.nodes]
        if difference := first_difference(sketches_of(own, units, own.cost_unit), units, own.cost_unit, graph):
            raise InputError(f"{subject} another model: the first difference is in {difference}")


def first_difference(sketches: Array, units: list[Array], cost_unit: float, graph: Graph) -> str | None:
    """Return where a model differs by more than rounding from the one that has these sketches in these units."""
    if not len(sketches) == len(units) == len(graph.nodes):
        return "the number of nodes"
    return first_unlike(sketches, sketches_of(graph, units, cost_unit), graph)


def first_unlike(theirs: Array, ours: Array, graph: Graph) -> str | None:
    if theirs.shape != ours.shape:
        return "the number of nodes"
    pairs = zip(graph.nodes, theirs, ours, strict=True)
    return next((node.label for node, *sketches in pairs if not are_alike(*sketches)), None)


def derived_initial_bounds(graph: Graph) -> dict[int, float]:
    """Return what a cycle's training would start from with no `bound`, by node and in the user's units."""
    unbounded = graph.with_risk(None)
    unbounded.bound = None
    found = initial_bounds(unbounded, Solver()) * graph.cost_unit
    return {n: float(found[n]) for n in graph.order if graph.arcs[n]}


def check_initial_bounds(cost_to_go: CostToGo) -> None:
    """The first cuts on a cycle may hold only at the states that can be reached from where training started."""
    if not cost_to_go.initial_bounds:
        return
    graph = cost_to_go.graph
    for n, needed in derived_initial_bounds(graph).items():
        assumed = cost_to_go.initial_bounds.get(n, -np.inf)
        if needed < assumed - USABLE * (graph.cost_unit + abs(assumed)):
            raise InputError(
                "the policy's cuts hold only at the states that can be reached from the initial state of its training, "
                "and this start leads to others: train afresh, and bound the states so that the cuts hold everywhere"
            )


def check_same_risk(trained: Graph, model: Graph) -> None:
    """Cuts that were made for one risk measure do not bound the cost under another."""
    theirs, ours = risk_in_effect(trained), risk_in_effect(model)
    if theirs != ours:
        raise InputError(f"the policy was trained with {in_words(theirs)}, but the model has {in_words(ours)}")


def check_bound(cost_to_go: CostToGo, model: Graph) -> None:
    """Cuts that started from a `bound` only hold for a model that asserts as much."""
    if cost_to_go.bound is None or (model.bound is not None and model.bound * model.cost_unit >= cost_to_go.bound):
        return
    given = "none" if model.bound is None else f"{model.sign * model.bound * model.cost_unit + 0.0:g}"
    raise InputError(
        f"the policy's cuts rest on the bound {model.sign * cost_to_go.bound + 0.0:g}, but the model has {given}: "
        "give that bound again if it is right, and else train afresh"
    )


def risk_in_effect(graph: Graph) -> AnyRisk | None:
    """Return the measure with the names of the nodes at which it applies, or with none if it applies at all."""
    transitions = [
        (node.name, transition)
        for node, transition in zip(graph.nodes, graph.transitions, strict=False)
        if transition is not None
    ]
    nodes = [name for name, transition in transitions if transition.measure is not None]
    if graph.risk is None or not nodes:
        return None
    return replace(graph.risk, nodes=None if len(nodes) == len(transitions) else nodes)


def with_borrowed_cuts(cost_to_go: CostToGo) -> CostToGo:
    """A level of a fitted chain that training could not reach decides by the cuts of the nearest one that it could.

    They bound nothing there, so training never sees this.
    """
    timeline = cost_to_go.graph.timeline
    if timeline is None or timeline.process is None:
        return cost_to_go
    models = list(cost_to_go.models)
    feasibility_cuts = list(cost_to_go.feasibility_cuts)
    nodes = cost_to_go.graph.nodes
    for listed in timeline.stages:
        for level, node in enumerate(listed.nodes):
            if cost_to_go.is_bare(node):
                others = (listed.nodes[other] for other in timeline.process.nearness(listed.time_seen, level))
                lender = next((other for other in others if not cost_to_go.is_bare(other)), node)
                units = nodes[node].stage.state_units / nodes[lender].stage.state_units
                models[node] = cost_to_go.model(lender).rescaled(units, 1.0)
                feasibility_cuts[node] = [cut._replace(slope=cut.slope * units) for cut in feasibility_cuts[lender]]
    return replace(cost_to_go, models=models, feasibility_cuts=feasibility_cuts)
