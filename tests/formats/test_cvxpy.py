"""Stages from CVXPY, against whole trees that are written directly in CVXPY."""

import os
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from sqdp_cli import InputError, MultistageModel, Policy, Stage, train
from sqdp_cli.models.graphs.multistage import graph_of

RNG = np.random.default_rng(0)


def stock(incoming, demand, price):
    level, order = cp.Variable(name="level", bounds=[0, 5]), cp.Variable(name="order", nonneg=True)
    cost = price * order + 0.3 * level + cp.square(order - 1) + 2 * cp.pos(1 - level) + 7
    return cost, [level == incoming + order - demand, order <= 4 + demand], level


def matrix(incoming, mix, target):
    x, u = cp.Variable((2, 3), name="x"), cp.Variable((2, 3), name="u", bounds=[-0.5, 1])
    cost = cp.sum_squares(x - target) + cp.quad_form(u[:, 0] - x[:, 1], np.array([[2, 1], [1, 3]])) + cp.norm1(u)
    return cost, [x == mix @ incoming + u], x


def structured(incoming, target):
    symmetric, diagonal = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), diag=True)
    below = cp.Variable((2, 2), nonpos=True)
    cost = cp.sum_squares(symmetric - target) + cp.sum(cp.huber(diagonal + incoming)) + cp.sum_squares(below - target)
    return cost, [], incoming / 2 + symmetric + diagonal + below


def not_dpp(incoming, a, b):
    x, y = cp.Variable(name="x"), cp.Variable(name="y", bounds=[0, 1])
    twins = cp.abs(x - b) + cp.abs(x - 2.0)  # equal in one outcome only
    return cp.square(a * b * x - incoming - b) + a * b - y + twins, [x + a * y <= 0.5, a * x <= 1], x


def random_pattern(incoming, a):
    x, y = cp.Variable(name="x"), cp.Variable(name="y", bounds=[0, 1])
    return cp.square(x - incoming - 2) - y, [x + a * y <= 0.5, a * x >= -1], x


def norms(incoming, push):
    x, u = cp.Variable(2, name="x"), cp.Variable(2, name="u")
    return cp.norm(x - 1) + cp.sum_squares(x) + 1, [x == incoming + u + push, cp.norm(u) <= 0.5], x


def logarithm(incoming, growth):
    saved, spent = cp.Variable(name="saved", bounds=[0.1, 9]), cp.Variable(name="spent")
    return -cp.log(spent) - cp.entr(saved), [saved + spent == growth * incoming], saved


def power(incoming, growth):
    saved, spent, joy = cp.Variable(name="saved", bounds=[0.1, 9]), cp.Variable(name="spent"), cp.Variable(name="joy")
    return -joy, [saved + spent == growth * incoming, cp.PowCone3D(spent, 2, joy, 0.3)], saved


CASES = {
    stock: (1.0, [{"demand": 1, "price": 2}, {"demand": 4, "price": 1}]),
    matrix: (RNG.normal(size=(2, 3)), [{"mix": RNG.normal(size=(2, 2)), "target": RNG.random((2, 3))} for _ in "ab"]),
    structured: (RNG.normal(size=(2, 2)), [{"target": RNG.normal(size=(2, 2))} for _ in "ab"]),
    not_dpp: (1.0, [{"a": 0, "b": 2}, {"a": 2, "b": -1}]),
    random_pattern: (1.0, [{"a": 0}, {"a": 2}]),
    norms: (np.array([2.0, -1.0]), [{"push": np.array([0.3, 0.1])}, {"push": np.array([-0.4, 0.6])}]),
    logarithm: (2.0, [{"growth": 0.9}, {"growth": 1.3}]),
    power: (2.0, [{"growth": 0.9}, {"growth": 1.3}]),
}
PROBABILITIES, DISCOUNT, STAGES = [0.3, 0.7], 0.9, 3


def model_of(write, sense="min", kind=cp.Variable):
    start, outcomes = CASES[write]
    incoming = kind(np.shape(start))
    parameters = {name: cp.Parameter(np.shape(value), name=name) for name, value in outcomes[0].items()}
    cost, constraints, outgoing = write(incoming, **parameters)
    problem = cp.Problem(cp.Minimize(cost) if sense == "min" else cp.Maximize(-cost), constraints)
    stage = Stage.from_cvxpy(problem, {"s": (incoming, outgoing)}, outcomes, PROBABILITIES, DISCOUNT)
    return MultistageModel([stage] * STAGES, {"s": start})


def whole_tree(write):
    start, outcomes = CASES[write]
    total, constraints, leaves = 0, [], [(cp.Constant(start), 1.0)]
    for _ in range(STAGES):
        parents, leaves = leaves, []
        for incoming, weight in parents:
            for outcome, probability in zip(outcomes, PROBABILITIES, strict=True):
                cost, own, outgoing = write(incoming, **outcome)
                total += weight * probability * DISCOUNT * cost
                constraints += own
                leaves.append((outgoing, weight * probability * DISCOUNT))
    return cp.Problem(cp.Minimize(total), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("write", CASES, ids=lambda write: write.__name__)
def test_the_optimum_is_that_of_the_whole_tree(write):
    optimum = whole_tree(write)
    training = train(model_of(write), relative_tolerance=1e-4)
    assert training.status == "converged" and training.lower_bound <= optimum + 1e-6 * abs(optimum)
    assert [training.lower_bound, training.upper_bound] == pytest.approx([optimum] * 2, rel=2e-4)
    mirrored = model_of(write, "max", cp.Parameter)
    assert mirrored.sense == "max"
    assert train(mirrored, "extensive-form").upper_bound == pytest.approx(-optimum, rel=1e-5)


def test_bounds_are_bounds_and_squares_need_no_variables():
    x, before, shift = cp.Variable(2, name="x", nonneg=True), cp.Variable(2), cp.Parameter(name="shift")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - before - shift)), [2 * x[0] <= shift, x[1] <= np.inf])
    stage = Stage.from_cvxpy(problem, {"x": (before, x)}, [{"shift": 1}, {"shift": 4}])
    first, second = (stage.template.data(outcome) for outcome in stage.outcomes)
    assert stage.variables == {"x": 2} and first["hessian"] is second["hessian"]
    assert second["lower"].tolist() == [0, 0] and second["upper"].tolist() == [2, np.inf]
    assert len(second["b_eq"]) == len(second["b_ub"]) == 0 and second["constant"] == 32
    assert len(graph_of(MultistageModel([stage], [0, 0])).nodes[0].data.families) == 1


def test_decisions_have_the_users_names_and_shapes_for_new_values():
    policy = train(model_of(matrix), rule="iterations", max_iterations=1).policy
    state, outcome = np.arange(6).reshape(2, 3) / 5, {"mix": np.array([[1, 2], [0, -1]]), "target": np.eye(2, 3)}
    cost, constraints, x = matrix(state, **outcome)
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    decision = policy.decide(STAGES, {"s": state}, outcome)
    assert set(decision) == {"x", "u"} and decision["x"] == pytest.approx(x.value, abs=1e-5)
    assert {name: each.shape for name, each in policy.simulate(4).decisions[1].items()} == dict.fromkeys(
        "xu", (4, 2, 3)
    )


def test_states_are_linked_by_name_among_stages_of_both_kinds():
    a, b, a_in, b_in = cp.Variable(name="a"), cp.Variable(2, name="b"), cp.Variable(), cp.Parameter(2)
    opening = cp.Problem(cp.Minimize(0), [a == 1, b == np.array([2, 3])])
    first = Stage.from_cvxpy(opening, {"a": (None, a), "b": (None, b)})
    middle = Stage.from_cvxpy(cp.Problem(cp.Minimize(0)), {"b": (b_in, 2 * b_in), "a": (a_in, a_in)})
    native = Stage({"b": 2, "a": 1}, state=["b", "a"], A_eq=np.hstack([np.eye(3), -np.eye(3)]), b_eq=0)
    closing = cp.Problem(cp.Minimize(a_in + np.array([10, 100]) @ b_in))
    last = Stage.from_cvxpy(closing, {"a": (a_in, None), "b": (b_in, None)})
    assert train(MultistageModel([first, middle, native, last])).lower_bound == pytest.approx(641)
    assert train(MultistageModel([middle, last], {"a": 1, "b": [2, 3]})).lower_bound == pytest.approx(641)
    assert train(MultistageModel([last], {"b": [2, 3], "a": 1})).lower_bound == pytest.approx(321)
    other = Stage.from_cvxpy(cp.Problem(cp.Minimize(0)), {"a": (a_in, 3 * a_in), "b": (b_in, b_in)})
    meeting = MultistageModel.markov([[middle, other], [last]], [[[0.5, 0.5]], [[1], [1]]], {"a": 1, "b": [2, 3]})
    assert train(meeting).lower_bound == pytest.approx((641 + 323) / 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_multipliers_are_slopes_in_the_right_hand_sides(sign):
    x = cp.Variable(6, name="x")
    constraints = [x[0] + x[1] >= 4, x[2:4] == np.array([1, 2]), (x[4] <= -3).set_label("cap"), cp.abs(x[5] - 9) <= 4]
    objective = cp.Minimize(cp.sum_squares(x)) if sign > 0 else cp.Maximize(-cp.sum_squares(x))
    policy = train(MultistageModel([Stage.from_cvxpy(cp.Problem(objective, constraints))])).policy
    slopes = {"constraint 1": 4, "constraint 2[1]": 2, "constraint 2[2]": 4, "cap": -6, "constraint 4": -10}
    expected = {name: sign * slope for name, slope in slopes.items()}
    assert policy.decide(1, multipliers=True)["multipliers"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("is_dpp", [True, False])
def test_a_stage_and_the_users_parameters_leave_each_other_alone(is_dpp):
    floor, price = cp.Parameter(name="floor"), cp.Parameter(name="price", value=9)
    x = cp.Variable(name="x", bounds=[floor, 10])
    problem, stages = cp.Problem(cp.Minimize(price * x if is_dpp else price * floor * x)), []
    for floor.value in (1, 2, 3):
        stages.append(Stage.from_cvxpy(problem, outcomes=[{"price": 1}, {price: 3}]))
    assert train(MultistageModel(stages)).lower_bound == pytest.approx(12 if is_dpp else 28)
    assert (floor.value, price.value, x.value) == (3, 9, None)


def test_a_problem_that_cvxpy_has_solved_makes_a_stage():
    x, weight = cp.Variable(name="x", nonneg=True), cp.Parameter(name="weight", nonneg=True, value=1)
    problem = cp.Problem(cp.Minimize(weight * cp.square(x + 1)), [x >= weight])
    assert problem.solve(cp.CLARABEL) == pytest.approx(4)
    model = MultistageModel([Stage.from_cvxpy(problem, outcomes=[{"weight": 2}])])
    assert train(model).lower_bound == pytest.approx(18)


def test_a_policy_opens_in_a_new_process(tmp_path):
    script = "import sys, test_cvxpy as t; t.Policy.load(sys.argv[1], t.model_of(t.structured))"
    path, tests = tmp_path / "policy.json", Path(__file__).parent
    train(model_of(structured), rule="iterations", max_iterations=2).policy.save(path)
    Policy.load(path, model_of(structured))
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, [tests, tests.parent / "support", tests.parents[1]]))
    }
    subprocess.run([sys.executable, "-c", script, path], check=True, env=environment)


X, Y, P = cp.Variable(name="x"), cp.Variable(name="y"), cp.Parameter(name="p", nonneg=True)
Q = cp.Parameter(name="q")


def least(cost, *constraints, **keys):
    return Stage.from_cvxpy(cp.Problem(cp.Minimize(cost), list(constraints)), **keys)


def with_infinity(cost, *constraints):
    return MultistageModel([least(cost, *constraints, outcomes=[{"p": 1}, {"p": np.inf}])])


def greatest():
    return Stage.from_cvxpy(cp.Problem(cp.Maximize(-cp.square(X))))


REFUSALS = {
    "the objective is not DCP": lambda: least(cp.sqrt(X)),
    "constraint 2 is not DCP": lambda: least(X, X >= 0, X * Y == 1),
    "not DCP in the incoming state": lambda: least(P * X, state={"s": (P, X)}),
    "'p' has no value": lambda: least(P * X),
    "outcome 2: unknown Parameter 'q'": lambda: least(P * X, outcomes=[{"p": 1}, {"q": 1}]),
    "its value has shape": lambda: least(P * X, outcomes=[{"p": [1, 2]}]),
    "outcome 2: 'p'.*nonnegative": lambda: MultistageModel([least(P * X, outcomes=[{"p": 1}, {"p": -1}])]),
    "list of mappings": lambda: least(P * X, outcomes={"p": [1, 2]}),
    "integer": lambda: least(cp.Variable(integer=True)),
    "FiniteSet": lambda: least(X, cp.FiniteSet(X, [1, 2])),
    "indicator": lambda: least(X + cp.transforms.indicator([X >= 1])),
    "differ in shape": lambda: least(X, state={"s": (cp.Variable(2), X)}),
    "not affine": lambda: least(X, state={"s": (Y, cp.abs(X))}),
    "same name, 'x'": lambda: least(X + cp.Variable(name="x")),
    "semidefinite": lambda: least(cp.trace(cp.Variable((2, 2), PSD=True))),
    "n-dimensional power": lambda: least(X, cp.PowConeND(cp.Variable(3), X, np.ones(3) / 3)),
    "stage 2: the senses disagree": lambda: MultistageModel([least(X), greatest()]),
    "stage 1: the senses disagree": lambda: MultistageModel([greatest()], sense="min"),
    "takes in the state 's'": lambda: MultistageModel([least(X, state={"s": (Y, X)})]),
    "is given shape": lambda: MultistageModel([least(X, state={"s": (Y, X)})], {"s": [1, 2]}),
    "does not list": lambda: MultistageModel([least(X, state={"s": (None, X)}), least(X + Y)]),
    "'p' is the incoming side of the state 's'": lambda: least(X + P, state={"s": (P, X)}, outcomes=[{"p": 1}]),
    "write cp.Parameter.name='demand'": lambda: least(X, cp.Parameter() <= X, outcomes=[{"demand": 1}]),
    "if the Parameter 'q' had nonneg=True": lambda: least(Q * cp.square(X)),
    "make the incoming side one": lambda: least(cp.quad_form(cp.hstack([Q, Q]), np.eye(2)), state={"s": (Q, X)}),
    "bound is not DCP in the incoming state": lambda: least(cp.Variable(bounds=[0, Q**2]), state={"s": (Q, X)}),
    "outcome 2: these values make x / p a division by 0": lambda: least(X / P, outcomes=[{"p": 1}, {"p": 0}]),
    "to_dict": lambda: least(X, X >= P, outcomes=pd.DataFrame({"p": [1, 2]})),
    "'r': its value does not have the attributes": lambda: least(
        cp.Parameter(name="r", nonneg=True, bounds=[0, 5]) * cp.abs(X), outcomes=[{"r": -1}]
    ),
    "outcome 2: balance has an infinite.*'p' is infinite": lambda: with_infinity(X, (X + Y == P).set_label("balance")),
    "constraint 1 has an infinite": lambda: with_infinity(X, X >= P),
    "constraint 2 has an infinite": lambda: with_infinity(X, X >= 0, P * X <= 1),
    "the objective has an infinite": lambda: with_infinity(P * X),
    "the objective's Hessian is not positive": lambda: MultistageModel(
        [least(cp.quad_form(cp.Variable(2), np.diag([1, -1]), assume_PSD=True))]
    ),
    "x must be at least 2 and at most 1": lambda: MultistageModel([least(X, X >= 2, X <= 1)]),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_give_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        REFUSALS[cause]()


def test_without_cvxpy_the_message_gives_the_command(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("sqdp_cli.formats.cvxpy.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(InputError, match=r"pip install 'sqdp\[cvxpy\]'"):
        Stage.from_cvxpy(None)
