"""One run from start to finish, in whichever process it is given to."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TextIO, TypeAlias

from sqdp_cli.core import interrupts
from sqdp_cli.core.errors import InputError, RunError
from sqdp_cli.experiments.checkpoints import Checkpoints
from sqdp_cli.experiments.plan import Run
from sqdp_cli.experiments.problems import problem_for_run
from sqdp_cli.experiments.repeats import Race, Timings, wants_repeat
from sqdp_cli.formats.python.user_code import explain
from sqdp_cli.methods.base import Context, Step
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.policies import policy_file
from sqdp_cli.policies.node_problem import StageError
from sqdp_cli.runs.driver import Driver, Observer
from sqdp_cli.runs.result import Record, Result, Status
from sqdp_cli.solvers.solver import Solver

Progress = Callable[[Record], None]
Outcome: TypeAlias = Result | list[Timings]  # of a run, or of a race. A race that fails has a failed result
_REPORT_SECONDS = 0.2


def execute(task: Run | Race, log_path: Path, progress: Progress, checkpoints: Checkpoints | None = None) -> Outcome:
    is_built = isinstance(task, Run) and task.built is not None
    if not is_built and (changed := task.changed_files(".py")):  # its result would be filed under the old code
        return Result("failed", reason=f"{changed[0]} has changed since the command started")
    return _first_run(task, log_path, progress, checkpoints) if isinstance(task, Run) else _race(task)


def _first_run(run: Run, log_path: Path, progress: Progress, checkpoints: Checkpoints | None) -> Result:
    log_path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with log_path.open("w", encoding="utf-8") as log:
            driver = _drive(run, _logger(log, progress), checkpoints)
    except InputError as error:
        return Result("failed", reason=str(error))
    result = driver.result
    result.timings = [(result.seconds, result.cpu_seconds)]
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


def _drive(run: Run, log: Observer | None = None, checkpoints: Checkpoints | None = None) -> Driver:
    def observe(record: Record, step: Step) -> None:
        interrupts.raise_if_signalled()
        if log is not None:
            log(record, step)
        if checkpoints is not None:
            checkpoints.after_iteration(driver)

    problem, policy = run.built or problem_for_run(run.recipe, run.folder), None
    if run.start_policy is not None and isinstance(problem, MultistageModel):
        policy = policy_file.load(run.start_policy, graph_of(problem), trusts=run.trusts_policy)
    context = Context(
        Solver(run.solver, threads=run.threads), run.seed, folder=run.folder, policy=policy, workers=run.workers
    )
    driver = Driver(run.method, problem, run.stop, context, observe, run.reports_gap, run.reports_tail)
    driver.run()
    return driver


def _race(race: Race) -> Outcome:
    """Time the runs in rounds. Each leaves when it has its repeats, has spent its budget or ends in another way."""
    timings = [[first] for first in race.first_timings]
    racing = list(zip(race.runs, race.statuses, timings, strict=True))
    while racing:
        staying: list[tuple[Run, Status, Timings]] = []
        for run, status, own in reversed(racing):  # the order turns, so that no method always follows another
            try:
                again = _drive(run).result
            except InputError as error:
                return Result("failed", reason=str(error))
            if again.status == "interrupted":
                raise KeyboardInterrupt
            if again.status != status:
                continue
            own.append((again.seconds, again.cpu_seconds))
            if wants_repeat(run, status, own):
                staying.append((run, status, own))
        racing = staying
    return timings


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
