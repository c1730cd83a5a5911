"""Cones at the edge of their domain, beside large penalties, and without an optimum."""

import cvxpy as cp
import numpy as np
import pytest

from cone_models import UTILITIES, chain, shut_outlet, with_penalty
from sqdp_cli import MultistageModel, RunError, Stage, train

pytestmark = pytest.mark.filterwarnings("ignore:Power atom")
METHODS = ("sqdp", "extensive-form")


@pytest.mark.parametrize("build, seed", [*((shut_outlet, s) for s in range(6)), *((with_penalty, s) for s in range(5))])
def test_both_methods_close_the_gap_around_the_optimum(build, seed):
    model, optimum = build(seed)
    error = 1e-6 * (1 + abs(optimum))
    for method in METHODS:
        result = train(model, method, relative_tolerance=1e-4, max_iterations=60)
        assert result.status == "converged"
        assert result.lower_bound - error <= optimum <= result.upper_bound + error


@pytest.mark.parametrize("utility", [UTILITIES[0], *UTILITIES[2:5]])
def test_an_empty_store_is_feasible_and_gains_nothing(utility):
    """Here the state holds the stage at the edge, so no finite slope is true."""

    def stage(before, after, values):
        use = cp.Variable(name="use")
        return 1 - utility(use), [after == before + values["inflow"] - use, after >= 0]

    model = chain(stage, [[{"inflow": 0.0}]] * 2, 0.0)
    result = train(model, max_iterations=2)
    assert result.lower_bound <= 2 + 1e-7
    assert result.upper_bound == pytest.approx(2, abs=1e-7)
    assert result.policy.decide(2, [0.0])["use"] == pytest.approx(0, abs=1e-8)
    assert train(model, "extensive-form").upper_bound == pytest.approx(2, abs=1e-7)
    for stock in (1e-6, 1e-3, 0.2):
        assert result.policy.value(2, [stock]).value <= 1 - utility(cp.Constant(stock)).value + 1e-7


def test_a_shut_outlet_has_an_exact_decision_and_slope_at_every_stock():
    before, stock, use = cp.Variable(), cp.Variable(name="stock"), cp.Variable(name="use")
    balance = (stock + use == before).set_label("balance")
    problem = cp.Problem(cp.Maximize(cp.power(use, 0.2) + 3 * stock), [balance, use <= 0])
    model = MultistageModel([Stage.from_cvxpy(problem, {"stock": (before, stock)})], {"stock": 40})
    result = train(model)
    assert (result.lower_bound, result.upper_bound) == pytest.approx((120, 120), rel=1e-7)
    for level in (0.0, 0.01, 7.0, 900.0):
        assert result.policy.decide(1, [level])["stock"] == pytest.approx(level, abs=1e-7)
        assert result.policy.value(1, [level]).value == pytest.approx(3 * level, abs=1e-5)


UNBOUNDED = {
    "log": lambda u, v: (-cp.log(u) + cp.abs(v), []),
    "log of log": lambda u, v: (-cp.log(v), [v <= cp.log(u)]),
    "root": lambda u, v: (-cp.power(u, 0.2) + cp.exp(v) - v, []),
    "under a parabola": lambda u, v: (-u, [cp.square(u) <= v]),
    "under an exponential": lambda u, v: (-u, [cp.exp(u) <= v]),
}


def one_stage(cost, constraints):
    return MultistageModel([Stage.from_cvxpy(cp.Problem(cp.Minimize(cost), constraints))])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_model_that_is_unbounded_along_a_curve_is_called_so(name, method):
    with pytest.raises(RunError, match="is unbounded"):
        train(one_stage(*UNBOUNDED[name](cp.Variable(name="u"), cp.Variable(name="v"))), method)


@pytest.mark.parametrize("price", [1e-2, 1e-7])
def test_a_small_price_bounds_a_logarithm(price):
    u = cp.Variable(name="u")
    for method in METHODS:
        result = train(one_stage(price * u - cp.log(u), []), method)
        assert result.lower_bound == pytest.approx(1 + np.log(price), rel=1e-6)
