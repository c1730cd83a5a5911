"""What is worked out once a run has ended, off its clock: the named solution, curvature and out-of-sample cost."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.errors import RunError, TimeLimitError
from sqdp_cli.models.layout import Layout
from sqdp_cli.models.multistage import MultistageModel, chain_of
from sqdp_cli.models.two_stage import recourse_program
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation import half_width, sampled_costs
from sqdp_cli.policies.recourse import Recourse
from sqdp_cli.runs.driver import Driver, blas
from sqdp_cli.solvers.solver import Solver

_SAMPLES = 20_000  # out of sample, unless stop.samples says otherwise


def judge(driver: Driver) -> None:
    result, point = driver.result, driver.last.point
    if result.status == "failed" or point is None:
        return
    try:
        with blas().limit(limits=1):
            _JUDGES[driver.method.kind(driver.problem)](driver, point)
    except KeyboardInterrupt:
        result.status, result.reason = "interrupted", "interrupted while the answer was being judged"
    except RunError as error:
        driver.error = error
        result.status, result.reason = "failed", f"in judging the answer: {error}"


def _judge_point(driver: Driver, point: Array) -> None:
    driver.result.solution = {"x": point.tolist(), "value": driver.result.upper_bound}


def _judge_multistage(driver: Driver, point: Array) -> None:
    assert isinstance(driver.problem, MultistageModel)
    policy = driver.work.policy
    if policy is not None:
        point = _opening(policy, point)
    rows = [_named(chain_of(driver.problem).stages[0].variables, row) for row in np.atleast_2d(point)]
    driver.result.solution = {"first_stage": rows[0] if len(rows) == 1 else rows}
    if policy is not None:
        _judge_policy(driver, policy, driver.result.solution)


def _opening(future: CostToGo, found: Array) -> Array:
    """The first-stage decision. In a tie it is the one that the policy takes, for that is what `exact` judged."""
    problem, state = future.stage_problem(0, Solver()), future.chain.initial_state
    if not problem.may_tie:
        return found
    return np.vstack([problem.solve_afresh(state, outcome).variables for outcome in problem.stage.outcomes])


def _named(layout: Layout, values: Array) -> dict[str, Any]:
    if values.shape != (layout.size,):
        raise RunError(f"the method's first-stage decision must have {layout.size} entries")
    return {name: (block + 0.0).tolist() for name, block in layout.split(values).items()}


def _judge_policy(driver: Driver, future: CostToGo, solution: dict[str, Any]) -> None:
    ranges = {t: model.curvature.eigenvalue_range() for t, model in enumerate(future.models, 2)}
    solution["curvature"] = [{"stage": t, "smallest": low, "largest": high} for t, (low, high) in ranges.items()]
    texts = [
        f"{low:.4g}" if f"{low:.4g}" == f"{high:.4g}" else f"{low:.4g}..{high:.4g}" for low, high in ranges.values()
    ]
    driver.result.curvature = "; ".join(texts)
    chain, rng = future.chain, driver.context.rng("evaluation")
    problems = future.stage_problems(Solver(deadline=driver.context.solver.deadline))
    usual = driver.rule.usual_paths if driver.rule else 0
    _estimate(driver, lambda count: sampled_costs(chain, problems, chain.sample_paths(rng, count)), usual, 500)


def _judge_two_stage(driver: Driver, x: Array) -> None:
    result, program = driver.result, recourse_program(driver.problem)
    if x.shape != (program.feasible.size,) or not program.feasible.contains(x, -1e-6 * (1 + np.abs(x).max())):
        raise RunError("the method's first-stage decision has the wrong length, or is not feasible")
    result.solution = {"first_stage": _named(program.variables, x)}
    if result.status == "interrupted":
        return
    recourse, rng = Recourse(program, Solver(deadline=driver.context.solver.deadline)), driver.context.rng("evaluation")
    _estimate(driver, lambda count: recourse.sampled_costs(x, rng, count), _SAMPLES, _SAMPLES)
    with suppress(TimeLimitError):
        cost = recourse.true_cost(x)
        result.true_cost = None if cost is None else program.sign * cost
    if program.expected_cost is not None and all(point is not None for point in driver.points):
        result.true_costs = [float(program.expected_cost(point)) for point in driver.points if point is not None]


def _estimate(driver: Driver, draw: Callable[[int], Array], usual: int, at_once: int) -> None:
    """From as many of the samples as the time limit allows."""
    result, count = driver.result, usual if driver.stop.samples is None else driver.stop.samples
    parts = []
    if result.status != "interrupted":
        with suppress(TimeLimitError):
            for start in range(0, count, at_once):
                parts.append(draw(min(at_once, count - start)))
    if parts and len(costs := np.concatenate(parts)) > 1:
        result.estimated_cost = result.sign * float(costs.mean())
        result.estimated_cost_half_width = half_width(costs, driver.stop.confidence)


_JUDGES = {"deterministic": _judge_point, "multistage": _judge_multistage, "two-stage": _judge_two_stage}
