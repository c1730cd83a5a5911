"""The compiled kernel: its parts against plain linear algebra, and its answers against CVXPY."""

import os
import subprocess
import sys

import numpy as np
import pytest

from conftest import ROOT
from random_subproblems import optimum, random_subproblem
from sqdp_cli import train
from sqdp_cli.problems.registry import PROBLEMS
from sqdp_cli.solvers.checking.check import certify
from sqdp_cli.solvers.checking.tolerances import ACCURATE
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Claim, Program
from sqdp_cli.solvers.repeated import RepeatedProblem
from sqdp_cli.solvers.solver import Solver

KINDS = ["linear", "singular", "low rank", "dense"]
NO_STATE = np.zeros((1, 0))


def repeated(program, batch, solver, affine_cuts=None):
    count = batch.instances
    return RepeatedProblem(
        Parametric(0, [program], [batch], [list(range(count))], np.zeros(count)), solver, None, affine_cuts
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_the_kernel_alone_agrees_with_cvxpy_as_cuts_arrive(kind, seed):
    program, all_cuts, batch = random_subproblem(seed, kind, instances=40)
    if seed:
        batch = batch._replace(cost=np.random.default_rng(0).normal(size=(40, 8)))
    affine_cuts, solver = AffineCuts(3), Solver()
    problem = repeated(program, batch, solver, affine_cuts)
    for start in range(0, 60, 20):
        for i in range(start, start + 20):
            affine_cuts.add(all_cuts.slopes[i], all_cuts.intercepts[i])
        found = problem.solve(NO_STATE)
        for j in (start // 2, 39):
            truth = optimum(program, affine_cuts, batch.take([j]))
            assert [found.bound[j], found.cost[j] + found.future[j]] == pytest.approx([truth, truth], abs=1e-7)
    assert (solver.solves, solver.fallbacks) == (120, 0)


def test_degenerate_programs_need_no_library():
    """Small whole numbers give ties, repeated rows and zero pivots."""
    solver = Solver()
    for seed in range(150):
        rng, n = np.random.default_rng(seed), 6
        rows = rng.integers(-1, 2, (5, n)).astype(float)
        rows[-1] = rows[0]
        activity = rng.integers(0, 3, (12, n)) @ rows.T
        program = Program(Hessian(rng.integers(0, 2, n) * float(seed % 2)), rows, np.zeros(0, dtype=int))
        lower = np.where(rng.random(5) < 0.5, activity, -np.inf)
        batch = Batch(
            rng.integers(-1, 2, (12, n)).astype(float), np.zeros((1, n)), np.full((1, n), 2.0), lower, activity
        )
        found = repeated(program, batch, solver).solve(NO_STATE)
        answers = Claim(found.variables, found.duals, np.zeros((12, 0)), np.zeros((12, 0)))
        assert certify(program, AffineCuts(0), batch, answers).error.max() <= ACCURATE
    assert solver.fallbacks == 0


def test_the_slope_in_the_given_variables_is_a_derivative():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    program = Program(Hessian(np.ones(6), root[:, :1], root @ root.T), rng.normal(size=(2, 6)), np.array([4, 5]))
    table = Batch.of_one(rng.normal(size=6), np.full(6, -3.0), np.full(6, 3.0), np.array([0, -np.inf]), np.zeros(2))
    data, state = Parametric(2, [program], [table], [[0]], np.ones(1)), np.array([0.3, -0.2])
    for solver in (Solver(), Solver("daqp")):
        problem = RepeatedProblem(data, solver, Hessian(np.array([1.0, 2.0])))
        ahead, behind = (problem.solve(state + step * np.eye(2)).bound for step in (1e-5, -1e-5))
        assert problem.solve(state[None]).slope[0] == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


def test_infeasible_instances_are_marked_and_the_others_solved():
    program = Program(Hessian(np.zeros(2)), np.array([[1.0, -1.0]]), np.zeros(0, dtype=int))
    table = Batch.of_one(*map(np.array, ([0.0, 1.0], [0.0, 0.0], [0.0, 2.0], [-np.inf], [0.0])))
    for solver in (Solver(), Solver("highs")):
        problem = RepeatedProblem(Parametric(1, [program], [table], [[0]], np.zeros(1)), solver)
        found = problem.solve(np.array([[1.0], [3.0], [2.0], [2.001]]))
        assert not found.is_feasible and found.cost.tolist() == [1, np.inf, 2, np.inf]


def test_the_parts_in_plain_python():
    """With compiling off, each function can be called on its own, and an index out of range is an error."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        ROOT / "tests" / "support" / "kernel_parts.py",
    ]
    done = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("quadratic", [False, True])
def test_threads_change_no_number(quadratic):
    model = PROBLEMS["river"](n=6, T=4, M=120, quadratic=quadratic).build(None)
    one, *others = (train(model, max_iterations=6, samples=16, threads=threads) for threads in (1, 2, 3))
    for other in others:
        assert (other.lower_bound, other.gap, other.gap_limit) == (one.lower_bound, one.gap, one.gap_limit)


def test_help_and_deterministic_runs_never_import_numba(tmp_path):
    code = (
        "import sys; from sqdp_cli.cli import app\n"
        "for arguments in ['--help'], ['run', 'two_cuts', '--quiet']: app(arguments, standalone_mode=False)\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).returncode == 0
    assert (tmp_path / "results" / "two_cuts" / "runs.csv").exists()
