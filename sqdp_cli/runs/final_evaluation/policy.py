"""Evaluating a policy once its training has ended: its first decision, its curvature, its gap, and its tail."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError, TimeLimitError
from sqdp_cli.evaluation.gap_meter import GapMeter, Measurement
from sqdp_cli.evaluation.path_set import simulated_stages
from sqdp_cli.evaluation.paths import SampledPaths, by_the_model
from sqdp_cli.evaluation.sampled_cost import SAMPLES
from sqdp_cli.evaluation.simulating import tail_mean, total_costs
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.effort import CALL_EFFORT, solve_effort
from sqdp_cli.policies.node_problem import NodeProblem
from sqdp_cli.runs.final_evaluation.finished_run import FinishedRun, grace_of
from sqdp_cli.solvers.solver import Solver

TAIL = 0.05  # the share of the paths in a run's `tail_cost`
_SIMULATED_PATHS = 2000
_FEWEST_SIMULATED = 100  # fewer say too little about the tail
_UNSIMULATED = 1e-3  # of a cycle's weight

# The effort of the last measurement, as a share of that of training, and in seconds for a short run.
_USUAL_SHARE, _USUAL_EFFORT = 0.12, 0.3
_MOST_SHARE, _MOST_EFFORT = 1 / 3, 10.0
_MOST_KEPT_BACK = 0.2  # of a time limit
_FAILS = "the policy fails on some paths, where no decision of finite cost is found for a stage; train it further"


def evaluate_multistage(run: FinishedRun, graph: Graph) -> None:
    result = run.result
    point = run.last.point
    layouts = [graph.nodes[n].data.variables for n in graph.arcs[ROOT] for _ in graph.nodes[n].data.outcomes]
    if run.meter is not None:
        rows = _first_decisions(run.meter.policy)
    elif point is None:
        return
    else:
        rows = np.split(point.ravel(), np.cumsum([layout.size for layout in layouts])[:-1])
        rows = rows[:1] if point.size == layouts[0].size else rows
    named = list(map(named_decision, layouts, rows))
    result.solution = {"first_stage": named[0] if len(named) == 1 else named}
    if run.meter is not None:
        _evaluate_policy(run, run.meter, result.solution)
    elif result.lower_bound is not None and result.upper_bound is not None:
        result.gap = result.gap_limit = result.upper_bound - result.lower_bound
        result.gap_kind = "exact"


def named_decision(layout: Layout, values: Array) -> dict[str, Any]:
    if values.shape != (layout.size,):
        raise RunError(f"the method's first-stage decision must have {layout.size} entries")
    return {name: (block + 0.0).tolist() for name, block in layout.split(values).items()}


def _first_decisions(policy: CostToGo) -> list[Array]:
    """One for each outcome of the first nodes, in the user's units."""
    firsts = [NodeProblem(policy, n, Solver()) for n in policy.graph.arcs[ROOT]]
    state = policy.graph.initial_state[None]
    return [row for first in firsts for row in first.decide(state).variables * first.stage.variable_units]


def seconds_to_measure(meter: GapMeter, paths: int | None, time_limit: float) -> float:
    """Return the time to keep back for the last measurement. If no limit could fit, that is only an estimate."""
    most = _MOST_KEPT_BACK * time_limit
    usual = _usual_effort(meter)
    sizing = meter.sizing_for_limit(usual, paths)
    if meter.boxes is not None:
        usual = max(usual, sizing.upper_bound_effort(meter.policy))
    elif meter.seconds_for(sizing.effort_of_limit(sizing.fewest_paths)) > most + grace_of(time_limit):
        return min(meter.seconds_for(usual / SAMPLES), most)
    return min(meter.seconds_for(max(usual, sizing.effort_of_limit(paths))), most)


def _usual_effort(meter: GapMeter) -> float:
    return max(_USUAL_SHARE * meter.training.seconds, _USUAL_EFFORT)


def _evaluate_policy(run: FinishedRun, meter: GapMeter, solution: dict[str, Any]) -> None:
    result = run.result
    _describe_curvature(run, meter.policy, solution)
    meter.problems.solver.deadline += run.grace
    may_work = result.status != "interrupted" and run.stop.samples != 0
    found = meter.current
    if may_work and run.measures_gap and (found is None or (found.limit is None and found.cost < math.inf)):
        try:
            _measure(run, meter)
        except TimeLimitError:
            result.add_note("the time limit cut the last measurement of the gap short")
    if meter.current is not None:
        _report(run, meter.current)
    if may_work and (run.reports_tail or meter.graph.risk is not None):
        with suppress(TimeLimitError):
            _simulate(run, meter)


def _describe_curvature(run: FinishedRun, policy: CostToGo, solution: dict[str, Any]) -> None:
    """In a chain, that of each stage from the second on. In another graph, that of what follows each node."""
    graph, ranges, known = policy.graph, [], {}
    for n, (node, model) in enumerate(zip(graph.nodes, policy.models, strict=True)):
        if model is not None:
            if (key := (model.curvature, node.stage)) not in known:
                known[key] = model.curvature.rescaled(1 / node.stage.state_units, graph.cost_unit).eigenvalue_range()
            place = {"stage": graph.depths[n] + 1} if graph.is_chain else {"after": node.name}
            ranges.append(place | {"smallest": known[key][0], "largest": known[key][1]})
    solution["curvature"] = ranges
    spans = [(own["smallest"], own["largest"]) for own in ranges]
    if spans and not graph.is_chain:
        spans = [(min(low for low, _ in known.values()), max(high for _, high in known.values()))]
    texts = [f"{low:.4g}" if f"{low:.4g}" == f"{high:.4g}" else f"{low:.4g}..{high:.4g}" for low, high in spans]
    run.result.curvature = "; ".join(texts)


def _measure(run: FinishedRun, meter: GapMeter) -> None:
    """An estimate comes first, so that a time limit cannot leave the run with nothing."""
    lower = run.last.lower
    assert lower is not None
    if meter.graph.tree_size <= limits.SMALL_TREE and meter.sizing.tree_effort() <= max(
        meter.effort_left(), _USUAL_EFFORT
    ):
        meter.exact(lower)
        return
    effort = _usual_effort(meter)
    found = meter.current or meter.estimate(lower, effort / SAMPLES)
    if found.kind == "sampled" and found.cost < math.inf:
        meter.with_limit(lower, run.allowed(lower), effort, _most_effort(meter), run.stop.samples)


def _most_effort(meter: GapMeter) -> float:
    return max(_MOST_SHARE * meter.training.seconds, _MOST_EFFORT)


def _report(run: FinishedRun, found: Measurement) -> None:
    result = run.result
    lower = run.last.lower
    assert lower is not None
    if found.cost == math.inf:
        result.add_note(_FAILS)
        if result.status == "converged":
            result.end("iteration_limit", f"the rule was met, but the policy fails ({result.reason})")
        return
    if found.caveat:
        result.add_note(found.caveat)
    result.gap = found.cost - lower
    result.gap_kind = found.kind
    if found.kind == "exact":
        result.gap_limit = result.gap
        if result.policy_bound != "statistical":
            result.policy_bound = "exact"
            result.lower_bound, result.upper_bound = sorted((result.sign * lower, result.sign * found.cost))
    elif found.limit is not None:
        result.gap_limit = found.limit - lower + found.rounding
    if result.gap_limit is not None:
        result.estimated_cost = result.sign * found.cost
        result.estimated_cost_half_width = result.gap_limit - result.gap
    if result.history:
        last = result.history[-1].with_measurement(found.cost, found.limit, result.sign)
        result.history[-1] = last if result.policy_bound == "statistical" else last._replace(gap=result.gap)


def _simulate(run: FinishedRun, meter: GapMeter) -> None:
    """The mean and the tail of the paths' costs. Neither is comparable with a bound on the nested risk."""
    result = run.result
    graph = meter.graph
    count = run.stop.samples or _SIMULATED_PATHS
    stages = int(graph.path_length)
    if graph.is_cyclic:
        solve = max(solve_effort(node.stage.program) for node in graph.nodes)
        calls = CALL_EFFORT * max(len(layer.successors) for layer in graph.layers)
        most = _most_effort(meter) / (calls + _FEWEST_SIMULATED * solve)
        stages, unreached = simulated_stages(graph, _UNSIMULATED, most)
        if unreached > _UNSIMULATED:
            result.add_note("the cycle is too long for a mean and a tail of its costs at the end of a run; simulate it")
            return
        count = min(count, int((_most_effort(meter) / stages - calls) / solve))
    draw = by_the_model(graph, count, run.context.rng("evaluation"))
    paths = SampledPaths(graph, graph.at_root(1), np.zeros(count, dtype=int), stages, draw)
    costs = total_costs(meter.decider, paths, count) * graph.cost_unit
    if np.isfinite(costs).all():
        result.mean_cost = result.sign * float(costs.mean())
        result.tail_cost = result.sign * tail_mean(costs, TAIL)
