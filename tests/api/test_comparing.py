"""Comparisons: the same paths for all, honest intervals, and failures that are never rewarded."""

import numpy as np
import pandas as pd
import pytest
from test_baselines import inventory
from typer.testing import CliRunner

from sqdp_cli import InputError, MultistageModel, Risk, Stage, compare, perfect_foresight, rolling_horizon, train
from sqdp_cli.cli import app


def order_nothing(stage, state, outcome):
    return {"order": 0}


@pytest.mark.parametrize("sense", ["min", "max"])
def test_all_rivals_meet_the_same_paths_and_none_beats_foresight_on_any(sense):
    model = inventory(sense=sense)
    policy = train(model).policy
    rivals = {
        "sqdp": policy,
        "rolling": rolling_horizon(model),
        "hindsight": perfect_foresight(model),
        "idle": order_nothing,
    }
    comparison = compare(model, rivals, 200, seed=3)
    table, simulations = comparison.to_frame(), comparison.simulations
    assert list(table) == ["mean", "half_width", "difference", "difference_half_width", "tail_mean", "failures"]
    assert simulations["sqdp"].costs == pytest.approx(policy.simulate(200, seed=3).costs)
    for name, each in simulations.items():
        assert (each.outcomes == simulations["sqdp"].outcomes).all()
        assert ((each.costs - simulations["hindsight"].costs) * (1 if sense == "min" else -1) > -1e-6).all()
        paired = each.costs - simulations["sqdp"].costs
        expected = [each.mean, each.half_width, paired.mean(), 1.972 * paired.std(ddof=1) / 200**0.5, each.tail_mean, 0]
        assert table.loc[name].tolist() == pytest.approx(expected, rel=1e-3)
    lines = {line.split()[0]: line for line in str(comparison).splitlines() if line.strip()}
    assert "better" in lines["hindsight"] and "worse" in lines["idle"]


@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_rival_that_fails_on_the_dear_paths_does_not_look_cheaper(sense, tmp_path):
    model = inventory(most=4, sense=sense)
    comparison = compare(
        model, {"sqdp": train(model).policy, "idle": order_nothing, "greedy": lambda *given: {"order": 7}}, 100
    )
    table, worst = comparison.to_frame(), np.inf if sense == "min" else -np.inf
    idle = comparison.simulations["idle"]
    assert table["failures"].tolist() == [0, (idle.outcomes == 3).any(axis=1).sum(), 100]
    assert (table.loc[["idle", "greedy"], ["mean", "difference", "tail_mean"]] == worst).all(axis=None)
    assert f"no feasible decision on {idle.failures} paths" in " ".join(str(comparison).split())
    comparison.plot(tmp_path / "differences.svg")
    assert "<svg" in (tmp_path / "differences.svg").read_text()


def test_a_policy_may_have_another_risk_measure_or_start_but_not_another_model():
    model = inventory()
    averse = train(inventory(stock=5, risk=Risk(0.8, 0.2))).policy
    found = compare(model, {"averse": averse}, 50).simulations["averse"]
    assert found.costs == pytest.approx(averse.simulate(50, initial_state={"stock": 2}).costs)
    for rival in (averse, rolling_horizon(model), perfect_foresight(model)):
        with pytest.raises(InputError, match=r"rival 'other': .* another model"):
            compare(inventory(most=4), {"other": rival})
    with pytest.raises(InputError, match="give its `policy`"):
        compare(model, {"whole": train(model)})


def test_a_later_start_is_compared_from_its_own_stage():
    model = inventory()
    later, stages = model.starting_at(3, {"stock": 1}), set()
    rivals = {
        "sqdp": train(model).policy,
        "rolling": rolling_horizon(model),
        "rule": lambda stage, *rest: stages.add(stage) or {},
    }
    comparison = compare(later, rivals, 10)
    assert stages == {3, 4}
    assert comparison.simulations["rolling"].costs == pytest.approx(rolling_horizon(later).simulate(10).costs)


def test_the_pools_narrow_the_intervals_and_these_still_hold_the_whole_trees_values():
    model = inventory()
    rivals = {
        "sqdp": train(model, passes="pooled").policy,
        "rolling": rolling_horizon(model, 1),
        "hindsight": perfect_foresight(model),
    }
    tree = [[{"b_eq": (1, 4, 8)[j]} for j in path] for path in np.ndindex(3, 3, 3, 3)]
    truth = compare(model, rivals, scenarios=tree).to_frame()
    held = []
    for seed in range(20):
        comparison = compare(model, rivals, 60, seed=seed)
        table = comparison.to_frame()
        assert table.loc["sqdp", "half_width"] < 0.3 * comparison.simulations["sqdp"].half_width
        errors = (table - truth).abs()
        held += [
            *(errors["mean"] <= table["half_width"] + 1e-6),
            *(errors["difference"] <= table["difference_half_width"])[1:],
        ]
    assert np.mean(held) > 0.85


def test_differences_on_overlapping_windows_have_a_wider_interval_than_independent_paths():
    month = Stage(["x", "y"], cost=1, lower=0, A_ub={"x": -1, "y": -1}, outcomes=[{"b_ub": -1}, {"b_ub": -3}])
    model = MultistageModel([month] * 12)
    rivals = {"least": lambda *given: {}, "double": lambda stage, state, outcome: {"x": -2 * outcome["b_ub"]}}
    held = 0
    for seed in range(20):
        history = {"b_ub": -np.random.default_rng(seed).uniform(1, 3, 120)}
        row = compare(model, rivals, history=history).to_frame().loc["double"]
        held += abs(row["difference"] - 24) <= row["difference_half_width"]
    assert held >= 16


def test_the_command_compares_on_a_history_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("from test_baselines import inventory\n")
    demands = np.random.default_rng(0).uniform(1, 8, 30).round(2)
    pd.DataFrame({"b_eq": demands}, pd.date_range("2020-01-01", periods=30, freq="MS", name="date")).to_csv(
        "demand.csv"
    )
    model = inventory()
    policy = train(model).policy
    policy.save("policy.json")
    result = CliRunner().invoke(app, "simulate model.py:inventory policy.json --history demand.csv --compare --out out")
    assert result.exit_code == 0, result.output
    rivals = {
        "policy": policy,
        "rolling horizon": rolling_horizon(model),
        "perfect foresight": perfect_foresight(model),
    }
    expected = compare(model, rivals, history={"b_eq": demands}).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv("out/comparison.csv", index_col="name"), expected, atol=1e-6)
    assert "| perfect foresight" in (tmp_path / "out" / "comparison.md").read_text()
    assert (tmp_path / "out" / "comparison.png").read_bytes().startswith(b"\x89PNG")
