"""The problems of Tables 1-5 in NumPy and CVXPY, and two ways to solve them with CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np


@dataclass
class Function:
    """g(x) + (mu/2)|x|^2 on [-box, box]^n."""

    oracle: Callable  # of g
    expression: Callable  # of g, in CVXPY
    start: np.ndarray
    mu: float
    box: float | None = None

    def __call__(self, x):
        value, slope = self.oracle(x)
        return value + self.mu / 2 * x @ x, slope + self.mu * x

    def constraints(self, x):
        return [] if self.box is None else [x >= -self.box, x <= self.box]


def badguy(n=10, mu=1000.0):
    def oracle(x):
        length = np.linalg.norm(x[:-1])
        if length - 1 + 2e-6 > abs(x[-1]):
            return length - 1 + 2e-6, np.append(x[:-1] / length, 0)
        return abs(x[-1]), np.append(np.zeros(n), np.sign(x[-1]))

    return Function(oracle, lambda x: cp.maximum(cp.abs(x[-1]), cp.norm(x[:-1]) - 1 + 2e-6), np.ones(n + 1), mu)


def cb3ii(n=500, mu=10.0):
    def oracle(x):
        a, b = x[:-1], x[1:]
        e = 2 * np.exp(b - a)
        pieces = [(a**4 + b**2, 4 * a**3, 2 * b), ((2 - a) ** 2 + (2 - b) ** 2, 2 * a - 4, 2 * b - 4), (e, -e, e)]
        terms, by_a, by_b = max(pieces, key=lambda piece: piece[0].sum())
        return terms.sum(), np.append(by_a, 0) + np.append(0, by_b)

    def expression(x):
        a, b = x[:-1], x[1:]
        sums = [
            cp.sum(a**4) + cp.sum_squares(b),
            cp.sum_squares(2 - a) + cp.sum_squares(2 - b),
            2 * cp.sum(cp.exp(b - a)),
        ]
        return cp.maximum(*sums)

    return Function(oracle, expression, np.zeros(n), mu)


def _quadratics(matrices, vectors, alpha, mu, box):
    def oracle(x):
        values = matrices @ x @ x + vectors @ x
        i = values.argmax()
        return values[i] + alpha * np.abs(x).sum(), 2 * matrices[i] @ x + vectors[i] + alpha * np.sign(x)

    def expression(x):
        largest = cp.maximum(
            *(cp.quad_form(x, a, assume_PSD=True) + b @ x for a, b in zip(matrices, vectors, strict=True))
        )
        return largest + alpha * cp.norm1(x) if alpha else largest

    return Function(oracle, expression, np.ones(vectors.shape[1]), mu, box)


def maxquad(n=10, mu=1.0):
    matrices, vectors = np.zeros((5, n, n)), np.zeros((5, n))
    for k, a, b in zip(range(1, 6), matrices, vectors, strict=True):
        for i in range(1, n + 1):
            for j in range(i + 1, n + 1):
                a[i - 1, j - 1] = a[j - 1, i - 1] = np.exp(i / j) * np.cos(i * j) * np.sin(k)
            a[i - 1, i - 1] = i / 10 * abs(np.sin(k)) + np.abs(a[i - 1]).sum()
            b[i - 1] = -np.exp(i / k) * np.sin(i * k)
    return _quadratics(matrices, vectors, 0.0, mu, None)


def _positive_definite(rng, n):
    q, _ = np.linalg.qr(rng.standard_normal((n, n)))
    return q @ np.diag(np.linspace(1, n, n)) @ q.T


def randmaxquad(n=10, mu=10.0, seed=0):
    rng = np.random.default_rng(seed)
    pieces = [(_positive_definite(rng, n), rng.standard_normal(n)) for _ in range(5)]
    return _quadratics(np.array([a for a, _ in pieces]), np.array([b for _, b in pieces]), 0.5, mu, 1.0)


def tiltednorm(n=100, mu=100.0, seed=0):
    a = _positive_definite(np.random.default_rng(seed), n)

    def oracle(x):
        y = a @ x
        return 4 * np.linalg.norm(y) + 3 * y[0], 4 * a @ y / np.linalg.norm(y) + 3 * a[0]

    return Function(oracle, lambda x: 4 * cp.norm(a @ x) + 3 * a[0] @ x, np.ones(n), mu, 2.0)


def qcsc_loop(f, tolerance):
    """Algorithm 3 of the paper. Returns the best value."""
    point, best, lower, slopes, intercepts = f.start, np.inf, -np.inf, [], []
    x, height = cp.Variable(len(point)), cp.Variable()
    while True:
        value, slope = f(point)
        best = min(best, value)
        if best - lower <= tolerance:
            return best
        slopes.append(slope - f.mu * point)
        intercepts.append(value - slope @ point + f.mu / 2 * point @ point)
        cuts = [height >= np.array(slopes) @ x + np.array(intercepts)]
        lower = cp.Problem(cp.Minimize(height + f.mu / 2 * cp.sum_squares(x)), cuts + f.constraints(x)).solve(
            "CLARABEL"
        )
        point = x.value


def whole_problem(f, tolerance):
    """Clarabel is asked for the same absolute gap. Returns the function's value at its answer."""
    x = cp.Variable(len(f.start))
    problem = cp.Problem(cp.Minimize(f.expression(x) + f.mu / 2 * cp.sum_squares(x)), f.constraints(x))
    problem.solve("CLARABEL", tol_gap_abs=tolerance)
    return f(x.value)[0]
