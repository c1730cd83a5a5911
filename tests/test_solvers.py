import time

import cvxpy as cp
import highspy
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from sqdp_cli.errors import InputError, TimeLimitError
from sqdp_cli.solvers.adapters import ADAPTERS
from sqdp_cli.solvers.adapters.base import Reply
from sqdp_cli.solvers.check import certify
from sqdp_cli.solvers.hessian import DiagonalPlusLowRank, Hessian, as_hessian
from sqdp_cli.solvers.lp_file import describe
from sqdp_cli.solvers.program import INFEASIBLE, UNBOUNDED, Answers, Batch, Pieces, Program, UnsolvedError
from sqdp_cli.solvers.solver import SOLVERS, Solver
from sqdp_cli.solvers.subproblem import Subproblem


def random_subproblem(seed, kind, instances=3, cuts=60):
    rng, n = np.random.default_rng(seed), 8
    root = rng.normal(size=(n, n))
    hessian = {
        "linear": Hessian(np.zeros(n)),
        "singular": Hessian(np.arange(n) % 2.0),
        "low rank": Hessian(np.ones(n), root[:, :2]),
        "dense": Hessian(np.zeros(n), core=root @ root.T),
    }[kind]
    rows, pieces = rng.normal(size=(4, n)), Pieces(3)
    for point in rng.normal(size=(cuts, 3)):
        pieces.add(point, -0.5 * point @ point)
    activity = rng.uniform(-1, 1, (instances, n)) @ rows.T
    limits = (activity - [0, 0, np.inf, 1], activity + np.array([0, 0, 0.5, 1]))
    batch = Batch(rng.normal(size=(1, n)), -np.ones((1, n)), np.ones((1, n)), *limits)
    return Program(hessian, rows, np.array([1, 2, 5])), pieces, batch


def optimum(program, pieces, one):
    z = cp.Variable(program.size, bounds=[one.lower[0], one.upper[0]])
    cost = cp.quad_form(z, program.hessian.dense(), assume_PSD=True) / 2 + one.cost[0] @ z
    future = cp.max(pieces.slopes @ z[program.cut_columns] + pieces.intercepts)
    rows = [program.rows @ z <= one.row_upper[0], program.rows @ z >= np.maximum(one.row_lower[0], -1e3)]
    return cp.Problem(cp.Minimize(cost + future), rows).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["linear", "singular", "low rank", "dense"])
def test_every_solver_agrees_with_cvxpy(solver, kind):
    program, pieces, batch = random_subproblem(1, kind)
    solution = Subproblem(program, Solver(solver), pieces).solve(batch)
    expected = [optimum(program, pieces, batch.take([j])) for j in range(3)]
    assert solution.value == pytest.approx(expected, abs=1e-6)
    assert solution.bound == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("solver", ADAPTERS)
def test_a_named_solver_needs_no_help_on_an_easy_program(solver):
    program, pieces, batch = random_subproblem(2, "low rank", cuts=3)
    chosen = Solver(solver)
    Subproblem(program, chosen, pieces).solve(batch)
    assert (chosen.solves, chosen.fallbacks) == (3, 0)


@pytest.mark.parametrize("kind", ["linear", "low rank"])
def test_the_bound_holds_whatever_a_solver_claims(kind):
    program, pieces, batch = random_subproblem(3, kind, instances=1)
    rng, truth = np.random.default_rng(0), optimum(program, pieces, batch)
    right = Subproblem(program, Solver(), pieces).solve(batch)
    for noise in np.logspace(-4, 1, 50):
        wrong = Answers(*(part + noise * rng.normal(size=part.shape) for part in right[:4]))
        checked = certify(program, pieces, batch, wrong)
        assert checked.bound[0] <= truth + 1e-8
        assert checked.error[0] > 1e-6


def test_a_wrong_answer_goes_to_the_next_solver(monkeypatch):
    program, pieces, batch = random_subproblem(4, "dense", instances=1)
    honest = ADAPTERS["highs"].run

    def lying(self, instance, seconds):
        reply = honest(self, instance, seconds)
        return Reply(0.9 * reply.point, reply.row_duals)

    monkeypatch.setattr(ADAPTERS["highs"], "run", lying)
    solver = Solver("highs")
    solution = Subproblem(program, solver, pieces).solve(batch)
    assert solution.value[0] == pytest.approx(optimum(program, pieces, batch), abs=1e-7)
    assert solver.fallbacks == 1


@pytest.mark.parametrize("seed", range(4))
def test_kept_bases_solve_many_lps_as_cuts_arrive(seed, monkeypatch):
    program, all_pieces, batch = random_subproblem(seed, "linear", instances=120)
    calls, run = [], ADAPTERS["highs"].run
    monkeypatch.setattr(ADAPTERS["highs"], "run", lambda *arguments: calls.append(1) or run(*arguments))
    pieces = Pieces(3)
    subproblem = Subproblem(program, Solver(), pieces)
    for start in range(0, 60, 20):
        for i in range(start, start + 20):
            pieces.add(all_pieces.slopes[i], all_pieces.intercepts[i])
        part = batch.take(slice(2 * start, 2 * start + 40))
        values = subproblem.solve(part).value
        cuts = np.zeros((len(pieces), 9))
        cuts[:, program.cut_columns], cuts[:, -1] = pieces.slopes, -1
        rows = np.pad(program.rows, ((0, 0), (0, 1)))
        for j in range(0, 40, 4):
            limits = np.concatenate([part.row_upper[j], -np.maximum(part.row_lower[j], -1e3), -pieces.intercepts])
            bounds = [(-1, 1)] * 8 + [(None, None)]
            expected = linprog(np.append(part.cost, 1), np.vstack([rows, -rows, cuts]), limits, bounds=bounds).fun
            assert values[j] == pytest.approx(expected, abs=1e-8)
    assert len(calls) < 10


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_infeasible_and_unbounded_are_told_apart(solver, curvature):
    program = Program(Hessian(np.array([curvature, 0.0])), np.array([[1.0, 0.0]]), np.zeros(0, dtype=int))
    for limit, cost, verdict in ((-1.0, 1.0, INFEASIBLE), (1.0, -1.0, UNBOUNDED)):
        batch = Batch.of_one(*map(np.array, ([0.0, cost], [0.0, 0.0], [np.inf, np.inf], [-np.inf], [limit])))
        with pytest.raises(UnsolvedError) as error:
            Subproblem(program, Solver(solver)).solve(batch)
        assert error.value.verdict == verdict


@pytest.mark.parametrize("solver", ADAPTERS)
def test_libraries_are_given_the_time_that_is_left(solver):
    program, pieces, batch = random_subproblem(5, "dense", instances=1)
    with pytest.raises(TimeLimitError):
        Subproblem(program, Solver(solver, deadline=time.perf_counter() - 1), pieces).solve(batch)


def test_a_written_subproblem_reads_back(tmp_path):
    program, pieces, batch = random_subproblem(6, "dense", instances=1, cuts=5)
    (tmp_path / "sub.lp").write_text(describe(program, pieces, batch))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "sub.lp"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(optimum(program, pieces, batch), abs=1e-5)


def test_hessians_keep_their_structure_and_their_value():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(400, 2))
    low_rank = as_hessian("H", DiagonalPlusLowRank(2.0, factor), 400)
    chain = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400))
    banded = as_hessian("H", chain, 400)
    assert low_rank.core is None and sparse.issparse(banded.core)
    expected = 2 * np.eye(400) + factor @ factor.T + chain.toarray()
    root = (low_rank + banded).root()
    assert np.allclose((low_rank + banded).dense(), expected) and np.allclose((root @ root.T).toarray(), expected)
    with pytest.raises(InputError, match="not convex"):
        as_hessian("H", chain - 0.01 * sparse.eye_array(400), 400)


def test_daqp_leaves_variables_at_their_bounds_and_still_finds_the_optimum():
    """Projections on the simplex, whose answers have few positive entries and a closed form."""
    rng, n, solver = np.random.default_rng(0), 300, Solver("daqp")
    points = rng.normal(size=n) + np.cumsum(0.3 * rng.normal(size=(8, n)), axis=0)
    batch = Batch(-points, np.zeros((1, n)), np.full((1, n), np.inf), np.ones((1, 1)), np.ones((1, 1)))
    found = Subproblem(Program(Hessian.identity(n), np.ones((1, n)), np.zeros(0, dtype=int)), solver).solve(batch).point
    shifts = ((np.cumsum(-np.sort(-points), axis=1) - 1) / np.arange(1, n + 1)).max(axis=1, keepdims=True)
    assert found == pytest.approx(np.maximum(points - shifts, 0), abs=1e-9) and solver.fallbacks == 0
