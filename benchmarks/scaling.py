"""The product alone: growth with size, and what matrix curvature gains. Each function yields the rows of a table."""

import statistics

from benchmarks import product
from benchmarks.ratios import agree
from sqdp_cli import train

SIMPLEX = {"T": 4, "n": 50, "M": 5, "lambda0": 10}
GROWTH = [
    ("cb3ii", "qcsc", {"n": 2000}, 7, ["n"]),
    ("tiltednorm", "qcsc", {"n": 100, "mu": 1}, 100, ["n", "iterations"]),
    ("simplex-qp", "sqdp", SIMPLEX, 100, ["n", "M", "T", "iterations"]),
    ("linear-control", "sddp", {"T": 5, "n": 10, "M": 4}, 100, ["n", "M", "T", "iterations"]),
    ("river", "sqdp", {"T": 4, "n": 10, "M": 5}, 20, ["n", "M", "T", "iterations"]),
    ("assembly", "stochastic-decomposition", {}, 500, ["iterations"]),
]
RIVERS = [(30, True, 20), (100, True, 5), (30, False, 50), (100, False, 20)]


def _measure(name, method, parameters, iterations):
    result, _ = product.iterate(product.build(name, **parameters), method, iterations)
    return result.seconds, result.solves, product.peak_memory()


def growth():
    """Ten times the size, each in a fresh process"""
    yield "problem and method", "size", "time (s)", "solves", "peak memory (MB)"
    for name, method, parameters, iterations, axes in GROWTH:
        usual = parameters | {"iterations": iterations}
        for axis in [None, *axes]:
            sizes = usual | ({axis: 10 * usual[axis]} if axis else {})
            shown = ", ".join(f"{key} = {value}" for key, value in sizes.items() if axis in (None, key))
            count = sizes.pop("iterations")
            seconds, solves, memory = product.in_a_fresh_process(_measure, name, method, sizes, count)
            yield "" if axis else f"{name}, {method}", shown, f"{seconds:.3g}", solves, f"{memory:.0f}"


def river():
    """SQDP on the river, with the kernel and with the library that is named"""
    yield "reservoirs", "costs", "iterations", "auto (s)", "library", "library (s)", "ratio"
    for n, quadratic, iterations in RIVERS:
        model, library = product.build("river", n=n, quadratic=quadratic), "clarabel" if quadratic else "highs"
        ours, theirs = (product.iterate(model, "sqdp", iterations, solver=name)[0] for name in ("auto", library))
        agree(ours.lower_bound, theirs.lower_bound, 0.01 * abs(ours.lower_bound))  # ties may fall differently
        times = f"{ours.seconds:.2f}", library, f"{theirs.seconds:.2f}", f"{theirs.seconds / ours.seconds:.1f}"
        yield n, "quadratic" if quadratic else "linear", iterations, *times


def threads():
    """SDDP on brazil_12x82, 300 iterations: the median wall time of three runs"""
    if not (path := product.MODELS / "brazil_12x82.sof.json.gz").exists():
        yield (f"skipped: set SQDP_MODELS to a folder that has {path.name}",)
        return
    yield "threads", "time (s)", "lower bound"
    model = product.build("file", path=str(path))
    rounds = [[product.iterate(model, "sddp", 300, threads=count)[0] for count in (1, 2)] for _ in range(3)]
    for count, results in enumerate(zip(*rounds, strict=True), 1):
        yield count, f"{statistics.median(each.seconds for each in results):.2f}", f"{results[0].lower_bound:.12g}"


def curvature():
    """Matrix curvature against SDDP, which gets the same iterations or the same time"""
    yield "model", "method", "iterations", "time (s)", "lower bound", "estimated gap"

    def row(model, method, result):
        gap = "" if result.gap is None else f"{result.gap:.3g}"
        return model, method, result.iterations, f"{result.seconds:.3g}", f"{result.lower_bound:.6g}", gap

    control = product.build("linear-control", n=100, T=24, M=10, limit=1)
    matrix = train(control, "sqdp", relative_tolerance=1e-4)
    yield row("linear-control, n = 100, T = 24, M = 10", "sqdp", matrix)
    yield row("", "sddp", train(control, "sddp", rule="iterations", time_limit=matrix.seconds, samples=0))
    if (path := product.MODELS / "brazil_12x82_target.sof.json.gz").exists():
        model = product.build("file", path=str(path))
        matrix = train(model, "sqdp", rule="iterations", max_iterations=100, samples=1000)
        yield row("brazil_12x82_target", "sqdp", matrix)
        yield row("", "sddp", train(model, "sddp", rule="iterations", max_iterations=100, samples=1000))
        yield row("", "sddp", train(model, "sddp", rule="iterations", time_limit=matrix.seconds, samples=0))
