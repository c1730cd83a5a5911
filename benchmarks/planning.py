"""Times to a measured gap on planning models. Each function yields the rows of a table."""

import time
from pathlib import Path

import numpy as np

from benchmarks import planning_models as models, product
from sqdp_cli import Risk, train
from sqdp_cli.reports.style import panels
from sqdp_cli.solvers.kernel import host

# Each has a relative tolerance, and a time limit in seconds.
CASES = {
    "battery, 168 hours": (models.battery, 1e-3, 20),
    "battery, daily cycle at 0.99": (models.endless_battery, 1e-2, 30),
    "hydrothermal, 60 months": (models.hydrothermal, 1e-2, 45),
    "hydrothermal, Risk(0.5, 0.2)": (lambda: models.hydrothermal(Risk(0.5, 0.2)), 1e-2, 45),
    "national, 150 reservoirs": (models.national, 1e-2, 60),
    "warehouse, 25 states": (models.warehouse, 1e-2, 20),
}
PLOTTED = {
    "hydrothermal, 8 states": models.hydrothermal,
    "warehouse, 25 states": models.warehouse,
    "national, 150 states": models.national,
}
_SECONDS = (4, 10, 25)
_PLOT = Path(__file__).parents[1] / "docs" / "gap-against-time.png"


def _train(name):
    build, tolerance, seconds = CASES[name]
    model = build()
    host.load()
    start = time.process_time()
    found = train(model, relative_tolerance=tolerance, time_limit=seconds)
    spent = time.process_time() - start
    bound = found.upper_bound if found.lower_bound is None else found.lower_bound
    gaps = ("none" if gap is None else f"{gap / abs(bound):.2%}" for gap in (found.gap, found.gap_limit))
    return found.status, f"{spent:.1f}", found.iterations, f"{bound:.6g}", *gaps, f"{product.peak_memory():.0f}"


def planning():
    """Planning models with default settings: the CPU time to a measured gap, with all checks, or the gap at a limit"""
    yield "model", "tolerance", "status", "CPU (s)", "iterations", "bound", "gap", "gap limit", "peak memory (MB)"
    for name, (_, tolerance, _) in CASES.items():
        yield name, f"{tolerance:.1%}", *product.in_a_fresh_process(_train, name)


def _gap_after(name, passes, seconds):
    model = PLOTTED[name]()
    host.load()
    found = train(model, passes=passes, time_limit=seconds)
    return np.nan if found.gap is None or found.lower_bound <= 0 else found.gap / found.lower_bound


def gaps_in_time():
    """The measured gap over the bound at several time limits. This also draws docs/gap-against-time.png"""
    yield "model", "passes", *(f"{seconds} s" for seconds in _SECONDS)
    with panels(_PLOT, len(PLOTTED), "The policy's gap against the time limit") as axes:
        for each, name in zip(axes, PLOTTED, strict=True):
            for passes in ("pooled", "rounds"):
                gaps = [product.in_a_fresh_process(_gap_after, name, passes, seconds) for seconds in _SECONDS]
                each.loglog(_SECONDS, 100 * np.array(gaps), "o-", label=passes)
                yield name, passes, *("none" if np.isnan(gap) else f"{gap:.1%}" for gap in gaps)
            each.set(title=name, xlabel="seconds", ylabel="gap (% of the bound)")
            each.set_xticks(_SECONDS, map(str, _SECONDS))
            each.tick_params(axis="x", which="minor", labelbottom=False)
            each.yaxis.set_major_formatter("{x:g}")
            each.yaxis.set_minor_formatter("{x:g}")
