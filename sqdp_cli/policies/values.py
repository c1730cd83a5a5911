"""What the cuts say of a stage's value before its outcome is seen: its height, its slope and its curvature."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.risk.measure import weigh
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.curvature import Curvatures
from sqdp_cli.policies.node_problem import NodeProblems, StageError
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import INFEASIBLE


def value_at(problems: NodeProblems, nodes: dict[int, float], state: Array) -> tuple[float, Array]:
    """Over nodes with these probabilities, under the risk measure that leads to them. All is in the user's units."""
    graph = problems.graph
    probabilities, values, slopes = [], [], []
    for n, probability in nodes.items():
        stage = graph.nodes[n].stage
        incoming = state / stage.incoming_units
        found = problems[n].values(incoming)
        if not found.is_feasible:
            raise StageError(problems[n], int(found.cost.argmax()), incoming, INFEASIBLE)
        probabilities.append(probability * stage.data.probabilities)
        values.append(stage.value_unit * found.bound)
        slopes.append(stage.value_unit * found.slope / stage.incoming_units)
    weights, offset = np.concatenate(probabilities), 0.0
    value = np.concatenate(values)
    measures = {graph.transition(before).measure for n in nodes for before in graph.predecessors[n]}
    if len(measures) == 1 and (measure := measures.pop()) is not None:
        unit = graph.sign * graph.cost_unit
        discounts = np.concatenate([[graph.nodes[n].data.discount] * len(graph.nodes[n].data.outcomes) for n in nodes])
        weighing = weigh(measure, weights, discounts, value / (unit * discounts))
        weights, offset = weighing.probabilities, unit * float(weighing.offset)
    return float(weights @ value) - offset, weights @ np.concatenate(slopes) + 0.0


def curvature_at(cost_to_go: CostToGo, node: int) -> Hessian:
    """Return the scaled curvature of the cuts on a node's value. A node with several successors has a mix."""
    graph = cost_to_go.graph
    befores = graph.predecessors[node]
    if (only := next((before for before in befores if len(graph.arcs[before]) == 1), None)) is not None:
        curvature = cost_to_go.model(only).curvature
        return curvature if graph.is_listed_in_turn else curvature.scaled(1 / graph.arcs[only][node])
    before = next((before for before in befores if before in graph.depths), befores[0])
    mixed = cost_to_go.model(before).curvature
    known = [None if model is None else model.curvature for model in cost_to_go.models]
    # A policy does not say which kind it was trained with, but only that kind gives its mix.
    for kind in ("matrix", "scalar"):
        curvatures = Curvatures(graph, kind)
        derived = curvatures.after(before, known)
        if derived is not None and np.allclose(derived.full_diagonal(), mixed.full_diagonal(), rtol=1e-6, atol=0):
            return curvatures.of_node(node, known[node])
    # Files of version 2 hold a smaller mix of the matrices under risk than is derived today.
    return mixed if _is_one_number(cost_to_go) else Curvatures(graph, "matrix").of_node(node, known[node])


def _is_one_number(cost_to_go: CostToGo) -> bool:
    """Return whether all cuts have the same multiple of the identity, as they do if the user gave a number."""
    graph = cost_to_go.graph
    pairs = zip(graph.nodes, cost_to_go.models, strict=True)
    diagonals = [
        model.curvature.full_diagonal() / node.stage.state_units**2 for node, model in pairs if model is not None
    ]
    entries = np.concatenate(diagonals)
    return bool(np.allclose(entries, entries[:1], rtol=1e-9, atol=0))
