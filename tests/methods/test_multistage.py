"""SDDP, SQDP and the extensive form, judged by CVXPY and by analytic values."""

import re
from pathlib import Path

import numpy as np
import pytest

from random_models import cut_model, random_model
from sqdp_cli import InputError, MultistageModel, RunError, Stage, train
from sqdp_cli.problems.registry import PROBLEMS

VARIANTS = [("sddp", {}), ("sqdp", {"curvature": "scalar"}), ("sqdp", {"curvature": "matrix"})]
pytestmark = pytest.mark.filterwarnings("ignore:.*inaccurate")


def build(name, **parameters):
    return PROBLEMS[name](**parameters).build(None)


@pytest.mark.parametrize("seed", [*range(15), 73, 146, 162])
def test_bounds_meet_at_the_optimum_of_random_models(seed):
    model = random_model(seed)
    truth = model.sign * model.value()
    slack = 1e-7 * (1 + abs(truth))
    for method, options in [*VARIANTS, ("extensive-form", {})]:
        result = train(model.build(), method, seed=seed, **options)
        assert result.status == "converged"
        assert result.lower_bound - slack <= truth <= result.upper_bound + slack
        assert result.upper_bound - result.lower_bound <= 1e-6 * abs(truth) + slack


@pytest.mark.parametrize("seed", [*range(20, 40), 73, 84, 103, 147])
def test_no_cut_rises_above_the_cost_to_go_near_or_far(seed):
    model, rng = random_model(seed), np.random.default_rng(seed)
    policies = [train(model.build(), method, max_iterations=6, **options).policy for method, options in VARIANTS]
    for t, stage in enumerate(model.stages[:-1]):
        visited = np.atleast_1d(policies[2].simulate(1).decisions[t]["x"][0])
        for distance in (1e-2, 1, 30):
            state = visited + distance * rng.normal(size=stage["variables"]["x"])
            truth = model.value(t + 1, state)
            assert all(cut_model(policy, t)(state) <= truth + 1e-6 * (1 + abs(truth)) for policy in policies)


@pytest.mark.parametrize("solver", ["highs", "osqp", "daqp", "clarabel"])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_named_solvers_reach_the_same_optimum(solver, seed):
    model = random_model(seed)
    truth = model.sign * model.value()
    for method in ("sddp", "sqdp", "extensive-form"):
        result = train(model.build(), method, solver=solver, relative_tolerance=1e-4)
        assert result.lower_bound == pytest.approx(truth, rel=2e-4)


@pytest.mark.parametrize(("method", "options"), VARIANTS)
@pytest.mark.parametrize(
    ("T", "n", "M", "lambda0", "optimum"),
    [
        (5, 50, 2, 0.1, 354.64984499),
        (7, 50, 2, 0.1, 355.27694939),
        (3, 50, 2, 1, 376.77256258),
        (4, 100, 5, 1e5, 5004830.0998),
        (4, 100, 5, 1e6, 50036330.100),
        (3, 500, 5, 1e6, 250036628.62),
        (3, 600, 5, 1e6, 300049620.29),
        (3, 200, 5, 1e5, 10006403.599),
    ],
)
def test_the_rows_of_table_6(method, options, T, n, M, lambda0, optimum):
    model = build("simplex-qp", T=T, n=n, M=M, lambda0=lambda0)
    bound = train(model, method, rule="iterations", max_iterations=70, **options).lower_bound
    # The constant lambda0 n / 2 would hide a large error from a relative test.
    assert optimum - min(1e-6 * optimum, 0.01) <= bound <= optimum + min(1e-9 * optimum, 0.01)


def test_the_large_row_stalls_and_its_gap_is_then_measured():
    result = train(build("simplex-qp", T=10, n=50, M=10, lambda0=1e3), rule="stall", samples=200)
    assert result.reason.startswith("stall") and result.upper_bound is None
    assert result.lower_bound == pytest.approx(25554.0504, abs=1e-3)
    assert 0 <= result.estimated_cost - result.lower_bound <= result.gap_limit < 1e-2


def test_the_statistical_rule_is_the_papers():
    result = train(build("simplex-qp", n=5), "sddp", rule="statistical")
    costs = np.array([record["estimate"] for record in result.history])
    assert (result.status, result.iterations) == ("converged", 200)
    assert result.upper_bound == pytest.approx(costs.mean() + 1.959964 * costs.std(ddof=1) / np.sqrt(200))


def test_methods_see_the_same_paths_and_runs_repeat():
    stage = Stage(["x"], state="x", hessian={"x": 1, "x_in": 1}, outcomes=[{"constant": 10**i} for i in range(4)])
    model = MultistageModel([stage] * 3, [0.0])

    def costs(method, seed):
        return [
            record["estimate"]
            for record in train(model, method, rule="iterations", max_iterations=9, seed=seed).history
        ]

    assert costs("sddp", 1) == costs("sqdp", 1) == costs("sqdp", 1) != costs("sqdp", 2)


@pytest.mark.parametrize(
    ("n", "limit", "optimum", "most"), [(10, 1, 26.358035, 10), (10, 0.5, 29.293941, 400), (30, 1, 43.463368, 10)]
)
def test_matrix_curvature_on_the_reference_instances(n, limit, optimum, most):
    result = train(
        build("linear-control", n=n, limit=limit), rule="target", relative_tolerance=1e-4, max_iterations=most
    )
    assert result.status == "converged" and optimum * (1 - 1.01e-4) <= result.lower_bound <= optimum + 1e-6


def test_without_active_limits_one_pass_is_exact_and_p_solves_riccati():
    recipe = PROBLEMS["linear-control"](n=4, T=4, M=3, limit=1e3)
    dynamics, weight, _, _ = recipe.data()
    result, riccati = train(recipe.build(None), relative_tolerance=1e-9), weight
    assert (result.status, result.iterations) == ("converged", 1)
    for stage in (4, 3, 2):
        riccati = weight + dynamics.T @ np.linalg.solve(np.eye(4) + riccati, riccati) @ dynamics
        assert result.policy.curvature(stage) == pytest.approx(riccati, abs=1e-8)


def test_on_a_linear_model_sqdp_is_sddp():
    histories = [train(random_model(5).build(), method).history for method in ("sddp", "sqdp")]
    assert [step["lower_bound"] for step in histories[0]] == [step["lower_bound"] for step in histories[1]]


def test_curvature_passes_through_the_dynamics():
    # Only x_t costs anything, so the paper's alpha is zero. With x_t = 2 x_{t-1}, the value is 4 x^2 / 2.
    stage = Stage(["x"], state="x", hessian={"x": 1}, A_eq={"x": 1, "x_in": -2}, b_eq=0)
    model = MultistageModel([stage, stage], [1.0])
    assert train(model, curvature="scalar").policy.curvature(2) == 0
    assert train(model).policy.curvature(2) == pytest.approx(np.array([[4]]))


def test_low_rank_structure_is_kept():
    curvature = (
        train(build("simplex-qp", n=600, M=5, lambda0=1e6), max_iterations=1).policy._cost_to_go.models[0].curvature
    )
    assert curvature.core is None and curvature.factor.shape == (600, 5)


def test_a_number_for_curvature_must_be_justified():
    model = build("simplex-qp", n=5, lambda0=3)
    assert train(model, curvature=3).status == "converged"
    with pytest.raises(InputError, match=r"largest valid value is 3$"):
        train(model, curvature=3.01)


def test_no_bound_on_the_cost_to_go_is_needed():
    # The first cut makes buying look profitable without end, and the myopic first stage has no reason to buy.
    buy = Stage(["x"], state="x", cost=-1, lower=0)
    sell = Stage(["u"], cost={"u": 1.5}, A_ub={"u": 1, "x_in": -1}, b_ub=0, outcomes=[{"upper": 1e4}, {"upper": 3e4}])
    hold = Stage(["x"], state="x", A_eq={"x": 1, "x_in": -1}, b_eq=0)
    result = train(MultistageModel([buy, hold, sell], sense="max"))
    assert result.upper_bound == pytest.approx(5e3) and result.first_stage["x"] == pytest.approx(1e4)


def test_a_stall_waits_for_the_bound_to_move():
    rare = Stage(["x"], state="x", A_eq={"x": 1}, outcomes=[{"b_eq": 0}, {"b_eq": 1}], probabilities=[0.9, 0.1])
    penalty = Stage(["y"], cost={"y": 1}, lower=0, A_ub={"x_in": 2, "y": -1}, b_ub=1)
    assert train(MultistageModel([rare, penalty]), rule="stall", window=10).lower_bound == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"probabilities": [0.5, 0.6]}, "stage 2: the probabilities .* sum to 1.1"),
        ({"probabilities": [1.5, -0.5]}, "stage 2: outcome 2 has the negative"),
        ({"outcomes": [{}, {"cost": [1, 2, 3]}]}, "stage 2, outcome 2: cost has length 3, expected length 2"),
        ({"outcomes": [{"cost": np.nan}]}, "stage 2, outcome 1: cost contains NaN"),
        ({"outcomes": [{}, {"hessian": [[1, 2], [2, 1]]}]}, "stage 2, outcome 2: .* not convex"),
        ({"outcomes": [{"A_eq": [[1, 1]], "b_eq": [1, 2]}]}, "outcome 1: b_eq has length 2"),
        ({"outcomes": [{"costs": 1}]}, "did you mean 'cost'"),
        ({"cost": {"xin": 1}}, "did you mean 'x_in'"),
        ({"quadratic_constraints": [(-1, 0, 1)]}, "quadratic constraint 1: .* not convex"),
    ],
)
def test_bad_models_are_refused_by_stage_and_outcome(changes, message):
    with pytest.raises(InputError, match=message):
        MultistageModel([Stage(["x"], state="x"), Stage(["y"], **{"outcomes": [{}, {}]} | changes)])


@pytest.mark.parametrize(("bad", "verdict"), [({"upper": 1}, "infeasible"), ({"cost": {"y": -1}}, "unbounded")])
def test_a_stage_that_cannot_be_solved_is_named_and_written(bad, verdict):
    second = Stage(["y"], A_ub={"x_in": 1, "y": -1}, b_ub=0, outcomes=[{}, bad])
    with pytest.raises(RunError, match=rf"stage 2, outcome 2 is {verdict} for the incoming state \(x = 5\)") as error:
        train(MultistageModel([Stage(["x"], state="x", lower=5, upper=5), second]))
    written = Path(re.search(r"is in (.*)", str(error.value))[1])
    assert "Minimize" in written.read_text()
    written.unlink()


def test_a_tree_too_large_is_refused_with_its_size():
    with pytest.raises(InputError, match="1,111,111,111 nodes"):
        train(build("simplex-qp", T=10, n=2, M=10), "extensive-form")
