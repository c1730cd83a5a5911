"""`sqdp simulate`: follow a saved policy."""

import json
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.api.baselines import perfect_foresight, rolling_horizon
from sqdp_cli.api.comparing import compare
from sqdp_cli.api.policy import Policy, policy_of
from sqdp_cli.commands.build_progress import watched_build
from sqdp_cli.commands.opening import Source, as_multistage, open_model
from sqdp_cli.core import backups, names
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.files import write_atomically
from sqdp_cli.evaluation.simulation import Simulation, by_label
from sqdp_cli.experiments.provenance import FORMAT_VERSION
from sqdp_cli.experiments.store import locked
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.policies import policy_file
from sqdp_cli.reports.comparison import Comparison, table_of

_OUTPUTS: tuple[str, ...] = ("trajectories.csv", "simulation.json", "fans.png", "marginal_values.png")
_OUTPUTS += ("comparison.csv", "comparison.md", "comparison.png")
_POLICY = "policy"
_MOST_NAMED = 10  # paths that fail


class Request(NamedTuple):
    options: dict[str, Any]  # of `Policy.simulate`
    validation: bool
    histories: list[Path]
    dayfirst: bool | None
    decimal: str | None
    plotted: list[str]
    compares: bool
    lookahead: int | None
    threads: int


def simulate(source: Source, saved: Path, trusts: bool, request: Request, out: Path | None) -> None:
    from sqdp_cli.reports import trajectories

    if request.validation and request.histories:
        raise InputError("--validation and --history both give the paths; leave one out")
    if request.lookahead is not None and not request.compares:
        raise InputError("--lookahead is for --compare")
    model = source.model
    with watched_build():
        name, _, _, opened = open_model(source)
    problem = as_multistage(model, opened)
    graph = graph_of(problem)
    policy = policy_of(policy_file.load(saved, graph, adopts_risk=True, trusts=trusts))
    stages = [node.data for node in graph.nodes]
    if request.validation and not problem.validation_scenarios:
        raise InputError(f"{model}: the model has no validation scenarios")
    with located("--plot"):
        labels = dict.fromkeys(label for stage in stages for label in stage.variables.shown_labels())
        if graph.timeline is not None and graph.timeline.process is not None:
            labels |= dict.fromkeys(graph.timeline.process.series.labels())
        plotted = [names.resolve("variable", label, labels) for label in request.plotted]
    options: dict[str, Any] = request.options | {
        "scenarios": problem.validation_scenarios if request.validation else None
    }
    if request.histories:
        from sqdp_cli.formats.histories.matching import history_for

        options["history"] = history_for(graph, request.histories, request.dayfirst, request.decimal)
    with located(", ".join(map(str, request.histories)) or model):
        comparison = _compared(problem, policy, request, options) if request.compares else None
        if comparison is None or options["multipliers"]:
            simulation = policy.simulate(**options, progress=True)
        else:
            simulation = comparison.simulations[_POLICY]
    plotted = plotted or [label for stage in set(stages) for label in np.array(stage.variables.labels())[stage.state]]
    word, paths = "cost" if graph.sign > 0 else "value", len(simulation.costs)
    series = by_label(simulation, simulation.random_values) | by_label(simulation, simulation.decisions)
    fans = {f"stage {word}": simulation.stage_costs} | {label: own for label, own in series.items() if label in plotted}
    marginal = by_label(simulation, simulation.marginal_values)

    folder = out or Path("results") / name
    with locked(folder), backups.replacing(folder, _OUTPUTS):
        write_atomically(folder / "trajectories.csv", trajectories.trajectories_csv(simulation, not graph.is_chain))
        summary = _summary(simulation, None if simulation.outcomes is None else options["seed"])
        write_atomically(folder / "simulation.json", json.dumps(summary, indent=1) + "\n")
        trajectories.draw_fans(folder / "fans.png", f"{name}: {paths} paths", fans, graph.first_stage)
        if marginal:
            title = f"{name}: change of the {word} with a unit more of each incoming state"
            trajectories.draw_fans(folder / "marginal_values.png", title, marginal, graph.first_stage)
        if comparison is not None:
            write_atomically(folder / "comparison.csv", comparison.to_frame().to_csv(lineterminator="\n"))
            write_atomically(folder / "comparison.md", table_of(comparison).to_markdown())
            comparison.plot(folder / "comparison.png")
    print("\n".join(_figures(simulation, word)))
    if comparison is not None:
        print(f"\n{comparison}\n\nComparison: {folder / 'comparison.md'}, .csv and .png")
    if graph.samplers and simulation.outcomes is not None:
        print("Note: the paths are drawn from the sample that the policy was trained on.")
    print(f"Trajectories: {folder / 'trajectories.csv'}\nFan plots: {folder / 'fans.png'}")
    if marginal:
        print(f"Marginal values: {folder / 'marginal_values.png'}")


def _compared(model: MultistageModel, policy: Policy, request: Request, options: dict[str, Any]) -> Comparison:
    if request.lookahead is None and graph_of(model).is_cyclic:
        raise InputError("--compare: a cycle has no end, so say with --lookahead how many later stages each plan has")
    rivals = {
        _POLICY: policy,
        "rolling horizon": rolling_horizon(model, request.lookahead),
        "perfect foresight": perfect_foresight(model),
    }
    shared = {key: value for key, value in options.items() if key != "multipliers"}
    return compare(model, rivals, **shared, threads=request.threads, progress=True)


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
    lines += [f"{names.counted(count, 'window')} left out for {cause}." for cause, count in simulation.left_out.items()]
    return lines
