"""`sqdp simulate`: follow a saved policy."""

import json
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from sqdp_cli.api.policy import policy_of
from sqdp_cli.commands.build_progress import watched_build
from sqdp_cli.commands.opening import Source, as_multistage, open_model
from sqdp_cli.core import backups, names
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.files import write_atomically
from sqdp_cli.evaluation.simulation import Simulation, by_label
from sqdp_cli.experiments.provenance import FORMAT_VERSION
from sqdp_cli.experiments.store import locked
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.policies import policy_file

_OUTPUTS = ("trajectories.csv", "simulation.json", "fans.png", "marginal_values.png")
_MOST_NAMED = 10  # paths that fail


def simulate(
    source: Source,
    saved: Path,
    trusts: bool,
    options: dict[str, Any],
    validation: bool,
    plotted: list[str],
    out: Path | None,
) -> None:
    """`options` are those of `Policy.simulate`."""
    from sqdp_cli.reports import trajectories

    model = source.model
    with watched_build():
        name, _, _, opened = open_model(source)
    problem = as_multistage(model, opened)
    graph = graph_of(problem)
    policy = policy_of(policy_file.load(saved, graph, adopts_risk=True, trusts=trusts))
    stages = [node.data for node in graph.nodes]
    if validation and not problem.validation_scenarios:
        raise InputError(f"{model}: the model has no validation scenarios")
    with located("--plot"):
        labels = dict.fromkeys(label for stage in stages for label in stage.variables.shown_labels())
        if graph.timeline is not None and graph.timeline.process is not None:
            labels |= dict.fromkeys(graph.timeline.process.series.labels())
        plotted = [names.resolve("variable", label, labels) for label in plotted]
    with located(model):
        simulation = policy.simulate(
            **options, scenarios=problem.validation_scenarios if validation else None, progress=True
        )
    plotted = plotted or [label for stage in set(stages) for label in np.array(stage.variables.labels())[stage.state]]
    word, paths = "cost" if graph.sign > 0 else "value", len(simulation.costs)
    series = by_label(simulation, simulation.random_values) | by_label(simulation, simulation.decisions)
    fans = {f"stage {word}": simulation.stage_costs} | {label: own for label, own in series.items() if label in plotted}
    marginal = by_label(simulation, simulation.marginal_values)

    folder = out or Path("results") / name
    with locked(folder), backups.replacing(folder, _OUTPUTS):
        write_atomically(folder / "trajectories.csv", trajectories.trajectories_csv(simulation, not graph.is_chain))
        summary = _summary(simulation, None if validation else options["seed"])
        write_atomically(folder / "simulation.json", json.dumps(summary, indent=1) + "\n")
        trajectories.draw_fans(folder / "fans.png", f"{name}: {paths} paths", fans)
        if marginal:
            title = f"{name}: change of the {word} with a unit more of each incoming state"
            trajectories.draw_fans(folder / "marginal_values.png", title, marginal)
    print("\n".join(_figures(simulation, word)))
    if graph.samplers:
        print("Note: the paths are drawn from the sample that the policy was trained on.")
    print(f"Trajectories: {folder / 'trajectories.csv'}\nFan plots: {folder / 'fans.png'}")
    if marginal:
        print(f"Marginal values: {folder / 'marginal_values.png'}")


def _summary(simulation: Simulation, seed: int | None) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return value if np.isfinite(value) else None

    return {
        "format_version": FORMAT_VERSION,
        "paths": len(simulation.costs),
        "seed": seed,
        "mean": finite(simulation.mean),
        "half_width": finite(simulation.half_width),
        "confidence": 0.95,
        "quantiles": {f"{level:g}": finite(value) for level, value in simulation.quantiles.items()},
        "tail": simulation.tail,
        "tail_mean": finite(simulation.tail_mean),
        "failed_paths": (np.flatnonzero(simulation.failed_at) + 1).tolist(),
    }


def _figures(simulation: Simulation, word: str) -> list[str]:
    lines, finished = [], len(simulation.costs) - simulation.failures
    if simulation.failures:
        failed = np.flatnonzero(simulation.failed_at)
        named = [f"path {path + 1} at stage {simulation.failed_at[path]}" for path in failed[:_MOST_NAMED]]
        more = ", ..." if len(failed) > _MOST_NAMED else "."
        text = (
            f"The policy fails on {len(failed)} of {len(simulation.costs)} paths, where a stage has no feasible "
            f"decision: {', '.join(named)}{more} The figures below leave those paths out."
        )
        lines.append(textwrap.fill(text, 80))
    if finished:
        interval = f" ± {simulation.half_width:.3g} (95% confidence)" if finished > 1 else ""
        quantiles = [f"{level:.0%}: {simulation.quantiles[level]:.6g}" for level in (0.05, 0.5, 0.95)]
        lines.append(f"Mean {word} of {finished} paths: {simulation.mean:.8g}{interval}")
        lines.append(f"Quantiles: {', '.join(quantiles)}")
        lines.append(f"Mean of the worst {100 * simulation.tail:g}%: {simulation.tail_mean:.8g}")
    return lines
