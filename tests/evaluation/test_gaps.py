"""The gap that a run reports is that of the policy that it returns."""

import numpy as np
import pytest

from long_models import policy_value
from skewed_models import KINDS, skewed_model
from sqdp_cli import MultistageModel, Stage, train
from sqdp_cli.evaluation.sampled_cost import SamplePlan, sample_cost
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.solvers.solver import Solver


def by_decisions(policy, model_stages, stage=1, state=None):
    """A policy's cost from its public decisions alone, for stages with linear costs by name."""
    if stage > len(model_stages):
        return 0.0
    own, total = model_stages[stage - 1], 0.0
    for j in range(len(own.outcomes)):
        decision = policy.decide(stage, state, j + 1)
        cost = sum(np.sum(np.multiply(price, decision[name])) for name, price in own.cost.items())
        total += cost + by_decisions(policy, model_stages, stage + 1, {"x": decision["x"]})
    return total / len(own.outcomes)


def tied_stages(seed):
    """Whole numbers and flat costs, so that many decisions tie. The state is free, and held by rows."""
    rng = np.random.default_rng(seed)
    box = np.vstack([np.eye(2), -np.eye(2)])

    def stage():
        rows = {
            "x_in": np.vstack([rng.integers(-1, 2, (3, 2)), 0 * box]),
            "x": np.vstack([rng.integers(-1, 2, (3, 2)), box]),
        }
        return Stage(
            {"x": 2, "s": 3},
            state="x",
            cost={"s": rng.integers(0, 3, 3)},
            lower={"s": 0},
            A_ub=rows | {"s": -np.eye(7, 3)},
            outcomes=[{"b_ub": [*rng.integers(-2, 3, 3), 3, 3, 3, 3]} for _ in range(3)],
        )

    return [stage() for _ in range(3)]


@pytest.mark.parametrize("seed", range(12))
def test_checks_decisions_and_simulations_break_ties_alike(seed):
    stages = tied_stages(seed)
    result = train(MultistageModel(stages, [0, 0]), max_iterations=2)
    assert result.upper_bound == pytest.approx(by_decisions(result.policy, stages), abs=1e-7)
    simulation, state = result.policy.simulate(30), None
    for t in range(3):
        decision = result.policy.decide(t + 1, state, int(simulation.outcomes[-1, t]))
        for name in ("x", "s"):
            assert decision[name] == pytest.approx(simulation.decisions[t][name][-1], abs=1e-6)
        state = decision["x"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_sampled_cost_is_unbiased(kind):
    policy = train(skewed_model(kind, 0, stages=5), rule="iterations", max_iterations=6, samples=0).policy
    problems, rng = CutPolicy(policy._cost_to_go, Solver()), np.random.default_rng(0)
    costs = np.concatenate(
        [sample_cost(problems, SamplePlan(32, np.inf, np.inf, False), rng)[0].costs for _ in range(50)]
    )
    costs *= policy._cost_to_go.graph.cost_unit
    assert costs.std() > 0 and abs(costs.mean() - policy_value(policy)) < 4 * costs.std() / 20


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_large_tree_stops_on_a_gap_that_holds(kind):
    """A limit at 95% may miss, so each model gets three seeds."""
    holds = 0
    for seed in range(3):
        result = train(skewed_model(kind, 1), relative_tolerance=1e-3, seed=seed)
        assert result.status == "converged" and result.reason.startswith("sampled-gap") and result.upper_bound is None
        assert result.gap_limit <= 1e-3 * result.estimated_cost
        holds += policy_value(result.policy) - result.lower_bound <= result.gap_limit
    assert holds >= 2
    assert result.estimated_cost == pytest.approx(result.lower_bound + result.gap)


@pytest.mark.parametrize("limit", [{"max_iterations": 3}, {"time_limit": 0.5, "rule": "iterations"}])
def test_a_run_that_meets_a_limit_still_reports_its_gap(limit):
    result = train(skewed_model("skewed", 2), **limit)
    assert result.status.endswith("limit") and result.gap is not None and result.history[-1]["gap"] is not None
    assert policy_value(result.policy) - result.lower_bound <= 2 * result.gap_limit


def test_one_bad_year_in_a_hundred_is_not_missed():
    """A wall of height h costs h. Water above it costs 500 a unit, so it pays to hold the one flood of 20."""
    floods = [{"b_eq": height} for height in [*np.linspace(1, 2, 99), 20]]
    build = Stage(["wall"], state="wall", cost=1, lower=0, upper=50)
    rain = Stage(["margin"], state="margin", A_eq={"wall_in": 1, "margin": -1}, outcomes=floods)
    gusts = [{"b_ub": -gust} for gust in np.linspace(0, 1, 60)]
    damage = Stage(["over"], cost={"over": 500}, lower=0, A_ub={"margin_in": -1, "over": -1}, outcomes=gusts)
    result = train(MultistageModel([build, rain, damage]))
    walls = np.linspace(20, 21, 60)
    optimum = (walls + 5 * np.maximum(walls - walls[:, None], 0).mean(axis=1)).min()
    assert result.status == "converged" and result.lower_bound == pytest.approx(optimum, rel=1e-4)


def test_training_goes_to_a_rare_path_without_waiting_for_it():
    draw = [{"b_eq": 9, "upper.bought": 0}, {"b_eq": 0}]
    gift = Stage(
        ["held", "bought"],
        state="held",
        cost={"bought": 1},
        lower=0,
        upper={"held": 9},
        A_eq=[[1, -1]],
        outcomes=draw,
        probabilities=[1 - 1e-5, 1e-5],
    )
    need = Stage(["short"], cost={"short": 1e4}, constant=1, lower=0, A_ub={"held_in": -1, "short": -1}, b_ub=-4)
    result = train(MultistageModel([gift, need]))
    assert result.iterations < 10 and result.upper_bound == pytest.approx(1 + 4e-5, rel=1e-9)
