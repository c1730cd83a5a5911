"""Outcomes that a stage does not list take a short way to the solver. It must end where the long one does."""

import cvxpy as cp
import numpy as np
import pytest

from sqdp_cli import InputError, MultistageModel, Risk, Stage, train
from sqdp_cli.models.stages.stage_data import StageData


def in_cvxpy(has_cone):
    x_in, x = cp.Variable((2, 2)), cp.Variable((2, 2), name="x", bounds=[-3, 4])
    y = cp.Variable(2, name="y", nonneg=True)
    target, price = cp.Parameter((2, 2), name="target"), cp.Parameter(2, name="price")
    cap, fixed = cp.Parameter(name="cap", nonneg=True), cp.Parameter(name="fixed", value=0.5)
    cost = cp.sum_squares(x - x_in - target) + price @ y + cp.sum_squares(y) + 3 * cap + fixed * x[0, 1]
    rows = [x <= cap, y[0] >= -cap + 1, (x + y[0] >= target - 6).set_label("floor"), cp.sum(y) <= np.inf]
    rows += [cp.sum(cp.multiply(target, x_in)) + price[1] * x_in[1, 0] <= y[1] - 1, y[0] <= np.inf + cap * x_in[0, 0]]
    rows += [cp.norm(y - price + cap * x_in[1]) <= 3 + 5 * y[1], cp.inv_pos(y[0] + cap * x_in[0, 1]) <= 2] * has_cone

    def draw(rng):
        return {"price": rng.normal(size=2), "target": rng.normal(size=(2, 2)), "cap": 5 * rng.random()}

    outcomes = [draw(np.random.default_rng(seed)) for seed in range(2)]
    stage = Stage.from_cvxpy(cp.Problem(cp.Maximize(-cost), rows), {"x": (x_in, x)}, outcomes)
    return MultistageModel([stage] * 3, {"x": np.zeros((2, 2))}), draw


def in_matrices(_):
    def draw(rng):
        return {
            "b_eq": rng.random(),
            "cost": {"y": rng.normal(size=2)},
            "upper.y": 1 + rng.random(),
            "constant": rng.random(),
        }

    outcomes = [draw(np.random.default_rng(seed)) for seed in range(2)]
    rows = {"x_in": 1, "y": [[1, 2]], "x": -1}
    stage = Stage({"x": 1, "y": 2}, state="x", hessian={"x": 1}, lower=0, A_eq=rows, outcomes=outcomes)
    return MultistageModel([stage] * 3, [1]), draw


@pytest.mark.parametrize(("build", "has_cone"), [(in_cvxpy, False), (in_cvxpy, True), (in_matrices, False)])
def test_vectors_from_a_map_give_the_decisions_of_whole_outcomes(build, has_cone, monkeypatch):
    model, draw = build(has_cone)
    policy = train(model, max_iterations=3, samples=0).policy
    rng = np.random.default_rng(5)
    scenarios = [[draw(rng) for _ in range(3 - (path == 2))] for path in range(6)]
    checked = []
    outcome = StageData.outcome
    monkeypatch.setattr(StageData, "outcome", lambda *arguments: checked.append(1) or outcome(*arguments))
    short = policy.simulate(scenarios=scenarios, multipliers=True).to_frame()
    assert len(checked) == 1
    monkeypatch.setattr(StageData, "vector_map", lambda *arguments: None)
    long = policy.simulate(scenarios=scenarios, multipliers=True).to_frame()
    assert len(checked) == 19 and list(short) == list(long)
    assert short.to_numpy() == pytest.approx(long.to_numpy(), abs=1e-3 if has_cone else 1e-7, nan_ok=True)


def test_a_warm_policy_still_checks_what_it_is_given():
    model, draw = in_cvxpy(False)
    policy = train(model, max_iterations=3, samples=0).policy
    good = draw(np.random.default_rng(0))
    multipliers = policy.decide(1, None, good, multipliers=True)["multipliers"]
    assert "floor" in multipliers and multipliers["floor"][0, 1] == multipliers["floor[1,2]"]
    assert multipliers["floor"].shape == (2, 2) and all(map(np.isscalar, multipliers.values()))
    for bad in ({"cap": -1.0}, {"cap": np.nan}, {"price": np.ones(3)}, {"price": "high"}):
        with pytest.raises(InputError, match="stage 1"):
            policy.decide(1, None, good | bad)


def month(*demands, **more):
    rows = {"stock_in": 1, "order": 1, "stock": -1}
    outcomes = [{"b_eq": demand} for demand in demands]
    return Stage(
        ["stock", "order"], state="stock", hessian={"order": 1, "stock": 1}, A_eq=rows, outcomes=outcomes, **more
    )


def test_marginal_values_and_multipliers_carry_the_stages_discount():
    policy = train(MultistageModel([month(0, upper=0, lower=0), month(3, discount=0.5)], [0])).policy
    simulation = policy.simulate(1, multipliers=True)
    assert simulation.marginal_values[1]["stock"] == pytest.approx([-0.75])
    assert simulation.multipliers[1]["A_eq"] == pytest.approx(np.array([[0.75]]))
    assert policy.value(2, [0]).slope == pytest.approx([-0.75])


@pytest.mark.parametrize(("options", "expected"), [({"method": "sddp"}, 0), ({}, 0.5), ({"curvature": "scalar"}, 0)])
def test_the_curvature_of_a_markov_node_is_that_of_the_method(options, expected):
    risk = Risk(0.5, 0.5, [[1, 1]])
    model = MultistageModel.markov([[month(1)], [month(0, 1), month(4)]], [[[1]], [[0.4, 0.6]]], [1], risk=risk)
    policy = train(model, **options).policy
    assert policy.curvature("t2_m1").item() == pytest.approx(expected)
    assert policy.value("t2_m1", [1]).value == pytest.approx(0.75 * 0.25)
