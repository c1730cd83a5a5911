"""Arguments in, exit code out: 0 done, 1 a run failed, 2 bad input, 130 interrupted."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from sqdp_cli import __version__
from sqdp_cli.core import interrupts
from sqdp_cli.core.errors import InputError, RunError

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

Configs = Annotated[list[str], Argument(metavar="CONFIG...", help="Config files, or names of bundled configs.")]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key, as in stop.tolerance=1e-6.")
]
SolverName = Annotated[str | None, Option("--solver", metavar="NAME", help="auto, highs, osqp, daqp or clarabel.")]
Model = Annotated[str, Argument(metavar="MODEL", help="A StochOptFormat or SMPS stoch file, or model.py:function.")]
CoreFile = Annotated[Path | None, Option("--core", metavar="FILE", help="The SMPS core file, if its stem differs.")]
TimeFile = Annotated[Path | None, Option("--time", metavar="FILE", help="The SMPS time file, if its stem differs.")]
Outcomes = Annotated[int | None, Option(metavar="N", help="Sample so many outcomes of each SMPS period that has more.")]
Arguments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="An argument of the model's function.")
]
Trust = Annotated[bool, Option("--trust-policy", help="Open a policy whose record of the model's numbers differs.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write. By default results/<name>/.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
Threads = Annotated[int, Option(min=1, max=1024, metavar="N", help="Spread each training over this many cores.")]
DayFirst = Annotated[bool | None, Option("--dayfirst/--monthfirst", help="For a file's dates, if they do not show it.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="A file's decimal mark, if its numbers do not show it.")]
Seed = Annotated[int, Option(min=0, help="Of the sample paths.")]


@contextmanager
def _exit_codes() -> Iterator[None]:
    try:
        with interrupts.handled(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except (InputError, RunError, OSError, MemoryError) as error:
        cause = f"{error.filename or 'writing'}: {error.strerror}" if isinstance(error, OSError) else str(error)
        print(f"error: {cause or 'out of memory'}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except KeyboardInterrupt:
        raise typer.Exit(130) from None


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sqdp {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Experiments with quadratic cuts for strongly convex programs: QCSC, SQDP and their rivals."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # runs use one thread, and idle ones spin
    atexit.register(gc.freeze)  # or Python searches all the libraries' objects for garbage as it exits
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


@app.command()
def run(
    configs: Configs,
    out: Out = None,
    overrides: Overrides = None,
    solver: SolverName = None,
    jobs: Annotated[int, Option(min=1, max=1024, metavar="N", help="Run in this many processes.")] = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    resume: Annotated[bool, Option("--resume", help="Reuse finished runs that still hold.")] = False,
    threads: Threads = 1,
    quiet: Quiet = False,
) -> None:
    """Run configs, and write their tables, logs and figures."""
    with _exit_codes():
        from sqdp_cli.commands.run import load_experiments, run
        from sqdp_cli.experiments.plan import with_settings

        experiments = [
            with_settings(each, threads=threads) for each in load_experiments(configs, overrides or [], solver, quiet)
        ]
        raise typer.Exit(run(experiments, out, jobs, scheduler, resume, quiet))


@app.command()
def check(configs: Configs, overrides: Overrides = None, solver: SolverName = None) -> None:
    """Validate configs, and show the runs that they would make."""
    with _exit_codes():
        from sqdp_cli.commands.run import check, load_experiments

        check(load_experiments(configs, overrides or [], solver))


@app.command("list")
def list_all() -> None:
    """Show problems, methods, solvers and bundled configs."""
    with _exit_codes():
        from sqdp_cli.commands.catalogue import list_all

        list_all()


@app.command()
def init(path: Annotated[Path, Argument(help="The file to write.")] = Path("experiment.yaml")) -> None:
    """Write a commented config to start from."""
    with _exit_codes():
        from sqdp_cli.commands.catalogue import init

        init(path)


@app.command()
def solve(
    model: Model,
    core: CoreFile = None,
    time: TimeFile = None,
    outcomes: Outcomes = None,
    arguments: Arguments = None,
    trust: Trust = False,
    method: Annotated[str | None, Option(metavar="NAME", help="By default sqdp, for a multistage model.")] = None,
    max_iterations: Annotated[int | None, Option(metavar="N")] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS")] = None,
    tolerance: Annotated[float | None, Option(help="Absolute.")] = None,
    relative_tolerance: float | None = None,
    rule: Annotated[str, Option(metavar="NAME", help="The stopping rule.")] = "auto",
    samples: Annotated[int | None, Option(metavar="N", help="The paths of a check of the gap or the cost.")] = None,
    risk_weight: Annotated[float | None, Option(metavar="0..1", help="The weight of the tail beside the mean.")] = None,
    risk_tail: Annotated[float | None, Option(metavar="0..1", help="The share of worst outcomes in the tail.")] = None,
    risk_entropic: Annotated[float | None, Option(metavar="G", help="The entropic measure's coefficient.")] = None,
    risk_chi_squared: Annotated[float | None, Option(metavar="R", help="The chi-squared measure's radius.")] = None,
    bound: Annotated[float | None, Option(help="On the value after any node, for a file with a cycle.")] = None,
    policy: Annotated[Path | None, Option(metavar="FILE", help="Go on from this saved policy.")] = None,
    seed: Seed = 0,
    solver: SolverName = None,
    out: Out = None,
    threads: Annotated[int | None, Option(min=1, max=1024, metavar="N", help="By default all cores.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Spread the training over this Dask cluster.")
    ] = None,
    checkpoint: Annotated[
        float | None, Option(metavar="SECONDS", help="Save the policy this often; by default 60.")
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Solve one model: bounds, first-stage decision, plot and policy."""
    gc.set_threshold(100_000)  # imports make many objects, and no garbage
    with _exit_codes():
        from sqdp_cli.commands.opening import Source
        from sqdp_cli.commands.solve import Request, solve

        gc.freeze()
        stop = {"rule": rule, "tolerance": tolerance, "relative_tolerance": relative_tolerance}
        limits = {"max_iterations": max_iterations, "time_limit": time_limit, "samples": samples}
        source = Source(model, core, time, outcomes, arguments or [])
        risk = {"weight": risk_weight, "tail": risk_tail, "entropic": risk_entropic, "chi_squared": risk_chi_squared}
        request = Request(source, method, risk, bound, threads, scheduler, policy, trust, out)
        settings = {"stop": stop | limits, "seed": seed, "solver": solver or "auto"}
        raise typer.Exit(solve(request, settings, checkpoint, quiet))


@app.command()
def simulate(
    model: Model,
    policy: Annotated[Path, Argument(metavar="POLICY", help="A policy that was trained on this model.")],
    core: CoreFile = None,
    time: TimeFile = None,
    outcomes: Outcomes = None,
    arguments: Arguments = None,
    trust: Trust = False,
    samples: Annotated[int, Option(metavar="N", help="The number of fresh paths.")] = 1000,
    seed: Seed = 0,
    validation: Annotated[bool, Option("--validation", help="Use the model's validation scenarios instead.")] = False,
    plot: Annotated[list[str] | None, Option(metavar="VARIABLE", help="Plot this, in place of the states.")] = None,
    multipliers: Annotated[bool, Option("--multipliers", help="Add the constraints' multipliers to the file.")] = False,
    tail: Annotated[float, Option(metavar="0..1", help="The share of worst paths in the tail's mean.")] = 0.05,
    stages: Annotated[int | None, Option(metavar="N", help="The length of a path on a cycle.")] = None,
    history: Annotated[list[Path] | None, Option(metavar="FILE", help="Back-test on this CSV file instead.")] = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    compare: Annotated[bool, Option("--compare", help="Add a rolling horizon and perfect foresight.")] = False,
    lookahead: Annotated[int | None, Option(metavar="N", help="The rolling horizon's later stages.")] = None,
    threads: Annotated[int, Option(min=1, max=1024, metavar="N", help="Spread a comparison over so many cores.")] = 1,
    out: Out = None,
) -> None:
    """Follow a saved policy: trajectories, costs, marginal values and fan plots."""
    with _exit_codes():
        from sqdp_cli.commands.opening import Source
        from sqdp_cli.commands.simulate import Request, simulate

        options = {"samples": samples, "seed": seed, "tail": tail, "multipliers": multipliers, "stages": stages}
        request = Request(
            options, validation, history or [], dayfirst, decimal, plot or [], compare, lookahead, threads
        )
        simulate(Source(model, core, time, outcomes, arguments or []), policy, trust, request, out)


@app.command()
def decide(
    model: Model,
    policy: Annotated[Path, Argument(metavar="POLICY", help="A policy that was trained on this model.")],
    stage: Annotated[
        str | None, Option(metavar="N", help="Its number, or a node's name. By default the first.")
    ] = None,
    state: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="What comes in, as stored=80.")] = None,
    outcome: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="What is seen, as inflow=[4,7].")] = None,
    history: Annotated[list[Path] | None, Option(metavar="FILE", help="A CSV file of the values before.")] = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    core: CoreFile = None,
    time: TimeFile = None,
    outcomes: Outcomes = None,
    arguments: Arguments = None,
    trust: Trust = False,
) -> None:
    """Ask a saved policy for one stage's decision and marginal values."""
    with _exit_codes():
        from sqdp_cli.commands.decide import Question, decide
        from sqdp_cli.commands.opening import Source

        question = Question(stage, state or [], outcome or [], history or [], dayfirst, decimal)
        decide(Source(model, core, time, outcomes, arguments or []), policy, trust, question, as_json)


@app.command()
def convert(
    model: Model,
    out: Annotated[Path, Argument(metavar="OUT", help="The file to write, such as model.sof.json or .sof.json.gz.")],
    core: CoreFile = None,
    time: TimeFile = None,
    outcomes: Outcomes = None,
    arguments: Arguments = None,
) -> None:
    """Write a model as a StochOptFormat file, which other programs can read."""
    with _exit_codes():
        from sqdp_cli.commands.convert import convert
        from sqdp_cli.commands.opening import Source

        convert(Source(model, core, time, outcomes, arguments or []), out)


@app.command()
def plot(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Results folders, each of one config.")],
    x: Annotated[str, Option("--x", metavar="AXIS", help="iterations, seconds or oracle_calls.")] = "iterations",
    profile: Annotated[bool, Option("--profile", help="Draw a performance profile, and not the errors.")] = False,
    file_format: Annotated[str, Option("--format", metavar="FORMAT", help="png, pdf or svg.")] = "png",
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("plots"),
) -> None:
    """Draw stored results side by side: errors or a performance profile."""
    with _exit_codes():
        from sqdp_cli.commands.plot import plot

        print(*plot(folders, x, profile, file_format, out), sep="\n")


@app.command()
def report(
    folder: Annotated[Path, Argument(help="The folder that holds the paper's configs' results.")] = Path("results"),
) -> None:
    """Compare results with the paper, in README.md of their folder."""
    with _exit_codes():
        from sqdp_cli.core.backups import replacing
        from sqdp_cli.paper.document import write_report

        with replacing(folder, ["README.md", "performance_profile.png"]):
            print(write_report(folder))
