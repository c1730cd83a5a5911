"""`sqdp solve`: one model, with no config."""

import shlex
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sqdp_cli import interrupts
from sqdp_cli.api.stochastic import Policy
from sqdp_cli.commands.opening import as_multistage, open_model
from sqdp_cli.commands.run import Job, complete
from sqdp_cli.errors import InputError
from sqdp_cli.experiments.checkpoints import Checkpoints
from sqdp_cli.experiments.config import Config
from sqdp_cli.experiments.plan import plan
from sqdp_cli.experiments.schedulers import here
from sqdp_cli.experiments.store import locked
from sqdp_cli.methods.registry import default_method
from sqdp_cli.parameters import validate
from sqdp_cli.reports.summary import summary


def solve(
    model: str,
    method: str | None,
    settings: dict[str, Any],
    start: Path | None,
    out: Path | None,
    checkpoint: float,
    quiet: bool,
) -> int:
    if not checkpoint >= 0:
        raise InputError(f"--checkpoint: must be a number of seconds, 0 or more, not {checkpoint:g}")
    name, recipe, folder, problem = open_model(model)
    options = {"--method": method, "--out": out}
    method = method or default_method(problem)
    document = {"problem": {"name": recipe.name, **recipe.model_dump()}, "method": method, "save_policy": True}
    experiment = plan(name, validate(Config, document | settings), folder, problem)
    if start is not None:
        Policy.load(start, as_multistage(model, problem))
        if not experiment.runs[0].method.trains_policy:
            raise InputError("--policy: only sddp and sqdp can go on from a policy")
        experiment.runs[0] = replace(experiment.runs[0], start_policy=start)

    job = Job.of(experiment, out or Path("results") / name)
    policy = job.store.folder / "policy.json"
    go_on = f"To go on from it: {_command(model, options | {'--policy': policy})}"

    def announce() -> None:
        print(f"Saving the policy every {checkpoint:g} s in {policy}\n{go_on}", file=sys.stderr, flush=True)

    checkpoints = job.store.checkpoints = Checkpoints(policy, checkpoint, announce)
    with locked(job.store.folder):
        code = complete([job], partial(here, checkpoints=checkpoints), quiet)
        result = job.results[0]
        with interrupts.postponed():
            if result is None:  # the signal came between the last iteration and the saving
                checkpoints.save_now()
            else:
                job.write_outputs("1 process")
                print(summary(result))
                if result.status != "failed":
                    print(f"\nPlot: {job.store.folder / 'convergence.png'}")
            if checkpoints.has_saved:
                print(f"Policy: {policy}")
                if result is None or result.status not in ("converged", "failed"):
                    print(go_on)
    return code


def _command(model: str, options: dict[str, str | Path | None]) -> str:
    words = ["sqdp", "solve", model]
    for option, value in options.items():
        if value is not None:
            words += [option, str(value)]
    return shlex.join(words)
