"""Mid-size SMPS problems against HiGHS on their extensive form. Each function yields the rows of a table."""

import time

from benchmarks import product
from benchmarks.baselines import extensive_form
from benchmarks.ratios import agree
from sqdp_cli import read_model
from sqdp_cli.api.options import prepare

FOLDER = product.SMPS / "more"
# The stems of the core file and the time file. saphir-50 is unbounded as published, and lgsc gets the default sample.
PROBLEMS = {
    "fxm-2-16": ("../fxm", "fxm-2"),
    "stormg2-125": ("stormg2", "stormg2"),
    "wati-10-128": ("wati-10", "wati-10"),
    "4node-256": ("4node", "4node"),
    "rand0-2000": ("rand0", "rand0"),
    "rand2-2000": ("rand2", "rand2"),
    "saphir-50": ("saphir-50", "saphir-50"),
    "lgsc": ("lgsc", "lgsc"),
}
SECONDS = 150  # for either side


def _read(name):
    core, periods = PROBLEMS[name]
    return read_model(FOLDER / f"{name}.sto", core=FOLDER / f"{core}.cor", time=FOLDER / f"{periods}.tim")


def _ours(name):
    product.iterate(product.build("river"), "sddp", 1)  # loads the compiled kernel
    start = time.process_time()
    model = _read(name)
    reading = time.process_time() - start
    result = prepare(model, "sqdp", {"samples": 0, "time_limit": SECONDS}).run()
    seconds = time.process_time() - start
    status = result.status if result.status != "failed" else result.reason.partition(" for the")[0]
    return status, result.iterations, result.lower_bound, reading, seconds, product.peak_memory()


def _highs(name):
    return extensive_form.solve(_read(name), SECONDS)


def _shown(value):
    return f"{value:.9g}" if isinstance(value, float) else value or ""


def trees():
    """SMPS problems with default settings, and HiGHS on our extensive form. Times are CPU seconds"""
    if not FOLDER.exists():
        yield ("skipped: set SQDP_SMPS to a folder that has the SMPS files in more/",)
        return
    yield "problem", "status", "iterations", "bound", "reading", "in all", "memory (MB)", "HiGHS", "its solve"
    for name in PROBLEMS:
        status, count, bound, reading, seconds, memory = product.in_a_fresh_process(_ours, name)
        optimum, theirs = product.in_a_fresh_process(_highs, name)
        if status == "converged" and isinstance(optimum, float):
            agree(bound, optimum, 1e-5 * abs(optimum))
        ours = status, count, _shown(bound), f"{reading:.1f}", f"{seconds:.1f}", f"{memory:.0f}"
        yield name, *ours, _shown(optimum), f"{theirs:.1f}"
