"""What is worked out once a run has ended, off its clock: the named solution, curvature and out-of-sample cost."""

from contextlib import suppress
from typing import Any

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.errors import RunError, TimeLimitError
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.two_stage import recourse_program
from sqdp_cli.policies.evaluation.recourse import Recourse
from sqdp_cli.policies.evaluation.simulation import half_width
from sqdp_cli.runs.driver import Driver, blas
from sqdp_cli.runs.judging.policies import first_decisions, grace, judge_policy
from sqdp_cli.runs.rules.base import Excess
from sqdp_cli.solvers.solver import Solver

_SURPRISE = 10.0  # times the standard error and the tolerance
_FEASIBLE = 1e-6  # of the size of a first-stage decision
_SAMPLES_AT_ONCE = 20_000
_SAMPLES_IN_A_HURRY = 100  # at once under a time limit, which loses the unfinished ones


def judge(driver: Driver) -> None:
    result = driver.result
    if result.status == "failed" or not result.iterations:
        return
    try:
        with blas().limit(limits=1), np.errstate(all="ignore"):
            _JUDGES[driver.method.kind(driver.problem)](driver)
    except KeyboardInterrupt:
        result.status, result.reason = "interrupted", "interrupted while the answer was being judged"
    except RunError as error:
        driver.error = error
        result.status, result.reason = "failed", f"in judging the answer: {error}"


def _judge_point(driver: Driver) -> None:
    if driver.last.point is not None:
        driver.result.solution = {"x": driver.last.point.tolist(), "value": driver.result.upper_bound}


def _judge_multistage(driver: Driver) -> None:
    assert isinstance(driver.problem, MultistageModel)
    result, graph, point = driver.result, graph_of(driver.problem), driver.last.point
    layouts = [graph.nodes[n].data.variables for n in graph.arcs[ROOT] for _ in graph.nodes[n].data.outcomes]
    if driver.meter is not None:
        rows = first_decisions(driver.meter.policy)
    elif point is None:
        return
    else:
        rows = np.split(point.ravel(), np.cumsum([layout.size for layout in layouts])[:-1])
        rows = rows[:1] if point.size == layouts[0].size else rows
    named = list(map(_named, layouts, rows))
    result.solution = {"first_stage": named[0] if len(named) == 1 else named}
    if driver.meter is not None:
        judge_policy(driver, driver.meter, result.solution)
    elif result.lower_bound is not None and result.upper_bound is not None:
        result.gap = result.gap_limit = result.upper_bound - result.lower_bound
        result.gap_kind = "exact"


def _named(layout: Layout, values: Array) -> dict[str, Any]:
    if values.shape != (layout.size,):
        raise RunError(f"the method's first-stage decision must have {layout.size} entries")
    return {name: (block + 0.0).tolist() for name, block in layout.split(values).items()}


def _judge_two_stage(driver: Driver) -> None:
    result, program, point = driver.result, recourse_program(driver.problem), driver.last.point
    if point is None:
        return
    x = point / program.units if point.shape == program.units.shape else None
    if x is None or not program.first.feasible.contains(x, -_FEASIBLE * (1 + np.abs(x).max())):
        raise RunError("the method's first-stage decision has the wrong length, or is not feasible")
    result.solution = {"first_stage": _named(program.first.variables, point)}
    if result.status == "interrupted":
        return
    solver = Solver(deadline=driver.context.solver.deadline + grace(driver), threads=driver.context.solver.threads)
    recourse, unit = Recourse(program, solver), program.sign * program.cost_unit
    costs = unit * _sampled_costs(driver, recourse, x)
    if len(costs) > 1:
        result.estimated_cost = float(costs.mean())
        result.estimated_cost_half_width = half_width(costs, driver.stop.confidence)
        _doubt_a_lucky_sample(driver, program.sign * result.estimated_cost - result.estimated_cost_half_width)
    with suppress(TimeLimitError):
        cost = recourse.true_cost(x)
        result.true_cost = None if cost is None else unit * cost
    if program.expected_cost is not None and all(point is not None for point in driver.points):
        result.true_costs = [float(program.expected_cost(point)) for point in driver.points if point is not None]


def _doubt_a_lucky_sample(driver: Driver, least_cost: float) -> None:
    """The fresh samples are far more than those of training, and may hold an outcome that training never met."""
    result, last = driver.result, driver.last
    if result.status != "converged" or not isinstance(driver.rule, Excess):
        return
    assert last.meter is not None and last.estimate is not None
    if least_cost > last.estimate + _SURPRISE * (last.meter.standard_error() + driver.rule.allowed(last.estimate)):
        result.status, result.reason = "iteration_limit", "the rule was met, but on a sample that was too small"
        result.add_note("fresh samples do far worse than those of training; raise `min_iterations`")


def _sampled_costs(driver: Driver, recourse: Recourse, x: Array) -> Array:
    """Of as many of the samples as the time limit allows."""
    count = recourse.affordable() if driver.stop.samples is None else driver.stop.samples
    rng = driver.context.rng("evaluation")
    parts, at_once = [np.zeros(0)], _SAMPLES_IN_A_HURRY if driver.stop.time_limit else _SAMPLES_AT_ONCE
    with suppress(TimeLimitError):
        for start in range(0, count, at_once):
            parts.append(recourse.sampled_costs(x, rng, min(at_once, count - start)))
    return np.concatenate(parts)


_JUDGES = {"deterministic": _judge_point, "multistage": _judge_multistage, "two-stage": _judge_two_stage}
