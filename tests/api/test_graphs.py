"""Graphs, cycles, risk, feasibility cuts and marginal values."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from long_models import policy_value
from random_graphs import random_graph
from random_models import cut_model
from sof_files import market
from sqdp_cli import InputError, MultistageModel, Policy, Risk, RunError, Stage, read_model, train
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.problems.registry import PROBLEMS

pytestmark = pytest.mark.filterwarnings("ignore:.*inaccurate")


@pytest.fixture(autouse=True)
def subproblems_are_written_here(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


@pytest.mark.parametrize("seed", range(36))
def test_random_graphs_meet_the_optimum_of_their_tree(seed):
    graph = random_graph(seed)
    truth = graph.sign * graph.value()
    for method in ("sddp", "sqdp", "extensive-form"):
        if np.isinf(truth):
            with pytest.raises(RunError, match="infeasible"):
                train(graph.build(), method)
            continue
        result, slack = train(graph.build(), method, seed=seed), 1e-6 * (1 + abs(truth))
        assert result.status == "converged"
        assert result.lower_bound - slack <= truth <= result.upper_bound + slack
        assert result.gap == result.gap_limit <= slack


@pytest.mark.parametrize("seed", range(41, 65, 2))
def test_no_cut_rises_above_the_cost_to_go_or_cuts_off_a_feasible_state(seed):
    graph, rng = random_graph(seed), np.random.default_rng(seed)
    if np.isinf(graph.value()):
        graph.start = np.zeros(2)
        for node in graph.nodes.values():
            node["lower"], node["upper"] = 2 * node["lower"], 2 * node["upper"]
    policy = train(graph.build(), max_iterations=5).policy
    inside = policy._cost_to_go.graph
    for n in (n for n in inside.order if inside.arcs[n]):
        for state in rng.normal(size=(3, 2)) * [[0.3], [1], [4]]:
            truth = graph.value(inside.nodes[n].name, state)
            assert cut_model(policy, n)(state) <= truth + 1e-6 * (1 + abs(truth))
            scaled = state / inside.nodes[n].stage.state_units
            assert np.isinf(truth) or all(
                cut.slope @ scaled <= cut.limit + 1e-7 for cut in policy._cost_to_go.feasibility_cuts[n]
            )


@pytest.mark.parametrize(
    ("name", "risk", "optimum"),
    [
        ("asset_management_simple", None, 1.5140846),
        ("asset_management_stagewise", None, 4.4351680),
        ("asset_management_stagewise", Risk(0.5, 0.5, ["t3_m1", "t3_m2"]), 1.2784101),
        ("hydro_valley_markov_inflows", None, 855),
        ("hydro_valley_markov_inflows", Risk(0.5, 0.66), 828.1572544),
        ("hydro_valley_markov_inflows", Risk(1, 0), 695),
        ("markov_hydro_thermal", None, 8072.9166667),
        ("markov_hydro_thermal", Risk(0.3, 0.2), 12026.3020833),
        ("infinite_horizon_hydro_thermal", None, 119.1666667),
        ("infinite_horizon_hydro_thermal", Risk(0.5, 0.5), 242.12736),
        ("no_strong_duality", None, 2),
    ],
)
def test_published_graphs(published_model, name, risk, optimum):
    model = read_model(published_model(f"{name}.sof.json"), risk=risk)
    result = train(model)
    bound = result.lower_bound if model.sense == "min" else result.upper_bound
    assert result.status == "converged"
    assert bound == pytest.approx(optimum, rel=1e-4 if graph_of(model).is_cyclic else 1e-6)


def store(demands, price=1.0, most=4.0, **changes):
    data = {"cost": {"order": price, "stock": 0.1}, "lower": 0, "upper": {"order": most, "stock": 20}}
    rows = {"stock_in": 1, "order": 1, "stock": -1}
    return Stage(
        ["stock", "order"], state="stock", A_eq=rows, outcomes=[{"b_eq": d} for d in demands], **data | changes
    )


def test_a_markov_chain_names_its_nodes_and_shares_backward_solves():
    def model(states):
        layer = [store([1, 2], price) for price in np.linspace(1, 3, states)]
        uniform = np.full((states, states), 1 / states)
        return MultistageModel.markov([[store([0])], layer, layer, layer], [[[1]], uniform[:1], uniform, uniform], [0])

    policy = train(model(5), max_iterations=1, samples=0, rule="iterations").policy
    assert all(len(cuts) == 1 for cuts in policy._cost_to_go.models if cuts is not None)
    policy = train(model(2)).policy
    assert policy.decide("t3_m1", [0], 1) == policy.decide((3, 1), [0], 1) == pytest.approx({"stock": 1, "order": 2})
    assert set(policy.simulate(50).nodes[:, 1]) == {"t2_m1", "t2_m2"}
    with pytest.raises(InputError, match="stage 2 has 2 nodes: name one"):
        policy.decide(2, [0], 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: MultistageModel.markov([[s], [s, s]], [[[1]], [[0.5, 0.6]]], [0]), "node 't1_m1'.* sum to 1.1"),
        (lambda s: MultistageModel.markov([[s], [s, s]], [[[1]], [[1]]], [0]), r"into stage 2 has shape \(1, 1\)"),
        (lambda s: MultistageModel.markov([[s], [s]], [[[1]]], [0]), "a matrix for each of the 2 stages"),
        (lambda s: MultistageModel.graph({"a": s}, {"a": 1}, {"a": {"a": 1}}, [0]), "not discounted"),
        (lambda s: MultistageModel.graph({"a": s}, {"a": 1}, {"a": {"b": 1}}, [0]), "unknown node 'b'"),
        (lambda s: MultistageModel.graph({"a": s}, {"a": -1}, {}, [0]), "not negative"),
        (lambda s: MultistageModel([s], [0], risk=Risk(0.5, 0.1, ["x"])), "risk: nodes: unknown node 'x'"),
        (lambda s: MultistageModel([s], [0], risk=Risk(1.5, 0.1)), "weight must be from 0 to 1"),
    ],
)
def test_bad_graphs_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make(store([1]))


def test_an_endless_control_problem_gives_the_discounted_riccati_matrix():
    n, discount = 3, 0.9
    dynamics, weight, (_, noise), start = PROBLEMS["linear-control"](n=n, T=2, M=4).data()
    noise -= noise.mean(axis=0)
    rows = {"x_in": -dynamics, "x": 1, "u": -1}
    stage = Stage(
        {"x": n, "u": n}, state="x", hessian={"x_in": weight, "u": 1}, A_eq=rows, outcomes=[{"b_eq": w} for w in noise]
    )
    result = train(MultistageModel.graph({"week": stage}, {"week": 1}, {"week": {"week": discount}}, start))

    # The control sees the noise, so it answers to Ax + w as one would to a state of its own.
    riccati = solve_discrete_are(discount**0.5 * dynamics, discount**0.5 * np.eye(n), weight, np.eye(n))
    damped = np.linalg.solve(np.eye(n) + discount * riccati, discount * riccati)
    optimum = start @ riccati @ start / 2 + np.vecdot(noise @ damped, noise).mean() / 2 / (1 - discount)
    assert result.policy.curvature("week") == pytest.approx(riccati, abs=1e-8)
    assert (
        result.status == "converged"
        and result.lower_bound <= optimum + 1e-8 <= result.lower_bound + result.gap_limit + 2e-8
    )
    simulation = result.policy.simulate(3000)
    assert abs(simulation.mean - optimum) < 2 * simulation.half_width


def test_a_cycle_whose_costs_have_no_floor_needs_a_bound():
    stage = Stage(
        ["x", "step"], state="x", cost={"x": 1}, lower={"step": -1}, A_eq={"x": 1, "x_in": -1, "step": -1}, b_eq=0
    )
    graph = ({"a": stage}, {"a": 1}, {"a": {"a": 0.5}}, [0])
    with pytest.raises(InputError, match="give `bound`"):
        train(MultistageModel.graph(*graph))
    assert train(MultistageModel.graph(*graph, bound=-1000)).lower_bound == pytest.approx(-4, rel=1e-4)


def test_a_cycle_with_missing_recourse():
    """A demand of 6 can follow any week, and at most 4 can be ordered. So no stock is enough."""
    with pytest.raises(RunError, match="the model is infeasible"):
        train(MultistageModel.graph({"a": store([1, 6])}, {"a": 1}, {"a": {"a": 0.9}}, [10]))
    weeks = {"quiet": store([1]), "busy": store([1, 6])}
    result = train(MultistageModel.graph(weeks, {"quiet": 1}, {"quiet": {"busy": 1}, "busy": {"quiet": 0.5}}, [0]))
    assert result.status == "converged" and result.first_stage["stock"] == pytest.approx(2)


def test_an_infeasible_model_names_the_stage_and_the_constraints():
    with pytest.raises(RunError, match=r"stage 3, outcome 2 is infeasible .* the model is infeasible") as error:
        train(MultistageModel([store([1]), store([1]), store([1, 11])], [0]))
    for stage in ("stage 1", "stage 2", "stage 3, outcome 2"):
        assert f"at {stage}: A_eq[1]" in str(error.value)
    assert str(error.value).count("the upper bound of order") == 3


def rarely_short():
    """Stage 3 may need a stock of 1. A delivery at stage 2 nearly always brings that."""
    return MultistageModel([store([1]), store([-3, 0], probabilities=[0.9, 0.1]), store([1, 4], most=3)], [0])


def test_a_policy_that_fails_is_shown_to_and_has_not_converged():
    early = train(rarely_short(), max_iterations=1)
    simulation = early.policy.simulate(200)
    assert early.status == "iteration_limit" and early.gap is None and "fails" in early.note
    assert 0 < simulation.failures == np.isnan(simulation.costs).sum() < 200 and np.isfinite(simulation.mean)
    assert (simulation.outcomes[simulation.failed_at == 3, 1:] == 2).all()
    assert train(rarely_short(), rule="target", relative_tolerance=0.9).status != "converged"
    assert train(rarely_short(), policy=early.policy).policy.simulate(200).failures == 0


def test_policies_keep_their_feasibility_cuts_and_their_risk(tmp_path):
    def model(risk):
        return MultistageModel([store([1]), store([1, 3], most=3), store([1, 4], most=3)], [0], risk=risk)

    trained = train(model(Risk(0.5, 0.2)))
    trained.policy.save(path := tmp_path / "policy.json")
    loaded = Policy.load(path, model(Risk(0.5, 0.2)))
    assert json.loads(path.read_text())["version"] == 4 and loaded.decide(1)["stock"] == pytest.approx(1)
    assert train(model(Risk(0.5, 0.2)), policy=loaded).iterations == 1
    for other in (None, Risk(0.4, 0.2)):
        with pytest.raises(InputError, match=re.escape("trained with the risk weight 0.5 and tail 0.2")):
            Policy.load(path, model(other))


def test_under_risk_a_large_tree_has_a_gap():
    model = MultistageModel([store(np.linspace(0, 4, 12), hessian={"order": 1})] * 5, [0], risk=Risk(0.5, 0.2))
    result = train(model)
    assert result.status == "converged" and result.note is None
    assert policy_value(result.policy) - result.lower_bound <= result.gap_limit <= 1e-4 * result.estimated_cost
    assert result.mean_cost < result.tail_cost
    with pytest.raises(InputError, match="'statistical' does not apply"):
        train(model, rule="statistical")


@pytest.mark.parametrize("sign", [1, -1])
def test_values_slopes_and_multipliers_are_in_the_users_sense(sign):
    """The last stage orders d - stock at a cost of order^2."""
    last = store([3, 5], cost={}, hessian={"order": 2 * sign}, most=9)
    policy = train(MultistageModel([store([0], cost={}, most=0), last], [1], sense="min" if sign > 0 else "max")).policy
    value = policy.value(2, {"stock": 1})
    assert (value.value, value.slope["stock"]) == pytest.approx((10 * sign, -6 * sign))
    assert policy.value(1).value == pytest.approx(10 * sign)
    assert policy.decide(2, [1], 2, multipliers=True)["multipliers"] == pytest.approx({"A_eq[1]": 8 * sign})
    simulation = policy.simulate(40, multipliers=True, tail=0.1)
    orders = simulation.decisions[1]["order"]
    assert simulation.multipliers[1]["A_eq[1]"] == pytest.approx(2 * sign * orders)
    assert simulation.marginal_values[1]["stock"] == pytest.approx(-2 * sign * orders)
    assert simulation.tail_mean == pytest.approx(16 * sign) == simulation.quantiles[0.99 if sign > 0 else 0.01]


def test_risk_from_the_command_line_and_swept_in_a_config(sqdp, run_config):
    Path("market.json").write_text(json.dumps(market()))
    assert "together" in sqdp("solve", "market.json", "--risk-weight", 0.5).stderr
    solved = sqdp("solve", "market.json", "--risk-weight", 1, "--risk-tail", 0)
    assert solved.exit_code == 0 and "risk-adjusted value" in solved.stdout
    simulated = sqdp("simulate", "market.json", "results/market/policy.json", "--multipliers")
    assert "worst 5%" in simulated.stdout and Path("results/market/marginal_values.png").exists()
    with Path("results/market/trajectories.csv").open() as file:
        assert {"marginal:stock", "multiplier:constraint 1"} <= set(next(csv.reader(file)))

    problem = "problem: {name: file, path: market.json, risk: {tail: 0.1}}\nmethod: sqdp\n"
    result, runs = run_config(problem + "cases: {risk.weight: [0, 1]}")
    neutral, averse = ([float(run[key]) for key in ("mean_cost", "tail_cost")] for run in runs)
    assert neutral[0] > averse[0] and neutral[1] < averse[1] and result.exit_code == 0
