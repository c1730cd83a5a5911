"""What only a cycle has: late costs, a given bound, a measure that never leaves, and paths of a fixed length."""

import json
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from sqdp_cli import Autoregression, InputError, MultistageModel, Policy, Risk, RunError, Stage, train

TOLL = Stage(["x"], state="x", cost={"x": 2}, lower=1, upper=3)


def endless(stage, discount, start, **keys):
    return MultistageModel.graph({"a": stage}, {"a": 1}, {"a": {"a": discount}}, start, **keys)


def store(size, stock, most_bought=np.inf):
    """Each of so many stocks falls by 1 a stage. Once it is gone, a unit costs 500."""
    stage = Stage(
        {"stock": size, "bought": size},
        state="stock",
        constant=1,
        cost={"bought": 500},
        lower=0,
        upper={"stock": stock, "bought": most_bought},
        A_eq={"stock_in": 1, "bought": 1, "stock": -1},
        b_eq=1,
    )
    return endless(stage, 0.8, np.full(size, stock))


@pytest.mark.parametrize("size", [1, 3])
def test_costs_that_come_late_are_in_the_gap(size):
    optimum = (1 + size * 500 * 0.8**50) / 0.2
    early = train(store(size, 50), max_iterations=1)
    assert early.lower_bound < optimum <= early.lower_bound + early.gap_limit
    result = train(store(size, 50))
    assert result.status == "converged" and result.lower_bound == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("size", [1, 3])
def test_a_cycle_that_runs_dry_late_is_infeasible(size, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(RunError, match="the model is infeasible"):
        train(store(size, 40, most_bought=0))


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("risk", [None, Risk(0.5, 0.5)])
def test_samples_refute_a_wrong_bound(sense, risk):
    sign = 1 if sense == "min" else -1
    stage = Stage({"x": 3}, state="x", cost={"x": sign}, upper=9, outcomes=[{"lower": 1}, {"lower": 2}])
    with pytest.raises(RunError, match="the given `bound` is wrong"):
        train(endless(stage, 0.8, [1, 1, 1], sense=sense, risk=risk, bound=40 * sign))


def test_cuts_from_one_bound_do_not_pass_for_those_of_another(tmp_path):
    policy = train(endless(TOLL, 0.8, [1], bound=50), rule="iterations", max_iterations=2, samples=0).policy
    policy.save(path := tmp_path / "policy.json")
    assert json.loads(path.read_text())["version"] == 4
    with pytest.raises(InputError, match="rest on the bound 50, but the model has 0"):
        Policy.load(path, endless(TOLL, 0.8, [1], bound=0))
    loaded = Policy.load(path, endless(TOLL, 0.8, [1]))  # deciding needs no bound
    for each, bound in ((policy, 0), (loaded, None)):
        with pytest.raises(InputError, match="rest on the bound 50"):
            train(endless(TOLL, 0.8, [1], bound=bound), policy=each)
    path.write_text(path.read_text().replace('"bound": 50.0', '"bound": 0.0'))
    with pytest.raises(InputError, match="damaged"):
        Policy.load(path, endless(TOLL, 0.8, [1], bound=0))


def test_a_cycle_that_the_measure_never_leaves_is_refused():
    def model(risk):
        arcs = {"a": {"a": 0.25, "end": 0.75}}
        return MultistageModel.graph({"a": TOLL, "end": Stage(["y"], lower=0)}, {"a": 1}, arcs, [1], risk=risk)

    assert train(model(Risk(1, 0.5))).lower_bound == pytest.approx(2 / (1 - 0.5), rel=1e-4)
    with pytest.raises(InputError, match="all its weight on staying in a cycle"):
        train(model(Risk(1, 0.25)))


def test_a_discount_is_no_risk():
    result = train(endless(TOLL, 0.8, [1], risk=Risk(0.5, 0.1)))
    assert [result.mean_cost, result.tail_cost] == pytest.approx([10, 10], rel=2e-3)
    paths = result.policy.simulate(20)
    assert paths.costs == pytest.approx(10, rel=2e-4) and not np.isnan(paths.stage_costs).any()
    short = result.policy.simulate(20, stages=3)
    assert short.stage_costs.shape == (20, 3) and short.mean == pytest.approx(2 * (1 + 0.8 + 0.64))
    assert result.policy.simulate(scenarios=[[{}] * 3]).mean == pytest.approx(6)
    with pytest.raises(InputError, match="stages"):
        result.policy.simulate(stages=0)


def test_the_length_of_a_path_on_the_command_line(sqdp):
    Path("toll.py").write_text(
        "from sqdp_cli import *\n"
        "def build():\n"
        "    stage = Stage(['x'], state='x', cost={'x': 2}, lower=1, upper=3)\n"
        "    return MultistageModel.graph({'a': stage}, {'a': 1}, {'a': {'a': 0.5}}, [1])\n"
    )
    assert sqdp("solve", "toll.py:build").exit_code == 0
    result = sqdp("simulate", "toll.py:build", "results/toll/policy.json", "--stages", 2, "--samples", 5)
    assert "Mean cost of 5 paths: 3 " in result.stdout


@pytest.mark.parametrize(("row", "total"), [([0.33, 0.33, 0.33], "0.99"), ([0, 0, 0], "0 ")])
def test_a_row_that_falls_short_of_one_keeps_its_meaning_and_warns(row, total):
    def model(start):
        return MultistageModel.markov([[TOLL] * 3] * 2, [[start], [[0, 0, 1], row, [1, 0, 0]]], [1])

    with pytest.warns(UserWarning, match=f"into stage 2, the row of node 't1_m2' sums to {total}.*`discount`"):
        assert train(model([0, 1, 0])).lower_bound == pytest.approx(2 + 2 * sum(row))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model([0.5, 0, 0.5])  # the row cannot be reached


@pytest.mark.parametrize("period", [1, 2, 4])
def test_risk_at_a_stage_of_a_cycle_applies_in_every_turn(period):
    """The worst case of 1 and 3 follows the first stage, and the mean follows the second."""
    buy = cp.Variable(name="buy")
    history = {"demand": np.tile([1.0, 1, 1, 1, 3, 3, 3, 3], 10)}
    process = Autoregression.fit(history, period=period, order=0, outcomes=2)
    stage = Stage.from_cvxpy(cp.Problem(cp.Minimize(buy), [buy >= cp.Parameter(name="demand")]), outcomes=process)
    model = MultistageModel.cycle([stage] * 2, discount=0.5, risk=Risk(1, 0, nodes=[1]))
    assert train(model).lower_bound == pytest.approx((2 + 3) / (1 - 0.5), rel=1e-2)
