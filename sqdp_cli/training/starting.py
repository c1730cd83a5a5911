"""The policy that training starts from."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.curvature import Curvatures
from sqdp_cli.policies.initial_bounds import initial_bounds
from sqdp_cli.policies.node_problem import StageError
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import INFEASIBLE
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.training.trainer import Trainer

_MOST_ROUNDS = 1000
_SETTLED = 1e-11  # the relative change of the curvature in a round
_MOST_SEARCHES = 50  # for states that leave every node feasible


def first_policy(graph: Graph, kind: str | float, solver: Solver) -> CostToGo:
    """An acyclic graph needs no cut to start. A cycle needs one at each node, since nothing is last in it."""
    curvatures = Curvatures(graph, kind)
    if not graph.is_cyclic:
        return CostToGo(graph, _empty(curvatures.backward(curvatures.none())), [[] for _ in graph.nodes])
    cost_to_go = CostToGo(graph, _empty(curvatures.none()), [[] for _ in graph.nodes])
    give_initial_bounds(cost_to_go, solver)
    if not curvatures.is_zero:
        _add_curvature(Trainer(cost_to_go, solver), curvatures)
    return cost_to_go


def give_initial_bounds(cost_to_go: CostToGo, solver: Solver) -> None:
    """Give a constant cut to each node of a cycle that has none. From another start, some are new to the policy."""
    graph = cost_to_go.graph
    if not (bare := list(filter(cost_to_go.is_bare, graph.order))):
        return
    if graph.bound is not None:
        cost_to_go.bound = graph.bound * graph.cost_unit
    for n, initial_bound in zip(bare, initial_bounds(graph, solver)[bare], strict=True):
        if graph.bound is None:
            cost_to_go.initial_bounds[n] = float(initial_bound) * graph.cost_unit
        size = cost_to_go.model(n).curvature.size
        cost_to_go.models[n] = CutModel(Hessian.identity(size, 0.0))
        cost_to_go.model(n).affine_cuts.add(np.zeros(size), float(initial_bound))


def _empty(curvatures: list[Hessian | None]) -> list[CutModel | None]:
    return [None if curvature is None else CutModel(curvature) for curvature in curvatures]


def _add_curvature(trainer: Trainer, curvatures: Curvatures) -> None:
    """Replace the constants by quadratic cuts. If one cut a node cannot keep the states in hand, the constants stay."""
    cost_to_go = trainer.cost_to_go
    flat = list(cost_to_go.models)
    try:
        for _ in range(_MOST_SEARCHES):
            if (states := _a_state_a_node(trainer)) is not None and _iterate_values(trainer, curvatures, states):
                return
            cost_to_go.models[:] = flat
    except StageError as error:
        if error.verdict == INFEASIBLE:
            raise
        cost_to_go.models[:] = flat


def _a_state_a_node(trainer: Trainer) -> dict[int, Array] | None:
    """Outgoing states that leave all successors feasible; None if one had to be cut off."""
    graph, states, waiting = trainer.graph, {ROOT: trainer.graph.initial_state}, [ROOT]
    for node in waiting:
        if trainer.tangents(node, states[node]) is None:
            return None
        for successor in graph.arcs[node]:
            if successor not in states and graph.arcs[successor]:
                states[successor] = trainer.memory.decide(successor, states[node], 0)[0]
                waiting.append(successor)
    return states


def _iterate_values(trainer: Trainer, curvatures: Curvatures, states: dict[int, Array]) -> bool:
    """Value iteration with one cut a node. A cut may have the curvature that its successors' cuts justify."""
    graph, models = trainer.graph, trainer.cost_to_go.models
    known = [None if model is None else model.curvature for model in models]
    for _ in range(_MOST_ROUNDS):
        change = 0.0
        for node in reversed(graph.order):
            transition, before, curvature = graph.transitions[node], known[node], curvatures.after(node, known)
            if transition is None or before is None or curvature is None:
                continue
            if (found := trainer.tangents(node, states[node])) is None:
                return False
            weighing, model = transition.weigh(found[0]), CutModel(curvature)
            model.tighten(states[node], float(weighing.total(found[0])), weighing.weights @ found[1])
            models[node], known[node] = model, curvature
            # The iterates grow in the order of matrices, so the diagonal shows all change.
            diagonal = curvature.full_diagonal()
            growth = np.divide(diagonal - before.full_diagonal(), diagonal, out=0 * diagonal, where=diagonal > 0)
            change = max(change, growth.max(initial=0.0))
        if change <= _SETTLED:
            break
    return all(trainer.tangents(node, state) is not None for node, state in states.items())
