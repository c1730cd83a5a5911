"""Small programs with cuts, and their optima from CVXPY."""

import cvxpy as cp
import numpy as np

from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program


def random_subproblem(seed, kind, instances=3, cuts=60):
    rng, n = np.random.default_rng(seed), 8
    root = rng.normal(size=(n, n))
    hessian = {
        "linear": Hessian(np.zeros(n)),
        "singular": Hessian(np.arange(n) % 2.0),
        "low rank": Hessian(np.ones(n), root[:, :2]),
        "dense": Hessian(np.zeros(n), core=root @ root.T),
    }[kind]
    rows, affine_cuts = rng.normal(size=(4, n)), AffineCuts(3)
    for point in rng.normal(size=(cuts, 3)):
        affine_cuts.add(point, -0.5 * point @ point)
    activity = rng.uniform(-1, 1, (instances, n)) @ rows.T
    limits = (activity - [0, 0, np.inf, 1], activity + np.array([0, 0, 0.5, 1]))
    batch = Batch(rng.normal(size=(1, n)), -np.ones((1, n)), np.ones((1, n)), *limits)
    return Program(hessian, rows, np.array([1, 2, 5])), affine_cuts, batch


def optimum(program, affine_cuts, one):
    z = cp.Variable(program.size, bounds=[one.lower[0], one.upper[0]])
    cost = cp.quad_form(z, program.hessian.dense(), assume_PSD=True) / 2 + one.cost[0] @ z
    future = cp.max(affine_cuts.slopes @ z[program.cut_columns] + affine_cuts.intercepts)
    rows = [program.rows @ z <= one.row_upper[0], program.rows @ z >= np.maximum(one.row_lower[0], -1e3)]
    return cp.Problem(cp.Minimize(cost + future), rows).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
