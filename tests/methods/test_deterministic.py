"""The seven methods, judged by CVXPY and by the published counts."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize as optimize

from benchmarks.baselines import nonsmooth
from sqdp_cli import Ball, InputError, minimize, qcsc
from sqdp_cli.api.options import prepare
from sqdp_cli.problems.registry import PROBLEMS

METHODS = ["qcsc", "kelley", "level-bundle", "proximal-bundle", "u-pb", "restarted-subgradient", "proximal-qcsc"]
pytestmark = pytest.mark.filterwarnings("ignore:.*(approximated|inaccurate)")


def solve(name, parameters, method, **options):
    return prepare(PROBLEMS[name](**parameters).build(None), method, options).run()


@pytest.mark.parametrize(
    ("name", "parameters", "tolerance", "qcsc_count", "subgradient_count"),
    [
        ("badguy", {}, 1e-6, 2, 5277),
        ("cb3ii", {"n": 500}, 0.1, 6, 715),
        ("cb3ii", {"n": 1000}, 0.1, 7, 1429),
        ("cb3ii", {"n": 2000}, 0.1, 7, 2859),
        ("maxquad", {"mu": 1}, 1e-4, pytest.approx(194, rel=0.15), 26981),  # 174 to 198, by the CPU's rounding
        ("maxquad", {"mu": 10}, 1e-4, 43, 33399),
        ("maxquad", {"mu": 100}, 1e-4, 15, 12629),
    ],
)
def test_the_papers_counts(name, parameters, tolerance, qcsc_count, subgradient_count):
    assert solve(name, parameters, "qcsc", tolerance=tolerance).iterations == qcsc_count
    rival = solve(name, parameters, "restarted-subgradient", tolerance=tolerance)
    assert rival.iterations == pytest.approx(subgradient_count, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "parameters", "start"),
    [
        ("badguy", {"n": 3, "mu": 5}, [2, -1, 0.5, 3]),
        ("cb3ii", {"n": 5, "mu": 0.5}, 2),
        ("maxquad", {"n": 4, "mu": 3}, -1),
        ("randmaxquad", {"n": 3, "mu": 0.3, "seed": 7}, 0.5),
        ("tiltednorm", {"n": 4, "mu": 2, "seed": 3}, 5),
    ],
)
def test_methods_reach_an_independent_optimum(method, name, parameters, start):
    truth = nonsmooth.whole_problem(getattr(nonsmooth, name)(**parameters), 1e-9)
    result = solve(name, parameters | {"x0": start}, method, tolerance=1e-3)
    assert result.status == "converged"
    assert truth - 1e-6 <= result.upper_bound <= truth + 1e-3
    assert all(record.lower_bound is None or record.lower_bound <= truth + 1e-9 for record in result.history)


@pytest.mark.parametrize("solver", ["highs", "osqp", "daqp", "clarabel"])
@pytest.mark.parametrize("method", METHODS[:5])
@pytest.mark.slow
def test_every_solver_serves_every_method(method, solver):
    result = solve("maxquad", {"mu": 100}, method, tolerance=1e-2, solver=solver)
    assert result.status == "converged"
    assert result.upper_bound == pytest.approx(-0.09967429, abs=1e-2)


@pytest.mark.parametrize("variant", ["printed", "classic"])
def test_mxhilb_is_its_formula(variant):
    x, hilbert = np.random.default_rng(0).normal(size=7), 1 / (np.arange(1, 8) + np.arange(7)[:, None])
    value, slope = PROBLEMS["mxhilb"](n=7, mu=0, variant=variant).build(None).fun(x)
    assert value == pytest.approx(np.abs(x * hilbert.sum(axis=1) if variant == "printed" else hilbert @ x).max())
    assert slope @ x == pytest.approx(value)


def test_reference_values():
    assert solve("three-parabolas", {}, "qcsc").upper_bound == pytest.approx(20255.000111, abs=1e-5)
    assert PROBLEMS["cb3ii"](n=500).build(None).optimum == pytest.approx(40 / 7 * 498 + 20 / 3)
    assert solve("maxquad", {"mu": 0}, "level-bundle").upper_bound == pytest.approx(-0.84140833, abs=1e-6)
    assert solve("mxhilb", {"n": 10000}, "qcsc", tolerance=1e-4).iterations == 2


def test_a_bundle_with_little_memory_still_converges():
    result = solve("maxquad", {"mu": 100}, "proximal-bundle", tolerance=1e-2, max_cuts=4)
    assert result.status == "converged" and result.upper_bound <= -0.09967429 + 1e-2


TARGET = np.array([2.0, -1.5, 0.25])
ROWS = np.array([[1.0, 1.0, 1.0], [1.0, -1.0, 0.0]])
SETS = {
    "whole space": ({}, lambda x: []),
    "pairs": ({"bounds": [(0, 0.5), (None, 2), (-1, None)]}, lambda x: [x[0] >= 0, x[0] <= 0.5, x[1] <= 2, x[2] >= -1]),
    "box": ({"bounds": optimize.Bounds(-0.3, 0.3)}, lambda x: [cp.abs(x) <= 0.3]),
    "ball": ({"constraints": Ball(0.5, [0.1, 0, 0])}, lambda x: [cp.norm(x - np.array([0.1, 0, 0])) <= 0.5]),
    "polyhedron": (
        {"constraints": [optimize.LinearConstraint(ROWS, [1, -np.inf], [1, 0.5])]},
        lambda x: [ROWS[0] @ x == 1, ROWS[1] @ x <= 0.5],
    ),
}


def lasso(x):
    return np.abs(x).sum() + (x - TARGET) @ (x - TARGET), np.sign(x) + 2 * (x - TARGET)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", SETS)
def test_minimize_on_every_set_with_no_known_optimum(method, shape):
    arguments, constraints = SETS[shape]
    x = cp.Variable(3)
    truth = cp.Problem(cp.Minimize(cp.norm1(x) + cp.sum_squares(x - TARGET)), constraints(x)).solve("CLARABEL")
    tolerance = 1e-2 if method == "restarted-subgradient" else 1e-5
    result = minimize(lasso, [3, 3, 3], mu=2, method=method, tol=tolerance, **arguments)
    assert result.success and result.message.startswith(("gap", "residual", "stall"))
    assert truth - 1e-6 <= result.fun <= truth + tolerance
    assert result.lower_bound is None or result.lower_bound <= truth + 1e-7
    assert len(result.history) == result.nit and result.fun == lasso(result.x)[0]


def test_qcsc_inside_scipy():
    seen = []
    result = optimize.minimize(
        lambda x, weight: (weight * lasso(x)[0], weight * lasso(x)[1]),
        np.zeros(3),
        args=(2,),
        jac=True,
        method=qcsc,
        tol=1e-9,
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
        options={"mu": 4},
    )
    assert result.x == pytest.approx([1.5, -1, 0], abs=1e-4)
    assert len(seen) == result.nit and seen[-1] == result.fun


@pytest.mark.parametrize("args", [TARGET, (TARGET,)])
def test_jac_and_args_with_a_function_that_changes_x(args):
    def fun(x, target):
        x -= target
        return np.abs(x + target).sum() + x @ x

    def jac(x, target):
        return np.sign(x) + 2 * (x - target)

    results = [
        minimize(fun, np.zeros(3), args, jac=jac, mu=2),
        minimize(lambda x, target: (fun(x.copy(), target), jac(x, target)), np.zeros(3), args, jac=True, mu=2),
        optimize.minimize(fun, np.zeros(3), args, jac=jac, method=qcsc, options={"mu": 2}),
    ]
    for result in results:
        assert result.success and result.x == pytest.approx([1.5, -1, 0], abs=1e-3)


@pytest.mark.parametrize("shape", ["full", "diagonal", "singular"])
def test_matrix_mu(shape):
    rng = np.random.default_rng(0)
    root = {
        "full": rng.normal(size=(6, 6)),
        "diagonal": np.diag(np.logspace(-1, 1, 6)),
        "singular": rng.normal(size=(6, 4)),
    }[shape]
    matrix, shift = root @ root.T, rng.normal(size=6)

    def fun(x):
        return x @ matrix @ x / 2 + np.abs(x - shift).sum(), matrix @ x + np.sign(x - shift)

    x = cp.Variable(6)
    truth = cp.Problem(cp.Minimize(cp.sum_squares(root.T @ x) / 2 + cp.norm1(x - shift))).solve("CLARABEL")
    result = minimize(fun, np.ones(6), mu=matrix.diagonal() if shape == "diagonal" else matrix)
    assert result.success and result.fun == pytest.approx(truth, abs=2e-6) and result.lower_bound <= truth + 1e-8
    assert result.nit < minimize(fun, np.ones(6), mu=max(np.linalg.eigvalsh(matrix)[0], 0)).nit


def test_too_large_a_mu_fails_and_names_the_largest_allowed():
    result = minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], mu=5)
    assert not result.success and result.lower_bound is None
    assert "largest mu that the data allow is 2" in result.message


@pytest.mark.parametrize("method", ["qcsc", "kelley", "level-bundle"])
def test_a_concave_function_is_named(method):
    assert "not convex" in minimize(lambda x: (-x @ x, -2 * x), [0.5], mu=1, method=method, bounds=[(-1, 1)]).message


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [(np.nan, 1.0), (np.inf, 1.0), (1.0, np.nan)])
def test_a_value_that_is_not_finite_names_its_iteration(method, bad):
    result = minimize(lambda x: (x @ x, 2 * x) if x[0] == 1 else bad, [1.0], mu=1, method=method)
    assert not result.success and result.message.startswith("iteration 1: the oracle returned")


def test_touching_the_methods_own_box_is_no_success():
    result = minimize(lambda x: (abs(x[0] - 50), np.sign(x - 50)), [0.0], method="kelley")
    assert not result.success and "box only" in result.message
    wide = optimize.LinearConstraint([[1.0]], -100, 100)
    assert minimize(lambda x: (abs(x[0] - 50), np.sign(x - 50)), [0.0], method="kelley", constraints=wide).success


def test_limits_and_callbacks_are_no_success():
    assert minimize(lasso, np.ones(3), mu=0.1, options={"maxiter": 2}).status == 1

    def stop(x):
        raise StopIteration

    assert minimize(lasso, np.ones(3), mu=0.1, callback=stop).status == 99
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / 0, [1.0], mu=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs mu.*proximal-bundle"),
        ({"mu": 1, "jac": "2-point"}, "finite differences"),
        ({"mu": -1}, "negative"),
        ({"mu": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "semidefinite"),
        ({"mu": 1, "method": "sddp"}, "multistage"),
        ({"mu": 1, "options": {"tolerence": 1}}, "did you mean 'tolerance'"),
        ({"mu": 1, "bounds": [(1, 0)]}, "no value lies between"),
        ({"mu": 1, "constraints": {"type": "ineq"}}, "LinearConstraint"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        minimize(lasso, np.ones(3), **arguments)
