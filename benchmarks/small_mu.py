"""Proximal QCSC against the better of QCSC and PBM-1, from large to small mu."""

import itertools
import math

import cvxpy as cp
import numpy as np

from sqdp_cli import minimize

ERRORS = (1e-4, 1e-6)


def learning_problem(kind, n, mu, seed):
    """Return the oracle of a support vector machine or of least absolute deviations, and CVXPY's optimum."""
    rng = np.random.default_rng([n, seed])
    samples = n * int(rng.integers(2, 11))
    features, truth = rng.normal(size=(samples, n)), rng.normal(size=n)
    if kind == "svm":  # the mean of max(0, 1 - label features'x)
        rows = -np.sign(features @ truth + 4 * rng.normal(size=samples))[:, None] * features
        offsets, least_slope = np.ones(samples), 0.0
    else:  # the mean of |features'x - target|
        rows, offsets, least_slope = features, -features @ truth - rng.laplace(size=samples), -1.0

    def oracle(x):
        residuals = rows @ x + offsets
        slopes = np.where(residuals > 0, 1.0, least_slope) / samples
        return slopes @ residuals + mu / 2 * x @ x, slopes @ rows + mu * x

    x = cp.Variable(n)
    residuals = rows @ x + offsets
    loss = cp.sum(cp.pos(residuals) if kind == "svm" else cp.abs(residuals)) / samples
    problem = cp.Problem(cp.Minimize(loss + mu / 2 * cp.sum_squares(x)))
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return oracle, oracle(x.value)[0]


def calls_to_errors(oracle, optimum, n, mu, method, /, **options):
    """Return the oracle calls until each of ERRORS, which are infinite if the run ends first, and its result."""
    values = []

    def recorded(x):
        answer = oracle(x)
        values.append(answer[0])
        return answer

    result = minimize(recorded, np.zeros(n), mu=mu, method=method, tol=ERRORS[-1], options=options)
    reached = [np.flatnonzero(np.array(values) <= optimum + error) for error in ERRORS]
    return [int(calls[0]) + 1 if len(calls) else math.inf for calls in reached], result


def small_mu(sizes=(20, 65, 200), seed=0):
    """Oracle calls to errors of 1e-4 / 1e-6. A rival is stopped at the calls that proximal QCSC's certificate took"""
    yield "problem", "n", "mu", "proximal QCSC", "its certificate", "QCSC", "PBM-1", "ratio to the better, at most"
    for kind, n, mu in itertools.product(("svm", "lad"), sizes, (1, 1e-2, 1e-4, 1e-6)):
        oracle, optimum = learning_problem(kind, n, mu, seed)
        ours, result = calls_to_errors(oracle, optimum, n, mu, "proximal-qcsc")
        if not (result.success and result.lower_bound <= optimum + 1e-12):
            raise SystemExit(f"{kind}, n = {n}, mu = {mu}: {result.message}; {result.lower_bound!r}, {optimum!r}")
        options = {"rule": "target", "optimum": optimum, "max_iterations": result.nfev}
        rivals = [calls_to_errors(oracle, optimum, n, mu, name, **options)[0] for name in ("qcsc", "proximal-bundle")]
        ratio = (np.array(ours) / np.minimum(np.min(rivals, axis=0), result.nfev + 1)).max()
        cells = [" / ".join("more" if count == math.inf else str(count) for count in each) for each in (ours, *rivals)]
        yield kind, n, f"{mu:g}", cells[0], result.nfev, *cells[1:], f"{ratio:.2f}"
