"""Evaluating a run on a model whose outcomes are only a sample: its policy is followed on fresh scenarios."""

import math
import time
from contextlib import suppress

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import TimeLimitError
from sqdp_cli.evaluation.intervals import half_width
from sqdp_cli.evaluation.paths import SampledPaths, by_the_model
from sqdp_cli.evaluation.simulating import tail_mean, total_costs
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.scenarios import Given
from sqdp_cli.policies.contract import Move
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.policies.node_problem import StageError
from sqdp_cli.runs.final_evaluation.finished_run import FinishedRun
from sqdp_cli.runs.final_evaluation.policy import TAIL
from sqdp_cli.solvers.solver import Solver

_MOST_PATHS = 4000
_FEWEST_PATHS = 500
_ROWS_IN_ALL = 1_000_000  # of all stages of all paths, between those two
_PATHS_AT_ONCE = 250  # a time limit loses the unfinished ones


def evaluate_on_fresh_scenarios(run: FinishedRun, graph: Graph) -> None:
    """The figures so far are the sample's. The estimates become those of the problem that it was drawn from."""
    result = run.result
    count = max(len(node.data.outcomes) for node in graph.nodes if node.name in graph.samplers)
    result.is_of_sample = True
    result.add_note(f"the bounds and the gap are those of a sample of {count:,} outcomes a stage, not the problem's")
    result.estimated_cost = result.estimated_cost_half_width = None
    result.mean_cost = result.tail_cost = result.true_cost = None
    if run.meter is None:
        result.add_note("only sddp and sqdp estimate the true cost on fresh scenarios")
    elif result.status != "interrupted" and run.stop.samples != 0:
        try:
            _report(run, graph, graph.cost_unit * _costs(run, run.meter.policy))
        except StageError as error:
            result.add_note(f"the true cost is unknown, for a fresh scenario is {error.verdict}")


def _report(run: FinishedRun, graph: Graph, costs: Array) -> None:
    result = run.result
    if failures := np.count_nonzero(costs == np.inf):
        result.add_note(
            f"the policy has no feasible decision on {failures} of {len(costs):,} fresh scenarios; raise `outcomes`"
        )
    elif len(costs) < 2:
        result.add_note("too few fresh scenarios were tried to estimate the true cost")
    else:
        if graph.risk is not None or run.reports_tail:
            result.mean_cost = result.sign * float(costs.mean())
            result.tail_cost = result.sign * tail_mean(costs, TAIL)
        if graph.risk is None:
            result.estimated_cost = result.sign * float(costs.mean())
            result.estimated_cost_half_width = half_width(costs, run.stop.confidence)
        figures = "the estimate is" if graph.risk is None else "the mean and the tail are"
        result.add_note(f"{figures} from {len(costs):,} fresh scenarios")


def _costs(run: FinishedRun, policy: CostToGo) -> Array:
    """The scaled costs of as many paths as the time limit allows."""
    graph = policy.graph
    rows = graph.path_length * max(node.stage.program.row_count for node in graph.nodes)
    count = run.stop.samples or int(np.clip(_ROWS_IN_ALL / (1 + rows), _FEWEST_PATHS, _MOST_PATHS))
    solver = Solver(threads=run.context.solver.threads)
    solver.deadline = max(run.context.solver.deadline, time.perf_counter()) + run.grace
    decider = CutPolicy(policy, solver)
    rng = run.context.rng("evaluation")
    parts = [np.zeros(0)]
    with suppress(TimeLimitError):
        for start in range(0, count, _PATHS_AT_ONCE):
            size = min(_PATHS_AT_ONCE, count - start)
            parts.append(total_costs(decider, _FreshPaths(graph, size, rng), size))
    return np.concatenate(parts)


class _FreshPaths(SampledPaths):
    """A node whose listed outcomes are only a sample draws new ones."""

    def __init__(self, graph: Graph, count: int, rng: np.random.Generator) -> None:
        super().__init__(graph, graph.at_root(count), np.arange(count), math.inf, by_the_model(graph, count, rng))
        self._graph = graph
        self._rng = rng

    def moves(self, stage: int) -> list[Move]:
        return list(map(self._with_fresh_outcomes, super().moves(stage)))

    def _with_fresh_outcomes(self, move: Move) -> Move:
        node = self._graph.nodes[move.node]
        if node.name not in self._graph.samplers:
            return move
        fresh = self._graph.samplers[node.name](self._rng, len(move.sources))
        return move._replace(
            outcomes=Given(move.node, np.arange(len(fresh)), None, fresh.__getitem__, lambda _: node.label)
        )
