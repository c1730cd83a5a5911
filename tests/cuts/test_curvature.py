"""The derived curvature against rational arithmetic, on degenerate and badly scaled data."""

from fractions import Fraction

import numpy as np
from scipy.linalg import null_space

from sqdp_cli.cuts.curvature import remaining_curvature
from sqdp_cli.solvers.programs.hessian import DiagonalPlusLowRank, as_hessian


def exact_curvature(hessian, equalities, states):
    """P, and the equalities that are left on the state alone."""
    rational = np.vectorize(lambda entry: Fraction(int(entry)), otypes=[object])
    hessian, rows = rational(hessian), list(rational(equalities))
    free, left = list(range(states, len(hessian))), []
    while rows:
        row = rows.pop()
        if (j := next((j for j in free if row[j]), None)) is None:
            left.append(row[:states])
            continue
        substitution = rational(np.eye(len(hessian)))
        substitution[j] -= row / row[j]
        hessian, rows = substitution.T @ hessian @ substitution, [other @ substitution for other in rows]
        free.remove(j)
    for j in free:
        if hessian[j, j]:
            hessian = hessian - np.outer(hessian[j], hessian[j]) / hessian[j, j]
    return hessian[:states, :states].astype(float), np.array(left, dtype=float).reshape(-1, states)


def test_curvature_is_never_too_large_and_hardly_ever_too_small():
    lost = 0
    for seed in range(600):
        rng = np.random.default_rng(seed)
        states = rng.integers(1, 4)
        n = states + rng.integers(1, 7)
        diagonal = rng.integers(0, 3, n) * (rng.random(n) < rng.random())
        factor = rng.integers(-2, 3, (n, rng.integers(1, 4))) * (rng.random((n, 1)) < 0.7)
        rows = rng.integers(-2, 3, (rng.integers(0, 4), n)) * (rng.random(n) < 0.7)
        rows = np.vstack([rows, rows.sum(axis=0)]) if rng.random() < 0.4 else rows
        matrix = np.diag(diagonal) + factor @ factor.T
        truth, forbidden = exact_curvature(matrix, rows, states)

        units, row_units = 10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-3, 3, (len(rows), 1))
        forms = [matrix * np.outer(units, units), DiagonalPlusLowRank(diagonal * units**2, factor * units[:, None])]
        found = remaining_curvature(as_hessian("H", forms[seed % 2], n), row_units * rows * units, states).dense()
        allowed = null_space(forbidden) if len(forbidden) else np.eye(states)
        room = np.linalg.eigvalsh(allowed.T @ (truth - found / np.outer(units[:states], units[:states])) @ allowed)
        assert (room >= -1e-9 * (1 + np.abs(truth).max())).all(), seed
        lost += (room > 1e-6 * (1 + np.abs(truth).max())).any()
    assert lost <= 3
