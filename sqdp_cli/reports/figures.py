"""An experiment's convergence plot, and the figure that its config names."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.experiments.plan import Experiment, Run, shown
from sqdp_cli.methods.base import Context
from sqdp_cli.methods.bundle.cutting_plane import QCSC
from sqdp_cli.models.convex import ConvexProblem, Oracle
from sqdp_cli.reports.convergence import draw_convergence
from sqdp_cli.reports.curves import series
from sqdp_cli.reports.style import Styles, colour, line_styles, literal, panels, set_title, spaced_markers
from sqdp_cli.reports.tables import Case, case_of, grouped
from sqdp_cli.runs.result import Result
from sqdp_cli.solvers.solver import Solver

_MOST_PANELS = 9


def draw_figures(experiment: Experiment, results: list[Result], folder: Path) -> None:
    config, cases = experiment.config, grouped(experiment, results)
    styles = line_styles({run.label: colour(run.method.name, run.method.model_dump()) for run in experiment.runs})
    _by_case(folder / "convergence.png", f"Convergence: {experiment.name}", cases, styles, draw_convergence)
    if config.figure is None:
        return
    path, kind = folder / "figure.png", config.figure.kind
    title = config.figure.title or config.title or experiment.name
    if kind in ("excess", "milestones"):
        _by_case(path, title, cases, styles, _excess if kind == "excess" else _milestones)
        return
    with panels(path, 1, title) as (axes,):
        if kind == "cuts":
            _two_cuts(axes, experiment.runs[0])
        else:
            _across_cases(axes, experiment, cases, styles, "seconds" if kind == "time" else "iterations")


def _by_case(
    path: Path, title: str, cases: dict[str, Case], styles: Styles, draw: Callable[[Axes, Case, Styles], None]
) -> None:
    """A panel a case, or for an even sample of many cases."""
    chosen = np.unique(np.linspace(0, len(cases) - 1, min(len(cases), _MOST_PANELS)).round().astype(int))
    if len(chosen) < len(cases):
        title += f" ({len(chosen)} of {len(cases)} cases)"
    with panels(path, len(chosen), title) as axes:
        for each, name in zip(axes, np.array(list(cases))[chosen], strict=True):
            draw(each, cases[name], styles)
            set_title(each, name)


def _excess(axes: Axes, case: Case, styles: Styles) -> None:
    for label, runs in case.items():
        judged = [result for _, result in runs if result.true_costs and result.optimum is not None]
        if not judged:
            continue
        iterations = series(max(judged, key=lambda result: result.iterations), "iteration")
        curves = [
            np.interp(iterations, series(r, "iteration"), r.sign * (np.array(r.true_costs) - r.optimum)) for r in judged
        ]
        low, median, high = np.percentile(curves, [25, 50, 75], axis=0)
        axes.loglog(iterations, median, markevery=spaced_markers(iterations), **styles[label])
        axes.fill_between(iterations, low, high, color=styles[label]["color"], alpha=0.12, linewidth=0)
    is_minimised = all(result.sign > 0 for runs in case.values() for _, result in runs)
    axes.set_xlabel("iteration (a run that has stopped keeps its answer)")
    axes.set_ylabel(f"true {'excess cost' if is_minimised else 'shortfall in value'}: median and quartiles")


def _milestones(axes: Axes, case: Case, styles: Styles) -> None:
    for label, ((run, result), *_) in case.items():
        errors, _, times = np.reshape(result.milestones, (-1, 3)).T
        axes.loglog(errors, times, **styles[label])
        if run.stop.milestones:
            axes.set_xlim(2 * max(run.stop.milestones), min(run.stop.milestones) / 2)
    axes.set(xlabel="relative error" if run.stop.is_relative else "error", ylabel="time to reach it (s)")


def _across_cases(axes: Axes, experiment: Experiment, cases: dict[str, Case], styles: Styles, field: str) -> None:
    parameters = [case_of(experiment, next(iter(case.values()))[0][0]) for case in cases.values()]
    key = next(iter(parameters[0]), "")
    is_numeric = all(
        list(case) == [key] and isinstance(case[key], int | float) and case[key] > 0 for case in parameters
    )
    places = np.array([case[key] for case in parameters] if is_numeric else range(len(cases)), dtype=float)
    for label, style in styles.items():
        groups = [[result for _, result in case[label]] for case in cases.values()]
        values = np.array(
            [np.mean([getattr(r, field) if r.is_finished else np.nan for r in group]) for group in groups]
        )
        reached = np.array([all(result.status == "converged" for result in group) for group in groups])
        axes.plot(places, np.where(reached, values, np.nan), **style)
        if not reached.all():
            axes.plot(places[~reached], values[~reached], "x", color=style["color"])
    if any(result.status != "converged" for case in cases.values() for runs in case.values() for _, result in runs):
        axes.plot([], [], "kx", label="stopped at its limit")
    axes.set(yscale="log", ylabel="time (s)" if field == "seconds" else "iterations")
    if is_numeric:
        axes.set(xscale="log", xlabel=literal(key))
    else:
        axes.set_xticks(places, [literal(name) for name in cases], rotation=20, ha="right")


def _two_cuts(axes: Axes, run: Run) -> None:
    """The function, and QCSC's first two cuts, in the colours of the paper's Figure 1."""
    problem = run.recipe.build(run.folder)
    assert isinstance(problem, ConvexProblem)
    f = Oracle(problem, Solver())
    mu, visits = float(getattr(run.method, "mu", None) or f.curvature.diagonal[0]), []

    def recorded(x: Array) -> tuple[float, Array]:
        value, slope = f(x)
        visits.append((x[0], value, slope[0]))
        return value, slope

    bounds = [(f.feasible.lower[0], f.feasible.upper[0])]
    with suppress(RunError):  # the run itself has reported it
        list(islice(QCSC().start(ConvexProblem(recorded, problem.x0, mu=mu, bounds=bounds), Context()).steps, 1))
    reach = 2 * max([1.0, *(abs(x) for x, _, _ in visits)])
    left, right = np.where(np.isfinite(bounds[0]), bounds[0], [-reach, reach])
    grid = np.linspace(left, right, 401)
    axes.plot(grid, [problem.fun(np.array([x]))[0] for x in grid], color="#0072B2", linewidth=2.5, label="f")
    for k, ((x, value, slope), shade) in enumerate(zip(visits, ("#E69F00", "#009E73"), strict=False)):
        cut = value + slope * (grid - x) + mu / 2 * (grid - x) ** 2
        axes.plot(grid, cut, color=shade, label=f"cut at x{k} = {x:.4g}")
        axes.plot(x, value, "o", color=shade, clip_on=False)
    axes.set(xlabel="x", ylabel="value")
    axes.set_title(f"mu = {shown(mu)}", fontsize=10)
