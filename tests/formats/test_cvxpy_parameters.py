"""Parameters and states in unusual places of a CVXPY problem, against closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.lin_ops import lin_utils

from sqdp_cli import InputError, MultistageModel, RunError, Stage, train

X, V = cp.Variable(name="x"), cp.Variable(3, name="v")
P = cp.Parameter(name="p", nonneg=True, value=0.5)


def model(cost, constraints=(), values=None, name="p"):
    outcomes = None if values is None else [{name: value} for value in values]
    return MultistageModel([Stage.from_cvxpy(cp.Problem(cp.Minimize(cost), list(constraints)), None, outcomes)])


def optimum(*arguments):
    return train(model(*arguments)).lower_bound


def test_a_value_that_cvxpy_builds_in_follows_the_outcomes():
    assert optimum(X**2 + P**2, [], [1, 3]) == pytest.approx(5)
    policy = train(model(-X, [cp.PowCone3D(4, 1, X, P)], [0.3, 0.8])).policy
    assert policy.value(1).value == pytest.approx(-(4**0.3 + 4**0.8) / 2)
    assert policy.decide(1, outcome={"p": 0.5})["x"] == pytest.approx(2)
    with pytest.raises(InputError, match="alpha"):
        policy.decide(1, outcome={"p": 1.5})


def test_a_threshold_may_be_a_function_of_a_parameter():
    assert optimum(cp.huber(X, P * P), [X == 10], [1, 2]) == pytest.approx((19 + 64) / 2)


def test_an_ordinary_problem_is_compiled_once(monkeypatch):
    made = []
    compile_it = cp.Problem._construct_chain
    monkeypatch.setattr(cp.Problem, "_construct_chain", lambda *a, **k: made.append(1) or compile_it(*a, **k))
    assert optimum(cp.abs(P - X) + cp.huber(X, P), [X == 10], [1, 2, 3]) == pytest.approx(8 + (19 + 36 + 51) / 3)
    assert len(made) == 1


def test_atoms_that_differ_only_outside_their_arguments_stay_apart():
    scale, y = cp.Variable(nonneg=True), cp.Variable(3)
    perspectives = cp.perspective(X**2, scale) + cp.perspective((X - 3) ** 2, scale)
    assert optimum(perspectives, [scale == 1]) == pytest.approx(4.5)
    supports = cp.suppfunc(y, [cp.norm(y) <= 1])(V) + cp.suppfunc(y, [cp.abs(y) <= 1])(V)
    assert optimum(supports, [np.array([3, 4, 0]) == V]) == pytest.approx(5 + 7)


def test_a_state_in_a_bound_is_followed():
    x = cp.Variable(name="x", bounds=[0, P / 2])
    stage = Stage.from_cvxpy(cp.Problem(cp.Minimize(-x)), {"s": (P, x)})
    assert train(MultistageModel([stage] * 2, {"s": 8})).lower_bound == pytest.approx(-4 - 2)


def test_a_state_may_go_out_as_a_number():
    stage = Stage.from_cvxpy(cp.Problem(cp.Minimize(X), [X >= P]), {"s": (P, 3.0)})
    assert train(MultistageModel([stage] * 2, {"s": 1})).lower_bound == pytest.approx(1 + 3)


def test_the_rank_of_a_covariance_may_differ():
    risk = cp.Parameter((3, 3), name="risk", PSD=True)
    problem = (-cp.sum(V), [cp.quad_form(V, risk) <= 3, cp.abs(V) <= 2])
    policy = train(model(*problem, [np.zeros((3, 3)), np.eye(3), np.diag([3, 0, 0])], "risk")).policy
    assert policy.value(1).value == pytest.approx(-(6 + 3 + 5) / 3)
    decision = policy.decide(1, outcome={"risk": np.ones((3, 3))}, multipliers=True)
    assert decision["v"].sum() == pytest.approx(3**0.5)
    assert decision["multipliers"]["constraint 1"] == pytest.approx(-0.5 / 3**0.5, rel=1e-4)
    with pytest.raises(InputError, match="list an outcome like this one"):
        train(model(*problem, [np.zeros((3, 3))], "risk")).policy.decide(1, outcome={"risk": np.eye(3)})


@pytest.mark.parametrize("weight", [1, P * P * 4], ids=["DPP", "not DPP"])
def test_infinity_is_no_limit(weight):
    caps = cp.Parameter(3, name="caps")
    constraints = [(cp.cumsum(V) <= caps).set_label("cap"), cp.norm(V) <= caps[0], V[0] + V[1] >= -np.inf]
    policy = train(
        model(weight * cp.sum_squares(V - 5), constraints, [[np.inf, 2, np.inf], [np.inf] * 3], "caps")
    ).policy
    assert policy.value(1).value == pytest.approx(32 / 2)
    multipliers = policy.decide(1, outcome=1, multipliers=True)["multipliers"]
    assert [multipliers[f"cap[{i}]"] for i in (1, 2, 3)] == pytest.approx([0, -8, 0], abs=1e-4)


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
def test_a_batch_of_symmetric_matrices_and_an_empty_variable():
    batch, empty = cp.Variable((2, 2, 2), symmetric=True), cp.Variable(0)
    cost = cp.sum_squares(batch - np.arange(8.0).reshape(2, 2, 2)) + cp.sum(empty)
    assert optimum(cost, [empty >= 0]) == pytest.approx(4 * 0.5**2)


def test_an_expression_of_many_steps_is_read_and_pickled():
    level, pushes = 0, cp.Variable(100)
    for push in pushes:
        level = 0.99 * level + push
    deep = pickle.loads(pickle.dumps(model(cp.square(level - P) + cp.sum_squares(pushes), [], [1])))
    share = 1 / (1 + (0.99 ** (2 * np.arange(100))).sum())
    assert train(deep).policy.simulate(scenarios=[[{"p": 2}]]).mean == pytest.approx(4 * share)


@pytest.mark.parametrize("weight", [P, P * P], ids=["DPP", "not DPP"])
def test_a_policy_decides_alike_where_cvxpy_gives_out_the_same_numbers_again(weight, monkeypatch):
    """So it does in another process."""
    first_number = lin_utils.ID_COUNTER.count
    xs = [cp.Variable(name=f"x{i}") for i in range(6)]
    cost = sum(weight * cp.abs(x - i) + cp.square(x - 1) for i, x in enumerate(xs))
    sent = pickle.dumps(train(model(cost, [], [1, 2])).policy)
    for ahead in range(0, 200, 40):
        monkeypatch.setattr(lin_utils.ID_COUNTER, "count", first_number + ahead)
        decision = pickle.loads(sent).decide(1, outcome={"p": 1})
        assert list(decision.values()) == pytest.approx(1 + np.clip(np.arange(6) - 1, -0.5, 0.5), abs=1e-5)


def test_a_conflict_names_nothing_that_cvxpy_added():
    with pytest.raises(RunError, match="constraint 1, constraint 2") as failure:
        optimum(X, [cp.abs(X - 5) <= 1, cp.sum_largest(V, 2) <= X - 9, V >= 0])
    assert "auxiliary" not in str(failure.value)
    with pytest.raises(RunError, match="functions' domains"):
        optimum(-cp.sqrt(P - 2), [], [1])
