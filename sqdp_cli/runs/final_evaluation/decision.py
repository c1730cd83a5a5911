"""Evaluating a first-stage decision that was found from samples, on fresh ones."""

from contextlib import suppress

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError, TimeLimitError
from sqdp_cli.evaluation.intervals import half_width
from sqdp_cli.evaluation.recourse import Recourse
from sqdp_cli.models.recourse import RecourseProgram
from sqdp_cli.runs.final_evaluation.finished_run import FinishedRun
from sqdp_cli.runs.final_evaluation.policy import named_decision
from sqdp_cli.solvers.solver import Solver

_FEASIBLE = 1e-6  # of the size of a first-stage decision
_SAMPLES_AT_ONCE = 20_000
_SAMPLES_IN_A_HURRY = 100  # at once under a time limit, which loses the unfinished ones


def evaluate_decision(run: FinishedRun, program: RecourseProgram) -> None:
    result = run.result
    point = run.last.point
    if point is None:
        return
    x = point / program.units if point.shape == program.units.shape else None
    if x is None or not program.first.feasible.contains(x, -_FEASIBLE * (1 + np.abs(x).max())):
        raise RunError("the method's first-stage decision has the wrong length, or is not feasible")
    result.solution = {"first_stage": named_decision(program.first.variables, point)}
    if result.status == "interrupted":
        return
    solver = Solver(deadline=run.context.solver.deadline + run.grace, threads=run.context.solver.threads)
    recourse = Recourse(program, solver)
    unit = program.sign * program.cost_unit
    costs = unit * _sampled_costs(run, recourse, x)
    if len(costs) > 1:
        result.estimated_cost = float(costs.mean())
        result.estimated_cost_half_width = half_width(costs, run.stop.confidence)
    with suppress(TimeLimitError):
        cost = recourse.true_cost(x)
        result.true_cost = None if cost is None else unit * cost
    if program.expected_cost is not None and all(point is not None for point in run.points):
        result.true_costs = [float(program.expected_cost(point)) for point in run.points if point is not None]


def _sampled_costs(run: FinishedRun, recourse: Recourse, x: Array) -> Array:
    """Return the costs of as many of the samples as the time limit allows."""
    count = recourse.affordable() if run.stop.samples is None else run.stop.samples
    rng = run.context.rng("evaluation")
    parts = [np.zeros(0)]
    at_once = _SAMPLES_IN_A_HURRY if run.stop.time_limit else _SAMPLES_AT_ONCE
    with suppress(TimeLimitError):
        for start in range(0, count, at_once):
            parts.append(recourse.sampled_costs(x, rng, min(at_once, count - start)))
    return np.concatenate(parts)
