"""`sqdp simulate`: follow a saved policy."""

import json
from pathlib import Path

import numpy as np

from sqdp_cli import backups, names
from sqdp_cli.api.stochastic import Policy
from sqdp_cli.commands.opening import as_multistage, open_model
from sqdp_cli.errors import InputError, located
from sqdp_cli.experiments.provenance import FORMAT_VERSION
from sqdp_cli.experiments.store import locked
from sqdp_cli.files import write_atomically
from sqdp_cli.models.multistage import chain_of


def simulate(
    model: str, saved: Path, samples: int, seed: int, validation: bool, plotted: list[str], out: Path | None
) -> None:
    from sqdp_cli.reports import trajectories

    name, _, _, opened = open_model(model)
    problem = as_multistage(model, opened)
    policy, stages = Policy.load(saved, problem), chain_of(problem).stages
    if validation and not problem.validation_scenarios:
        raise InputError(f"{model}: the model has no validation scenarios")
    with located("--plot"):
        labels = dict.fromkeys(label for stage in stages for label in stage.variables.labels())
        plotted = [names.resolve("variable", label, labels) for label in plotted]
    with located(model):
        simulation = policy.simulate(samples, seed=seed, scenarios=problem.validation_scenarios if validation else None)
    series = trajectories.by_label(simulation)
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
    with locked(folder), backups.replacing(folder, ("trajectories.csv", "simulation.json", "fans.png")):
        write_atomically(folder / "trajectories.csv", trajectories.trajectories_csv(simulation, series))
        write_atomically(folder / "simulation.json", json.dumps(summary, indent=1) + "\n")
        fans = {"stage cost": simulation.stage_costs} | {label: series[label] for label in plotted}
        trajectories.draw_fans(folder / "fans.png", f"{name}: {len(simulation.costs)} paths", fans)
    interval = "" if half_width is None else f" ± {half_width:.3g} (95% confidence)"
    print(f"Mean cost of {len(simulation.costs)} paths: {simulation.mean:.8g}{interval}")
    print(f"Trajectories: {folder / 'trajectories.csv'}\nFan plots: {folder / 'fans.png'}")
