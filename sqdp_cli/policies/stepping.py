"""One step through the graph: the policy's decisions on the branches that follow some paths. All is in scaled units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.layers import Layer
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.solvers.programs.parametric import Decisions

Decide = Callable[[int, Array, Array | None], Decisions]


class Branches(NamedTuple):
    """Tables with a row for each path and a column for each branch. A branch that a path lacks has zeros."""

    costs: Array  # of the stage; infinite where it has no feasible decision
    futures: Array  # the cut model's value at the outgoing state
    states: Array  # outgoing, filled with zeros to the width of the graph's largest state
    solved: list[tuple[int, Array, Decisions]]  # each successor, the paths that went there, and its decisions


def step(
    problems: NodeProblems,
    layer: Layer,
    rows: Array,
    states: Array,
    taken: Array | None = None,
    decide: Decide | None = None,
) -> Branches:
    """Each path leaves the node in its row of the layer with its state, by the branch `taken` or else by all.

    `decide(node, states, outcomes)` stands in for the node's own problem.
    """
    shape = (len(rows), len(layer.branch_nodes) if taken is None else 1)
    found = Branches(np.zeros(shape), np.zeros(shape), np.zeros((*shape, problems.graph.widest_state)), [])
    goes_to = layer.leads_to[rows] if taken is None else layer.branch_nodes[taken, None] == layer.successors
    for number in np.flatnonzero(goes_to.any(axis=0)).tolist():
        successor = layer.successors[number]
        problem = problems[successor]
        paths = goes_to[:, number].nonzero()[0]
        incoming = states[paths, : problem.incoming_size]
        columns = layer.columns[number] if taken is None else slice(1)
        outcomes = None if taken is None else layer.branch_outcomes[taken[paths]]
        decisions = problem.decide(incoming, outcomes) if decide is None else decide(successor, incoming, outcomes)
        block = (len(paths), problem.outcomes if taken is None else 1)
        found.costs[paths, columns] = decisions.cost.reshape(block)
        found.futures[paths, columns] = decisions.future.reshape(block)
        outgoing = decisions.variables.take(problem.state, axis=1)
        found.states[paths, columns, : len(problem.state)] = outgoing.reshape(*block, len(problem.state))
        found.solved.append((successor, paths, decisions))
    return found
