"""The one loop that runs every method: it times each step, logs it, asks the rule and keeps the limits."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from sqdp_cli.core import machine
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError, StoppedError, TimeLimitError
from sqdp_cli.evaluation.gap_meter import GapMeter
from sqdp_cli.methods.base import Context, Method, Step, Work
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.runs.final_evaluation.decision import evaluate_decision
from sqdp_cli.runs.final_evaluation.finished_run import FinishedRun
from sqdp_cli.runs.final_evaluation.fresh_scenarios import evaluate_on_fresh_scenarios
from sqdp_cli.runs.final_evaluation.policy import evaluate_multistage, seconds_to_measure
from sqdp_cli.runs.kinds import Kind, Multistage, TwoStage, kind_for
from sqdp_cli.runs.result import Record, Result, Status
from sqdp_cli.runs.rules.base import Rule
from sqdp_cli.runs.rules.registry import RULES
from sqdp_cli.runs.rules.stop import Stop
from sqdp_cli.solvers.kernel import host
from sqdp_cli.solvers.solver import Solver

Observer = Callable[[Record, Step], None]
Answer = TypeVar("Answer")
_HISTORY_GROWTH = 1.03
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
    reports_tail: bool = False  # whatever the risk measure

    result: Result = field(default_factory=lambda: Result("failed"))
    last: Step = field(default_factory=Step)
    points: list[Array | None] = field(default_factory=list)  # along the result's history
    rule: Rule | None = None
    meter: GapMeter | None = None
    work: Work = field(default_factory=lambda: Work(iter(())))
    error: BaseException | None = None
    _record: Record | None = None  # of the last iteration

    @cached_property
    def kind(self) -> Kind:
        return kind_for(self.method, self.problem)

    def run(self) -> Result:
        """Whatever ends the run becomes its status. An exception is kept in `error`."""
        result = self.result
        solver = self.context.solver
        result.sign = self.kind.sign
        result.confidence = self.stop.confidence
        try:
            # A solver's wild answer may overflow on its way to the check that rejects it.
            with blas().limit(limits=1), np.errstate(all="ignore"):
                result.end(*self._loop())
        except TimeLimitError:
            result.end("time_limit", f"the time limit of {self.stop.time_limit:g} s was reached")
        except KeyboardInterrupt:
            result.end("interrupted", "interrupted")
        except StoppedError as error:
            result.end("interrupted", str(error))
        except (Exception, SystemExit) as error:
            self.error = error
            result.end("failed", f"iteration {result.iterations + 1}: {error}")
        result.cpu_seconds = machine.cpu_seconds(result.cpu_seconds, result.seconds)
        result.solves = solver.solves
        result.fallbacks = solver.fallbacks
        result.oracle_calls = self.work.oracle.calls if self.work.oracle else None
        if self._record is not None and result.status != "failed":
            if self._record is not result.history[-1]:
                self._remember(self._record)
            result.lower_bound, result.upper_bound = self._in_users_sense(self.last)
            result.note = self.last.note
            if self.last.upper is not None and self.rule is not None:
                result.policy_bound = self.rule.policy_bound
        if 2 * solver.missed > result.solves >= _FEWEST_TO_NOTE:
            chosen = "the first solver" if solver.is_auto else solver.name
            result.add_note(f"most answers of {chosen} failed the check, and other solvers took over, which costs time")
        return result

    def evaluate(self) -> None:
        """Work out the named solution and its quality, off the run's clock."""
        result = self.result
        if result.status == "failed" or not result.iterations or self.rule is None:
            return
        try:
            with blas().limit(limits=1), np.errstate(all="ignore"):
                run = FinishedRun(
                    result,
                    self.stop,
                    self.context,
                    self.last,
                    self.points,
                    self.meter,
                    self.rule.allowed,
                    self.measures_gap,
                    self.reports_tail,
                )
                if isinstance(self.kind, Multistage):
                    evaluate_multistage(run, self.kind.graph)
                elif isinstance(self.kind, TwoStage):
                    evaluate_decision(run, self.kind.program)
                elif self.last.point is not None:
                    result.solution = {"x": self.last.point.tolist(), "value": result.upper_bound}
                self.rule.review(result, self.last)
                if isinstance(self.problem, MultistageModel) and graph_of(self.problem).samplers:
                    evaluate_on_fresh_scenarios(run, graph_of(self.problem))
        except KeyboardInterrupt:
            result.end("interrupted", "interrupted while the answer was being evaluated")
        except StoppedError as error:
            result.end("interrupted", str(error))
        except RunError as error:
            self.error = error
            result.end("failed", f"in evaluating the answer: {error}")

    def _choose_rule(self) -> Rule:
        stop = self.stop
        optimum = self.kind.optimum(self.method, stop)
        self.result.optimum = None if optimum is None else self.kind.sign * optimum
        limit = stop.max_iterations or (self.method.usual_iterations if stop.time_limit is None else None)
        chosen = RULES[self.method.rule(self.problem, stop.rule, knows_optimum=optimum is not None)]
        return chosen(stop.model_copy(update={"max_iterations": limit}), self.kind, optimum)

    def _start(self, rule: Rule) -> None:
        solver = self.context.solver
        if self.method.uses_kernel:
            host.load()
            solver.has_kernel = True
        solver.deadline = time.perf_counter() + (self.stop.time_limit or math.inf)
        unit = self.kind.cost_unit
        tolerance = max(rule.allowed(unit if rule.optimum is None else rule.optimum), 1e-12 * unit)
        context = replace(
            self.context,
            tolerance=tolerance,
            allowed=rule.allowed,
            has_papers_rule=rule.is_from_paper,
            needs_costs=rule.needs_costs,
            sign=self.kind.sign,
            cost_unit=unit,
        )
        self.work = self._timed(lambda: self.method.start(self.problem, context))
        if (policy := self.work.policy) is not None:
            checker = Solver(deadline=solver.deadline, threads=solver.threads)
            rng = context.rng("checking", policy.iterations)
            spread = None if self.work.coordinator is None else self.work.coordinator.sample_cost
            self.meter = GapMeter(policy, self.work.effort, self.stop.confidence, rng, checker, spread)
        rule.start(self.meter)

    def _loop(self) -> tuple[Status, str]:
        result = self.result
        rule = self.rule = self._choose_rule()
        self._start(rule)
        stop = rule.stop
        optimum = rule.optimum
        milestones = sorted(stop.milestones)
        unit = abs(optimum or 0.0) if stop.is_relative else 1.0
        next_step = partial(next, self.work.steps, None)
        while True:
            step: Step | None = self._timed(next_step)
            if step is None:
                return "iteration_limit", "the method ended before the stopping rule was met"
            if (found := rule.measure(result.iterations + 1, step)) is not None:
                step.measured = found.cost, found.limit
                self.work.propose(found.worst_points)
            grounds = rule.verdict(result.iterations + 1, step)
            result.iterations += 1
            self.last = step
            while milestones and optimum is not None and self.kind.error(step, optimum) <= milestones[-1] * unit:
                result.milestones.append((milestones.pop(), result.iterations, result.seconds))
            self._log(step)

            if grounds and result.iterations >= rule.min_iterations:
                return "converged", grounds
            if result.iterations == stop.max_iterations:
                return "iteration_limit", f"the limit of {result.iterations} iterations was reached"
            if stop.time_limit and self.context.solver.seconds_left() <= self._kept_back(stop.time_limit):
                raise TimeLimitError

    @property
    def measures_gap(self) -> bool:
        """At the end of the run."""
        if self.meter is None or self.rule is None or self.stop.samples == 0:
            return False
        return self.reports_gap or self.rule.measures_gap or self.stop.samples is not None

    def _kept_back(self, time_limit: float) -> float:
        """The seconds that the last measurement of the gap needs."""
        if self.meter is None or not self.measures_gap:
            return 0.0
        return seconds_to_measure(self.meter, self.stop.samples, time_limit)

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
        result = self.result
        oracle = self.work.oracle
        estimate = None if step.estimate is None else result.sign * step.estimate
        calls = oracle.calls if oracle else None
        gap = step.gap
        if step.lower is not None and step.upper is not None and self.rule and self.rule.policy_bound != "statistical":
            gap = step.upper - step.lower
        bounds = self._in_users_sense(step)
        record = Record(result.iterations, result.seconds, calls, *bounds, estimate, step.residual, gap)
        if step.measured is not None:
            record = record.with_measurement(*step.measured, result.sign)
        if not result.history or step.measured or record.iteration >= _HISTORY_GROWTH * result.history[-1].iteration:
            self._remember(record)
        self._record = record
        if self.observer is not None:
            self.observer(record, step)

    def _remember(self, record: Record) -> None:
        self.result.history.append(record)
        self.points.append(self.last.point if self.work.oracle is None else None)
