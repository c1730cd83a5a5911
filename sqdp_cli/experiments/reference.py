"""Optimal values for the rule `target` and for plots. They are computed once, far tighter than asked, and not timed."""

import math
import time
from itertools import islice
from weakref import WeakKeyDictionary

from sqdp_cli.errors import RunError, TimeLimitError
from sqdp_cli.experiments.config import Stop
from sqdp_cli.methods.base import Context, Method
from sqdp_cli.methods.cutting_plane import QCSC
from sqdp_cli.methods.extensive_form import ExtensiveForm
from sqdp_cli.problems.base import Problem
from sqdp_cli.problems.convex import ConvexProblem
from sqdp_cli.problems.multistage import MultistageModel
from sqdp_cli.problems.nonsmooth import BuiltIn
from sqdp_cli.solvers.solver import Solver

_MOST_ITERATIONS = 3000
_KNOWN: WeakKeyDictionary[Problem, dict[float, float | None]] = WeakKeyDictionary()


def reference_optimum(problem: Problem, method: Method, stop: Stop) -> float | None:
    """As a minimum. A user's function, which may be costly, is only called for this if the config needs it."""
    needed = stop.rule == "target" or bool(stop.milestones)
    if isinstance(problem, ConvexProblem):
        useful = isinstance(problem, BuiltIn) and stop.rule == "auto" and not method.has_lower_bound
        if problem.optimum is not None or not (needed or useful):
            return problem.optimum
    elif not isinstance(problem, MultistageModel):
        return problem._program.optimum
    elif not needed:
        return None
    accuracy = min([stop.tolerance or 1e-6, *stop.milestones])
    known = _KNOWN.setdefault(problem, {})
    if accuracy not in known:
        try:
            known[accuracy] = _compute(problem, accuracy, time.perf_counter() + (stop.time_limit or math.inf))
        except TimeLimitError:
            if needed:
                raise
            return None
    if needed and known[accuracy] is None:
        raise RunError(
            "the optimum, which 'target' and milestones need, is not known and could not be computed closely enough"
        )
    return known[accuracy]


def _compute(problem: ConvexProblem | MultistageModel, accuracy: float, deadline: float) -> float | None:
    """The far end of a certified interval, so that a run within its tolerance of this is within it of the optimum."""
    context, is_convex = Context(Solver(deadline=deadline)), isinstance(problem, ConvexProblem)
    method: Method = QCSC() if is_convex else ExtensiveForm()
    for step in islice(method.steps(problem, context), _MOST_ITERATIONS):
        context.solver.seconds_left()
        assert step.lower is not None and step.upper is not None
        if step.upper - step.lower <= 1e-4 * accuracy or step.stuck:
            break
    assert step.lower is not None and step.upper is not None
    if step.note or step.upper - step.lower > 0.05 * accuracy:
        return None
    return step.lower if is_convex else step.upper
