"""Judging a first-stage decision that was found from samples, on fresh ones."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.errors import RunError, TimeLimitError
from sqdp_cli.models.recourse import RecourseProgram
from sqdp_cli.policies.evaluation.intervals import half_width
from sqdp_cli.policies.evaluation.recourse import Recourse
from sqdp_cli.runs.judging.policies import named_decision
from sqdp_cli.solvers.solver import Solver

if TYPE_CHECKING:
    from sqdp_cli.runs.driver import Driver

_FEASIBLE = 1e-6  # of the size of a first-stage decision
_SAMPLES_AT_ONCE = 20_000
_SAMPLES_IN_A_HURRY = 100  # at once under a time limit, which loses the unfinished ones


def judge_decision(driver: Driver, program: RecourseProgram) -> None:
    result = driver.result
    point = driver.last.point
    if point is None:
        return
    x = point / program.units if point.shape == program.units.shape else None
    if x is None or not program.first.feasible.contains(x, -_FEASIBLE * (1 + np.abs(x).max())):
        raise RunError("the method's first-stage decision has the wrong length, or is not feasible")
    result.solution = {"first_stage": named_decision(program.first.variables, point)}
    if result.status == "interrupted":
        return
    solver = Solver(deadline=driver.context.solver.deadline + driver.grace, threads=driver.context.solver.threads)
    recourse = Recourse(program, solver)
    unit = program.sign * program.cost_unit
    costs = unit * _sampled_costs(driver, recourse, x)
    if len(costs) > 1:
        result.estimated_cost = float(costs.mean())
        result.estimated_cost_half_width = half_width(costs, driver.stop.confidence)
    with suppress(TimeLimitError):
        cost = recourse.true_cost(x)
        result.true_cost = None if cost is None else unit * cost
    if program.expected_cost is not None and all(point is not None for point in driver.points):
        result.true_costs = [float(program.expected_cost(point)) for point in driver.points if point is not None]


def _sampled_costs(driver: Driver, recourse: Recourse, x: Array) -> Array:
    """Of as many of the samples as the time limit allows."""
    count = recourse.affordable() if driver.stop.samples is None else driver.stop.samples
    rng = driver.context.rng("evaluation")
    parts = [np.zeros(0)]
    at_once = _SAMPLES_IN_A_HURRY if driver.stop.time_limit else _SAMPLES_AT_ONCE
    with suppress(TimeLimitError):
        for start in range(0, count, at_once):
            parts.append(recourse.sampled_costs(x, rng, min(at_once, count - start)))
    return np.concatenate(parts)
