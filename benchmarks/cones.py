"""Stages with cones. Each function yields the rows of a table."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks import product
from benchmarks.ratios import agree
from sqdp_cli import MultistageModel, Stage


def cold_stores(stores=15, weeks=8, outcomes=30):
    """Stocks spoil at random rates, freight follows a power law, and the spread of the stocks is limited."""
    rng = np.random.default_rng(0)
    before, stock = cp.Variable(stores), cp.Variable(stores, name="stock", nonneg=True)
    order, lost = cp.Variable(stores, name="order", nonneg=True), cp.Variable(stores, name="lost", nonneg=True)
    kept, demand = cp.Parameter(stores, name="kept"), cp.Parameter(stores, name="demand")
    cost = rng.uniform(0.5, 1.5, stores) @ cp.power(order, 1.5) + 0.05 * cp.sum(stock) + 8 * cp.sum(lost)
    balance = stock == cp.multiply(kept, before) + order + lost - demand
    problem = cp.Problem(cp.Minimize(cost), [balance, cp.norm(stock - cp.mean(stock)) <= 4])

    def week(count):
        listed = [{"kept": rng.uniform(0.85, 1, stores), "demand": rng.gamma(2, 2, stores)} for _ in range(count)]
        return Stage.from_cvxpy(problem, {"stock": (before, stock)}, listed)

    return MultistageModel([week(1), *[week(outcomes)] * (weeks - 1)], {"stock": np.full(stores, 3.0)})


def cones():
    """SQDP on stages with cones: the wall time on one thread and on two"""
    yield "model", "iterations", "solves", "fallbacks", "bound", "one thread (s)", "two threads (s)", "ratio"
    portfolio = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "portfolio.py"))["build"]()
    cases = [
        ("cold stores", cold_stores(), {"rule": "iterations", "max_iterations": 20, "samples": 0}),
        ("examples/portfolio.py", portfolio, {"relative_tolerance": 1e-3}),
    ]
    for name, model, options in cases:
        (one, alone), (two, shared) = (product.solve(model, "sqdp", threads=count, **options) for count in (1, 2))
        bound = one.lower_bound if one.sign > 0 else one.upper_bound
        agree(bound, two.lower_bound if one.sign > 0 else two.upper_bound, 0.0)
        times = f"{alone:.2f}", f"{shared:.2f}", f"{alone / shared:.2f}"
        yield name, one.iterations, one.solves, one.fallbacks, f"{bound:.8g}", *times
