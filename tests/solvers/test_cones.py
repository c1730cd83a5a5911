"""Stages with cones, against closed forms and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from sqdp_cli import InputError, MultistageModel, Risk, RunError, Stage, train
from sqdp_cli.solvers.programs.cones import ExponentialCone, PowerCone, RotatedCone, SecondOrderCone

GROWTHS, DISCOUNT = np.array([0.8, 1.4]), 0.9


def saving(utility, growths=GROWTHS):
    before, wealth, spent = cp.Variable(), cp.Variable(name="wealth", nonneg=True), cp.Variable(name="spent")
    problem = cp.Problem(cp.Maximize(utility(spent)), [wealth + spent == cp.Parameter(name="growth") * before])
    return Stage.from_cvxpy(problem, {"wealth": (before, wealth)}, [{"growth": growth} for growth in growths])


def discounted(stage, count, start, **keys):
    nodes = {str(t): stage for t in range(1, count + 1)}
    arcs = {str(t): {str(t + 1): DISCOUNT} for t in range(1, count)}
    return MultistageModel.graph(nodes, start={"1": 1}, successors=arcs, initial_state={"wealth": start}, **keys)


def log_value(count, start):
    """With `a` discounted periods to go, one spends the share 1/a."""
    a = b = 0.0
    for _ in range(count):
        later, a = DISCOUNT * a, 1 + DISCOUNT * a
        b = DISCOUNT * b + a * np.log(GROWTHS / a).mean() + (later * np.log(later) if later else 0)
    return a * np.log(start) + b


def power_value(count, start, exponent):
    """Of the utility spent^exponent, or its negative if the exponent is."""
    a = 0.0
    for _ in range(count):
        a = np.mean(GROWTHS**exponent) * (1 + (DISCOUNT * a) ** (1 / (1 - exponent))) ** (1 - exponent)
    return np.sign(exponent) * a * start**exponent


UTILITIES = {
    "log": (cp.log, log_value),
    "sqrt": (cp.sqrt, lambda *given: power_value(*given, 0.5)),
    "inverse": (lambda spent: -cp.inv_pos(spent), lambda *given: power_value(*given, -1)),
    "power": (lambda spent: cp.power(spent, 0.3, approx=False), lambda *given: power_value(*given, 0.3)),
}


@pytest.mark.parametrize("start", [1e-4, 1e6])
@pytest.mark.parametrize("name", UTILITIES)
def test_a_utility_with_an_infinite_slope_needs_no_floor_in_any_units(name, start):
    utility, value = UTILITIES[name]
    model, optimum = discounted(saving(utility), 3, start), value(3, start)
    training = train(model, relative_tolerance=1e-4)
    assert training.status == "converged"
    assert training.lower_bound - 1e-7 * abs(optimum) <= optimum <= training.upper_bound + 1e-7 * abs(optimum)
    assert train(model, "extensive-form").upper_bound == pytest.approx(optimum, rel=1e-6)
    for wealth in start * np.array([0.01, 0.3, 3]):
        truth = value(2, wealth)
        assert training.policy.value(2, {"wealth": wealth}).value >= truth - 1e-6 * abs(truth)


def test_the_worst_case_with_cones_is_the_worst_growth():
    model = discounted(saving(cp.sqrt, [1.0]), 1, 2.0)
    assert train(model).upper_bound == pytest.approx(np.sqrt(2))
    stages = [saving(cp.log, [1.0]), saving(cp.log), saving(cp.log)]
    averse = MultistageModel(stages, {"wealth": 3}, risk=Risk(1, 0))
    for method in ("sqdp", "extensive-form"):
        assert train(averse, method, relative_tolerance=1e-5).upper_bound == pytest.approx(3 * np.log(0.8), rel=1e-4)


def test_feasibility_cuts_follow_a_round_set():
    x_in, x = cp.Variable(2), cp.Variable(2, name="x", bounds=[-5, 5])
    first = Stage.from_cvxpy(cp.Problem(cp.Minimize(np.array([3, 4]) @ x)), {"x": (None, x)})
    closing = cp.Problem(cp.Minimize(0), [cp.norm(x_in) <= 2])
    model = MultistageModel([first, Stage.from_cvxpy(closing, {"x": (x_in, None)})])
    training = train(model)
    assert training.status == "converged" and training.lower_bound == pytest.approx(-10, rel=1e-6)


def test_infeasible_and_unbounded_cones_are_named():
    x = cp.Variable(2, name="x")
    with pytest.raises(RunError, match="model is infeasible"):
        train(MultistageModel([Stage.from_cvxpy(cp.Problem(cp.Minimize(0), [cp.norm(x) <= 1, x[0] >= 2]))]))
    with pytest.raises(RunError, match=r"outcome 1 is unbounded\. "):
        train(MultistageModel([Stage.from_cvxpy(cp.Problem(cp.Minimize(cp.norm(x) - 2 * x[0])))]))


def test_a_logarithm_of_a_free_state_is_unbounded():
    wealth = cp.Variable()
    gift = Stage.from_cvxpy(cp.Problem(cp.Maximize(0), [wealth >= 1]), {"wealth": (None, wealth)})
    with pytest.raises(RunError, match="stage 1, outcome 1 is unbounded"):
        train(MultistageModel([gift, saving(cp.log)]))


def test_stochastic_decomposition_refuses_cones():
    with pytest.raises(InputError, match="conic"):
        train(MultistageModel([saving(cp.log, [1]), saving(cp.log)], {"wealth": 1}), "stochastic-decomposition")


@pytest.mark.parametrize("cone", [SecondOrderCone(4), RotatedCone(4), ExponentialCone(), PowerCone(alpha=0.3)], ids=str)
def test_no_point_of_a_cone_has_a_negative_product_with_a_moved_multiplier(cone):
    rng = np.random.default_rng(0)
    points, multipliers = rng.normal(size=(4000, cone.size)), cone.in_dual(rng.normal(size=(300, cone.size)))
    inside = points[cone.violation(points, np.ones_like(points)) <= 0]
    assert 100 < len(inside) < 2000
    products = inside @ multipliers.T
    assert products.min() >= -1e-12 and np.median(products.min(axis=0)) < 0.2
    assert cone.in_dual(multipliers) == pytest.approx(multipliers)


def test_an_exponential_cost_far_above_the_data():
    before, stock, order = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.exp(order)), [stock == before + order - cp.Parameter(name="demand")])
    stages = [Stage.from_cvxpy(problem, {"x": (before, stock)}, [{"demand": demand}]) for demand in (10, 14, 18)]
    for method in ("sqdp", "extensive-form"):
        training = train(MultistageModel(stages, {"x": 0}), method, relative_tolerance=1e-5, max_iterations=200)
        assert training.status == "converged" and training.lower_bound == pytest.approx(3 * np.exp(14), rel=1e-5)


def test_a_cycle_with_a_logarithm_asks_for_a_bound():
    endless = {"start": {"a": 1}, "successors": {"a": {"a": 0.5}}, "initial_state": {"wealth": 1}}
    with pytest.raises(InputError, match="give `bound`"):
        train(MultistageModel.graph({"a": saving(cp.log)}, **endless))
