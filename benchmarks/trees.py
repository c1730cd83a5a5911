"""Mid-size SMPS problems against HiGHS on their extensive form. Each function yields the rows of a table."""

import time

from benchmarks import product
from benchmarks.baselines import extensive_form
from benchmarks.ratios import agree
from sqdp_cli import read_model, train

FOLDER = product.SMPS / "more"
# The stems of the core file and the time file. The last has too many scenarios to list, and gets the default sample.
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
HIGHS_SECONDS = 120


def _read(name):
    core, periods = PROBLEMS[name]
    return read_model(FOLDER / f"{name}.sto", core=FOLDER / f"{core}.cor", time=FOLDER / f"{periods}.tim")


def _ours(name):
    product.iterate(product.build("river"), "sddp", 1)  # loads the compiled kernel
    start = time.process_time()
    model = _read(name)
    reading = time.process_time() - start
    result = train(model, samples=0)
    seconds = time.process_time() - start
    return result.status, result.iterations, result.lower_bound, reading, seconds, product.peak_memory()


def _highs(name):
    return extensive_form.solve(_read(name), HIGHS_SECONDS)


def trees():
    """SMPS problems with default settings, and HiGHS on our extensive form. Times are CPU seconds"""
    if not FOLDER.exists():
        yield ("skipped: set SQDP_SMPS to a folder that has the SMPS files in more/",)
        return
    yield "problem", "status", "iterations", "bound", "reading", "in all", "memory (MB)", "HiGHS", "its solve"
    for name in PROBLEMS:
        status, count, bound, reading, seconds, memory = product.in_a_fresh_process(_ours, name)
        optimum, theirs = product.in_a_fresh_process(_highs, name)
        if not isinstance(optimum, str):
            agree(bound, optimum, 1e-4 * abs(optimum))
            optimum = f"{optimum:.9g}"
        ours = status, count, f"{bound:.9g}", f"{reading:.1f}", f"{seconds:.1f}", f"{memory:.0f}"
        yield name, *ours, optimum, f"{theirs:.1f}"
