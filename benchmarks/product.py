"""The product's side of each measurement."""

import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from sqdp_cli.api.options import prepare
from sqdp_cli.problems.registry import PROBLEMS

MODELS = Path(os.environ.get("SQDP_MODELS", Path(__file__).parents[2] / "shared" / "models"))
SMPS = Path(os.environ.get("SQDP_SMPS", MODELS.parent / "smps"))


def build(name, **parameters):
    return PROBLEMS[name](**parameters).build(Path())


def solve(problem, method, **options):
    """The result and the wall time, which counts the driver too and so is more than the result's own `seconds`."""
    driver = prepare(problem, method, options)
    start = time.perf_counter()
    result = driver.run()
    if result.status == "failed":
        raise SystemExit(result.reason)
    return result, time.perf_counter() - start


def iterate(problem, method, iterations, **options):
    return solve(problem, method, rule="iterations", max_iterations=iterations, **options)


def peak_memory():
    """Of this process, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_a_fresh_process(function, *arguments, **keywords):
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(function, *arguments, **keywords).result()
