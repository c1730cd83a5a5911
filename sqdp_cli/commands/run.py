"""`sqdp run` and `sqdp check`."""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sqdp_cli.commands.build_progress import watched_build
from sqdp_cli.commands.catalogue import wrapped
from sqdp_cli.commands.drawing import Draw, draw_here
from sqdp_cli.core import backups, interrupts, names
from sqdp_cli.core.errors import InputError, RunError, located
from sqdp_cli.experiments.cluster import cluster
from sqdp_cli.experiments.loading import find_config, load_config
from sqdp_cli.experiments.plan import Experiment, in_words, plan
from sqdp_cli.experiments.repeats import Race, races_due, record_timings
from sqdp_cli.experiments.schedulers import Scheduler, Task, here, in_processes
from sqdp_cli.experiments.store import Store, locked
from sqdp_cli.reports.outputs import write_tables
from sqdp_cli.runs.display import Display
from sqdp_cli.runs.result import Result
from sqdp_cli.solvers.solver import SOLVERS

_TABLES = ("runs.csv", "curves.csv", "table.csv", "table.md", "table.tex")
_OUTPUTS = (*_TABLES, "provenance.json", "convergence.png", "figure.png")


@dataclass(eq=False)
class Job:
    """An experiment on its way into a folder."""

    experiment: Experiment
    store: Store
    results: list[Result | None]

    @staticmethod
    def of(experiment: Experiment, folder: Path) -> "Job":
        return Job(experiment, Store(folder), [None] * len(experiment.runs))

    def races_due(self) -> list[list[int]]:
        return races_due(self.experiment.runs, self.results)

    def write_outputs(self, parallelism: str, draw_figures: Draw = draw_here) -> str:
        """Returns the table for the terminal. An unfinished run shows its earlier result, if that still holds."""
        runs, store = self.experiment.runs, self.store
        is_complete = all(result is not None and result.status != "interrupted" for result in self.results)
        results = [
            result if result and result.status != "interrupted" else store.load(run) or result or Result("interrupted")
            for run, result in zip(runs, self.results, strict=True)
        ]
        with backups.replacing(store.folder, _OUTPUTS):
            table = write_tables(self.experiment, results, store.folder, parallelism)
            draw_figures(self.experiment, results, store.folder)
        if is_complete:
            store.tidy(runs)
        return table.to_terminal()


def load_experiments(
    configs: Sequence[str], overrides: Sequence[str], solver: str | None, quiet: bool = False
) -> list[Experiment]:
    if solver is not None:
        with located("--solver"):
            overrides = [*overrides, f"solver={names.resolve('solver', solver, SOLVERS)}"]
    experiments: list[Experiment] = []
    for path in map(find_config, configs):
        config = load_config(path, overrides)
        name = path.stem.strip(". ") or "config"
        with located(path), watched_build(quiet):
            if any(name == other.name for other in experiments):
                raise InputError(f"another config has the name '{name}' too, and they would share a results folder")
            experiments.append(plan(name, config, path.absolute().parent))
    return experiments


def check(experiments: list[Experiment]) -> None:
    for experiment in experiments:
        count = "1 run" if len(experiment.runs) == 1 else f"{len(experiment.runs)} runs"
        print(wrapped(f"{experiment.name}: {count} of {experiment.runs[0].recipe.name}", 0, 4))
        for run in experiment.runs:
            print(wrapped(f"{run.method.name}: {run.description}", 2, 6))


def run(
    experiments: list[Experiment], out: Path | None, jobs: int, address: str | None, resume: bool, quiet: bool
) -> int:
    straight = out if len(experiments) == 1 else None
    work = [Job.of(experiment, straight or (out or Path("results")) / experiment.name) for experiment in experiments]
    with ExitStack() as stack:
        schedule: Scheduler
        if address is not None:
            schedule, parallelism = stack.enter_context(cluster(address)), "Dask cluster"
        elif jobs > 1:
            schedule, parallelism = partial(in_processes, jobs), f"{jobs} processes"
        else:
            schedule, parallelism = here, "1 process"
        for job in work:
            stack.enter_context(locked(job.store.folder))
            if resume:
                job.results = [job.store.load(each) for each in job.experiment.runs]
        unwritten = list(work)

        def publish(job: Job) -> None:
            with interrupts.postponed():
                unwritten.remove(job)
                print(job.write_outputs(parallelism), flush=True)

        code = complete(work, schedule, quiet, publish)
        for job in [job for job in unwritten if any(job.results)]:
            publish(job)
    return code


def complete(work: list[Job], schedule: Scheduler, quiet: bool, publish: Callable[[Job], None] | None = None) -> int:
    """Run what has no result yet, saving each at once, and then repeat the timings. Returns the exit code."""
    try:
        code = _run_missing(work, schedule, quiet, publish)
        return code if code == 130 else max(code, _repeat_timings(work, schedule, quiet, publish))
    except KeyboardInterrupt:
        return 130
    except RunError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


def _run_missing(work: list[Job], schedule: Scheduler, quiet: bool, publish: Callable[[Job], None] | None) -> int:
    missing = [(job, i) for job in work for i, result in enumerate(job.results) if result is None]
    runs = [job.experiment.runs[i] for job, i in missing]
    tasks: list[Task] = [(run, job.store.live_log(run)) for (job, _), run in zip(missing, runs, strict=True)]
    titles = [f"{job.experiment.name}: {run.description}" for (job, _), run in zip(missing, runs, strict=True)]
    failed = False
    display = Display(len(tasks), quiet)
    with display.shown():
        if not quiet and (reused := sum(len(job.results) for job in work) - len(tasks)):
            display.say(f"reusing {reused} finished runs")
        with closing(schedule(tasks, lambda number, record: display.update(titles[number], record))) as finished:
            for number, result in finished:
                assert isinstance(result, Result)
                job, i = missing[number]
                with interrupts.postponed():
                    job.store.save(runs[number], result)
                    job.results[i] = result
                display.finished(titles[number], result)
                failed |= result.status == "failed"
                if result.status == "interrupted":
                    return 130
                if publish is not None and all(job.results) and not job.races_due():
                    with display.paused():
                        publish(job)
    return int(failed)


def _repeat_timings(work: list[Job], schedule: Scheduler, quiet: bool, publish: Callable[[Job], None] | None) -> int:
    entered = [
        (job, [job.experiment.runs[i] for i in places], [result for i in places if (result := job.results[i])])
        for job in work
        for places in job.races_due()
    ]
    if not entered:
        return 0
    tasks: list[Task] = [(Race.of(runs, results), job.store.folder) for job, runs, results in entered]
    left = Counter(job for job, _, _ in entered)
    failed = False
    with closing(schedule(tasks, lambda number, record: None)) as finished:
        for done, (number, outcome) in enumerate(finished, 1):
            job, runs, results = entered[number]
            title = ": ".join(filter(None, [job.experiment.name, in_words(runs[0].case)]))
            if isinstance(outcome, Result):
                failed = True
                print(f"failed: repeated timings of {title}: {outcome.reason}", file=sys.stderr)
            else:
                with interrupts.postponed():
                    for each, result, timings in zip(runs, results, outcome, strict=True):
                        record_timings(result, timings)
                        job.store.save(each, result)
                if not quiet:
                    print(f"[timed {done}/{len(tasks)}] {title}", file=sys.stderr)
            left[job] -= 1
            if publish is not None and not left[job]:
                publish(job)
    return int(failed)
