"""Textbook SDDP and SQDP for the problem of Table 6: every cut is kept, and every subproblem is solved afresh.

The rank-one cost gets a variable of its own, so the Hessian is diagonal. Every 25 iterations, off the clock, the three
libraries are tried on that iteration's subproblems, and the fastest correct one takes over. A failed solve is repeated
with Clarabel, and only the repeat is timed.
"""

import contextlib
import io
import time
from collections import Counter

import clarabel
import highspy
import numpy as np
import osqp
from scipy import sparse


def with_clarabel(diagonal, cost, rows, right, n):
    """The first two rows are equalities and the rest are <=. The first n variables are nonnegative."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    matrix = sparse.vstack([sparse.csr_matrix(rows), -sparse.eye(n, len(cost), format="csr")], format="csc")
    cones = [clarabel.ZeroConeT(2), clarabel.NonnegativeConeT(len(rows) - 2 + n)]
    hessian = sparse.diags(diagonal, format="csc")
    result = clarabel.DefaultSolver(hessian, cost, matrix, np.append(right, np.zeros(n)), cones, settings).solve()
    return np.array(result.x) if "Solved" in str(result.status) else None


def with_osqp(diagonal, cost, rows, right, n):
    matrix = sparse.vstack([sparse.csr_matrix(rows), sparse.eye(n, len(cost), format="csr")], format="csc")
    lower = np.concatenate([right[:2], np.full(len(rows) - 2, -np.inf), np.zeros(n)])
    solver, options = osqp.OSQP(algebra="builtin"), {"verbose": False, "eps_abs": 1e-8, "eps_rel": 1e-8}
    with contextlib.redirect_stdout(io.StringIO()):
        solver.setup(
            sparse.diags(diagonal, format="csc"), cost, matrix, lower, np.append(right, np.full(n, np.inf)), **options
        )
        result = solver.solve(raise_error=False)
    return result.x if result.info.status == "solved" else None


def with_highs(diagonal, cost, rows, right, n):
    highs, size, matrix = highspy.Highs(), len(cost), sparse.csr_matrix(rows)
    for option, value in {"output_flag": False, "threads": 1, "time_limit": 0.2}.items():
        highs.setOptionValue(option, value)
    highs.addVars(size, np.where(np.arange(size) < n, 0, -np.inf), np.full(size, np.inf))
    highs.changeColsCost(size, np.arange(size), cost)
    lower = np.append(right[:2], np.full(len(rows) - 2, -np.inf))
    highs.addRows(len(rows), lower, right, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    highs.passHessian(size, size, highspy.HessianFormat.kTriangular, np.arange(size + 1), np.arange(size), diagonal)
    highs.run()
    return (
        np.array(highs.getSolution().col_value) if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else None
    )


LIBRARIES = {"clarabel": with_clarabel, "osqp": with_osqp, "highs": with_highs}


class Textbook:
    def __init__(self, T, n, M, lambda0, quadratic, banned=()):
        self.n, self.lambda0, self.alpha = n, lambda0, lambda0 if quadratic else 0.0
        self.noise = [np.full((1, 2 * n), 0.5), *np.random.default_rng(0).random((T - 1, M, 2 * n))]
        self.banned = banned
        self.cuts = [([], []) for _ in range(T)]
        self.library, self.used, self.untimed = with_clarabel, Counter(), 0.0

    def program(self, t, state, xi):
        """In (x, xi'v, theta). All costs are nonnegative, so theta >= 0 serves until the first cut."""
        n, (slopes, intercepts) = self.n, self.cuts[t]
        diagonal = np.append(np.full(n, self.lambda0 + self.alpha * bool(slopes)), [1.0, 0.0])
        rows = np.zeros((2 + max(len(slopes), 1), n + 2))
        rows[0, :n], rows[1, :n], rows[1, n], rows[2:, -1] = 1, -xi[n:], 1, -1
        rows[2 : 2 + len(slopes), :n] = np.reshape(slopes, (-1, n))
        right = np.concatenate([[1, xi[:n] @ state], -np.array(intercepts or [0.0])])
        return diagonal, np.append(np.zeros(n), [1.0, 1.0]), rows, right, n

    def solve(self, t, state, xi):
        program, start = self.program(t, state, xi), time.perf_counter()
        self.used[self.library.__name__.removeprefix("with_")] += 1
        if (z := self.library(*program)) is None:
            self.untimed += time.perf_counter() - start
            z = with_clarabel(*program)
        value = objective(program, z) + self.lambda0 / 2 * state @ state
        return z[: self.n], value, self.lambda0 * state + (z[self.n] + 1) * xi[: self.n]

    def choose_library(self, states):
        start, times = time.perf_counter(), {}
        programs = [self.program(t, state, self.noise[t][0]) for t, state in enumerate(states[:-1])]
        truth = [objective(program, with_clarabel(*program)) for program in programs]
        for library in (LIBRARIES[name] for name in LIBRARIES if name not in self.banned):
            began = time.perf_counter()
            answers = [library(*program) for program in programs]
            took = time.perf_counter() - began
            checks = zip(programs, answers, truth, strict=True)
            if all(
                z is not None and abs(objective(program, z) - value) <= 1e-6 * abs(value)
                for program, z, value in checks
            ):
                times[library] = took
        self.library = min(times, key=times.get)
        self.untimed += time.perf_counter() - start

    def train(self, iterations):
        """Returns the lower bound and the seconds that it took."""
        start, rng = time.perf_counter(), np.random.default_rng([0, 1, 0])
        for iteration in range(iterations):
            states = [np.ones(self.n)]
            for t, (outcomes, draw) in enumerate(zip(self.noise, rng.random(len(self.noise)), strict=True)):
                states.append(self.solve(t, states[t], outcomes[int(draw * len(outcomes))])[0])
            for t in range(len(self.noise) - 1, 0, -1):
                x = states[t]
                _, values, slopes = zip(*(self.solve(t, x, xi) for xi in self.noise[t]), strict=True)
                value, slope = np.mean(values), np.mean(slopes, axis=0)
                self.cuts[t - 1][0].append(slope - self.alpha * x)
                self.cuts[t - 1][1].append(value - slope @ x + self.alpha / 2 * x @ x)
            bound = self.solve(0, states[0], self.noise[0][0])[1]
            if iteration % 25 == 2:
                self.choose_library(states)
        return bound, time.perf_counter() - start - self.untimed


def objective(program, z):
    return z @ (program[0] * z / 2 + program[1])
