"""Optimal values for the rule `target` and for plots. They are computed once, far tighter than asked, and not timed."""

import math
import time
from itertools import islice
from weakref import WeakKeyDictionary

from sqdp_cli.core.errors import RunError, TimeLimitError
from sqdp_cli.methods.base import Context, Method, Step
from sqdp_cli.methods.bundle.proximal_qcsc import ProximalQCSC
from sqdp_cli.methods.multistage.extensive_form import ExtensiveForm
from sqdp_cli.models.convex import ConvexProblem
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.problem import Problem
from sqdp_cli.runs.rules.stop import Stop
from sqdp_cli.solvers.solver import Solver

_MOST_ITERATIONS = 3000
_AIMED, _ACCEPTED = 1e-4, 0.05  # the reference's error, as a share of the smallest error that the run looks at
_KNOWN: WeakKeyDictionary[Problem, dict[tuple[float, bool], float | None]] = WeakKeyDictionary()


def reference_optimum(problem: ConvexProblem | MultistageModel, stop: Stop, cost_unit: float) -> float | None:
    """The optimal value as a minimum. It is None if it is too hard to find, and the config can do without."""
    finest = min([stop.tolerance or stop.relative_tolerance or 1e-6, *stop.milestones])
    accuracy = finest, stop.is_relative or (stop.tolerance is None and isinstance(problem, MultistageModel))
    known = _KNOWN.setdefault(problem, {})
    if accuracy not in known:
        try:
            known[accuracy] = _compute(
                problem, *accuracy, cost_unit, time.perf_counter() + (stop.time_limit or math.inf)
            )
        except TimeLimitError:
            if stop.needs_optimum:
                raise
            return None
    if stop.needs_optimum and known[accuracy] is None:
        raise RunError("'target' and milestones need the optimum, which could not be computed closely enough")
    return known[accuracy]


def _compute(
    problem: ConvexProblem | MultistageModel, error: float, relative: bool, cost_unit: float, deadline: float
) -> float | None:
    """The far end of a certified interval, so that a run within its tolerance of this is within it of the optimum."""

    def error_at(value: float) -> float:
        return error * (max(abs(value), 1e-3 * cost_unit) if relative else 1.0)

    context = Context(Solver(deadline=deadline), allowed=lambda value: _ACCEPTED * error_at(value))
    is_convex = isinstance(problem, ConvexProblem)
    method: Method = ProximalQCSC() if is_convex else ExtensiveForm()
    share, last = math.inf, Step()
    try:
        for last in islice(method.start(problem, context).steps, _MOST_ITERATIONS):
            assert last.lower is not None and last.upper is not None
            share = (last.upper - last.lower) / error_at(last.upper)
            if share <= _AIMED or last.stuck:
                break
            context.solver.seconds_left()
    except TimeLimitError:
        if share > _ACCEPTED:
            raise
    if last.note or share > _ACCEPTED:
        return None
    return last.lower if is_convex else last.upper
