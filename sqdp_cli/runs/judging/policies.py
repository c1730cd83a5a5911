"""Judging a policy once its training has ended: its first decision, its curvature, its gap, and its tail."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from sqdp_cli import limits
from sqdp_cli.arrays import Array
from sqdp_cli.errors import RunError, TimeLimitError
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation.simulation import sampled_costs, tail_mean
from sqdp_cli.policies.node_problem import NodeProblem
from sqdp_cli.runs.judging.gap_meter import SAMPLES, GapMeter, Measurement
from sqdp_cli.solvers.solver import Solver

if TYPE_CHECKING:
    from sqdp_cli.runs.driver import Driver

TAIL = 0.05  # the share of the paths in a run's `tail_cost`
_SIMULATED_PATHS = 2000
_REACHES_ALL = 4  # a check may take this many times its paths to reach every outcome
_NO_CERTIFICATE = "under risk, a large tree has no certificate: the bound is valid, but the gap is not known"
_FAILS = "the policy fails on some paths, where no decision of finite cost is found for a stage; train it further"


def judge_multistage(driver: Driver, graph: Graph) -> None:
    result = driver.result
    point = driver.last.point
    layouts = [graph.nodes[n].data.variables for n in graph.arcs[ROOT] for _ in graph.nodes[n].data.outcomes]
    if driver.meter is not None:
        rows = _first_decisions(driver.meter.policy)
    elif point is None:
        return
    else:
        rows = np.split(point.ravel(), np.cumsum([layout.size for layout in layouts])[:-1])
        rows = rows[:1] if point.size == layouts[0].size else rows
    named = list(map(named_decision, layouts, rows))
    result.solution = {"first_stage": named[0] if len(named) == 1 else named}
    if driver.meter is not None:
        _judge_policy(driver, driver.meter, result.solution)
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


def _judge_policy(driver: Driver, meter: GapMeter, solution: dict[str, Any]) -> None:
    result, graph = driver.result, meter.graph
    _describe_curvature(driver, meter.policy, solution)
    meter.solver.deadline += driver.grace
    may_work = result.status != "interrupted" and driver.stop.samples != 0
    found = meter.last if meter.last and meter.last.iteration == meter.policy.iterations else None
    if found is None or (found.margin is None and found.cost < math.inf):
        found = None
        if may_work and driver.measures_gap:
            with suppress(TimeLimitError):
                found = _measure(driver, meter)
    if found is not None:
        _report(driver, found, graph.is_risk_averse)
    if graph.is_risk_averse and result.gap is None and graph.tree_size > limits.SMALL_TREE:
        result.add_note(_NO_CERTIFICATE)
    if may_work and graph.risk is not None:
        with suppress(TimeLimitError):
            _simulate(driver, meter)


def _describe_curvature(driver: Driver, policy: CostToGo, solution: dict[str, Any]) -> None:
    """In a chain, that of each stage from the second on. In another graph, that of what follows each node."""
    graph, ranges, known = policy.graph, [], {}
    for n, (node, model) in enumerate(zip(graph.nodes, policy.models, strict=True)):
        if model is not None:
            if (key := (model.curvature, node.stage)) not in known:
                known[key] = model.curvature.rescaled(1 / node.stage.state_units, graph.cost_unit).eigenvalue_range()
            place = {"stage": n + 2} if graph.is_chain else {"after": node.name}
            ranges.append(place | {"smallest": known[key][0], "largest": known[key][1]})
    solution["curvature"] = ranges
    spans = [(own["smallest"], own["largest"]) for own in ranges]
    if spans and not graph.is_chain:
        spans = [(min(low for low, _ in known.values()), max(high for _, high in known.values()))]
    texts = [f"{low:.4g}" if f"{low:.4g}" == f"{high:.4g}" else f"{low:.4g}..{high:.4g}" for low, high in spans]
    driver.result.curvature = "; ".join(texts)


def _measure(driver: Driver, meter: GapMeter) -> Measurement:
    """As well as the time that is left allows."""
    lower = driver.last.lower
    assert lower is not None
    affordable = (meter.solver.deadline - time.perf_counter()) / driver.seconds_a_checked_path
    size = meter.graph.tree_size
    if size <= limits.SMALL_TREE and size / meter.solves_a_path <= max(affordable, SAMPLES):
        return meter.exact(lower)
    paths = int(max(min(driver.stop.samples or meter.usual_paths(driver.result.iterations), affordable), SAMPLES))
    return meter.sampled(lower, paths, reaches_all=meter.widest_fork <= min(_REACHES_ALL * paths, affordable))


def _report(driver: Driver, found: Measurement, is_risk_averse: bool) -> None:
    result, lower = driver.result, driver.last.lower
    assert lower is not None
    if found.cost == math.inf:
        result.add_note(_FAILS)
        if result.status == "converged":
            result.end("iteration_limit", f"the rule was met, but the policy fails ({result.reason})")
        return
    if is_risk_averse and found.kind == "sampled":
        return
    result.gap, result.gap_kind = found.cost - lower, found.kind
    if found.kind == "exact":
        result.gap_limit = result.gap
        if result.policy_bound != "statistical":
            result.policy_bound = "exact"
            result.lower_bound, result.upper_bound = sorted((result.sign * lower, result.sign * found.cost))
    elif found.margin is not None:
        result.gap_limit = result.gap + found.margin + found.rounding
    if not is_risk_averse and result.gap_limit is not None:
        result.estimated_cost = result.sign * found.cost
        result.estimated_cost_half_width = result.gap_limit - result.gap
    if result.history and result.policy_bound != "statistical":
        result.history[-1] = result.history[-1]._replace(gap=result.gap)


def _simulate(driver: Driver, meter: GapMeter) -> None:
    """The mean and the tail of the paths' costs. Neither is comparable with a bound on the nested risk."""
    result, rng = driver.result, driver.context.rng("evaluation")
    costs = sampled_costs(meter.problems, driver.stop.samples or _SIMULATED_PATHS, rng) * meter.graph.cost_unit
    if np.isfinite(costs).all():
        result.mean_cost, result.tail_cost = result.sign * float(costs.mean()), result.sign * tail_mean(costs, TAIL)
