"""Whichever way a path is followed, it costs what a plain loop over `decide` costs."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import planning_models
from crossed_models import Crossed
from histories import persistent, reservoir
from sqdp_cli import Autoregression, InputError, MarkovChain, MultistageModel, RunError, Stage, train
from sqdp_cli.evaluation.intervals import half_width_of_windows
from sqdp_cli.policies.node_problem import NodeProblem

STAGES = 4


def by_loop(made, policy, start, past, values, nodes, is_discounted_by_arcs=True):
    """Return a path's total cost, or NaN if some stage has no feasible decision."""
    state, total = {"x": start}, 0.0
    for t, value in enumerate(values):
        seen = {"past": {"w": np.vstack([past, *values[:t]])}} if hasattr(made, "process") else {}
        try:
            decision = policy.decide(nodes[t] if made.noise == "graph" else t + 1, state, {"w": value}, **seen)
        except RunError:
            return np.nan
        discount = made.discount ** (t * is_discounted_by_arcs if made.is_cycle else t + 1)
        total += discount * made.stage_cost(decision)
        state = {"x": decision["x"]}
    return total


@pytest.mark.parametrize("seed", range(24))
def test_every_kind_of_path_costs_what_a_loop_over_decide_costs(seed):
    made, rng = Crossed(seed), np.random.default_rng(seed)
    made.ceiling, made.reach = 30.0, max(made.reach, 2.5)
    policy = train(made.build(made.start), made.method, max_iterations=3, samples=0).policy
    length = STAGES if made.is_cycle else made.depth
    start = (made.start + 0.1) * made.units[:2]
    past = rng.uniform(0.2, 1.5, (2, 2))
    options = {"initial_state": {"x": start}} | ({"past": {"w": past}} if hasattr(made, "process") else {})

    def assert_costs(simulation, expected):
        accuracy = 1e-7 if made.cost in ("linear", "quadratic") else 1e-3
        assert simulation.costs == pytest.approx(expected, abs=accuracy * made.units[3], nan_ok=True)

    sampled = policy.simulate(3, stages=length, **options)
    paths = np.stack([stage["w"] for stage in sampled.random_values], axis=1)
    pairs = list(zip(paths, sampled.nodes, strict=True))
    assert_costs(sampled, [by_loop(made, policy, start, past, *pair) for pair in pairs])

    pairs = [(rng.uniform(0, 2, path.shape), nodes) for path, nodes in pairs]
    scenarios = [
        [(node, {"w": value}) if made.noise == "graph" else {"w": value} for value, node in zip(*pair, strict=True)]
        for pair in pairs
    ]
    given = policy.simulate(scenarios=scenarios, **options)
    assert_costs(given, [by_loop(made, policy, start, past, *pair, is_discounted_by_arcs=False) for pair in pairs])

    if made.noise != "graph":
        history = rng.uniform(0, 2, (length + 5, 2))
        tested = policy.simulate(history={"w": history}, stages=length, initial_state={"x": start})
        firsts = [np.flatnonzero((history == row).all(axis=1))[0] for row in tested.random_values[0]["w"]]
        windows = [(history[: max(first, 1)], history[first : first + length]) for first in firsts]
        assert_costs(tested, [by_loop(made, policy, start, *window, None) for window in windows])


@pytest.mark.parametrize("seed", range(3))
def test_water_is_kept_on_moves_that_a_fitted_chain_never_made(seed):
    stored_in, stored = cp.Variable(), cp.Variable(name="stored", bounds=[0, 40])
    used, spill = cp.Variable(name="used", bounds=[0, 10]), cp.Variable(name="spill", nonneg=True)
    balance = stored == stored_in + cp.Parameter(name="inflow") - used - spill
    history = {"inflow": np.exp(persistent(131, seed, mean=1.8, coefficients=(0.95,), spread=0.4))}
    chain = MarkovChain.fit(history, period=12, levels=4, outcomes=2)
    month = Stage.from_cvxpy(
        cp.Problem(cp.Minimize((10 - used) ** 2), [balance]), {"stored": (stored_in, stored)}, chain
    )
    policy = train(MultistageModel([month] * 4, [20]), max_iterations=2, samples=0).policy
    table = policy.simulate(history={"inflow": np.random.default_rng(0).permutation(history["inflow"])}).to_frame()
    before = table.groupby("path").stored.shift().fillna(20)
    assert (table.stored + table.used + table.spill - table.inflow).tolist() == pytest.approx(before, abs=1e-6)


@pytest.mark.parametrize("solver_threads", [1, 2])
def test_ties_among_many_reservoirs_do_not_depend_on_earlier_solves(solver_threads):
    model = planning_models.national(reservoirs=48, months=5, outcomes=6)
    policy = train(model, max_iterations=6, samples=0, threads=solver_threads).policy
    paths = policy.simulate(25)
    for path, t in np.ndindex(25, 4):
        state = {"stored": paths.decisions[t]["stored"][path]}
        decision = policy.decide(t + 2, state, int(paths.outcomes[path, t + 1]))
        for name, values in decision.items():
            assert values == pytest.approx(paths.decisions[t + 1][name][path], abs=1e-6 * state["stored"].max())


def month(price, demands):
    buy = cp.Variable(name="buy")
    problem = cp.Problem(cp.Minimize(price * buy), [buy >= cp.Parameter(name="demand")])
    return Stage.from_cvxpy(problem, outcomes=[{"demand": demand} for demand in demands])


@pytest.mark.parametrize(
    ("seasons", "stride"),
    [("wwwsssssswww", 12), ("wssw", 4), ("wssssww", 7), ("wswsw", 2), ("www", 1), ("wwsswwsswws", 4)],
)
def test_windows_start_where_the_seasons_come_round(seasons, stride):
    stages = {"w": month(3, [9, 11]), "s": month(1, [1, 3])}
    policy = train(MultistageModel([stages[season] for season in seasons]), max_iterations=1, samples=0).policy
    firsts = policy.simulate(history={"demand": np.arange(40)}).random_values[0]["demand"]
    assert firsts.tolist() == list(range(0, 41 - len(seasons), stride))


def test_seasons_that_can_be_read_in_two_ways_get_a_warning():
    winter, summer = month(3, [9, 11]), month(1, [1, 3])
    policy = train(MultistageModel([winter, winter, summer, summer, summer, winter]), max_iterations=1).policy
    with pytest.warns(UserWarning, match="after 5 stages or after 6"):
        assert len(policy.simulate(history={"demand": np.arange(18)}).costs) == 3


@pytest.mark.parametrize(
    ("rows", "length", "persistence"), [(365, 14, 0.5), (120, 12, 0.8), (40, 1, 0.0), (60, 1, 0.6)]
)
def test_the_interval_of_overlapping_windows_holds_and_is_not_useless(rows, length, persistence):
    histories = [persistent(rows, seed, mean=0.0, coefficients=(persistence,)) for seed in range(400)]
    costs = [np.convolve(history, np.ones(length), "valid") for history in histories]
    means = np.mean(costs, axis=1)
    widths = np.array([half_width_of_windows(each, length, 0.95) for each in costs])
    assert np.mean(np.abs(means) <= widths) >= 0.9
    assert np.median(widths) <= 2.5 * 1.96 * means.std()


def test_a_back_test_has_a_wider_interval_than_independent_paths_would():
    process = Autoregression.fit({"inflow": persistent(400)}, outcomes=3)
    policy = train(MultistageModel([reservoir(process)] * 10, [4]), max_iterations=2, samples=0).policy
    tested = policy.simulate(history=process.sample(300))
    assert tested.half_width > 2.5 * 1.96 * tested.costs.std() / np.sqrt(len(tested.costs))
    assert policy.simulate(history=process.sample(14)).half_width == np.inf


def test_nodes_of_one_stage_may_differ_in_the_size_of_a_name():
    small = Stage({"x": 1}, lower=1, outcomes=[{"cost": [1]}, {"cost": [3]}])
    large = Stage({"x": 2}, lower=1, outcomes=[{"cost": [1, 1]}, {"cost": [3, 3]}])
    paths = train(MultistageModel.graph({"a": small, "b": large}, {"a": 0.5, "b": 0.5})).policy.simulate(400)
    assert abs(paths.mean - 3) < 2 * paths.half_width
    for values in (paths.decisions[0]["x"], paths.random_values[0]["cost"]):
        assert (np.isnan(values[:, 1]) == (paths.nodes[:, 0] == "a")).all()
    assert paths.to_frame()[["cost[1]", "cost[2]"]].sum(axis=1).tolist() == pytest.approx(paths.costs)


def test_a_simulation_past_the_limit_is_refused_and_a_long_one_shows_progress(monkeypatch, capsys):
    policy = train(MultistageModel([reservoir([{"inflow": 3}, {"inflow": 9}])] * 12, [4]), max_iterations=1).policy
    with pytest.raises(InputError, match="past the limit of 400,000,000; take fewer `samples`"):
        policy.simulate(10**7)
    monkeypatch.setattr("sqdp_cli.runs.display._UNNOTICED_SECONDS", 0.0)
    monkeypatch.setattr("sqdp_cli.runs.display._LINE_SECONDS", 0.0)
    policy.simulate(5)
    assert not capsys.readouterr().err
    policy.simulate(5, progress=True)
    assert "simulation: 50% done" in capsys.readouterr().err


def test_paths_that_start_alike_solve_a_sure_first_stage_once(monkeypatch):
    first = Stage(["x"], state="x", cost=1, lower=0)
    second = Stage(["y"], cost={"y": 3}, lower=0, A_ub={"x_in": -1, "y": -1}, outcomes=[{"b_ub": -1}, {"b_ub": -2}])
    policy, sizes, decide_with = train(MultistageModel([first, second])).policy, [], NodeProblem.decide_with
    monkeypatch.setattr(NodeProblem, "decide_with", lambda *given: sizes.append(len(given[1])) or decide_with(*given))
    simulation = policy.simulate(scenarios=[[{}, {"b_ub": -demand}] for demand in (1, 2, 4)])
    assert simulation.costs == pytest.approx([2, 2, 8]) and sizes == [1, 3]
