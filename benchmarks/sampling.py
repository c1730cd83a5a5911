"""Stochastic decomposition on published SMPS problems. Each function yields the rows of a table."""

import time

from benchmarks import product
from sqdp_cli import read_model, train

# Linderoth, Shapiro and Wright (2006). Each is followed by the share that a decision may cost above it.
SAMPLED = {
    "lands": (225.624, 0.003),
    "gbd": (1655.628, 0.003),
    "20": (254311.55, 0.003),
    "storm": (15498739, 0.003),
    "ssn": (9.913, 0.05),
}
# The optimum of the extensive form, and the core and time files where their stems differ.
LISTED = {
    "pltexpa-3-6": (-13.969368, "pltexpa-3", "pltexpa-3"),
    "pltexpb-3-6": (-13.641461, "pltexpa-3", "pltexpa-3"),
    "fxm-3-16": (18438.995076, "fxm", "fxm-3"),
    "sgpf5y-3": (-3027.603503, "sgpf5y-3", "sgpf5y-3"),
    "three_stages/lands-indep": (719.206667, "three_stages/lands", "three_stages/lands"),
    "three_stages/lands-dep": (722.583667, "three_stages/lands", "three_stages/lands"),
}
SEEDS = range(5)
SKIPPED = ("skipped: set SQDP_SMPS to a folder that has the SMPS files",)


def _run(name, seed=0, **stems):
    start = time.perf_counter()
    files = {key: product.SMPS / stem for key, stem in stems.items()}
    result = train(read_model(product.SMPS / f"{name}.sto", **files), seed=seed)
    value = result.estimated_cost if result.lower_bound is None else result.lower_bound
    seconds = time.perf_counter() - start
    return result.status, result.iterations, value, result.estimated_cost_half_width, seconds, product.peak_memory()


def _span(numbers, form):
    low, high = format(min(numbers), form), format(max(numbers), form)
    return low if low == high else f"{low} to {high}"


def sampled():
    """Stochastic decomposition with default settings, over five seeds"""
    if not product.SMPS.exists():
        yield SKIPPED
        return
    yield "problem", "converged", "samples", "cost above the optimum", "its interval", "time (s)", "memory (MB)"
    for name, (optimum, allowed) in SAMPLED.items():
        runs = [product.in_a_fresh_process(_run, name, seed) for seed in SEEDS]
        statuses, samples, costs, widths, seconds, memory = zip(*runs, strict=True)
        errors = [cost / optimum - 1 for cost in costs]
        yield (
            name,
            statuses.count("converged"),
            _span(samples, "d"),
            _span(errors, ".2%") + (" (too high)" if max(errors) > allowed else ""),
            f"± {max(widths) / optimum:.2%}",
            _span(seconds, ".0f"),
            f"{max(memory):.0f}",
        )


def listed():
    """SMPS problems whose scenarios can be listed, with default settings"""
    if not product.SMPS.exists():
        yield SKIPPED
        return
    yield "problem", "status", "iterations", "bound", "relative error", "time (s)", "memory (MB)"
    for name, (optimum, core, periods) in LISTED.items():
        status, count, bound, _, seconds, memory = product.in_a_fresh_process(
            _run, name, core=f"{core}.cor", time=f"{periods}.tim"
        )
        yield name, status, count, f"{bound:.9g}", f"{abs(bound / optimum - 1):.0e}", f"{seconds:.1f}", f"{memory:.0f}"
