"""One panel of the convergence plot: how far each method is from its goal, or else its bound and its policy's cost."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from sqdp_cli.experiments.plan import Run
from sqdp_cli.reports.curves import Curve, has_gaps, progress_of, series
from sqdp_cli.reports.style import Styles, spaced_markers
from sqdp_cli.reports.tables import Case
from sqdp_cli.runs.noise import cost_scale
from sqdp_cli.runs.result import Result

_MOST_ON_A_LINEAR_AXIS = 30  # iterations
_EARLY_SHARE = 0.1  # of the iterations, whose figures may lie outside a panel of bounds
_DECADE = 10.0
_CLEARANCE = 0.08  # of the axis, above the line for zero
_RESOLUTION = 1e-14  # of a difference of costs, relative to their size


def draw_convergence(axes: Axes, case: Case, styles: Styles) -> None:
    """The first seed of each method."""
    firsts = {label: runs[0] for label, runs in case.items() if runs[0][1].history}
    axes.set(xlabel="iteration", yscale="log")
    if not firsts:
        axes.text(0.5, 0.5, "no iteration was finished", transform=axes.transAxes, ha="center")
        return
    results = [result for _, result in firsts.values()]
    if _has_no_goal(list(firsts.values())):
        _draw_bounds(axes, {label: result for label, (_, result) in firsts.items()}, styles)
        return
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
    widen_to_two_decades(axes)
    _set_iteration_ticks(axes, max(result.iterations for result in results))
    if (values <= noise).any():
        mark_zero(axes, floor)


def _has_no_goal(runs: list[tuple[Run, Result]]) -> bool:
    """Whether these are multistage runs with no known optimum, that have not all closed an exact gap."""
    if any(run.kind != "multistage" or result.optimum is not None for run, result in runs):
        return False
    return not all(
        result.status == "converged" and result.gap_kind == "exact" and has_gaps(result) for _, result in runs
    )


def _draw_bounds(axes: Axes, results: dict[str, Result], styles: Styles) -> None:
    """The bound is a line. Each measurement of the policy is a ring, with a bar to its limit."""
    axes.set_yscale("linear")
    late = []
    for label, result in results.items():
        iterations = series(result, "iteration")
        bounds = series(result, "lower_bound" if result.sign > 0 else "upper_bound")
        costs = series(result, "policy_cost")
        limits = series(result, "policy_cost_limit")
        axes.plot(iterations, bounds, markevery=spaced_markers(iterations), **styles[label])
        colour = styles[label]["color"]
        word = "cost" if result.sign > 0 else "value"
        if np.isfinite(costs).any():
            axes.plot(
                iterations, costs, "o", color=colour, fillstyle="none", markersize=4, label=f"{label}: policy's {word}"
            )
        if (np.abs(limits - costs) > 0).any():
            axes.vlines(iterations, costs, limits, color=colour, linewidth=1)
            axes.plot(iterations, limits, "_", color=colour, markersize=9, label=f"{label}: its limit")
        is_late = iterations >= _EARLY_SHARE * iterations[-1]
        late += [bounds[is_late], costs[is_late], limits[-1:]]
    shown = np.concatenate(late)
    shown = shown[np.isfinite(shown)]
    if shown.size and np.ptp(shown) > _RESOLUTION * np.abs(shown).max():
        # The first bounds may be off by orders of magnitude, and would flatten all that follows.
        everything = axes.get_ylim()
        axes.set_ylim(max(shown.min() - np.ptp(shown), everything[0]), min(shown.max() + np.ptp(shown), everything[1]))
    axes.set_ylabel(f"bound and policy's {word}")
    _set_iteration_ticks(axes, max(result.iterations for result in results.values()))


def mark_zero(axes: Axes, floor: float) -> None:
    """The line is labelled 0, and the axis has no numbers near or below it."""
    axes.axhline(floor, color="#999999", linewidth=4, alpha=0.4, zorder=1, label="zero or less, to rounding")
    top = axes.get_ylim()[1]
    powers = [tick for tick in axes.get_yticks() if floor * (top / floor) ** _CLEARANCE < tick <= top]
    axes.set_yticks([floor, *powers], ["0", *(f"$10^{{{np.log10(tick):.0f}}}$" for tick in powers)])
    axes.set_yticks([], minor=True)


def _distances(runs: list[tuple[Run, Result]]) -> list[Curve]:
    """The best measure that all the runs have: the error, else the gap, else the distance from the best run."""
    results = [result for _, result in runs]
    progress = [progress_of(run, result) for run, result in runs]
    optimum = next((result.optimum for result in results if result.optimum is not None), None)
    if optimum is not None:
        return [Curve(f"|{name} - optimum|", np.abs(values - optimum)) for name, values in progress]
    if all(map(has_gaps, results)):
        return [Curve(_gap_name(run), series(result, "gap")) for run, result in runs]
    return [_from_best(run, curve, progress) for (run, _), curve in zip(runs, progress, strict=True)]


def _gap_name(run: Run) -> str:
    return "gap: best value - lower bound" if run.kind == "deterministic" else "gap"


def _from_best(run: Run, curve: Curve, curves: list[Curve]) -> Curve:
    """A figure's distance from itself is no error of zero, so it is left out."""
    if run.kind == "two-stage":  # its figures go up and down, so none of them is the best
        name = f"|{curve.name} - its last|"
        distances = np.abs(curve.values - curve.values[-1])
    else:
        reached = np.concatenate([other.values for other in curves if other.name == curve.name])
        name = "|value - best value of the case|"
        distances = curve.values - reached[np.isfinite(reached)].min(initial=np.inf)
    return Curve(name, np.where(distances > 0, distances, np.nan))


def widen_to_two_decades(axes: Axes) -> None:
    low, high = axes.get_ylim()
    if high < _DECADE**2 * low:  # so that two powers of ten are in view
        middle = np.sqrt(low) * np.sqrt(high)
        axes.set_ylim(middle / _DECADE, middle * _DECADE)
    axes.yaxis.set_minor_formatter(NullFormatter())


def _set_iteration_ticks(axes: Axes, iterations: int) -> None:
    if iterations > _MOST_ON_A_LINEAR_AXIS:
        axes.set_xscale("log")
        axes.set_xlim(0.8, 1.25 * iterations)
    else:
        axes.set_xlim(0, iterations + 1)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
