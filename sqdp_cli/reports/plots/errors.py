"""A panel of error against effort: a line for each method, with a band over its seeds."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sqdp_cli.core.arrays import Array
from sqdp_cli.reports.convergence import mark_zero, widen_to_two_decades
from sqdp_cli.reports.plots.matching import by_instance, known_optimum
from sqdp_cli.reports.plots.traces import Trace
from sqdp_cli.reports.style import Styles, spaced_markers

EFFORTS = {"iterations": "iteration", "seconds": "seconds", "oracle_calls": "oracle_calls"}  # and their columns
_RESOLUTION = 1e-14  # of a difference of values, relative to their size
_QUARTILES = [25, 50, 75]
_MOST_POINTS = 400  # of a line over several seeds


def errors_of(case: list[Trace]) -> tuple[str, dict[Trace, Array]]:
    """Return the best measure that all runs of the case have, and its values at each run's points."""
    instances = by_instance(case)
    values = {trace: trace.points.value.to_numpy(float) for trace in case}
    has_values = all(np.isfinite(own).any() for own in values.values())
    figure = " or ".join(dict.fromkeys(map(_figure, case)))
    optima = {trace: optimum for instance in instances for optimum in [known_optimum(instance)] for trace in instance}
    if has_values and None not in optima.values():
        return f"|{figure} - optimum|", {trace: _distance(values[trace], optima[trace]) for trace in case}
    if case[0].kind == "deterministic":
        lower = {trace: bound for instance in instances for bound in [_best_bound(instance)] for trace in instance}
        if np.isfinite(list(lower.values())).all():
            return "best value - best lower bound", {trace: _distance(values[trace], lower[trace]) for trace in case}
    if not has_values or all(trace.points.gap.notna().any() for trace in case):
        return "gap", {trace: trace.points.gap.to_numpy(float) for trace in case}
    if any(trace.kind == "two-stage" for trace in case):  # its figures go up and down, so none of them is the best
        return f"|{figure} - its last|", {trace: _distance(own, own[-1]) for trace, own in values.items()}
    distances: dict[Trace, Array] = {}
    for instance in instances:
        falls = case[0].kind == "deterministic" or any(map(_is_upper_bound, instance))
        reached = np.concatenate([values[trace] for trace in instance])
        best = np.nanmin(reached) if falls else np.nanmax(reached)
        distances |= {trace: _distance(values[trace], best) for trace in instance}
    return f"|{figure} - best of all runs|", distances


def draw_errors(axes: Axes, case: list[Trace], effort: str, lines: dict[Trace, str], styles: Styles) -> None:
    name, errors = errors_of(case)
    everything = np.concatenate(list(errors.values()))
    resolved = everything[np.isfinite(everything) & (everything > 0)]
    floor = resolved.min() / 10 if resolved.size else _RESOLUTION  # a log axis has no zero
    curves: dict[str, list[tuple[Array, Array]]] = defaultdict(list)
    ends: dict[str, list[tuple[Array, Array]]] = defaultdict(list)
    for trace, own in errors.items():
        spent = trace.points[EFFORTS[effort]].to_numpy(float)
        if (known := np.isfinite(own) & (spent > 0)).any():
            (curves if trace.has_curve else ends)[lines[trace]].append((spent[known], np.maximum(own[known], floor)))
    axes.set(xscale="log", yscale="log", xlabel=effort.replace("_", " "), ylabel=name)
    for line, seeds in curves.items():
        _draw_curves(axes, seeds, styles[line])
    for line, seeds in ends.items():
        _draw_ends(axes, seeds, styles[line])
    if not curves and not ends:
        axes.text(0.5, 0.5, "no error is known", transform=axes.transAxes, ha="center")
        return
    widen_to_two_decades(axes)
    _label_efforts(axes)
    if (everything <= 0).any():
        mark_zero(axes, floor)


def over_seeds(seeds: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return efforts, from where all runs have begun, and the errors' quartiles there. A run keeps its last error."""
    efforts = np.unique(np.concatenate([spent for spent, _ in seeds]))
    efforts = efforts[efforts >= max(spent[0] for spent, _ in seeds)]
    if len(efforts) > _MOST_POINTS:
        efforts = np.geomspace(efforts[0], efforts[-1], _MOST_POINTS)
    held = [errors[np.searchsorted(spent, efforts, side="right") - 1] for spent, errors in seeds]
    return efforts, np.percentile(held, _QUARTILES, axis=0)


def _draw_curves(axes: Axes, seeds: list[tuple[Array, Array]], style: dict[str, Any]) -> None:
    efforts, (low, median, high) = over_seeds(seeds)
    axes.plot(efforts, median, markevery=spaced_markers(efforts), **style)
    if len(seeds) > 1:
        axes.fill_between(efforts, low, high, color=style["color"], alpha=0.15, linewidth=0)


def _draw_ends(axes: Axes, seeds: list[tuple[Array, Array]], style: dict[str, Any]) -> None:
    """A marker stands at the medians, and its bars reach the quartiles."""
    efforts, errors = np.percentile(np.array(seeds)[:, :, 0], _QUARTILES, axis=0).T
    alone: dict[str, Any] = style | {"linestyle": "none", "markersize": 8}
    axes.plot(efforts[1], errors[1], **alone)
    axes.hlines(errors[1], efforts[0], efforts[2], color=style["color"], linewidth=1)
    axes.vlines(efforts[1], errors[0], errors[2], color=style["color"], linewidth=1)


def _label_efforts(axes: Axes) -> None:
    """Only powers of ten have numbers, since others run into each other. So two of them must be in view."""
    low, high = np.log10(axes.get_xlim())
    if np.floor(high) <= np.ceil(low):
        axes.set_xlim(0.9 * 10 ** np.floor(low + 0.05), 1.1 * 10 ** max(np.ceil(high), np.floor(low + 0.05) + 1))
    axes.tick_params(axis="x", which="minor", labelbottom=False)


def _figure(trace: Trace) -> str:
    if trace.kind == "two-stage":
        return "true cost" if pd.notna(trace.row["true_cost"]) else "in-sample estimate"
    return "best value" if trace.kind == "deterministic" else "bound"


def _distance(values: Array, goal: Any) -> Array:
    distances = np.abs(values - goal)
    return np.where(distances <= _RESOLUTION * abs(goal), 0.0, distances)


def _best_bound(instance: list[Trace]) -> float:
    """A bound with a note may hold for a box only."""
    bounds = [trace.row["lower_bound"] for trace in instance if pd.isna(trace.row["note"])]
    return float(np.fmax.reduce([-np.inf, *bounds]))


def _is_upper_bound(trace: Trace) -> bool:
    """Whether the run's cuts bound a maximum."""
    return bool(trace.points.value.iloc[-1] == trace.row["upper_bound"] != trace.row["lower_bound"])
