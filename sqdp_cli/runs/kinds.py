"""The three kinds of problem as a run sees them. Each has its sign, its unit and its optimum."""

import math
from typing import Any, ClassVar

from sqdp_cli.methods.base import Method, Step
from sqdp_cli.models.convex import VectorisedProblem
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import KindName, Problem
from sqdp_cli.models.two_stage import recourse_program
from sqdp_cli.runs.reference import reference_optimum
from sqdp_cli.runs.rules.stop import Stop


class Kind:
    name: ClassVar[KindName]
    sign = 1.0  # inside, everything is a minimisation; this turns a value back into the user's sense
    cost_unit = 1.0  # the size of a small cost, which default tolerances are relative to

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def optimum(self, method: Method, stop: Stop) -> float | None:
        """The optimal value as a minimum, if it is known or the run needs it."""
        raise NotImplementedError

    def progress(self, step: Step) -> float | None:
        """The figure that tends to the optimum."""
        return step.lower

    def error(self, step: Step, optimum: float) -> float:
        return math.inf if step.lower is None else optimum - step.lower


class Deterministic(Kind):
    """An oracle gives no unit away."""

    name = "deterministic"

    def optimum(self, method: Method, stop: Stop) -> float | None:
        """A user's function, which may be costly, is only called for this if the config needs it."""
        known: float | None = self.problem.optimum
        is_useful = (
            isinstance(self.problem, VectorisedProblem) and method.rule(self.problem, stop.rule, True) == "target"
        )
        if known is not None or not (stop.needs_optimum or is_useful):
            return known
        return reference_optimum(self.problem, stop, self.cost_unit)

    def progress(self, step: Step) -> float | None:
        return step.upper

    def error(self, step: Step, optimum: float) -> float:
        return math.inf if step.upper is None else step.upper - optimum


class Multistage(Kind):
    name = "multistage"

    def __init__(self, problem: Any) -> None:
        super().__init__(problem)
        self.graph = graph_of(problem)
        self.sign = self.graph.sign
        self.cost_unit = self.graph.cost_unit

    def optimum(self, method: Method, stop: Stop) -> float | None:
        return reference_optimum(self.problem, stop, self.cost_unit) if stop.needs_optimum else None


class TwoStage(Kind):
    name = "two-stage"

    def __init__(self, problem: Any) -> None:
        super().__init__(problem)
        self.program = recourse_program(problem)
        self.sign = self.program.sign
        self.cost_unit = self.program.cost_unit

    def optimum(self, method: Method, stop: Stop) -> float | None:
        if stop.needs_optimum and isinstance(self.problem, MultistageModel):
            return reference_optimum(self.problem, stop, self.cost_unit)
        return self.program.optimum


_KINDS = {kind.name: kind for kind in (Deterministic, Multistage, TwoStage)}


def kind_for(method: Method, problem: Problem) -> Kind:
    return _KINDS[method.kind(problem)](problem)
