"""Markov chains and risk aversion. Each function yields the rows of a table."""

import time

import numpy as np
from scipy.linalg import block_diag

from benchmarks import product
from sqdp_cli import MultistageModel, Risk, Stage, train
from sqdp_cli.problems.registry import PROBLEMS

ERRORS = [1e-2, 1e-3, 1e-4]
SECONDS = 20


def control(drifts, risk=None, stages=4, limit=None):
    """linear-control, where a Markov chain adds one of these drifts to each later stage's disturbance."""
    recipe = PROBLEMS["linear-control"](n=10, T=stages, M=4)
    limit = limit or recipe.limit
    n, (dynamics, weight, disturbances, start) = recipe.n, recipe.data()

    def stage(t, drift):
        return Stage(
            {"x": n, "u": n},
            state="x",
            hessian=block_diag(weight, (t == recipe.T - 1) * weight, np.eye(n)),
            lower={"u": -limit},
            upper={"u": limit},
            A_eq=np.hstack([-dynamics, np.eye(n), -np.eye(n)]),
            outcomes=[{"b_eq": noise + drift} for noise in disturbances[t]],
        )

    count = len(drifts)
    nodes = [[stage(0, 0.0)], *([stage(t, drift) for drift in drifts] for t in range(1, recipe.T))]
    sticky = 0.6 * np.eye(count) + 0.4 / count
    return MultistageModel.markov(nodes, [[[1]], [[1 / count] * count], *[sticky] * (recipe.T - 2)], start, risk=risk)


def to_error():
    """Seconds until the bound is within a relative error of the optimum, on control models with n = 10, T = 4, M = 4"""
    yield "model", "method", *(f"{error:g}" for error in ERRORS)
    for name, model in {"risk-averse": control([0.0], Risk(0.5, 0.25)), "Markov": control([-0.2, 0.2])}.items():
        reference = train(model, relative_tolerance=1e-6)
        if reference.status != "converged":
            raise SystemExit(f"no optimum for the {name} model: {reference.reason}")
        for method in ("sqdp", "sddp"):
            history = train(
                model, method, rule="iterations", max_iterations=3000, time_limit=SECONDS, samples=0
            ).history
            cells = []
            for error in ERRORS:
                near = (each for each in history if each["lower_bound"] >= (1 - error) * reference.upper_bound)
                first = next(near, None)
                cells.append(f"{first['seconds']:.3f}" if first else f"over {history[-1]['seconds']:.1f}")
            yield name, method, *cells


def reservoir(stages, nodes):
    """One reservoir whose inflow follows a Markov chain in which every node leads to every node."""
    levels = np.linspace(0, 8, nodes)
    months = [
        Stage(
            ["stored", "spill", "fuel"],
            state="stored",
            cost={"fuel": 1},
            hessian={"fuel": 1},
            lower=0,
            upper={"stored": 20},
            A_eq={"stored": 1, "stored_in": -1, "spill": 1, "fuel": -1},
            outcomes=[{"b_eq": level + noise - 5} for noise in (-0.5, 0.5)],
        )
        for level in levels
    ]
    chances = np.exp(-np.abs(levels - levels[:, None]))
    chances /= chances.sum(axis=1, keepdims=True)
    matrices = [[[1]], chances[[nodes // 2]], *[chances] * (stages - 2)]
    return MultistageModel.markov([[months[nodes // 2]], *[months] * (stages - 1)], matrices, {"stored": 10})


def _train_reservoir(nodes):
    start = time.perf_counter()
    model = reservoir(24, nodes)
    building = time.perf_counter() - start
    return building, product.iterate(model, "sqdp", 50)[0].seconds, product.peak_memory()


def markov():
    """A Markov model of 24 stages, 50 iterations"""
    yield "nodes a stage", "arcs", "building (s)", "training (s)", "peak memory (MB)"
    for nodes in (10, 30, 100):
        building, training, memory = product.in_a_fresh_process(_train_reservoir, nodes)
        yield nodes, 1 + nodes + 22 * nodes**2, f"{building:.2f}", f"{training:.2f}", f"{memory:.0f}"
