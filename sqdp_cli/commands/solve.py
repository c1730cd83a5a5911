"""`sqdp solve`: one model, with no config."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sqdp_cli.api.stochastic import Policy
from sqdp_cli.commands.opening import as_multistage, open_model
from sqdp_cli.commands.run import Job, complete
from sqdp_cli.errors import InputError
from sqdp_cli.experiments.config import Config
from sqdp_cli.experiments.plan import plan
from sqdp_cli.experiments.schedulers import scheduler
from sqdp_cli.experiments.store import locked
from sqdp_cli.methods.registry import default_method
from sqdp_cli.parameters import validate
from sqdp_cli.reports.summary import summary


def solve(
    model: str, method: str | None, settings: dict[str, Any], start: Path | None, out: Path | None, quiet: bool
) -> int:
    name, recipe, folder, problem = open_model(model)
    method = method or default_method(problem)
    document = {"problem": {"name": recipe.name, **recipe.model_dump()}, "method": method, "save_policy": True}
    experiment = plan(name, validate(Config, document | settings), folder, problem)
    if start is not None:
        Policy.load(start, as_multistage(model, problem))
        if not experiment.runs[0].method.trains_policy:
            raise InputError("--policy: only sddp and sqdp can go on from a policy")
        experiment.runs[0] = replace(experiment.runs[0], start_policy=start)

    job = Job.of(experiment, out or Path("results") / name)
    policy = job.store.policy_path = job.store.folder / "policy.json"
    with locked(job.store.folder), scheduler(1, None) as schedule:
        code = complete([job], schedule, quiet)
        if (result := job.results[0]) is not None:
            job.write_outputs("1 process")
            print(summary(result))
            if result.status != "failed":
                print(f"\nPlot: {job.store.folder / 'convergence.png'}")
                if experiment.runs[0].method.trains_policy and policy.exists():
                    print(f"Policy: {policy}")
    return code
