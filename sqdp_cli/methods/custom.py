"""A method from the user's own Python file."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array, as_numbers
from sqdp_cli.core.errors import InputError, RunError
from sqdp_cli.formats.python.user_code import Factory
from sqdp_cli.methods.base import Context, Method, RuleName, Rules, Step, Work
from sqdp_cli.models.convex import ConvexProblem, Oracle
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import Problem, kind_of
from sqdp_cli.models.stages.stage import Stage

_KEYS = ("lower_bound", "upper_bound", "x")


class Task:
    """What a custom method gets. docs/own-models.md describes it."""

    def __init__(self, problem: Problem, context: Context, oracle: Oracle | None) -> None:
        self.model, self.rng, self.tolerance = problem, context.rng("training"), context.tolerance
        if isinstance(problem, ConvexProblem) and oracle is not None:
            self._oracle = oracle
            self.x0, self.mu = oracle.start().copy(), problem.mu
        elif isinstance(problem, MultistageModel):
            self._graph = graph_of(problem)
            self.initial_state = self._graph.given_state.copy()

    @cached_property
    def stages(self) -> list[Stage]:
        return [node.data.spelled_out(probability) for node, probability in self._graph.chain()]

    def oracle(self, x: Any) -> tuple[float, Array]:
        """The value and a subgradient. The best feasible point that was asked about is the run's answer."""
        oracle, point = self._oracle, np.array(x, dtype=float)
        best = oracle.best_value, oracle.best_point
        answer = oracle(point)
        if not oracle.feasible.contains(point, margin=-1e-9):
            oracle.best_value, oracle.best_point = best
        return answer

    def project(self, x: Any) -> Array:
        return np.asarray(self._oracle.project(np.array(x, dtype=float)[None])[0])


class PythonMethod(Factory, Method):
    """A generator of yours that yields once an iteration: `factory: mine.py:method`. Other keys are its arguments."""

    name = "python"
    model_config = ConfigDict(extra="allow")

    def default_label(self) -> str:
        return self.factory.rpartition(":")[2]

    def rules(self, problem: Problem) -> Rules:
        return ("gap",) if kind_of(problem) == "two-stage" else ("target", "stall", "gap")

    def rule(self, problem: Problem, asked: RuleName, knows_optimum: bool) -> str:
        """Whether the method has bounds shows only as it runs."""
        if asked != "auto":
            return asked
        return "target" if knows_optimum and kind_of(problem) == "deterministic" else "gap-or-stall"

    def check(self, problem: Problem, folder: Path) -> None:
        if isinstance(problem, MultistageModel) and (
            not graph_of(problem).is_chain or graph_of(problem).is_risk_averse
        ):
            raise InputError("a method of your own gets a chain of stages, with no graph and no risk measure")
        self.function(folder, problem)

    def start(self, problem: Problem, context: Context) -> Work:
        oracle = Oracle(problem, context.solver) if isinstance(problem, ConvexProblem) else None
        return Work(self._steps(problem, context, oracle), oracle=oracle)

    def _steps(self, problem: Problem, context: Context, oracle: Oracle | None) -> Iterator[Step]:
        reports = self.function(context.folder, problem)(Task(problem, context, oracle), **self.arguments)
        if not isinstance(reports, Iterator):
            raise RunError(f"{self.factory} must be a generator that yields once an iteration")
        for report in reports:
            step = _step(report)
            if oracle is not None and oracle.best_value < math.inf:
                step.upper, step.point = oracle.best_value, oracle.best_point
            if (
                step.lower is not None
                and step.upper is not None
                and step.lower > step.upper + 1e-9 * (context.cost_unit + abs(step.upper))
            ):
                raise RunError(f"the lower bound {step.lower:.10g} exceeds the upper bound {step.upper:.10g}")
            if context.sign < 0:
                step.lower, step.upper = (None if bound is None else -bound for bound in (step.upper, step.lower))
            yield step


def _step(report: Any) -> Step:
    report = {} if report is None else report
    try:
        if not isinstance(report, Mapping):
            raise InputError(f"a {type(report).__name__}, not None or a mapping with keys among {', '.join(_KEYS)}")
        if extra := [key for key in report if key not in _KEYS]:
            raise InputError(names.unknown("key", extra[0], _KEYS))
        lower, upper, point = (
            None if report.get(key) is None else as_numbers(key, report[key], infinite=True) for key in _KEYS
        )
    except InputError as error:
        raise RunError(f"the method yielded something unusable: {error}") from None
    return Step(_finite(lower), _finite(upper), point)


def _finite(bound: Array | None) -> float | None:
    return None if bound is None or np.isinf(bound).any() else float(bound.item())
