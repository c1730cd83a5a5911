"""StochOptFormat, saved policies, `sqdp solve` and `sqdp simulate`."""

import csv
import gzip
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from random_models import random_model
from sof_files import market
from sqdp_cli import InputError, Policy, read_model, train

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def model_file(tmp_path):
    path = tmp_path / "market.sof.json"
    path.write_text(json.dumps(market()))
    return path


def market_optimum():
    x, u = cp.Variable(), cp.Variable(2)
    earned = cp.multiply(np.array([3, 8]), u) - cp.square(u) / 4 + np.array([9, 64]) - x / 10
    objective = cp.Maximize(-(x**2) / 2 + 0.8 * np.array([0.25, 0.75]) @ earned)
    return cp.Problem(objective, [x**2 <= 25, u <= np.array([0.5, 1]) * x, u <= 3]).solve("CLARABEL")


@pytest.mark.parametrize("method", ["sddp", "sqdp", "extensive-form"])
def test_the_formats_rules(model_file, method):
    assert train(read_model(model_file), method).upper_bound == pytest.approx(market_optimum(), rel=1e-6)


@pytest.mark.parametrize("method", ["sddp", "sqdp"])
@pytest.mark.parametrize(
    ("name", "optimum"),
    [("news_vendor", 5), ("electric", 381.853333), ("brazil_3x10", 810569.0204), ("brazil_3x10_target", 6593967.617)],
)
def test_published_models(published_model, name, optimum, method):
    result = train(read_model(published_model(f"{name}.sof.json")), method)
    assert result.status == "converged"
    assert [result.lower_bound, result.upper_bound] == pytest.approx([optimum, optimum], rel=1e-6)


def test_a_published_model_that_must_be_refused(published_model):
    with pytest.raises(InputError, match=r"version 0\.1 .* integer variables"):
        read_model(published_model("generation_expansion.sof.json.gz"))


def selling(document):
    return document["subproblems"]["sell"]["subproblem"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d["version"].update(major=2), "version 2.0"),
        (lambda d: selling(d)["constraints"][0].update(set={"type": "ZeroOne"}), r"integer variables \(ZeroOne\)"),
        (lambda d: selling(d)["constraints"][1]["set"].update(type="NormOneCone"), "NormOneCone"),
        (lambda d: d["nodes"]["buy"].update(successors={"buy": 1}) or d.pop("validation_scenarios"), "not discounted"),
        (lambda d: d["root"].update(successors={"buy": 0.7, "sell": 0.5}), "sum to 1.2"),
        (lambda d: d["nodes"]["buy"].update(successors={"sel": 1}), "did you mean 'sell'"),
        (lambda d: d["validation_scenarios"][0].reverse(), "validation scenario 1: it does not follow the graph"),
        (lambda d: d["nodes"]["sell"].update(successor={}), "nodes.sell: unknown key 'successor'; did you mean"),
        (lambda d: d["nodes"]["sell"]["realizations"][1]["support"].pop("share"), "outcome 2: .* 'share'"),
        (lambda d: selling(d)["objective"].update(sense="min"), "minimise and others maximise"),
        (lambda d: selling(d)["objective"]["function"]["quadratic_terms"][1].update(coefficient=1), "not concave"),
        (lambda d: selling(d)["variables"].pop(2), "unknown variable 'sold'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*never reached")
def test_what_cannot_be_solved_is_refused_by_name(model_file, damage, message):
    damage(document := market())
    model_file.write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"market.sof.json: .*{message}"):
        read_model(model_file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings_give_the_same_model(model_file, encoding, pack):
    clean = read_model(model_file)._graph.fingerprint
    model_file.write_bytes(
        pack(json.dumps(market(), indent=1, ensure_ascii=False).replace("\n", "\r\n").encode(encoding))
    )
    assert read_model(model_file)._graph.fingerprint == clean


@pytest.mark.parametrize("seed", range(6))
def test_save_load_save_is_the_same_policy(tmp_path, seed):
    policy = train(random_model(seed).build(), max_iterations=8).policy
    policy.save(tmp_path / "first.json")
    loaded = Policy.load(tmp_path / "first.json", random_model(seed).build())
    loaded.save(tmp_path / "second.json")
    assert (tmp_path / "first.json").read_bytes() == (tmp_path / "second.json").read_bytes()
    assert loaded.simulate(20).costs.tolist() == policy.simulate(20).costs.tolist()
    assert str(loaded.decide(1, outcome=1)) == str(policy.decide(1, outcome=1))


def test_a_stored_policy_of_version_1_still_opens(model_file):
    policy = Policy.load(STORED / "v1" / "policies" / "market.json", read_model(model_file))
    assert policy.decide(1)["after"] == pytest.approx(3.0, abs=1e-4)


def test_wrong_policies_are_refused(model_file, tmp_path):
    path, model = tmp_path / "policy.json", read_model(model_file)
    train(model).policy.save(path)
    with pytest.raises(InputError, match="another model"):
        Policy.load(path, random_model(0).build())
    text = path.read_text()
    for content, message in (
        (text[: len(text) // 2], "cut short"),
        (text.replace('"version": 4', '"version": 9'), "version 9"),
        (text.replace('"intercepts": [-', '"intercepts": [-1'), "damaged"),
        (model_file.read_text(), "not a policy"),
    ):
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            Policy.load(path, model)


def test_training_goes_on_from_a_policy_and_leaves_it_alone():
    model = random_model(3).build()
    start = train(model, "sddp", rule="iterations", max_iterations=5)
    cuts = len(start.policy._cost_to_go.models[0])
    more = train(model, "sddp", policy=start.policy, rule="iterations", max_iterations=1)
    assert more.policy._cost_to_go.iterations == 6 and len(start.policy._cost_to_go.models[0]) == cuts
    assert len(more.policy._cost_to_go.models[0]) >= cuts


def test_decisions(model_file):
    policy = train(read_model(model_file)).policy
    assert policy.decide(2, {"stock": 2}, 1)["sold"] == pytest.approx(1)
    assert policy.decide(2, [9], {"price": 1, "share": 1})["sold"] == pytest.approx(2)
    for arguments, message in (((0,), "from 1 to 2"), ((2, [1]), "give an outcome"), ((2, None, 1), "incoming state")):
        with pytest.raises(InputError, match=message):
            policy.decide(*arguments)


def test_solve_then_continue_then_simulate(sqdp, model_file):
    assert "iteration limit" in sqdp("solve", model_file, "--max-iterations", 1, "--method", "sddp").stdout
    solved = sqdp("solve", model_file, "--policy", "results/market/policy.json")
    assert solved.exit_code == 0 and "converged" in solved.stdout and "after = 3" in solved.stdout

    assert sqdp("simulate", model_file, "results/market/policy.json", "--samples", 4000).exit_code == 0
    summary = json.loads(Path("results/market/simulation.json").read_text())
    assert abs(summary["mean"] - market_optimum()) < 2 * summary["half_width"]
    assert sqdp("simulate", model_file, "results/market/policy.json", "--validation").exit_code == 0
    with Path("results/market/trajectories.csv").open() as file:
        assert [float(row["sold"]) for row in csv.DictReader(file) if row["sold"]] == pytest.approx([2, 3], abs=1e-3)
    assert {"convergence.png", "fans.png"} <= {path.name for path in Path("results/market").iterdir()}


def test_solve_builds_its_model_once(sqdp):
    Path("counted.py").write_text(
        "from sqdp_cli import *\n"
        "def build():\n"
        "    with open('builds', 'a') as file:\n"
        "        file.write('x')\n"
        "    return MultistageModel([Stage(['x'], cost=1, lower=2)])\n"
    )
    assert sqdp("solve", "counted.py:build").exit_code == 0 and Path("builds").read_text() == "x"


def test_scenarios_that_end_early_are_not_discounted_again(model_file):
    document = market()
    document["validation_scenarios"][1].pop()
    model_file.write_text(json.dumps(document))
    model = read_model(model_file)
    simulation = train(model).policy.simulate(scenarios=model.validation_scenarios)
    # Buy 3 for 4.5. At the price 1, sell 2 and earn 2 - 1 + 1 - 0.3.
    assert simulation.costs == pytest.approx([-4.5 + 1.7, -4.5], abs=1e-3)


def test_set_gives_a_models_function_its_arguments(sqdp, blank_pictures):
    Path("shop.py").write_text(
        "from sqdp_cli import MultistageModel, Stage\n"
        "def build(months=1, stock=0, prices=(1,)):\n"
        "    rows = {'x_in': 1, 'y': 1, 'x': -1}\n"
        "    month = Stage(['x', 'y'], state='x', cost={'y': sum(prices)}, lower=0, A_eq=rows, b_eq=2)\n"
        "    return MultistageModel([month] * months, [stock])\n"
    )
    settings = ["--set", "months=3", "--set", "prices=[1, 4]"]
    assert "Lower bound: 30\n" in sqdp("solve", "shop.py:build", *settings).stdout
    from_stock = sqdp("simulate", "shop.py:build", "results/shop/policy.json", *settings, "--set", "stock=1")
    assert "paths: 25 " in from_stock.stdout
    dearer = ["simulate", "shop.py:build", "results/shop/policy.json", "--set", "months=3", "--set", "prices=[6]"]
    assert "another model" in sqdp(*dearer).stderr and sqdp(*dearer, "--trust-policy").exit_code == 0
    for setting, words in {"month=3": "does not take", "months": "KEY=VALUE", "name=a": "another name"}.items():
        result = sqdp("solve", "shop.py:build", "--set", setting)
        assert result.exit_code == 2 and words in result.stderr
