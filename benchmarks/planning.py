"""Times to a measured gap on planning models. Each function yields the rows of a table."""

import time

from benchmarks import planning_models as models, product
from sqdp_cli import Risk, train
from sqdp_cli.solvers.kernel import host

# Each has a relative tolerance, and a time limit in seconds.
CASES = {
    "battery, 168 hours": (models.battery, 1e-3, 20),
    "battery, daily cycle at 0.99": (models.endless_battery, 1e-2, 30),
    "hydrothermal, 60 months": (models.hydrothermal, 1e-2, 45),
    "hydrothermal, Risk(0.5, 0.2)": (lambda: models.hydrothermal(Risk(0.5, 0.2)), 1e-2, 45),
    "national, 150 reservoirs": (models.national, 1e-2, 60),
}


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
