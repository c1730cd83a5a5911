"""No bound rests unannounced on cuts that are not known to fit the model."""

import json

import numpy as np
import pytest

import stored_models
from conftest import ROOT
from sqdp_cli import InputError, MultistageModel, Policy, Stage, train


def market(size=2.0, price=3.0, most=100.0, no_limit=1e20):
    """Buy at 1 today, and sell tomorrow up to the market's size."""
    buy = Stage(["stock"], state="stock", cost={"stock": 1}, lower=0, upper=most)
    rows = [{"sold": 1, "stock_in": -1}, {"sold": 1, "scrap": -1}, {"scrap": 1, "sold": 1}]
    cost = {"sold": -price, "scrap": min(no_limit, 1e12)}
    return MultistageModel([buy, Stage(["sold", "scrap"], cost=cost, lower=0, A_ub=rows, b_ub=[0, size, no_limit])])


@pytest.mark.parametrize("no_limit", [1e3, 1e12, 1e20, np.inf])
@pytest.mark.parametrize("change", [{"size": 2.001}, {"price": 3.001}, {"most": 1}])
def test_a_huge_number_hides_no_change_beside_it(change, no_limit, tmp_path):
    policy = train(market(no_limit=no_limit)).policy
    policy.save(tmp_path / "policy.json")
    changed = market(no_limit=no_limit, **change)
    with pytest.raises(InputError, match="another model"):
        train(changed, policy=policy)
    with pytest.raises(InputError, match="another model"):
        Policy.load(tmp_path / "policy.json", changed)


@pytest.mark.parametrize("is_saved", [False, True])
def test_another_first_node_of_a_cycle_cannot_keep_floors_that_it_undercuts(is_saved, tmp_path):
    def model(first):
        keep = {"x": 1, "x_in": -1}
        nodes = {
            "hold": Stage(["x"], state="x", cost={"x": 1}, A_eq=keep, b_eq=0),
            "sell": Stage(["x"], state="x", A_eq=keep, b_eq=-10),
            "buy": Stage(["x"], state="x", A_eq=keep, b_eq=10),
        }
        arcs = {"hold": {"hold": 0.9}, "sell": {"hold": 1}, "buy": {"hold": 1}}
        return MultistageModel.graph(nodes, {first: 1}, arcs, {"x": 0})

    def trained_from(first):
        policy = train(model("hold")).policy
        if is_saved:
            policy.save(tmp_path / "policy.json")
            policy = Policy.load(tmp_path / "policy.json", model(first))
        return train(model(first), policy=policy, rule="iterations", max_iterations=150, samples=0)

    with pytest.raises(InputError, match="can be reached from the initial state"):
        trained_from("sell")
    assert 95 < trained_from("buy").lower_bound <= 100 + 1e-6


def test_the_cuts_of_another_model_are_left_aside_even_after_saving(tmp_path):
    path = tmp_path / "policy.json"
    train(market(2)).policy.save(path)
    with pytest.warns(UserWarning, match="differs in stage 2"):
        Policy.load(path, market(50), trust=True).save(path)
    with pytest.warns(UserWarning, match="training starts afresh"):
        result = train(market(50), policy=Policy.load(path, market(50)))
    assert result.lower_bound == pytest.approx(-100) and "afresh" in result.note


def test_a_policy_that_is_only_trusted_says_so_in_every_later_training(tmp_path):
    path, model = tmp_path / "policy.json", stored_models.markov()
    saved = json.loads((ROOT / "tests/stored/v2/policies/markov.json").read_text())
    path.write_text(json.dumps(saved | {"model": "as on another processor"}))
    policy = Policy.load(path, model, trust=True)
    for _ in range(2):
        with pytest.warns(UserWarning, match="trusted policy"):
            result = train(model, policy=policy)
        assert "trusted policy" in result.note
        result.policy.save(path)
        policy = Policy.load(path, model)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"fit": "known"}))
    with pytest.raises(InputError, match="damaged"):
        Policy.load(path, model)
