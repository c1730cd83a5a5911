"""The one loop that runs every method: it times each step, logs it, asks the rule and keeps the limits."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from sqdp_cli.arrays import Array
from sqdp_cli.errors import TimeLimitError
from sqdp_cli.methods.base import Context, Method, Step, Work
from sqdp_cli.models.problem import Problem, cost_unit_of, sign_of
from sqdp_cli.runs.judging.gap_meter import GapMeter
from sqdp_cli.runs.reference import reference_optimum
from sqdp_cli.runs.result import Record, Result, Status
from sqdp_cli.runs.rules.base import Rule, error_of
from sqdp_cli.runs.rules.registry import RULES
from sqdp_cli.runs.rules.stop import Stop
from sqdp_cli.solvers.kernel import host
from sqdp_cli.solvers.solver import Solver

Observer = Callable[[Record, Step], None]
Answer = TypeVar("Answer")
_HISTORY_GROWTH = 1.03
_PATH_COST = 2.0  # of a path in a check, in mean iterations
_MOST_KEPT_BACK = 0.2  # of a time limit
_FEWEST_TO_NOTE = 20  # solves, for a note that most of them fell back


@cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


@dataclass
class Driver:
    method: Method
    problem: Problem
    stop: Stop
    context: Context
    observer: Observer | None = None
    reports_gap: bool = False  # whatever the rule

    result: Result = field(default_factory=lambda: Result("failed"))
    last: Step = field(default_factory=Step)
    points: list[Array | None] = field(default_factory=list)  # along the result's history
    rule: Rule | None = None
    meter: GapMeter | None = None
    work: Work = field(default_factory=lambda: Work(iter(())))
    error: BaseException | None = None
    _record: Record | None = None  # of the last iteration

    def run(self) -> Result:
        """Whatever ends the run becomes its status. An exception is kept in `error`."""
        result, context = self.result, self.context
        result.sign, result.confidence = sign_of(self.problem), self.stop.confidence
        try:
            # A solver's wild answer may overflow on its way to the check that rejects it.
            with blas().limit(limits=1), np.errstate(all="ignore"):
                result.status, result.reason = self._loop()
        except TimeLimitError:
            result.status, result.reason = "time_limit", f"the time limit of {self.stop.time_limit:g} s was reached"
        except KeyboardInterrupt:
            result.status, result.reason = "interrupted", "interrupted"
        except (Exception, SystemExit) as error:
            self.error = error
            result.status, result.reason = "failed", f"iteration {result.iterations + 1}: {error}"
        result.solves, result.fallbacks = context.solver.solves, context.solver.fallbacks
        result.oracle_calls = self.work.oracle.calls if self.work.oracle else None
        if self._record is not None and result.status != "failed":
            if self._record is not result.history[-1]:
                self._remember(self._record)
            result.lower_bound, result.upper_bound = self._in_users_sense(self.last)
            result.note = self.last.note
            if self.last.upper is not None and self.rule is not None:
                result.policy_bound = self.rule.policy_bound
        if 2 * context.solver.missed > result.solves >= _FEWEST_TO_NOTE:
            chosen = "the first solver" if context.solver.is_auto else context.solver.name
            result.add_note(f"most answers of {chosen} failed the check, and other solvers took over, which costs time")
        return result

    def _loop(self) -> tuple[Status, str]:
        stop, context, result, kind = self.stop, self.context, self.result, self.method.kind(self.problem)
        optimum = reference_optimum(self.problem, self.method, stop)
        result.optimum = None if optimum is None else result.sign * optimum
        limit = stop.max_iterations or (self.method.usual_iterations if stop.time_limit is None else None)
        cost_unit = cost_unit_of(self.problem)
        chosen = RULES[self.method.rule(self.problem, stop.rule, knows_optimum=optimum is not None)]
        self.rule = rule = chosen(stop.model_copy(update={"max_iterations": limit}), kind, optimum, cost_unit)
        tolerance = max(rule.allowed(cost_unit if optimum is None else optimum), 1e-12 * cost_unit)
        milestones = sorted(stop.milestones) if optimum is not None else []
        unit = abs(optimum or 0.0) if stop.is_relative else 1.0
        if self.method.uses_kernel:
            host.load()
            context.solver.has_kernel = True
        context.solver.deadline = deadline = time.perf_counter() + (stop.time_limit or math.inf)

        context = replace(context, tolerance=tolerance, allowed=rule.allowed)
        self.work = self._timed(lambda: self.method.start(self.problem, context))
        if self.work.policy is not None:
            checker, rng = (
                Solver(deadline=deadline, threads=context.solver.threads),
                context.rng("checking", self.work.policy.iterations),
            )
            self.meter = GapMeter(self.work.policy, self.work.wanted_paths, stop.confidence, rng, checker)
        rule.start(self.meter)
        next_step = partial(next, self.work.steps, None)
        while True:
            step: Step | None = self._timed(next_step)
            if step is None:
                return "iteration_limit", "the method ended before the stopping rule was met"
            grounds = rule.verdict(result.iterations + 1, step)
            result.iterations, self.last = result.iterations + 1, step
            while milestones and optimum is not None and error_of(step, kind, optimum) <= milestones[-1] * unit:
                result.milestones.append((milestones.pop(), result.iterations, result.seconds))
            self._log(step)

            if grounds and result.iterations >= rule.min_iterations:
                return "converged", grounds
            if result.iterations == limit:
                return "iteration_limit", f"the limit of {limit} iterations was reached"
            if stop.time_limit and time.perf_counter() >= deadline - self._kept_back(stop.time_limit):
                raise TimeLimitError

    @property
    def measures_gap(self) -> bool:
        """At the end of the run."""
        if self.meter is None or self.rule is None or self.stop.samples == 0:
            return False
        return self.reports_gap or self.rule.measures_gap or self.stop.samples is not None

    @property
    def seconds_a_checked_path(self) -> float:
        return _PATH_COST * self.result.seconds / max(self.result.iterations, 1)

    def _kept_back(self, time_limit: float) -> float:
        """The seconds that the last measurement of the gap needs."""
        if self.meter is None or not self.measures_gap:
            return 0.0
        paths = max(self.stop.samples or self.meter.usual_paths(self.result.iterations), self.meter.widest_fork)
        return min(paths * self.seconds_a_checked_path, _MOST_KEPT_BACK * time_limit)

    def _timed(self, task: Callable[[], Answer]) -> Answer:
        cpu_time = time.thread_time if self.context.solver.threads == 1 else time.process_time
        cpu_start, start = cpu_time(), time.perf_counter()
        try:
            return task()
        finally:
            self.result.seconds += time.perf_counter() - start
            self.result.cpu_seconds += cpu_time() - cpu_start

    def _in_users_sense(self, step: Step) -> tuple[float | None, float | None]:
        if self.result.sign > 0:
            return step.lower, step.upper
        return None if step.upper is None else -step.upper, None if step.lower is None else -step.lower

    def _log(self, step: Step) -> None:
        result, oracle = self.result, self.work.oracle
        estimate = None if step.estimate is None else result.sign * step.estimate
        calls = oracle.calls if oracle else None
        gap = step.gap
        if step.lower is not None and step.upper is not None and self.rule and self.rule.policy_bound != "statistical":
            gap = step.upper - step.lower
        bounds = self._in_users_sense(step)
        record = Record(result.iterations, result.seconds, calls, *bounds, estimate, step.residual, gap)
        if not result.history or record.iteration >= _HISTORY_GROWTH * result.history[-1].iteration:
            self._remember(record)
        self._record = record
        if self.observer is not None:
            self.observer(record, step)

    def _remember(self, record: Record) -> None:
        self.result.history.append(record)
        self.points.append(self.last.point if self.work.oracle is None else None)
