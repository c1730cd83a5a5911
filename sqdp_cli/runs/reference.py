"""Optimal values for the rule `target` and for plots. They are computed once, far tighter than asked, and not timed."""

import math
import time
from itertools import islice
from weakref import WeakKeyDictionary

from sqdp_cli.errors import RunError, TimeLimitError
from sqdp_cli.methods.base import Context, Method
from sqdp_cli.methods.bundle.cutting_plane import QCSC
from sqdp_cli.methods.multistage.extensive_form import ExtensiveForm
from sqdp_cli.models.convex import ConvexProblem, VectorisedProblem
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.problem import Problem, cost_unit_of
from sqdp_cli.models.two_stage import recourse_program
from sqdp_cli.runs.rules.stop import Stop
from sqdp_cli.solvers.solver import Solver

_MOST_ITERATIONS = 3000
_AIMED, _ACCEPTED = 1e-4, 0.05  # the reference's error, as a share of the smallest error that the run looks at
_KNOWN: WeakKeyDictionary[Problem, dict[tuple[float, bool], float | None]] = WeakKeyDictionary()


def reference_optimum(problem: Problem, method: Method, stop: Stop) -> float | None:
    """As a minimum. A user's function, which may be costly, is only called for this if the config needs it."""
    needed = stop.rule == "target" or bool(stop.milestones)
    if isinstance(problem, ConvexProblem):
        useful = isinstance(problem, VectorisedProblem) and method.rule(problem, stop.rule, True) == "target"
        if problem.optimum is not None or not (needed or useful):
            return problem.optimum
    elif not isinstance(problem, MultistageModel):
        return recourse_program(problem).optimum
    elif not needed:
        return None
    finest = min([stop.tolerance or stop.relative_tolerance or 1e-6, *stop.milestones])
    accuracy = finest, stop.is_relative or (stop.tolerance is None and isinstance(problem, MultistageModel))
    known = _KNOWN.setdefault(problem, {})
    if accuracy not in known:
        try:
            known[accuracy] = _compute(problem, *accuracy, time.perf_counter() + (stop.time_limit or math.inf))
        except TimeLimitError:
            if needed:
                raise
            return None
    if needed and known[accuracy] is None:
        raise RunError("'target' and milestones need the optimum, which could not be computed closely enough")
    return known[accuracy]


def _compute(problem: ConvexProblem | MultistageModel, error: float, relative: bool, deadline: float) -> float | None:
    """The far end of a certified interval, so that a run within its tolerance of this is within it of the optimum."""
    context, is_convex = Context(Solver(deadline=deadline)), isinstance(problem, ConvexProblem)
    method: Method = QCSC() if is_convex else ExtensiveForm()
    for step in islice(method.start(problem, context).steps, _MOST_ITERATIONS):
        context.solver.seconds_left()
        assert step.lower is not None and step.upper is not None
        share = (step.upper - step.lower) / (
            error * max(abs(step.upper), 1e-3 * cost_unit_of(problem)) if relative else error
        )
        if share <= _AIMED or step.stuck:
            break
    if step.note or share > _ACCEPTED:
        return None
    return step.lower if is_convex else step.upper
