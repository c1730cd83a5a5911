"""Training on two stages: the optimum against CVXPY, and the work that the level steps and the tangents save."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import planning_models
from sqdp_cli import MultistageModel, Policy, Risk, RunError, Stage, compare, train
from sqdp_cli.core.heuristics import Heuristic, switched_off
from sqdp_cli.solvers.backends import family
from sqdp_cli.solvers.libraries.adapters.highs import Highs
from sqdp_cli.training.passes import level_steps

STATES, ROWS, OUTCOMES = 15, 8, 40


def capacities(seed, risk=None, most_short=None, curvature=0.0):
    """Capacities serve random demands, and a shortage is dear. Returns the model and its optimum."""
    rng = np.random.default_rng(seed)
    cost = rng.uniform(1, 2, STATES)
    yields = rng.random((OUTCOMES, ROWS, STATES)) * rng.random((ROWS, STATES))
    demands = rng.uniform(5, 15, (OUTCOMES, ROWS))
    first = Stage(
        {"x": STATES},
        state="x",
        cost={"x": cost, "x_in": 1},
        hessian={"x": curvature},
        constant=7,
        lower=0,
        upper=50,
        A_ub={"x": np.ones((1, STATES)), "x_in": -np.ones((1, STATES))},
        b_ub=100,
        discount=0.5,
    )
    outcomes = [{"A_ub": {"x_in": -t, "y": -1}, "b_ub": -d} for t, d in zip(yields, demands, strict=True)]
    second = Stage({"y": ROWS}, cost={"y": 4}, lower=0, upper=most_short, outcomes=outcomes, discount=0.9)

    x = cp.Variable(STATES, bounds=[0, 50])
    shortages = cp.Variable((OUTCOMES, ROWS), bounds=[0, most_short])
    costs = 0.9 * 4 * cp.sum(shortages, axis=1)
    future = cp.mean(costs)
    if risk is not None:
        future = (1 - risk.weight) * cp.mean(costs) + risk.weight * cp.cvar(costs, 1 - risk.tail)
    whole = cost @ x + curvature * cp.sum_squares(x) / 2 + STATES + 7
    served = cp.reshape(yields.reshape(-1, STATES) @ x, (OUTCOMES, ROWS), order="C") + shortages >= demands
    optimum = cp.Problem(cp.Minimize(0.5 * (whole + future)), [served, cp.sum(x) <= 100 + STATES]).solve("CLARABEL")
    return MultistageModel([first, second], np.ones(STATES), risk=risk), optimum


@pytest.mark.parametrize(
    "options", [{}, {"risk": Risk(0.6, 0.25)}, {"most_short": 3}, {"curvature": 0.1}], ids=lambda given: str([*given])
)
def test_the_bounds_close_on_the_optimum(options):
    model, optimum = capacities(0, **options)
    result = train(model, "sddp")
    assert result.status == "converged"
    assert [result.lower_bound, result.upper_bound] == pytest.approx([optimum] * 2, rel=2e-6)
    assert max(row["lower_bound"] for row in result.history) <= optimum * (1 + 1e-7)


def test_level_steps_and_known_tangents_each_save_iterations():
    model, optimum = capacities(1)
    both = train(model).iterations
    with switched_off(Heuristic.FREE_CUTS):
        level_alone = train(model).iterations
    with switched_off(Heuristic.FREE_CUTS, Heuristic.LEVEL_STEPS):
        plain = train(model)
    assert both < 0.7 * level_alone and level_alone < 0.7 * plain.iterations
    assert plain.lower_bound == pytest.approx(optimum, rel=2e-6)


def test_the_policy_finds_a_corner_of_a_large_set_of_optima():
    """Each product may be bought up to any amount between its two middle demands."""
    products = 40
    demands = np.random.default_rng(0).uniform(1, 10, (6, products))
    first = Stage({"x": products}, state="x", cost=1, lower=0, upper=20)
    outcomes = [{"b_ub": -demand} for demand in demands]
    second = Stage({"y": products}, cost={"y": 2}, lower=0, A_ub={"x_in": -1, "y": -1}, outcomes=outcomes)
    bought = np.median(demands, axis=0)
    optimum = bought.sum() + 2 * np.maximum(demands - bought, 0).mean(axis=0).sum()
    result = train(MultistageModel([first, second]), max_iterations=150)
    assert result.status == "converged" and result.upper_bound == pytest.approx(optimum, rel=2e-6)
    assert len(result.policy._cost_to_go.model(0)) < 250


def test_many_large_programs_keep_only_their_bases(monkeypatch):
    model, optimum = capacities(3, most_short=3)
    emptied = []
    start_empty = Highs._start_empty
    monkeypatch.setattr(family, "_MOST_LIVE_ROWS", 0)
    monkeypatch.setattr(Highs, "_start_empty", lambda self: emptied.append(self._basis) or start_empty(self))
    assert train(model, solver="highs").lower_bound == pytest.approx(optimum, rel=2e-6)
    assert sum(basis is not None and basis.valid for basis in emptied) > OUTCOMES


def test_the_rules_of_the_paper_keep_its_algorithm(monkeypatch):
    monkeypatch.setattr(level_steps.LevelSteps, "__init__", None)
    assert train(capacities(2)[0], rule="iterations", max_iterations=3).iterations == 3


def test_a_first_stage_that_no_decision_can_make_feasible():
    first = Stage({"x": 6}, state="x", cost=1, lower=0, upper=1)
    second = Stage(["y"], lower=0, A_eq={"x_in": np.ones((1, 6)), "y": -1}, outcomes=[{"b_eq": 2}, {"b_eq": 7}])
    with pytest.raises(RunError, match=r"outcome 2 .* the model is infeasible"):
        train(MultistageModel([first, second]))


def test_a_level_set_that_is_too_thin_for_the_solvers_does_not_stall_the_run():
    model = planning_models.national(24, months=2, outcomes=20)
    result = train(model, max_iterations=60)
    assert result.status == "converged"
    assert result.lower_bound == pytest.approx(train(model, "extensive-form").lower_bound, rel=1e-5)


def test_outcomes_that_keep_their_own_duals_still_give_free_cuts(monkeypatch):
    model, optimum = capacities(1)
    with switched_off(Heuristic.FREE_CUTS):
        without = train(model).iterations
    monkeypatch.setattr("sqdp_cli.policies.outcome_shifts._MOST_PRICED", -1)
    monkeypatch.setattr("sqdp_cli.training.passes.second_stage._FEWEST_A_BRANCH", np.inf)
    result = train(capacities(1)[0])
    assert result.lower_bound == pytest.approx(optimum, rel=2e-6) and result.iterations < 0.7 * without


def test_a_run_that_is_cut_short_keeps_its_best_decision():
    model, optimum = capacities(1)
    kept = train(model, max_iterations=6)
    with switched_off(Heuristic.INCUMBENT):
        by_cuts = train(model, max_iterations=6)
    assert kept.lower_bound == pytest.approx(by_cuts.lower_bound, rel=1e-9)
    assert optimum < kept.upper_bound < by_cuts.upper_bound


def test_the_incumbent_is_one_decision_wherever_the_policy_is_asked(tmp_path):
    model, _ = capacities(1)
    result = train(model, max_iterations=6)
    assert result.policy._cost_to_go.incumbent is not None
    result.policy.save(tmp_path / "policy.json")
    for policy in result.policy, Policy.load(tmp_path / "policy.json", model):
        decision = policy.decide(1)["x"]
        assert decision == pytest.approx(result.policy.decide(1)["x"], abs=1e-9)
        assert policy.decide(1, outcome={"b_ub": 100})["x"] == pytest.approx(decision, abs=1e-9)
        paths = policy.simulate(1000)
        assert paths.mean == pytest.approx(result.upper_bound, abs=2 * paths.half_width)
        assert paths.decisions[0]["x"] == pytest.approx(np.tile(decision, (1000, 1)), abs=1e-9)


def test_the_incumbent_costs_what_a_rule_with_its_decision_does():
    model, _ = capacities(1)
    policy = train(model, max_iterations=6).policy
    built = policy.decide(1)
    rivals = {"policy": policy, "rule": lambda stage, state, outcome: built if stage == 1 else {}}
    paths = compare(model, rivals, samples=20).simulations
    assert paths["policy"].costs == pytest.approx(paths["rule"].costs, rel=1e-7)


def test_the_incumbent_gives_way_where_it_is_infeasible_or_dear():
    policy = train(capacities(1)[0], max_iterations=6).policy
    built = policy.decide(1)["x"].sum()
    limit = built / 2 - STATES
    assert policy.decide(1, outcome={"b_ub": limit})["x"].sum() <= built / 2 + 1e-7
    assert policy.decide(1, np.full(STATES, (built / 2 - 100) / STATES))["x"].sum() <= built / 2 + 1e-7
    assert policy.decide(1, outcome={"cost": {"x": 1e4}})["x"] == pytest.approx(0, abs=1e-9)
