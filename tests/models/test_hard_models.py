"""Valid models at the edges: far from unit scale, with ties, and with outcomes that cannot happen."""

import numpy as np
import pytest

from sqdp_cli import InputError, MultistageModel, RunError, Stage, TwoStageModel, minimize, train

METHODS = ["sddp", "sqdp", "extensive-form"]


@pytest.mark.parametrize("curved", [0, 1])
@pytest.mark.parametrize("weight", [1e-10, 1, 1e8])
@pytest.mark.parametrize("radius", [1e-5, 1, 1e4, 1e7])
def test_a_ball_of_any_size_and_weight(radius, weight, curved):
    ball = (2 * weight, 0, weight * radius**2)
    stage = Stage({"u": 2}, hessian=curved / radius**2, cost=np.array([-3, -4]) / radius, quadratic_constraints=[ball])
    assert train(MultistageModel([stage])).lower_bound == pytest.approx(-5 + curved / 2, abs=1e-5)


def newsvendor(limit):
    sell = Stage(
        ["u"],
        cost={"u": -1.5},
        lower=0,
        upper=limit,
        A_ub=[[-1, 1], [0, 1]],
        outcomes=[{"b_ub": [0, 10.3]}, {"b_ub": [0, 14.7]}],
    )
    return MultistageModel([Stage(["x"], state="x", cost=1, lower=0, upper=limit), sell])


@pytest.mark.parametrize("limit", [1e9, 1e14, 1e19, 1e30])
def test_huge_bounds_change_nothing(limit):
    for method in METHODS:
        assert train(newsvendor(limit), method).lower_bound == pytest.approx(-5.15, abs=1e-5)
    assert train(newsvendor(limit), "stochastic-decomposition", min_iterations=200).true_cost == pytest.approx(
        -5.15, abs=1e-2
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_cost_under_the_solvers_tolerance_gives_no_false_bound(method):
    model = MultistageModel([Stage(["x", "y"], cost=[-1e-11, 1], lower=[0, 1], A_ub=[[1, 0]], b_ub=1e10)])
    try:
        assert train(model, method, max_iterations=3).lower_bound <= 0.9 + 1e-9
    except RunError as error:
        assert "too hard" in str(error)


def test_curvature_that_only_a_later_matrix_would_justify_is_refused():
    passing = Stage(["x"], state="x", A_eq=[[-0.1, 1]], b_eq=0)
    model = MultistageModel([Stage(["x"], state="x"), passing, Stage(["y"], hessian={"x_in": 100})])
    with pytest.raises(InputError, match="largest valid value is 0"):
        train(model, curvature=0.99)


def test_the_exact_bound_is_that_of_the_policys_own_decisions_in_a_tie():
    common = {"state": "x", "lower": {"x": -5, "s": 0}, "upper": {"x": 5}}
    rows = {"x_in": [[-1, -1], [-1, 1], [1, -1]], "x": [[0, 1], [0, -1], [1, 1]], "s": -1}
    first = Stage(
        {"x": 2, "s": 3},
        cost={"s": [0, 2, 0]},
        A_ub={"x": [[-1, -1], [0, 0], [-1, 0]], "s": -1},
        b_ub=[0, 3, 4],
        **common,
    )
    second = Stage(
        {"x": 2, "s": 3},
        cost={"x": [-1, 1], "s": [2, 0, 2]},
        A_ub=rows,
        outcomes=[{"b_ub": [4, 3, 3]}, {"b_ub": [1, -2, 3]}],
        **common,
    )
    result = train(MultistageModel([first, second], [0, 0]), "sddp")
    opening = result.policy.decide(1)
    later = [result.policy.decide(2, opening["x"], outcome) for outcome in (1, 2)]
    cost = 2 * opening["s"][1] + np.mean([each["x"] @ [-1, 1] + each["s"] @ [2, 0, 2] for each in later])
    assert result.status == "converged" and cost == pytest.approx(result.upper_bound)


@pytest.mark.parametrize("method", METHODS)
def test_an_outcome_that_cannot_happen_fails_no_run(method):
    stage = Stage(["y"], cost=1, lower=2, A_ub=[[1]], outcomes=[{"b_ub": -1}, {"b_ub": 5}], probabilities=[0, 1])
    assert train(MultistageModel([stage]), method).lower_bound == pytest.approx(2)


def test_the_first_stages_discount_reaches_the_recourse_cost():
    first = Stage(["x"], state="x", cost=1, lower=0, upper=9, discount=0.5)
    model = TwoStageModel(
        first,
        recourse_cost=[0.8, 0],
        recourse_matrix=[[1, -1]],
        technology=[[1]],
        sampler=lambda rng, n: np.full((n, 1), 5),
    )
    assert train(model).estimated_cost == pytest.approx(2)


@pytest.mark.parametrize("method", ["kelley", "level-bundle"])
def test_cuts_too_steep_for_any_solver_point_to_the_box(method):
    def fun(x):
        return np.cosh(x).sum(), np.sinh(x)

    result = minimize(fun, [5.0, 3.0, -4.0], method=method)
    assert result.fun == pytest.approx(3) if result.success else "`box`" in result.message
    assert minimize(fun, [5.0, 3.0, -4.0], method=method, options={"box": 6}).fun == pytest.approx(3)


@pytest.mark.parametrize("penalty", [1e5, 1e7])
def test_a_large_penalty_beside_small_quadratic_costs(penalty):
    def stage(demands):
        limits = {"lower": 0, "upper": {"x": 6, "u": 4}, "A_eq": {"x_in": 1, "x": -1, "u": 1, "s": 1}}
        outcomes = [{"b_eq": demand} for demand in demands]
        return Stage(
            {"x": 2, "u": 2, "s": 2},
            state="x",
            cost={"x": 1, "s": penalty},
            hessian={"u": 1},
            outcomes=outcomes,
            **limits,
        )

    model = MultistageModel([stage([[0, 1]]), stage([[1, 5], [2, 0], [4, 3]]), stage([[6, 1], [0, 2], [3, 5]])], [0, 0])
    assert train(model, relative_tolerance=1e-5).lower_bound == pytest.approx(
        train(model, "extensive-form").upper_bound, rel=2e-5
    )
