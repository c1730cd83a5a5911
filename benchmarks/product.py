"""The product's side of each measurement."""

import os
import time
from pathlib import Path

from sqdp_cli.api.options import prepare
from sqdp_cli.problems.registry import PROBLEMS

MODELS = Path(os.environ.get("SQDP_MODELS", Path(__file__).parents[2] / "shared" / "models"))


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
