"""Models that are written in CVXPY against the same models written natively."""

import gc
import gzip
import json
import time
from functools import partial
from itertools import pairwise

import cvxpy as cp
import numpy as np

from benchmarks import product
from benchmarks.ratios import agree
from sqdp_cli import MultistageModel, Stage
from sqdp_cli.problems.registry import PROBLEMS

CONTROL = {"n": 10, "T": 12, "M": 10}


def linear_control(**sizes):
    recipe = PROBLEMS["linear-control"](**sizes)
    dynamics, weight, disturbances, start = recipe.data()
    x_in, x, u = cp.Variable(recipe.n), cp.Variable(recipe.n, name="x"), cp.Variable(recipe.n, name="u")
    noise = cp.Parameter(recipe.n, name="noise")
    constraints = [x == dynamics @ x_in + u + noise, u >= -recipe.limit, u <= recipe.limit]
    running = cp.quad_form(x_in, weight) + cp.sum_squares(u)
    stages = []
    for t, values in enumerate(disturbances, 1):
        cost = running if t < recipe.T else running + cp.quad_form(x, weight)
        problem = cp.Problem(cp.Minimize(cost / 2), constraints)
        stages.append(Stage.from_cvxpy(problem, {"x": (x_in, x)}, [{"noise": value} for value in values]))
    return MultistageModel(stages, start)


def linear_stage(node, subproblem):
    """From a StochOptFormat stage of equalities and bounds. Its order of variables is kept, since that breaks ties."""
    model, links, random = subproblem["subproblem"], subproblem["state_variables"], subproblem["random_variables"]
    given = [link["in"] for link in links.values()] + random
    own = [variable["name"] for variable in model["variables"] if variable["name"] not in given]
    index = {name: i for i, name in enumerate(own + given)}

    def coefficients(function):
        row = np.zeros(len(index))
        for term in function["terms"]:
            row[index[term["variable"]]] += term["coefficient"]
        return row

    lower, upper, rows, limits = np.full(len(own), -np.inf), np.full(len(own), np.inf), [], []
    for constraint in model["constraints"]:
        function, allowed = constraint["function"], constraint["set"]
        if function["type"] == "Variable":
            i = index[function["name"]]
            lower[i], upper[i] = allowed.get("lower", lower[i]), allowed.get("upper", upper[i])
        else:
            rows.append(coefficients(function))
            limits.append(allowed["value"] - function["constant"])
    places = {name: index[link["out"]] for name, link in links.items()}
    edges = sorted({0, len(own), *places.values(), *(place + 1 for place in places.values())})
    blocks = {a: cp.Variable(b - a, bounds=[lower[a:b], upper[a:b]]) for a, b in pairwise(edges)}
    state = {name: (cp.Variable(1), blocks[place]) for name, place in places.items()}
    inflow = cp.Parameter(len(random), name="inflow")
    decisions = cp.hstack(list(blocks.values()))
    everything = cp.hstack([decisions, *(incoming for incoming, _ in state.values()), inflow])
    cost = coefficients(model["objective"]["function"])[: len(own)] @ decisions
    problem = cp.Problem(cp.Minimize(cost), [np.array(rows) @ everything == np.array(limits)])
    outcomes = [{"inflow": [each["support"][name] for name in random]} for each in node["realizations"]]
    return Stage.from_cvxpy(problem, state, outcomes, [each["probability"] for each in node["realizations"]])


def brazil(path):
    graph = json.loads(gzip.decompress(path.read_bytes()))
    stages = [linear_stage(node, graph["subproblems"][node["subproblem"]]) for node in graph["nodes"].values()]
    return MultistageModel(stages, graph["root"]["state_variables"])


def compare(case, native, write, train, tolerance):
    start = time.perf_counter()
    written = write()
    building = time.perf_counter() - start
    product.iterate(native, "sqdp", 1)  # loads the compiled kernel
    first, first_seconds = train(native)
    second, second_seconds = train(written)
    agree(second.iterations, first.iterations, 0)
    agree(second.lower_bound, first.lower_bound, tolerance * abs(first.lower_bound))
    return (
        case,
        first.iterations,
        second.iterations,
        f"{first.lower_bound:.7g}",
        f"{second.lower_bound:.7g}",
        f"{first_seconds:.2f}",
        f"{second_seconds:.2f}",
        f"{second_seconds / first_seconds:.2f}",
        f"{building:.2f}",
    )


def cvxpy_stages():
    """Native stages against stages from CVXPY: linear-control until it converges, and 300 iterations of brazil_12x82"""
    yield "case", "iterations", "in CVXPY", "bound", "in CVXPY", "time (s)", "in CVXPY", "ratio", "building (s)"
    native, train = product.build("linear-control", **CONTROL), partial(product.solve, method="sqdp")
    yield compare("linear-control", native, partial(linear_control, **CONTROL), train, 1e-6)
    path = product.MODELS / "brazil_12x82.sof.json.gz"
    if not path.exists():
        yield (f"skipped: set SQDP_MODELS to a folder that has {path.name}",)
        return
    native, train = product.build("file", path=str(path)), partial(product.iterate, method="sddp", iterations=300)
    yield compare("brazil_12x82", native, partial(brazil, path), train, 0.01)  # rounding can break ties differently


def one_problem(stages, outcomes):
    """A store that trades. Its stages differ only in their prices."""
    level_in, level = cp.Variable(), cp.Variable(name="level", bounds=[0, 10])
    bought, price = cp.Variable(name="bought", bounds=[-2, 2]), cp.Parameter(name="price")
    problem = cp.Problem(cp.Minimize(price * bought + cp.square(bought)), [level == level_in + bought])
    prices = np.random.default_rng(0).normal(50, 10, (stages, outcomes))
    state = {"level": (level_in, level)}
    return MultistageModel([Stage.from_cvxpy(problem, state, [{"price": p} for p in own]) for own in prices], [5])


def random_matrices(stages, outcomes, size=40):
    """Each stage has a problem of its own, and each outcome has a matrix of its own."""
    rng = np.random.default_rng(0)
    stock_in, stock = cp.Variable(size), cp.Variable(size, name="stock", bounds=[0, 10])
    order, kept = cp.Variable(size, name="order", nonneg=True), cp.Parameter(size, name="kept")
    listed = []
    for _ in range(stages):
        balance = stock == cp.multiply(kept, stock_in) + order - rng.random(size)
        problem = cp.Problem(cp.Minimize(rng.random(size) @ order), [balance])
        noise = [{"kept": rng.uniform(0.8, 1, size)} for _ in range(outcomes)]
        listed.append(Stage.from_cvxpy(problem, {"stock": (stock_in, stock)}, noise))
    return MultistageModel(listed, np.zeros(size))


def building():
    """The CPU time that it takes to build a model from CVXPY, imports aside: the least of three builds"""
    yield "case", "stages", "outcomes a stage", "building (s)", "an outcome (ms)"
    for build, stages, outcomes in ((one_problem, 240, 3), (random_matrices, 12, 30)):
        times = []
        for _ in range(3):
            gc.collect()  # or the last build would lend its compilation
            start = time.process_time()
            build(stages, outcomes)
            times.append(time.process_time() - start)
        each = 1000 * min(times) / (stages * outcomes)
        yield build.__name__.replace("_", " "), stages, outcomes, f"{min(times):.2f}", f"{each:.2f}"
