"""The product alone: growth with size, and what matrix curvature gains. Each function yields the rows of a table."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks import product
from sqdp_cli import train

SIMPLEX = {"T": 4, "n": 50, "M": 5, "lambda0": 10}
GROWTH = [
    ("cb3ii", "qcsc", {"n": 2000}, 7, ["n"]),
    ("tiltednorm", "qcsc", {"n": 100, "mu": 1}, 100, ["n", "iterations"]),
    ("simplex-qp", "sqdp", SIMPLEX, 100, ["n", "M", "T", "iterations"]),
    ("linear-control", "sddp", {"T": 5, "n": 10, "M": 4}, 100, ["n", "M", "T", "iterations"]),
    ("assembly", "stochastic-decomposition", {}, 500, ["iterations"]),
]


def _measure(name, method, parameters, iterations):
    result, _ = product.iterate(product.build(name, **parameters), method, iterations)
    return result.seconds, result.solves, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def growth():
    """Ten times the size, each in a fresh process"""
    yield "problem and method", "size", "time (s)", "solves", "peak memory (MB)"
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        for name, method, parameters, iterations, axes in GROWTH:
            usual = parameters | {"iterations": iterations}
            for axis in [None, *axes]:
                sizes = usual | ({axis: 10 * usual[axis]} if axis else {})
                shown = ", ".join(f"{key} = {value}" for key, value in sizes.items() if axis in (None, key))
                count = sizes.pop("iterations")
                seconds, solves, memory = pool.submit(_measure, name, method, sizes, count).result()
                yield "" if axis else f"{name}, {method}", shown, f"{seconds:.3g}", solves, f"{memory:.0f}"


def curvature():
    """Matrix curvature against SDDP"""
    yield "model", "method", "iterations", "time (s)", "lower bound", "simulated cost"

    def row(model, method, result):
        cost = (
            ""
            if result.estimated_cost is None
            else f"{result.estimated_cost:.6g} ± {result.estimated_cost_half_width:.3g}"
        )
        return model, method, result.iterations, f"{result.seconds:.3g}", f"{result.lower_bound:.6g}", cost

    control = product.build("linear-control", n=100, T=24, M=10, limit=1)
    matrix = train(control, "sqdp", relative_tolerance=1e-4)
    yield row("linear-control, n = 100, T = 24, M = 10", "sqdp", matrix)
    yield row("", "sddp", train(control, "sddp", rule="iterations", time_limit=matrix.seconds))
    if (path := product.MODELS / "brazil_12x82_target.sof.json.gz").exists():
        model = product.build("file", path=str(path))
        matrix = train(model, "sqdp", rule="iterations", max_iterations=100, samples=1000)
        yield row("brazil_12x82_target", "sqdp", matrix)
        yield row("", "sddp", train(model, "sddp", rule="iterations", max_iterations=100, samples=1000))
        yield row("", "sddp", train(model, "sddp", rule="iterations", time_limit=matrix.seconds))
