"""One run from start to finish, in whichever process it is given to."""

import gc
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

from sqdp_cli.core import interrupts
from sqdp_cli.core.errors import InputError, RunError
from sqdp_cli.experiments.checkpoints import Checkpoints
from sqdp_cli.experiments.plan import Run
from sqdp_cli.formats.python.user_code import explain
from sqdp_cli.methods.base import Context, Step
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.policies import policy_file
from sqdp_cli.policies.node_problem import StageError
from sqdp_cli.problems.base import Recipe
from sqdp_cli.runs.driver import Driver, Observer
from sqdp_cli.runs.result import Record, Result
from sqdp_cli.solvers.solver import Solver

Progress = Callable[[Record], None]
_REPORT_SECONDS = 0.2
_last_built: list[tuple[tuple[Recipe, Path, dict[Path, str | None]], Problem]] = []


def execute(run: Run, log_path: Path, progress: Progress, checkpoints: Checkpoints | None = None) -> Result:
    if run.built is None and (changed := run.changed_files(".py")):  # its result would be filed under the old code
        return Result("failed", reason=f"{changed[0]} has changed since the command started")
    log_path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with log_path.open("w", encoding="utf-8") as log:
            started = time.perf_counter()
            driver = _drive(run, _logger(log, progress), checkpoints)
        result = driver.result
        _repeat(run, result, started)
    except InputError as error:
        return Result("failed", reason=str(error))
    driver.evaluate()
    if isinstance(driver.error, OSError) and explain(driver.error) is None:
        raise OSError(driver.error.errno, driver.error.strerror, str(log_path))
    if isinstance(driver.error, StageError):
        result.attachments[".lp"] = driver.error.description
    elif driver.error is not None and not isinstance(driver.error, RunError):
        cause = explain(driver.error) or f"{type(driver.error).__name__}: {driver.error}"
        result.reason = f"iteration {result.iterations + 1}: {cause}"
    if run.save_policy and driver.work.policy is not None and result.status != "failed":
        result.attachments[".policy.json"] = policy_file.dumps(driver.work.policy)
    return result


def _problem(run: Run) -> Problem:
    """Runs in a row share a problem and its reference optimum. User code may have state, so it builds anew."""
    if run.built is not None:
        return run.built
    key = (run.recipe, run.folder, run.files)
    if run.recipe.has_state or not _last_built or _last_built[0][0] != key:
        _last_built.clear()
        gc.collect()  # a model's large arrays hang on few objects, which Python would be slow to look at
        _last_built[:] = [(key, run.recipe.build(run.folder))]
    return _last_built[0][1]


def _drive(run: Run, log: Observer | None = None, checkpoints: Checkpoints | None = None) -> Driver:
    def observe(record: Record, step: Step) -> None:
        interrupts.raise_if_signalled()
        if log is not None:
            log(record, step)
        if checkpoints is not None:
            checkpoints.after_iteration(driver)

    problem, policy = _problem(run), None
    if run.start_policy is not None and isinstance(problem, MultistageModel):
        policy = policy_file.load(run.start_policy, graph_of(problem), trusts=run.trusts_policy)
    context = Context(
        Solver(run.solver, threads=run.threads), run.seed, folder=run.folder, policy=policy, workers=run.workers
    )
    driver = Driver(run.method, problem, run.stop, context, observe, run.reports_gap, run.reports_tail)
    driver.run()
    return driver


def _repeat(run: Run, result: Result, started: float) -> None:
    """Time the same run again, and report the median."""
    timed, budget = [result], run.repeats.budget or float("inf")
    while len(timed) < run.repeats.count and result.status in ("converged", "iteration_limit"):
        if time.perf_counter() - started >= budget:
            break
        again = _drive(run).result
        if again.status == "interrupted":
            raise KeyboardInterrupt
        if again.status != result.status:
            break
        timed.append(again)
    result.seconds = statistics.median(each.seconds for each in timed)
    result.cpu_seconds = statistics.median(each.cpu_seconds for each in timed)
    result.repeats = len(timed)


def _logger(log: TextIO, progress: Progress) -> Observer:
    log.write(",".join(Record._fields) + "\n")
    due = time.perf_counter() + _REPORT_SECONDS

    def write(record: Record, step: Step) -> None:
        nonlocal due
        log.write(",".join(["" if value is None else str(value) for value in record]) + "\n")
        if time.perf_counter() >= due:
            log.flush()
            progress(record)
            due = time.perf_counter() + _REPORT_SECONDS

    return write
