"""`sqdp solve`: one model, with no config."""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from sqdp_cli.commands.build_progress import SHORT_BUILD, watched_build
from sqdp_cli.commands.drawing import Draw, prepared
from sqdp_cli.commands.opening import Source, as_multistage, open_model
from sqdp_cli.commands.run import Job, complete
from sqdp_cli.core import interrupts, machine
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.core.parameters import validate
from sqdp_cli.experiments.checkpoints import Checkpoints
from sqdp_cli.experiments.config import Config
from sqdp_cli.experiments.plan import plan, with_settings
from sqdp_cli.experiments.schedulers import here
from sqdp_cli.experiments.store import locked
from sqdp_cli.methods.registry import default_method
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.models.risk.kinds import AnyRisk, RiskEntry
from sqdp_cli.policies import policy_file
from sqdp_cli.policies.reusing import check_bound
from sqdp_cli.reports.summary import summary
from sqdp_cli.runs.rules.stop import Stop
from sqdp_cli.runs.spreading import spread

_CHECKPOINT_SECONDS = 60.0
_LEAST_SECONDS = 0.1  # of training, after a build that used up the time limit


class Request(NamedTuple):
    """The options that are no keys of a config."""

    source: Source
    method: str | None
    risk: dict[str, float | None]  # by the keys of a `RiskEntry`
    bound: float | None
    threads: int | None
    scheduler: str | None
    policy: Path | None
    trusts_policy: bool
    out: Path | None


def solve(request: Request, settings: dict[str, Any], checkpoint: float | None, quiet: bool) -> int:
    with prepared(request.threads or machine.cores()) as draw:
        return _solve(request, settings, checkpoint, quiet, draw)


def _solve(request: Request, settings: dict[str, Any], checkpoint: float | None, quiet: bool, draw: Draw) -> int:
    if checkpoint is not None and not checkpoint >= 0:
        raise InputError(f"--checkpoint: must be a number of seconds, 0 or more, not {checkpoint:g}")
    with located("stop"):
        time_limit = validate(Stop, settings["stop"]).time_limit
    started = time.monotonic()
    with watched_build(quiet, time_limit):
        opened = open_model(request.source, _risk(request), request.bound)
    name, recipe, folder, problem = opened
    if time_limit is not None and (spent := time.monotonic() - started) > SHORT_BUILD:
        settings["stop"]["time_limit"] = round(max(time_limit - spent, _LEAST_SECONDS), 1)
    method = request.method or default_method(problem)
    document = {"problem": {"name": recipe.name, **recipe.model_dump()}, "method": method, "save_policy": True}
    experiment = plan(name, validate(Config, document | settings), folder, problem)
    if request.policy is not None:
        graph = graph_of(as_multistage(request.source.model, problem))
        check_bound(policy_file.load(request.policy, graph, trusts=request.trusts_policy), graph)
        if not experiment.runs[0].method.trains_policy:
            raise InputError("--policy: only sddp and sqdp can go on from a policy")
    if checkpoint is not None and not experiment.runs[0].method.trains_policy:
        warn(f"--checkpoint has no effect, for {experiment.runs[0].method.name} trains no policy")
    seconds = _CHECKPOINT_SECONDS if checkpoint is None else checkpoint
    threads = request.threads or machine.cores()
    experiment = with_settings(
        experiment, start_policy=request.policy, trusts_policy=request.trusts_policy, threads=threads, reports_gap=True
    )
    is_sampled = experiment.runs[0].kind == "two-stage"

    job = Job.of(experiment, request.out or Path("results") / name)
    policy = job.store.folder / "policy.json"
    go_on = f"To go on from it: {_command(request._replace(policy=policy))}"

    def announce() -> None:
        print(f"Saving the policy every {seconds:g} s in {policy}\n{go_on}", file=sys.stderr, flush=True)

    checkpoints = job.store.checkpoints = Checkpoints(policy, seconds, announce)
    with locked(job.store.folder):
        with spread(experiment.runs[0].method, request.scheduler, experiment.runs[0].stop.time_limit) as workers:
            job.experiment = with_settings(experiment, workers=workers)
            code = complete([job], partial(here, checkpoints=checkpoints), quiet)
        result = job.results[0]
        with interrupts.postponed():
            if result is None:  # the signal came between the last iteration and the saving
                checkpoints.save_now()
            else:
                print(summary(result, is_sampled), flush=True)
                job.write_outputs("1 process" if workers is None else "Dask cluster", draw)
                if result.status != "failed":
                    print(f"\nPlot: {job.store.folder / 'convergence.png'}")
                if result.solution is not None and is_sampled:
                    print(f"Decision: {job.store.solution(experiment.runs[0])}")
            if checkpoints.has_saved:
                print(f"Policy: {policy}")
                if result is None or result.status not in ("converged", "failed"):
                    print(go_on)
    return 1 if workers is not None and code == 130 and not interrupts.was_signalled() else code


def _risk(request: Request) -> AnyRisk | None:
    given = {key: value for key, value in request.risk.items() if value is not None}
    if not given:
        return None
    if given.keys() in ({"weight"}, {"tail"}):
        raise InputError(
            "--risk-weight and --risk-tail must be given together, as in --risk-weight 0.5 --risk-tail 0.1"
        )
    with located("risk"):
        return validate(RiskEntry, given).risk()


def _command(request: Request) -> str:
    words = ["sqdp", "solve", request.source.model]
    for setting in request.source.settings:
        words += ["--set", setting]
    risk = {f"risk_{key}": value for key, value in request.risk.items()}
    options = request.source._asdict() | request._asdict() | risk
    for option in ("core", "time", "outcomes", "method", *risk, "bound", "scheduler", "out", "policy"):
        if (value := options[option]) is not None:
            words += [f"--{option.replace('_', '-')}", str(value)]
    return machine.command_line(words)
