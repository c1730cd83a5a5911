"""Judging a run on a model whose outcomes are only a sample: its policy is followed on fresh scenarios."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.errors import TimeLimitError
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation.intervals import half_width
from sqdp_cli.policies.evaluation.simulation import tail_mean
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems, StageError
from sqdp_cli.policies.progress import Places
from sqdp_cli.runs.judging.policies import TAIL
from sqdp_cli.solvers.solver import Solver

if TYPE_CHECKING:
    from sqdp_cli.runs.driver import Driver

_MOST_PATHS = 4000
_FEWEST_PATHS = 500
_ROWS_IN_ALL = 1_000_000  # of all stages of all paths, between those two
_PATHS_AT_ONCE = 250  # a time limit loses the unfinished ones


def judge_sample(driver: Driver, graph: Graph) -> None:
    """The figures so far are the sample's. The estimates become those of the problem that it was drawn from."""
    result = driver.result
    count = max(len(node.data.outcomes) for node in graph.nodes if node.name in graph.samplers)
    result.is_of_sample = True
    result.add_note(f"the bounds and the gap are those of a sample of {count:,} outcomes a stage, not the problem's")
    result.estimated_cost = result.estimated_cost_half_width = None
    result.mean_cost = result.tail_cost = result.true_cost = None
    if driver.work.policy is None:
        result.add_note("only sddp and sqdp estimate the true cost on fresh scenarios")
    elif result.status != "interrupted" and driver.stop.samples != 0:
        try:
            _report(driver, graph, graph.cost_unit * _costs(driver, driver.work.policy))
        except StageError as error:
            result.add_note(f"the true cost is unknown, for a fresh scenario is {error.verdict}")


def _report(driver: Driver, graph: Graph, costs: Array) -> None:
    result = driver.result
    if failures := np.count_nonzero(costs == np.inf):
        result.add_note(
            f"the policy has no feasible decision on {failures} of {len(costs):,} fresh scenarios; raise `outcomes`"
        )
    elif len(costs) < 2:
        result.add_note("too few fresh scenarios were tried to estimate the true cost")
    else:
        if graph.risk is not None or driver.reports_tail:
            result.mean_cost = result.sign * float(costs.mean())
            result.tail_cost = result.sign * tail_mean(costs, TAIL)
        if graph.risk is None:
            result.estimated_cost = result.sign * float(costs.mean())
            result.estimated_cost_half_width = half_width(costs, driver.stop.confidence)
        figures = "the estimate is" if graph.risk is None else "the mean and the tail are"
        result.add_note(f"{figures} from {len(costs):,} fresh scenarios")


def _costs(driver: Driver, policy: CostToGo) -> Array:
    """The scaled costs of as many paths as the time limit allows."""
    graph = policy.graph
    rows = graph.path_length * max(node.stage.program.row_count for node in graph.nodes)
    count = driver.stop.samples or int(np.clip(_ROWS_IN_ALL / (1 + rows), _FEWEST_PATHS, _MOST_PATHS))
    solver = Solver(threads=driver.context.solver.threads)
    solver.deadline = max(driver.context.solver.deadline, time.perf_counter()) + driver.grace
    problems = NodeProblems(policy, solver)
    rng = driver.context.rng("evaluation")
    parts = [np.zeros(0)]
    with suppress(TimeLimitError):
        for start in range(0, count, _PATHS_AT_ONCE):
            parts.append(_path_costs(problems, min(_PATHS_AT_ONCE, count - start), rng))
    return np.concatenate(parts)


def _path_costs(problems: NodeProblems, count: int, rng: np.random.Generator) -> Array:
    """A path that fails costs infinitely much."""
    graph = problems.graph
    nodes, states = Places.at_root(graph, count)
    outcomes = np.zeros(count, dtype=int)
    costs = np.zeros(count)
    discounts = np.ones(count)
    while len(going := np.flatnonzero((costs < np.inf) & (graph.layers.layer_of[nodes] >= 0))):
        for layer, chosen in graph.layers.split(nodes[going]):
            paths = going[chosen]
            rows = graph.layers.row_of[nodes[paths]]
            taken = layer.draw(rows, rng.random(len(paths)))
            discounts[paths] *= layer.discounts[rows, taken]
            nodes[paths] = layer.branch_nodes[taken]
            outcomes[paths] = layer.branch_outcomes[taken]
        for n in np.unique(nodes[going]).tolist():
            paths = going[nodes[going] == n]
            node = graph.nodes[n]
            if node.name in graph.samplers:
                shared: dict[object, object] = {}
                fresh = [node.data.outcome(values, shared) for values in graph.samplers[node.name](rng, len(paths))]
                problem = NodeProblem(problems.cost_to_go, n, problems.solver, node.stage.with_only(fresh))
                outcomes[paths] = np.arange(len(paths))
            else:
                problem = problems[n]
            decisions = problem.decide(states[paths, : problem.incoming_size], outcomes[paths])
            costs[paths] += discounts[paths] * decisions.cost
            states[paths, : len(problem.state)] = decisions.variables[:, problem.state]
    return costs
