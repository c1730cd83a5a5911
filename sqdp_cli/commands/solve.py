"""`sqdp solve` and `sqdp simulate`: one model, with no config."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sqdp_cli import names
from sqdp_cli.api.stochastic import Policy
from sqdp_cli.commands.run import Job, complete
from sqdp_cli.errors import InputError, located
from sqdp_cli.experiments.config import Config
from sqdp_cli.experiments.plan import plan
from sqdp_cli.experiments.provenance import FORMAT_VERSION
from sqdp_cli.experiments.result import Result
from sqdp_cli.experiments.schedulers import scheduler
from sqdp_cli.experiments.store import locked
from sqdp_cli.files import write_atomically
from sqdp_cli.methods.registry import default_method
from sqdp_cli.parameters import validate
from sqdp_cli.problems.base import Problem, Recipe
from sqdp_cli.problems.multistage import MultistageModel
from sqdp_cli.problems.sof import FileProblem
from sqdp_cli.problems.user_code import PythonProblem

_MOST_SHOWN = 30


def _open(model: str) -> tuple[str, Recipe, Path, Problem]:
    """A name for the results, the recipe with the folder that it is relative to, and the problem."""
    path = Path(model)
    if path.suffix == ".py":
        raise InputError(f"{model}: name the function that returns the problem, as in {model}:build")
    name, function = path.name.lstrip(".").split(".")[0] or "model", path.name.partition(".py:")[2]
    recipe = PythonProblem(factory=path.name) if function else FileProblem(path=path.name)
    return name + f"_{function}" * (function not in ("", "build")), recipe, path.parent, recipe.build(path.parent)


def _multistage(model: str, problem: Problem) -> MultistageModel:
    if not isinstance(problem, MultistageModel):
        raise InputError(f"{model}: only multistage models have policies")
    return problem


def solve(
    model: str, method: str | None, settings: dict[str, Any], start: Path | None, out: Path | None, quiet: bool
) -> int:
    name, recipe, folder, problem = _open(model)
    method = method or default_method(problem)
    document = {"problem": {"name": recipe.name, **recipe.model_dump()}, "method": method, "save_policy": True}
    experiment = plan(name, validate(Config, document | settings), folder)
    if start is not None:
        Policy.load(start, _multistage(model, problem))
        if experiment.runs[0].method.name not in ("sddp", "sqdp"):
            raise InputError("--policy: only sddp and sqdp can go on from a policy")
        experiment.runs[0] = replace(experiment.runs[0], start_policy=start)

    job = Job.of(experiment, out or Path("results") / name)
    policy = job.store.policy_path = job.store.folder / "policy.json"
    with locked(job.store.folder), scheduler(1, None) as schedule:
        code = complete([job], schedule, quiet)
        if (result := job.results[0]) is not None:
            job.write_outputs("1 process")
            print(_summary(result))
            if result.status != "failed":
                has_policy = experiment.runs[0].method.name in ("sddp", "sqdp") and policy.exists()
                print(f"\nPlot: {job.store.folder / 'convergence.png'}" + f"\nPolicy: {policy}" * has_policy)
    return code


def _summary(result: Result) -> str:
    lines = [
        f"Status: {result.status.replace('_', ' ')} after {result.iterations} iterations, {result.seconds:.3g} s "
        f"({result.reason})"
    ]
    figures = {"Lower bound": result.lower_bound, "Upper bound": result.upper_bound, "True cost": result.true_cost}
    lines += [f"{name}: {value:.10g}" for name, value in figures.items() if value is not None]
    if result.policy_bound == "statistical":
        lines.append(f"The {'upper' if result.sign > 0 else 'lower'} one is a statistical estimate, not a bound.")
    if result.estimated_cost is not None:
        lines.append(
            f"Simulated cost: {result.estimated_cost:.8g} ± {result.estimated_cost_half_width:.3g} (95% confidence)"
        )
    if result.curvature:
        lines.append(f"Curvature of the cuts, from stage 2 on: {result.curvature}")
    solution = result.solution or {}
    decisions = solution.get("first_stage", {"x": solution["x"]} if "x" in solution else [])
    for number, decision in enumerate(decisions[:3] if isinstance(decisions, list) else [decisions], 1):
        used = {name: value for name, value in decision.items() if len(decision) <= _MOST_SHOWN or np.any(value)}
        lines.append("\nFirst-stage decision" + f", outcome {number}" * isinstance(decisions, list) + ":")
        lines += [
            f"  {name} = {np.array2string(np.array(value), precision=6, threshold=20)}"
            for name, value in list(used.items())[:_MOST_SHOWN]
        ]
        if len(decision) > _MOST_SHOWN:
            lines.append("  (zeros and further variables are in solutions/)")
    return "\n".join(lines)


def simulate(
    model: str, saved: Path, samples: int, seed: int, validation: bool, plotted: list[str], out: Path | None
) -> None:
    from sqdp_cli.reports import trajectories

    name, _, _, opened = _open(model)
    problem = _multistage(model, opened)
    policy, stages = Policy.load(saved, problem), problem._chain.stages
    if validation and not problem.validation_scenarios:
        raise InputError(f"{model}: the model has no validation scenarios")
    with located("--plot"):
        labels = dict.fromkeys(label for stage in stages for label in stage.variables.labels())
        plotted = [names.resolve("variable", label, labels) for label in plotted]
    with located(model):
        simulation = policy.simulate(samples, seed=seed, scenarios=problem.validation_scenarios if validation else None)
    series = trajectories.by_label(problem._chain, simulation)
    plotted = plotted or [np.array(stage.variables.labels())[i] for stage in stages for i in stage.state]
    half_width = simulation.half_width if np.isfinite(simulation.half_width) else None
    summary = {
        "format_version": FORMAT_VERSION,
        "paths": len(simulation.costs),
        "seed": None if validation else seed,
        "mean": simulation.mean,
        "half_width": half_width,
        "confidence": 0.95,
    }

    folder = out or Path("results") / name
    with locked(folder):
        write_atomically(folder / "trajectories.csv", trajectories.trajectories_csv(simulation, series))
        write_atomically(folder / "simulation.json", json.dumps(summary, indent=1) + "\n")
        fans = {"stage cost": simulation.stage_costs} | {label: series[label] for label in plotted}
        trajectories.draw_fans(folder / "fans.png", f"{name}: {len(simulation.costs)} paths", fans)
    interval = "" if half_width is None else f" ± {half_width:.3g} (95% confidence)"
    print(f"Mean cost of {len(simulation.costs)} paths: {simulation.mean:.8g}{interval}")
    print(f"Trajectories: {folder / 'trajectories.csv'}\nFan plots: {folder / 'fans.png'}")
