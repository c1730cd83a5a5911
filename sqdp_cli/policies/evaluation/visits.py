"""A policy's decisions along sampled or given paths, a batch for each stage and node. All is in scaled units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.scenarios import GivenPaths
from sqdp_cli.models.stages.vector_map import names_of
from sqdp_cli.policies.given_outcomes import GivenOutcomes
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems
from sqdp_cli.policies.progress import Places
from sqdp_cli.policies.stepping import step
from sqdp_cli.solvers.programs.parametric import Decisions


class Visit(NamedTuple):
    """Some paths at one node and stage."""

    stage: int
    paths: Array
    problem: NodeProblem
    name: str
    outcomes: Array
    discounts: Array
    decisions: Decisions
    rows: Array  # each path's among the decisions
    given: dict[str, Array] | None = None  # the random values, if the outcomes are not the stage's own


def on_sampled_paths(problems: NodeProblems, count: int, stages: int, rng: np.random.Generator) -> Iterator[Visit]:
    graph = problems.graph
    draws = None if graph.is_cyclic else rng.random((count, int(graph.path_length)))
    nodes, states = Places.at_root(graph, count)
    discounts = np.ones(count)
    leaders = np.zeros(count, dtype=int)  # paths that have not parted share the solves of the first of them
    going = np.arange(count)
    for stage in range(stages):
        arrived = []
        for layer, places in graph.layers.split(nodes[going]):
            paths = going[places]
            rows = graph.layers.row_of[nodes[paths]]
            taken = layer.draw(rows, rng.random(len(paths)) if draws is None else draws[paths, stage])
            discounts[paths] *= layer.discounts[rows, taken]
            _, firsts, groups = np.unique(leaders[paths] * len(layer.branch_nodes) + taken, True, True)
            found = step(problems, layer, rows[firsts], states[paths[firsts]], taken[firsts])
            leaders[paths] = paths[firsts][groups]
            nodes[paths] = layer.branch_nodes[taken]
            states[paths] = found.states[groups, 0]
            arrived.append(paths[found.costs[groups, 0] < np.inf])
            for node, solved, decisions in found.solved:
                is_there = nodes[paths] == node
                there = paths[is_there]
                outcomes = layer.branch_outcomes[taken[is_there]]
                places = solved.searchsorted(groups[is_there])
                yield Visit(
                    stage, there, problems[node], graph.nodes[node].name, outcomes, discounts[there], decisions, places
                )
        if not arrived:
            return
        going = np.concatenate(arrived)


def on_given_paths(problems: NodeProblems, paths: GivenPaths) -> Iterator[Visit]:
    graph = problems.graph
    deciding = GivenOutcomes(problems)
    count = len(paths.states)
    states = Places.at_root(graph, count).states
    states[:, : paths.states.shape[1]] = paths.states / graph.first_node.stage.incoming_units
    discounts = np.ones(count)
    has_failed = np.zeros(count, dtype=bool)
    for stage, batches in enumerate(paths.stages):
        for batch in batches:
            given = batch.take(~has_failed[batch.paths])
            if not len(there := given.paths):
                continue
            node = graph.nodes[given.node]
            problem, outcomes, decisions = deciding.decide(given, states[there, : node.data.incoming.size])
            discounts[there] *= node.data.discount
            values = dict(zip(names_of(given.outcome(there[0])), given.columns or [], strict=False))
            rows = np.arange(len(there))
            yield Visit(stage, there, problem, node.name, outcomes, discounts[there], decisions, rows, values)
            has_failed[there] = decisions.cost == np.inf
            states[there, : len(problem.state)] = decisions.variables[:, problem.state]
            if paths.is_discounted_by_arcs:
                discounts[there] *= sum(graph.arcs[given.node].values())
