"""The product against the baselines. Each function yields the rows of a table, and fails if the answers disagree."""

import statistics
import time
import warnings

from benchmarks import product
from benchmarks.baselines import hydrothermal, nonsmooth, simplex
from sqdp_cli.experiments.loading import find_config, load_config

DETERMINISTIC = [
    ("badguy", {}, 1e-6),
    *(("cb3ii", {"n": n}, 1e-1) for n in (500, 1000, 2000)),
    *(("maxquad", {"mu": mu}, 1e-4) for mu in (1, 10, 100)),
    *(("randmaxquad", {"mu": mu}, 1e-4) for mu in (10, 100, 1000)),
    *(("tiltednorm", {"n": n, "mu": mu}, 1e-2) for n, mu in ((100, 100), (200, 1000))),
]


def agree(ours, theirs, tolerance):
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(f"the answers disagree: {ours!r} against the baseline's {theirs!r}")


def qcsc():
    """QCSC on the cases of Tables 1-5: medians of interleaved repeats"""
    warnings.simplefilter("ignore")  # CVXPY's remarks on its own reformulations
    yield "case", "sqdp (ms)", "CVXPY loop (ms)", "ratio", "CVXPY at once (ms)", "ratio"
    ratios = []
    for name, parameters, tolerance in DETERMINISTIC:
        problem, function = product.build(name, **parameters), getattr(nonsmooth, name)(**parameters)
        times = {"ours": [], nonsmooth.qcsc_loop: [], nonsmooth.whole_problem: []}
        for repeat in range(15):
            result, seconds = product.solve(problem, "qcsc", tolerance=tolerance)
            times["ours"].append(seconds)
            for baseline in [nonsmooth.whole_problem, nonsmooth.qcsc_loop][: 2 if repeat % 5 == 0 else 1]:
                start = time.perf_counter()
                value = baseline(function, tolerance)
                times[baseline].append(time.perf_counter() - start)
                agree(result.upper_bound, value, tolerance)
        ours, loop, whole = (1e3 * statistics.median(each) for each in times.values())
        ratios.append((loop / ours, whole / ours))
        case = " ".join([name, *(f"{key}={value}" for key, value in parameters.items())])
        yield case, f"{ours:.2f}", f"{loop:.0f}", f"{loop / ours:.0f}", f"{whole:.1f}", f"{whole / ours:.1f}"
    loop, whole = map(statistics.geometric_mean, zip(*ratios, strict=True))
    yield "geometric mean", "", "", f"{loop:.0f}", "", f"{whole:.1f}"


def multistage():
    """The two rows of Table 6 whose trees do not converge early, 200 iterations"""
    yield "T, n, M, lambda0", "method", "sqdp (s)", "textbook (s)", "its usual library", "ratio"
    for case in load_config(find_config("multistage")).cases[:2]:
        for method, options in (("sddp", {}), ("sqdp", {"curvature": "scalar"})):
            result, ours = product.iterate(product.build("simplex-qp", **case), method, 200, **options)
            banned = []  # a library that passes the spot checks can still spoil the bound: then it is not a correct one
            while True:
                textbook = simplex.Textbook(**case, quadratic=method == "sqdp", banned=banned)
                bound, theirs = textbook.train(200)
                suspects = [name for name, _ in textbook.used.most_common() if name != "clarabel"]
                if abs(result.lower_bound - bound) <= 1e-6 * bound or not suspects:
                    break
                banned.append(suspects[0])
            agree(result.lower_bound, bound, 1e-6 * bound)
            row, library = ", ".join(f"{value:g}" for value in case.values()), textbook.used.most_common(1)[0][0]
            yield row, method, f"{ours:.2f}", f"{theirs:.1f}", library, f"{theirs / ours:.1f}"


def brazil():
    """SDDP on brazil_12x82, 300 iterations"""
    path = product.MODELS / "brazil_12x82.sof.json.gz"
    if not path.exists():
        yield (f"skipped: set SQDP_MODELS to a folder that has {path.name}",)
        return
    yield "sqdp (s)", "its bound", "textbook (s)", "its bound", "ratio"
    result, ours = product.iterate(product.build("file", path=str(path)), "sddp", 300)
    bound, theirs = hydrothermal.train(path, 300)
    agree(result.lower_bound, bound, 0.01 * bound)  # ties among LP solutions lead the two to different trial points
    yield f"{ours:.1f}", f"{result.lower_bound:.5g}", f"{theirs:.1f}", f"{bound:.5g}", f"{theirs / ours:.1f}"
