"""Lower bounds stay true with a wrong mu, far from the origin, in single precision and on the method's box."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

from sqdp_cli import Ball, minimize
from sqdp_cli.api.options import prepare
from sqdp_cli.problems.registry import PROBLEMS
from sqdp_cli.solvers.libraries import subproblem

SIZE, MU = 4, 0.5
BOUNDING = ["qcsc", "proximal-qcsc", "kelley", "level-bundle"]
SETS = {  # around the point with all entries c, for us; around zero, for CVXPY
    "whole space": (lambda c: {}, lambda x: []),
    "box": (lambda c: {"bounds": Bounds(c - 0.25, c + 0.25)}, lambda x: [cp.abs(x) <= 0.25]),
    "ball": (lambda c: {"constraints": Ball(0.5, c)}, lambda x: [cp.norm(x) <= 0.5]),
    "plane": (
        lambda c: {"constraints": LinearConstraint(np.ones((1, SIZE)), SIZE * c + 0.25, SIZE * c + 0.25)},
        lambda x: [cp.sum(x) == 0.25],
    ),
}


def margins(seed):
    return np.random.default_rng(seed).normal(0.3, 1, (30, SIZE))


def svm(x, rows):
    shortfall = 1 - rows @ x
    return np.maximum(shortfall, 0).mean() + MU / 2 * x @ x, MU * x - rows[shortfall > 0].sum(axis=0) / len(rows)


def optimum(rows, shape="whole space"):
    x = cp.Variable(SIZE)
    cost = cp.mean(cp.pos(1 - rows @ x)) + MU / 2 * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), SETS[shape][1](x)).solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)


def assert_solved(result, truth, tolerance=1e-6):
    assert result.success, result.message
    assert result.fun == pytest.approx(truth, abs=1.2 * tolerance)
    assert result.lower_bound is None or result.lower_bound <= truth + 0.05 * tolerance


@pytest.mark.parametrize("shape", SETS)
@pytest.mark.parametrize("seed", range(4))
def test_a_slightly_large_mu_is_named_or_does_no_harm(shape, seed):
    rows, arguments = margins(seed), SETS[shape][0](0)
    truth = optimum(rows, shape)
    assert_solved(minimize(svm, np.zeros(SIZE), rows, mu=MU, **arguments), truth)
    for factor in 1.001, 1.01, 1.1:
        result = minimize(svm, np.zeros(SIZE), rows, mu=factor * MU, **arguments)
        assert result.lower_bound <= truth + 1e-6 if result.success else "is too large" in result.message


@pytest.mark.parametrize("shape", SETS)
def test_probes_are_feasible_oracle_calls_and_no_iterations(shape):
    rows, seen = margins(0), []

    def fun(x):
        seen.append(x)
        return svm(x, rows)

    result = minimize(fun, np.zeros(SIZE), mu=MU, **SETS[shape][0](0))
    assert result.nfev == len(seen) <= result.nit + 3
    for point in seen:
        assert all(np.max(limit.violation()) <= 1e-8 for limit in SETS[shape][1](cp.Constant(point)))


def test_a_large_constant_does_not_hide_crossed_bounds():
    result = minimize(lambda x: (1e7 + x @ x, 2 * x), [0.05], mu=2.5)
    assert not result.success and "mu = 2.5 is too large" in result.message


@pytest.mark.parametrize("shape", SETS)
@pytest.mark.parametrize(
    ("method", "start"), [("qcsc", 0.0), *[(method, 1e7) for method in [*BOUNDING, "proximal-bundle"]]]
)
def test_far_from_the_origin(method, start, shape):
    rows = margins(1)
    result = minimize(lambda x: svm(x - 1e7, rows), np.full(SIZE, start), mu=MU, method=method, **SETS[shape][0](1e7))
    assert_solved(result, optimum(rows, shape))


@pytest.mark.parametrize("method", BOUNDING)
@pytest.mark.parametrize("data_type", [np.float32, np.float64])
def test_single_precision_in_all_or_part_of_the_oracle(method, data_type):
    rows = margins(2)
    result = minimize(
        lambda x: svm(x.astype(np.float32), rows.astype(data_type)), np.full(SIZE, 0.1), mu=MU, method=method, tol=1e-5
    )
    assert_solved(result, optimum(rows), 1e-5)


@pytest.mark.parametrize("method", ["qcsc", "proximal-bundle"])
@pytest.mark.parametrize("cosh", [np.cosh, math.cosh])
@pytest.mark.parametrize("start", [5.0, 12.0])
def test_a_first_step_that_overflows(method, cosh, start):
    def fun(x):
        return sum(map(cosh, x)) + 0.005 * x @ x, np.sinh(x) + 0.01 * x

    assert_solved(minimize(fun, [start, -1.0], mu=0.01, method=method), 2.0)


def test_qcsc_keeps_to_a_box_that_it_is_given():
    result = minimize(lambda x: ((x - 5) @ (x - 5), 2 * (x - 5)), [0.0], mu=2, options={"box": 3})
    assert result.status == 4 and result.x == pytest.approx([3])


@pytest.mark.parametrize("method", BOUNDING)
def test_an_optimum_that_is_flat_out_to_the_box(method):
    rows = np.random.default_rng(0).normal(size=(3, 8))

    def fun(x):
        return np.abs(rows @ x - 1).sum(), rows.T @ np.sign(rows @ x - 1)

    assert_solved(minimize(fun, np.zeros(8), mu=0, method=method), 0.0)


@pytest.mark.parametrize(("slope", "target"), [(1.0, 10.001), (1e-8, 1e6)])
def test_an_optimum_just_outside_or_down_a_gentle_slope_is_flagged(slope, target):
    result = minimize(lambda x: (slope * abs(x[0] - target), slope * np.sign(x - target)), [0.0], method="kelley")
    assert result.status == 4 and result.x == pytest.approx([10])


def test_a_tolerance_finer_than_the_oracle_fails_at_once():
    def fun(x):
        x = x.astype(np.float32)
        return np.abs(x - 1).sum() + x @ x, np.sign(x - 1) + 2 * x

    result = minimize(fun, np.full(3, 0.1), mu=2, tol=1e-9, options={"maxiter": 20})
    assert result.status == 3 and "the tolerance is too small" in result.message and result.fun == pytest.approx(2.25)


def test_round_values_are_not_taken_for_single_precision():
    assert_solved(minimize(lambda x: (10001 + (x - 0.1) @ (x - 0.1), 2 * (x - 0.1)), [1.1], mu=2), 10001)


def test_kelley_gets_through_cuts_whose_slopes_span_seven_orders():
    """CVXPY gives this optimum."""
    result = prepare(PROBLEMS["maxquad"](n=20).build(None), "kelley", {"tolerance": 1e-4}).run()
    assert result.status == "converged"
    assert result.lower_bound - 1e-5 <= -32.889174 <= result.upper_bound + 1e-5


def test_in_a_box_an_inexact_minimiser_still_gives_a_true_bound(monkeypatch):
    honest = subproblem.certify

    def with_inexact_weights(program, cuts, batch, claim):
        claim.cut_weights[:, :1] += 1e-4
        return honest(program, cuts, batch, claim)

    def distance(x):
        return np.abs(x - 0.3).sum(), np.sign(x - 0.3)

    monkeypatch.setattr(subproblem, "certify", with_inexact_weights)
    result = minimize(
        distance, np.ones(2), jac=True, method="kelley", bounds=Bounds(-2, 2), options={"tolerance": 1e-2}
    )
    assert result.success
    assert -1e-2 <= result.lower_bound < -1e-6
