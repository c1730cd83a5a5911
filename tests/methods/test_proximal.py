"""Proximal QCSC, the other readings of two rivals, and the subproblems under them, judged by CVXPY and DAQP."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.small_mu import calls_to_errors, learning_problem
from sqdp_cli import ConvexProblem, InputError, minimize
from sqdp_cli.api.options import prepare
from sqdp_cli.cuts import equalising
from sqdp_cli.cuts.bundle_dual import Box, BundleDual
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.cuts.proximal import ProximalStep
from sqdp_cli.problems.registry import PROBLEMS
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import Hessian, as_hessian
from sqdp_cli.solvers.programs.program import AffineCuts
from sqdp_cli.solvers.programs.sets import FeasibleSet
from sqdp_cli.solvers.solver import Solver


@pytest.mark.parametrize(("kind", "mu"), [("svm", 1), ("svm", 1e-6), ("lad", 1e-2), ("lad", 1e-6)])
def test_proximal_qcsc_certifies_and_keeps_up_with_the_better_rival(kind, mu):
    oracle, optimum = learning_problem(kind, 20, mu, seed=5)
    ours, result = calls_to_errors(oracle, optimum, 20, mu, "proximal-qcsc")
    assert result.success and all(row["lower_bound"] <= optimum + 1e-12 for row in result.history)
    for rival in ("qcsc", "proximal-bundle"):
        theirs, _ = calls_to_errors(oracle, optimum, 20, mu, rival, rule="iterations", max_iterations=result.nfev)
        assert (np.array(ours) <= 1.5 * np.array(theirs)).all()


def test_separable_data_do_not_slow_it_down():
    rng, n, mu = np.random.default_rng(73), 70, 1e-5
    rows = rng.normal(size=(n, n))

    def hinge(x):
        shortfall = np.maximum(1 - rows @ x, 0)
        return shortfall.mean() + mu / 2 * x @ x, mu * x - (shortfall > 0) @ rows / n

    plain, proximal = (minimize(hinge, np.zeros(n), mu=mu, method=name) for name in ("qcsc", "proximal-qcsc"))
    assert proximal.success and proximal.nfev <= 1.5 * plain.nfev


@pytest.mark.parametrize(("cost", "length"), [(1e8, 1.0), (1e-8, 1e4)])
def test_proximal_qcsc_does_not_depend_on_units(cost, length):
    oracle, optimum = learning_problem("lad", 10, 1e-5, seed=0)

    def rescaled(x):
        value, slope = oracle(x / length)
        return cost * value, cost / length * slope

    plain = minimize(oracle, np.zeros(10), mu=1e-5, method="proximal-qcsc")
    result = minimize(rescaled, np.zeros(10), mu=1e-5 * cost / length**2, method="proximal-qcsc", tol=1e-6 * cost)
    assert result.success and result.fun / cost == pytest.approx(optimum, abs=1e-6)
    assert result.nfev == pytest.approx(plain.nfev, rel=0.25)


def test_proximal_qcsc_needs_a_true_mu():
    with pytest.raises(InputError, match="proximal-qcsc needs mu"):
        minimize(lambda x: (x @ x, 2 * x), [1.0], method="proximal-qcsc")
    result = minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], mu=5, method="proximal-qcsc")
    assert not result.success and "largest mu that the data allow is 2" in result.message


def test_the_rule_target_finds_the_optimum_at_a_small_mu():
    oracle, optimum = learning_problem("svm", 30, 1e-6, seed=1)
    problem = ConvexProblem(oracle, np.zeros(30), mu=1e-6)
    result = prepare(problem, "proximal-bundle", {"rule": "target", "tolerance": 1e-4}).run()
    assert result.status == "converged" and optimum - 1e-7 <= result.optimum <= optimum + 1e-12


@pytest.mark.parametrize("mu", [0.0, 3.0, [0.0, 1.0, 2.0], [[2, 1, 0], [1, 2, 0], [0, 0, 0]]])
def test_a_proximal_step_on_any_curvature(mu):
    rng, curvature = np.random.default_rng(0), as_hessian("mu", mu, 3)
    model, x = CutModel(curvature), cp.Variable(3)
    prox = ProximalStep(model, FeasibleSet.box(np.full(3, -0.3), np.full(3, np.inf)), Solver())
    for step in (0.5, 0.5, 4.0):
        model.add(rng.normal(size=3), rng.normal(), rng.normal(size=3))
        centre, cuts = rng.normal(size=3), model.affine_cuts
        cost = cp.max(cuts.slopes @ x + cuts.intercepts) + cp.quad_form(x, curvature.dense()) / 2
        expected = cp.Problem(cp.Minimize(cost + cp.sum_squares(x - centre) / (2 * step)), [x >= -0.3]).solve(
            "CLARABEL"
        )
        minimum = prox(centre, step)
        assert minimum.bound == pytest.approx(expected, abs=1e-6) and minimum.point == pytest.approx(x.value, abs=1e-3)


@pytest.mark.parametrize("has_centre", [False, True])
@pytest.mark.parametrize("is_updated", [False, True])
def test_the_dual_in_a_box_agrees_with_a_library(has_centre, is_updated, monkeypatch):
    monkeypatch.setattr("sqdp_cli.cuts.bundle_dual._FEWEST_PASSES", 1000)
    monkeypatch.setattr(equalising, "_WORTH_UPDATING", 0 if is_updated else np.inf)
    rng, n, step = np.random.default_rng(0), 12, 2.0
    weights, box = rng.uniform(0.5, 2, n), Box(np.where(rng.random(n) < 0.7, -0.05, -np.inf), np.full(n, 0.1))
    cuts, feasible, scale = AffineCuts(n), FeasibleSet.box(*box), weights**-0.5
    dual, clipped = BundleDual(cuts, scale.__mul__, scale.__mul__), 0
    for _ in range(30):
        cuts.add(rng.normal(size=n), 0.1 * rng.normal())
        centre = 0.1 * rng.normal(size=n) * has_centre
        minimum = dual.minimise(centre if has_centre else None, step, box)
        subproblem = Subproblem(feasible.program(Hessian(weights / step)), Solver("daqp"), cuts)
        expected = subproblem.solve(feasible.batch(-weights * centre / step))
        assert minimum.point == pytest.approx(expected.variables[0], abs=1e-7) and feasible.contains(minimum.point)
        assert minimum.bound == pytest.approx(expected.bound[0] + weights @ centre**2 / (2 * step), abs=1e-9)
        clipped += not feasible.contains(minimum.point, margin=1e-9)
    assert clipped > 20


def test_an_active_bound_needs_no_library(monkeypatch):
    rng = np.random.default_rng(0)
    rows, targets, x = rng.normal(size=(10, 300)) / 17, rng.normal(size=10), cp.Variable(300)
    truth = cp.Problem(cp.Minimize(cp.norm1(rows @ x - targets) + cp.sum_squares(x) / 2), [x <= 0.1]).solve("CLARABEL")
    monkeypatch.delattr(Subproblem, "attempt")

    def fun(x):
        return np.abs(rows @ x - targets).sum() + x @ x / 2, np.sign(rows @ x - targets) @ rows + x

    result = minimize(fun, np.zeros(300), mu=1, bounds=[(None, 0.1)])
    assert result.success and result.x.max() == 0.1 and result.fun == pytest.approx(truth, abs=2e-6)


def test_the_bound_of_the_level_method_rises_only_to_empty_levels():
    problem = PROBLEMS["maxquad"](mu=100).build(None)
    driver, log = prepare(problem, "level-bundle", {"lower_bound": "empty-level-set", "tolerance": 1e-2}), []
    driver.observer = lambda record, step: log.append(record)
    assert driver.run().status == "converged" and log[-1].lower_bound <= -0.09967429 <= log[-1].upper_bound
    rises = [(last, now) for last, now in pairwise(log) if now.lower_bound != last.lower_bound]
    assert len(rises) > 10
    for last, now in rises:
        assert now.oracle_calls == last.oracle_calls
        assert now.lower_bound == pytest.approx((last.lower_bound + last.upper_bound) / 2)


def test_the_composite_upb_keeps_the_quadratic_exact():
    target = np.array([3.0, -4.0])
    options = {"composite": True, "step": 0.25, "rule": "iterations", "max_iterations": 1}
    result = minimize(
        lambda x: (x @ x - 2 * target @ x, 2 * (x - target)), [0, 0], mu=2, method="u-pb", options=options
    )
    assert result.x == pytest.approx(2 * target / (2 + 1 / 0.25))  # the proximal point of f itself
