"""Each fast path gives the right answer by itself. In a run, a fallback would hide a broken one."""

from threading import get_ident

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from test_solvers import optimum, random_subproblem

from sqdp_cli import MultistageModel, Stage, train
from sqdp_cli.cuts.bundle_dual import BundleDual
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.solvers.checking.check import certify
from sqdp_cli.solvers.checking.tolerances import ACCURATE
from sqdp_cli.solvers.libraries.adapters import ADAPTERS, batched_clarabel
from sqdp_cli.solvers.libraries.newton import newton_steps
from sqdp_cli.solvers.libraries.reductions import NullSpaceForm
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program
from sqdp_cli.solvers.programs.sets import FeasibleSet
from sqdp_cli.solvers.repeated import RepeatedProblem
from sqdp_cli.solvers.solver import Solver

NO_CUTS = np.zeros(0, dtype=int)


def watch(monkeypatch, library, method="run"):
    """Return a list that gets the adapter's form and the number of its cuts at each call."""
    calls, honest = [], getattr(ADAPTERS[library], method)

    def watched(self, *arguments):
        calls.append((self.form, len(self.form.cut_ids)))
        return honest(self, *arguments)

    monkeypatch.setattr(ADAPTERS[library], method, watched)
    return calls


@pytest.mark.parametrize("start, most_steps", [(np.array([0.61, 0.79]), 4), (np.full(2, np.nan), 10)])
def test_newton_steps_find_the_projection_on_a_ball_and_its_multiplier(start, most_steps):
    program = Program(Hessian.identity(2), np.zeros((0, 2)), NO_CUTS, (Hessian.identity(2),))
    far, none = np.full(2, np.inf), np.zeros(0)
    one = Batch.of_one(np.array([-3.0, -4.0]), -far, far, none, none, np.zeros((1, 2)), np.array([0.5]))
    steps = newton_steps(program, one, start, np.array([3.9]), lambda qp, batch: Subproblem(qp, Solver()).solve(batch))
    last = list(steps)[:most_steps][-1]
    assert last.point[0] == pytest.approx([0.6, 0.8], abs=1e-9)
    assert last.quadratic_duals[0] == pytest.approx([4.0], abs=1e-8)
    assert certify(program, AffineCuts(0), one, last).error[0] <= ACCURATE


@pytest.mark.parametrize("has_centre", [False, True])
def test_the_bundle_dual_follows_a_growing_bundle(has_centre):
    rng, n, step = np.random.default_rng(0), 6, 0.5
    cuts, space = AffineCuts(n), FeasibleSet.whole_space(n)
    dual = BundleDual(cuts, np.array, np.array)
    for _ in range(30):
        cuts.add(rng.normal(size=n), 0.1 * rng.normal())
        centre = 0.1 * rng.normal(size=n) * has_centre
        minimum = dual.minimise(centre if has_centre else None, step)
        subproblem = Subproblem(space.program(Hessian.identity(n, 1 / step)), Solver("daqp"), cuts)
        expected = subproblem.solve(space.batch(-centre / step))
        assert minimum.point == pytest.approx(expected.variables[0], abs=1e-8)
        assert minimum.bound == pytest.approx(expected.bound[0] + centre @ centre / (2 * step), abs=1e-9)


@pytest.mark.parametrize("library, kind", [("highs", "linear"), ("daqp", "low rank")])
def test_a_library_sees_few_of_many_cuts(library, kind, monkeypatch):
    program, cuts, batch = random_subproblem(1, kind, cuts=2000)
    calls, solver = watch(monkeypatch, library), Solver(library)
    found = Subproblem(program, solver, cuts).solve(batch)
    assert found.bound == pytest.approx([optimum(program, cuts, batch.take([j])) for j in range(3)], abs=1e-6)
    assert solver.fallbacks == 0
    assert max(count for _, count in calls) < 250


@pytest.mark.parametrize("kind", ["linear", "singular", "dense"])
def test_the_cold_kernel_needs_no_library(kind, monkeypatch):
    program, cuts, batch = random_subproblem(2, kind)
    calls, solver = watch(monkeypatch, "kernel"), Solver("kernel")
    found = Subproblem(program, solver, cuts).solve(batch)
    assert found.bound == pytest.approx([optimum(program, cuts, batch.take([j])) for j in range(3)], abs=1e-6)
    assert calls and solver.fallbacks == 0


def test_daqp_leaves_variables_at_their_bounds_and_still_finds_the_optimum(monkeypatch):
    """Projections on the simplex have few positive entries, and a closed form."""
    rng, n, solver = np.random.default_rng(0), 300, Solver("daqp")
    points = rng.normal(size=n) + np.cumsum(0.3 * rng.normal(size=(8, n)), axis=0)
    batch = Batch(-points, np.zeros((1, n)), np.full((1, n), np.inf), np.ones((1, 1)), np.ones((1, 1)))
    whole_solves = watch(monkeypatch, "daqp", "_whole")
    found = Subproblem(Program(Hessian.identity(n), np.ones((1, n)), NO_CUTS), solver).solve(batch)
    shifts = ((np.cumsum(-np.sort(-points), axis=1) - 1) / np.arange(1, n + 1)).max(axis=1, keepdims=True)
    assert found.variables == pytest.approx(np.maximum(points - shifts, 0), abs=1e-9)
    assert solver.fallbacks == 0
    assert len(whole_solves) == 1


def test_equalities_under_a_dense_hessian_are_eliminated(monkeypatch):
    program, cuts, batch = random_subproblem(3, "dense")
    calls, solver = watch(monkeypatch, "daqp"), Solver()
    found = Subproblem(program, solver, cuts).solve(batch)
    assert found.bound == pytest.approx([optimum(program, cuts, batch.take([j])) for j in range(3)], abs=1e-6)
    assert solver.fallbacks == 0
    assert {(type(form), form.size) for form, _ in calls} == {(NullSpaceForm, 8 - 2 + 1)}


def test_nearly_parallel_cuts_are_measured_from_one_of_them():
    """On the simplex, a slope that all cuts share in every entry only adds a constant."""
    rng, n, solver = np.random.default_rng(0), 40, Solver("daqp")
    slopes, plain, steep = rng.normal(size=(30, n)), AffineCuts(n), AffineCuts(n)
    plain.replace(slopes, np.zeros(30))
    steep.replace(slopes + 1e6, np.zeros(30))
    simplex = FeasibleSet.box(np.zeros(n), np.ones(n)).with_rows(np.ones((1, n)), np.ones(1), np.ones(1))
    program, batch = simplex.program(Hessian.identity(n)), simplex.batch(np.zeros(n))
    found = Subproblem(program, solver, steep).solve(batch)
    assert found.variables == pytest.approx(Subproblem(program, Solver(), plain).solve(batch).variables, abs=1e-6)
    assert solver.fallbacks == 0


def growing_stock(outcomes, size=12):
    """Return a stage whose outcomes differ in a coefficient of the state, and what it is made of."""
    rng = np.random.default_rng(0)
    before, stock, growth = cp.Variable(size), cp.Variable(size, name="stock"), cp.Parameter(size, name="growth")
    cost = cp.sum(cp.power(cp.abs(stock - cp.multiply(growth, before)), 1.5)) + cp.norm(stock - 1)
    growths = rng.uniform(0.5, 1.5, (outcomes, size))
    problem = cp.Problem(cp.Minimize(cost))
    stage = Stage.from_cvxpy(problem, {"stock": (before, stock)}, [{"growth": each} for each in growths])
    return stage, problem, before, growth, growths


def test_outcomes_with_cones_are_one_batch_on_one_model(monkeypatch):
    stage, problem, before, growth, growths = growing_stock(6)
    set_ups, honest = [], clarabel.DefaultSolver
    start = np.linspace(0.5, 2, 12)
    graph = graph_of(MultistageModel([stage], {"stock": start}))
    solver = Solver()
    with monkeypatch.context() as patch:
        patch.setattr(clarabel, "DefaultSolver", lambda *data: set_ups.append(data) or honest(*data))
        found = RepeatedProblem(graph.nodes[0].stage.program, solver).solve(graph.initial_state[None])
    assert (len(set_ups), solver.solves, solver.fallbacks) == (1, 6, 0)
    fixed = before == start
    for j, growth.value in enumerate(growths):
        expected = cp.Problem(problem.objective, [fixed]).solve(cp.CLARABEL)
        assert graph.cost_unit * found.bound[j] == pytest.approx(expected, rel=1e-6)
        slope = graph.cost_unit * found.slope[j] / graph.nodes[0].stage.incoming_units
        assert slope == pytest.approx(-fixed.dual_value, abs=1e-3)


def test_threads_change_no_number_with_cones(monkeypatch):
    model = MultistageModel([growing_stock(1)[0], *[growing_stock(4)[0]] * 2], {"stock": np.zeros(12)})
    solving, honest = set(), batched_clarabel._Model.solve
    monkeypatch.setattr(batched_clarabel._Model, "solve", lambda *given: solving.add(get_ident()) or honest(*given))
    one, other = (train(model, max_iterations=2, threads=threads) for threads in (1, 3))
    assert len(solving) > 1
    assert (other.lower_bound, other.upper_bound) == (one.lower_bound, one.upper_bound)
