"""One panel of the convergence plot: how far each method is from its goal, on a log axis."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from sqdp_cli.arrays import Array
from sqdp_cli.experiments.plan import Run
from sqdp_cli.reports.noise import cost_scale
from sqdp_cli.reports.style import Styles, spaced_markers
from sqdp_cli.reports.tables import Case
from sqdp_cli.runs.result import Result

_MOST_ON_A_LINEAR_AXIS = 30  # iterations
_DECADE = 10.0
_CLEARANCE = 0.08  # of the axis, above the line for zero
_RESOLUTION = 1e-14  # of a difference of costs, relative to their size


class _Curve(NamedTuple):
    name: str
    values: Array  # along the result's history, NaN where there is none


def series(result: Result, field: str) -> Array:
    return np.array([getattr(record, field) for record in result.history], dtype=float)


def draw_convergence(axes: Axes, case: Case, styles: Styles) -> None:
    """The first seed of each method."""
    firsts = {label: runs[0] for label, runs in case.items() if runs[0][1].history}
    axes.set(xlabel="iteration", yscale="log")
    if not firsts:
        axes.text(0.5, 0.5, "no iteration was finished", transform=axes.transAxes, ha="center")
        return
    results = [result for _, result in firsts.values()]
    curves = _distances(list(firsts.values()))
    noise = _RESOLUTION * max(map(cost_scale, results))
    values = np.concatenate([curve.values for curve in curves])
    resolved = values[np.isfinite(values) & (values > noise)]
    # A log axis has no zero, so zeros are drawn on a marked line below all else.
    floor = resolved.min() / _DECADE if resolved.size else noise or _RESOLUTION
    for label, result, curve in zip(firsts, results, curves, strict=True):
        known = np.isfinite(curve.values)
        heights = np.where(curve.values > noise, curve.values, floor)[known]
        iterations = series(result, "iteration")[known]
        axes.plot(iterations, heights, markevery=spaced_markers(iterations), **styles[label])
    axes.set_ylabel("\n".join(dict.fromkeys(curve.name for curve in curves)))
    _set_ticks(axes, max(result.iterations for result in results))
    if (values <= noise).any():
        _mark_zero(axes, floor)


def _mark_zero(axes: Axes, floor: float) -> None:
    """The line is labelled 0, and the axis has no numbers near or below it."""
    axes.axhline(floor, color="#999999", linewidth=4, alpha=0.4, zorder=1, label="zero or less, to rounding")
    top = axes.get_ylim()[1]
    powers = [tick for tick in axes.get_yticks() if floor * (top / floor) ** _CLEARANCE < tick <= top]
    axes.set_yticks([floor, *powers], ["0", *(f"$10^{{{np.log10(tick):.0f}}}$" for tick in powers)])
    axes.set_yticks([], minor=True)


def _distances(runs: list[tuple[Run, Result]]) -> list[_Curve]:
    """The best measure that all the runs have: the error, else the gap, else the distance from the best run."""
    results = [result for _, result in runs]
    progress = [_progress(run, result) for run, result in runs]
    optimum = next((result.optimum for result in results if result.optimum is not None), None)
    if optimum is not None:
        return [_Curve(f"|{name} - optimum|", np.abs(values - optimum)) for name, values in progress]
    if all(map(_has_gaps, results)):
        return [_Curve(_gap_name(run, result), series(result, "gap")) for run, result in runs]
    return [_from_best(run, result, own, progress) for (run, result), own in zip(runs, progress, strict=True)]


def _progress(run: Run, result: Result) -> _Curve:
    """The figure that tends to the optimum."""
    if run.kind == "deterministic":
        return _Curve("best value", series(result, "upper_bound"))
    if run.kind == "multistage":
        return _Curve("bound", series(result, "lower_bound" if result.sign > 0 else "upper_bound"))
    if result.true_costs:
        return _Curve("true cost" if result.sign > 0 else "true value", np.array(result.true_costs))
    return _Curve("in-sample estimate", series(result, "estimate"))


def _has_gaps(result: Result) -> bool:
    """What the statistical rule logs is the distance to an estimate, which is no gap."""
    return result.policy_bound != "statistical" and bool(np.isfinite(series(result, "gap")).any())


def _gap_name(run: Run, result: Result) -> str:
    if run.kind == "deterministic":
        return "gap: best value - lower bound"
    return "sampled gap (an estimate)" if result.gap_kind == "sampled" else "gap"


def _from_best(run: Run, result: Result, own: _Curve, curves: list[_Curve]) -> _Curve:
    if run.kind == "two-stage":  # its figures go up and down, so none of them is the best
        return _Curve(f"|{own.name} - its last|", np.abs(own.values - own.values[-1]))
    direction = result.sign if run.kind == "multistage" else -1.0
    reached = direction * np.concatenate([curve.values for curve in curves if curve.name == own.name])
    best = reached[np.isfinite(reached)].max(initial=-np.inf)
    name = "|bound - best bound of the case|" if run.kind == "multistage" else "|value - best value of the case|"
    return _Curve(name, best - direction * own.values)


def _set_ticks(axes: Axes, iterations: int) -> None:
    low, high = axes.get_ylim()
    if high < _DECADE**2 * low:  # so that two powers of ten are in view
        middle = np.sqrt(low) * np.sqrt(high)
        axes.set_ylim(middle / _DECADE, middle * _DECADE)
    axes.yaxis.set_minor_formatter(NullFormatter())
    if iterations > _MOST_ON_A_LINEAR_AXIS:
        axes.set_xscale("log")
        axes.set_xlim(0.8, 1.25 * iterations)
    else:
        axes.set_xlim(0, iterations + 1)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
