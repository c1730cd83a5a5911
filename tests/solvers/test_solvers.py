import time

import highspy
import numpy as np
import pytest
from scipy import sparse

from random_subproblems import optimum, random_subproblem
from sqdp_cli.core.errors import InputError, TimeLimitError
from sqdp_cli.solvers.checking.check import certify
from sqdp_cli.solvers.checking.tolerances import ACCURATE, USABLE
from sqdp_cli.solvers.libraries.adapters import ADAPTERS
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import DiagonalPlusLowRank, Hessian, as_hessian
from sqdp_cli.solvers.programs.lp_file import describe
from sqdp_cli.solvers.programs.program import INFEASIBLE, UNBOUNDED, AffineCuts, Batch, Claim, Program, UnsolvedError
from sqdp_cli.solvers.solver import SOLVERS, Solver

LIBRARIES = [name for name in SOLVERS if name != "auto"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["linear", "singular", "low rank", "dense"])
def test_every_solver_agrees_with_cvxpy(solver, kind):
    program, affine_cuts, batch = random_subproblem(1, kind)
    solution = Subproblem(program, Solver(solver), affine_cuts).solve(batch)
    expected = [optimum(program, affine_cuts, batch.take([j])) for j in range(3)]
    assert solution.cost + solution.future == pytest.approx(expected, abs=1e-6)
    assert solution.bound == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("solver", LIBRARIES)
def test_a_named_solver_needs_no_help_on_an_easy_program(solver):
    program, affine_cuts, batch = random_subproblem(2, "low rank", cuts=3)
    chosen = Solver(solver)
    Subproblem(program, chosen, affine_cuts).solve(batch)
    assert (chosen.solves, chosen.fallbacks) == (3, 0)


@pytest.mark.parametrize("kind", ["linear", "low rank"])
def test_the_bound_holds_whatever_a_solver_claims(kind):
    program, affine_cuts, batch = random_subproblem(3, kind, instances=1)
    rng, truth = np.random.default_rng(0), optimum(program, affine_cuts, batch)
    right = Subproblem(program, Solver(), affine_cuts).solve(batch)
    for noise in np.logspace(-4, 1, 50):
        parts = right.variables, right.duals, np.zeros((1, 0)), right.cut_weights
        wrong = Claim(*(part + noise * rng.normal(size=part.shape) for part in parts))
        checked = certify(program, affine_cuts, batch, wrong)
        assert checked.bound[0] <= truth + 1e-8
        assert checked.error[0] > 1e-6


def test_a_wrong_answer_goes_to_the_next_solver(monkeypatch):
    program, affine_cuts, batch = random_subproblem(4, "dense", instances=1)
    honest = ADAPTERS["highs"].run

    def lying(self, instance, seconds):
        reply = honest(self, instance, seconds)
        return Claim(0.9 * reply.point, reply.row_duals)

    monkeypatch.setattr(ADAPTERS["highs"], "run", lying)
    solver = Solver("highs")
    solution = Subproblem(program, solver, affine_cuts).solve(batch)
    assert solution.cost[0] + solution.future[0] == pytest.approx(optimum(program, affine_cuts, batch), abs=1e-7)
    assert solver.fallbacks == 1


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_infeasible_and_unbounded_are_told_apart(solver, curvature):
    program = Program(Hessian(np.array([curvature, 0.0])), np.array([[1.0, 0.0]]), np.zeros(0, dtype=int))
    for limit, cost, verdict in ((-1.0, 1.0, INFEASIBLE), (1.0, -1.0, UNBOUNDED)):
        batch = Batch.of_one(*map(np.array, ([0.0, cost], [0.0, 0.0], [np.inf, np.inf], [-np.inf], [limit])))
        with pytest.raises(UnsolvedError) as error:
            Subproblem(program, Solver(solver)).solve(batch)
        assert error.value.verdict == verdict


@pytest.mark.parametrize("solver", LIBRARIES)
def test_libraries_are_given_the_time_that_is_left(solver):
    program, affine_cuts, batch = random_subproblem(5, "dense", instances=1)
    with pytest.raises(TimeLimitError):
        Subproblem(program, Solver(solver, deadline=time.perf_counter() - 1), affine_cuts).solve(batch)


def test_a_written_subproblem_reads_back(tmp_path):
    program, affine_cuts, batch = random_subproblem(6, "dense", instances=1, cuts=5)
    (tmp_path / "sub.lp").write_text(describe(program, affine_cuts, batch))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "sub.lp"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(optimum(program, affine_cuts, batch), abs=1e-5)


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


def test_a_dual_residual_that_could_run_far_does_not_pass():
    """Buying at 1 and selling at 1 + 1e-7 gains 1e5 in all, though the idle point looks nearly optimal."""
    program = Program(Hessian(np.zeros(2)), np.array([[-1.0, 1.0]]), np.zeros(0, dtype=int))
    batch = Batch.of_one(*map(np.array, ([1.0, -1 - 1e-7], [0.0, 0.0], [1e12, 1e12], [0.0], [0.0])))
    idle = Claim(np.zeros((1, 2)), np.ones((1, 1)), np.zeros((1, 0)), np.zeros((1, 0)))
    assert certify(program, AffineCuts(0), batch, idle).error[0] > USABLE


def test_an_exact_answer_passes_however_far_the_bounds_are():
    program = Program(Hessian(np.zeros(2)), np.array([[0.1, 0.3], [0.7, -0.2]]), np.zeros(0, dtype=int))
    duals, point = np.array([1 / 3, 1 / 7]), np.array([2 / 3, 5 / 7])
    limits = program.rows @ point
    batch = Batch.of_one(-duals @ program.rows, np.full(2, -1e12), np.full(2, 1e12), limits, limits)
    exact = Claim(point[None], duals[None] * (1 + 2e-16), np.zeros((1, 0)), np.zeros((1, 0)))
    assert certify(program, AffineCuts(0), batch, exact).error[0] <= ACCURATE


@pytest.mark.parametrize("claim", [INFEASIBLE, UNBOUNDED])
def test_no_verdict_is_taken_on_a_librarys_word(claim, monkeypatch):
    program, affine_cuts, batch = random_subproblem(7, "dense", instances=1)
    for adapter in ADAPTERS.values():
        honest = adapter.run

        def lying(self, instance, seconds, honest=honest):
            return honest(self, instance, seconds) if self.form.program.is_linear else claim

        monkeypatch.setattr(adapter, "run", lying)
    with pytest.raises(UnsolvedError, match="too hard"):
        Subproblem(program, Solver(), affine_cuts).solve(batch)


def test_the_simplex_method_does_not_stall_on_the_rounding_of_large_costs():
    """Most columns have a reduced cost of zero at the optimum, which rounding turns into 1e-7."""
    rng, m, n = np.random.default_rng(0), 40, 240
    rows = rng.uniform(0.2, 1, (m, n)) * (rng.random((m, n)) < 3 / m)
    prices, is_dear = rng.uniform(1e8, 1e9, m), rng.random(n) < 0.3
    limits = rows @ (rng.random(n) * ~is_dear)
    batch = Batch.of_one(prices @ rows + 1e7 * is_dear, np.zeros(n), np.full(n, np.inf), limits, limits)
    solver = Solver("highs")
    found = Subproblem(Program(Hessian(np.zeros(n)), rows, np.zeros(0, dtype=int)), solver).solve(batch)
    assert found.bound[0] == pytest.approx(prices @ limits, rel=1e-10)
    assert solver.fallbacks == 0


def test_highs_works_before_and_after_another_user_of_it():
    def other_user():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 3)
        highs.addVar(0, 1)
        return highs.run()

    program, affine_cuts, batch = random_subproblem(8, "linear")
    highspy.Highs.resetGlobalScheduler(True)
    for _ in range(2):
        solver = Solver("highs")
        Subproblem(program, solver, affine_cuts).solve(batch)
        assert solver.fallbacks == 0 and other_user() == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)


def test_highs_is_not_given_a_cost_that_has_overflowed():
    program, affine_cuts, batch = random_subproblem(1, "singular")
    batch = batch._replace(cost=np.full_like(batch.cost, np.nan))
    with pytest.raises(UnsolvedError):
        Subproblem(program, Solver("highs"), affine_cuts).solve(batch)
