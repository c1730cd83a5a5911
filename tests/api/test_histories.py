"""From a history to a decision: models with fitted processes, back-tests, and planning again."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from histories import persistent, reservoir, skewed_seasons
from sqdp_cli import (
    Autoregression,
    InputError,
    MarkovChain,
    MultistageModel,
    Policy,
    Risk,
    Stage,
    independent,
    train,
)

HISTORY = {"inflow": persistent(402, spread=0.6)}
SEASONS = {"inflow": skewed_seasons(60)[:-2, 0]}
NOISES = {
    "added": lambda: Autoregression.fit(HISTORY, order=2, outcomes=3),
    "in proportion": lambda: Autoregression.fit(SEASONS, period=4, order=2, outcomes=3),
    "chain": lambda: MarkovChain.fit(SEASONS, period=4, levels=3, outcomes=2),
    "independent": lambda: independent({"inflow": [3, 6, 9]}),
}


def optimum_of_tree(paths, probabilities, stored):
    """One program over all paths, which agree for as long as their inflows have."""
    release = cp.Variable(paths.shape, bounds=[0, 10])
    level = cp.Variable(paths.shape, bounds=[0, 30])
    rows = [level <= cp.hstack([np.full((len(paths), 1), stored), level[:, :-1]]) + paths - release]
    for t in range(paths.shape[1]):
        _, firsts, groups = np.unique(paths[:, : t + 1].round(7), axis=0, return_index=True, return_inverse=True)
        rows.append(release[:, t] == release[firsts[groups], t])
    return cp.Problem(cp.Minimize(probabilities @ cp.sum(cp.square(10 - release), axis=1)), rows).solve()


def inflows(simulation):
    return np.column_stack([stage["inflow"] for stage in simulation.random_values])


@pytest.mark.parametrize("kind", ["added", "in proportion", "independent"])
def test_the_bound_is_the_optimum_of_the_whole_tree(kind):
    training = train(MultistageModel([reservoir(NOISES[kind]())] * 3, {"stored": 4}))
    paths = np.unique(inflows(training.policy.simulate(600)).round(8), axis=0)
    assert len(paths) == 27 and set(training.first_stage[0]) == {"stored", "release"}
    assert training.lower_bound == pytest.approx(optimum_of_tree(paths, np.full(27, 1 / 27), 4), rel=1e-5)


def test_a_model_starts_where_its_history_ends():
    process = Autoregression.fit(HISTORY, outcomes=4)
    values = HISTORY["inflow"]
    slope = np.polyfit(values[:-1], values[1:], 1)[0]
    policy = train(MultistageModel([reservoir(process)] * 2, [4])).policy
    for past, last in ((None, values[-1]), ({"inflow": [1, 9]}, 9)):
        first = np.unique(inflows(policy.simulate(100, past=past))[:, 0].round(8))
        assert first.mean() == pytest.approx(values.mean() + slope * (last - values.mean()), abs=0.01)
    seasons = {"inflow": np.tile([1.0, 20, 300], 30)[:-1] + persistent(89, mean=0, spread=0.01)}
    for kind in (Autoregression, MarkovChain):
        policy = train(MultistageModel([reservoir(kind.fit(seasons, period=3, outcomes=2))] * 3, [4])).policy
        assert inflows(policy.simulate(5)) == pytest.approx(np.tile([300, 1, 20], (5, 1)), abs=0.1)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("is_cycle", [False, True])
def test_sampled_given_and_single_decisions_agree(kind, is_cycle):
    stages = [reservoir(NOISES[kind](), discount=0.95)] * 2
    risk = Risk(0.3, 0.4)
    model = (
        MultistageModel.cycle(stages, [4], discount=0.7, risk=risk) if is_cycle else MultistageModel(stages * 3, [4])
    )
    policy = pickle.loads(pickle.dumps(train(model, max_iterations=8, samples=0).policy))
    sampled = policy.simulate(12, stages=6, multipliers=True)
    seen = inflows(sampled)
    given = policy.simulate(scenarios=[[{"inflow": value} for value in path] for path in seen], multipliers=True)
    assert given.stage_costs == pytest.approx(sampled.stage_costs, abs=1e-5)
    assert given.multipliers[2]["balance"] == pytest.approx(sampled.marginal_values[2]["stored"], abs=1e-5)
    past = None if kind == "independent" else {"inflow": seen[0, :4]}
    decision = policy.decide(5, {"stored": given.decisions[3]["stored"][0]}, {"inflow": seen[0, 4]}, past=past)
    assert decision == pytest.approx({name: values[0] for name, values in given.decisions[4].items()}, abs=1e-5)
    assert pickle.loads(pickle.dumps(policy)).value(1).value == pytest.approx(policy.value(1).value)


@pytest.mark.parametrize("kind", NOISES)
def test_the_value_of_the_first_stage_is_the_bound(kind):
    training = train(MultistageModel([reservoir(NOISES[kind]())] * 3, [4]))
    value, slope = training.policy.value(1, [4])
    assert value == pytest.approx(training.lower_bound) and slope.shape == (1,)


@pytest.mark.parametrize("kind", ["in proportion", "chain"])
def test_a_back_test_takes_each_whole_window_in_the_first_season(kind):
    policy = train(MultistageModel([reservoir(NOISES[kind]())] * 5, [4]), max_iterations=8, samples=0).policy
    history = 40 * np.random.default_rng(0).random(31) ** 3  # with values and moves that the fit never saw
    history[13] = np.nan
    starts = [2, 6, 18, 22, 26] + [14] * (kind == "chain")  # the model starts in the third season
    with pytest.warns(UserWarning, match=f"leaves out {7 - len(starts)} of 7 windows for a gap.* row 14"):
        simulation = policy.simulate(history={"inflow": history})
    assert simulation.left_out == {"a gap": 7 - len(starts), "the end of the history": 1}
    assert inflows(simulation).tolist() == [history[start : start + 5].tolist() for start in sorted(starts)]
    past = {"inflow": history[4:6]}
    alone = policy.simulate(scenarios=[[{"inflow": value} for value in history[6:11]]], past=past)
    assert simulation.costs[1] == pytest.approx(alone.mean)
    frame = simulation.to_frame()
    assert frame.groupby("path").stage_cost.sum().tolist() == pytest.approx(simulation.costs)
    assert {"stored", "release", "marginal:stored", "inflow"} <= set(frame) and "(" not in "".join(frame)


def test_a_model_with_no_process_is_back_tested_wherever_its_stages_repeat():
    level = cp.Variable()
    opening = Stage.from_cvxpy(cp.Problem(cp.Minimize(0), [level == 4]), {"stored": (None, level)})
    wet, dry = (reservoir([{"inflow": mean - 1}, {"inflow": mean + 1}]) for mean in (9, 3))
    simulation = train(MultistageModel([opening, wet, dry, wet])).policy.simulate(history={"inflow": np.arange(8)})
    assert simulation.random_values[1]["inflow"].tolist() == [0, 2, 4]


def test_a_back_test_never_falls_back_on_a_parameters_placeholder():
    stored_in, demand, fee = cp.Variable(), cp.Parameter(name="demand", value=1), cp.Parameter(name="fee", value=0)
    problem = cp.Problem(cp.Minimize(demand + fee))
    bill = Stage.from_cvxpy(problem, {"stored": (stored_in, None)}, independent({"demand": [5, 9], "fee": [100]}))
    policy = train(MultistageModel([reservoir(NOISES["added"]()), bill], [4])).policy
    with pytest.raises(InputError, match="stage 2: 'demand' is random"):
        policy.simulate(history={"inflow": np.ones(4)})
    simulation = policy.simulate(history={"inflow": np.ones(4), "demand": [1, 2, 3, 4]})
    assert simulation.stage_costs[:, 1] == pytest.approx([103, 104])


def test_a_nonnegative_parameter_is_named_when_a_value_is_negative():
    used, inflow = cp.Variable(name="used"), cp.Parameter(name="inflow", nonneg=True)
    problem = cp.Problem(cp.Maximize(used), [used <= inflow])
    with pytest.raises(InputError, match="drop `nonneg`"):
        Stage.from_cvxpy(problem, outcomes=Autoregression.fit({"inflow": persistent(50, mean=0)}))
    policy = train(MultistageModel([Stage.from_cvxpy(problem, outcomes=NOISES["added"]())])).policy
    assert policy.decide(1, outcome=pd.Series({"inflow": 2}))["used"] == pytest.approx(2)
    with pytest.raises(InputError, match="'inflow' is negative"):
        policy.decide(1, outcome={"inflow": -2})


def test_a_cycle_is_discounted_once_a_turn_from_the_second_on():
    month = reservoir(independent({"inflow": [7]}))
    training = train(MultistageModel.cycle([month] * 2, [0], discount=0.5), relative_tolerance=1e-6)
    assert training.lower_bound == pytest.approx(2 * 9 * 2, rel=1e-5)
    test = training.policy.simulate(history={"inflow": np.full(4, 7)}, stages=3)
    assert test.costs == pytest.approx([9 + 9 + 4.5] * 2, rel=1e-3)


@pytest.mark.parametrize("kind", [Autoregression, MarkovChain])
def test_a_policy_that_knows_of_persistence_beats_one_that_does_not(kind):
    history, fresh = (
        {"inflow": persistent(length, seed, 7, (0.9,), 0.7).clip(0)} for length, seed in ((900, 0), (4000, 1))
    )
    blind = Autoregression.fit(history, order=0, outcomes=8)
    costs = [
        train(MultistageModel([reservoir(noise)] * 10, [15]), max_iterations=12, samples=0)
        .policy.simulate(history=fresh)
        .costs[-3900:]
        for noise in (kind.fit(history, outcomes=8 if kind is Autoregression else 2), blind)
    ]
    gains = (costs[1] - costs[0]).reshape(39, -1).mean(axis=1)
    assert gains.mean() > 3 * gains.std() / np.sqrt(39)


@pytest.mark.parametrize("kind", ["added", "chain"])
def test_the_process_stands_still_in_a_stage_that_does_not_take_it(kind):
    stored_in, stored = cp.Variable(), cp.Variable(name="stored")
    idle = Stage.from_cvxpy(cp.Problem(cp.Minimize(0), [stored == stored_in]), {"stored": (stored_in, stored)})
    month = reservoir(NOISES[kind]())
    plain, paused = (
        train(MultistageModel(stages, [4])) for stages in ([month] * 3, [idle, month, idle, month, month, idle])
    )
    assert paused.lower_bound == pytest.approx(plain.lower_bound, rel=1e-5)
    first, second = (each.policy.simulate(history={"inflow": SEASONS["inflow"][:30]}) for each in (plain, paused))
    assert inflows(first)[:, 2].tolist() == second.random_values[4]["inflow"].tolist()
    assert second.mean == pytest.approx(first.mean, rel=0.02)


def test_a_parameter_that_multiplies_a_decision_needs_a_chain():
    sold, price = cp.Variable(name="sold", bounds=[0, 1]), cp.Parameter(name="inflow")
    problem = cp.Problem(cp.Maximize(price * sold))
    with pytest.raises(InputError, match="Fit a MarkovChain"):
        Stage.from_cvxpy(problem, outcomes=NOISES["added"]())
    training = train(MultistageModel([Stage.from_cvxpy(problem, outcomes=NOISES["chain"]())] * 2))
    simulation = training.policy.simulate(2000)
    assert training.upper_bound == pytest.approx(simulation.mean, abs=2 * simulation.half_width)


def test_mistakes_with_a_process_say_what_to_change():
    process = NOISES["added"]()
    policy = train(MultistageModel([reservoir(process)] * 3, [4])).policy
    mistakes = {
        "unknown Parameter 'inflw'.*inflow": lambda: reservoir(Autoregression.fit({"inflw": persistent(50)})),
        r"has shape \(\), but a row": lambda: reservoir(MarkovChain.fit({"inflow": skewed_seasons(9)})),
        "different processes": lambda: MultistageModel([reservoir(process), reservoir(NOISES["added"]())], [4]),
        "makes its own nodes": lambda: MultistageModel.graph({"a": reservoir(process)}, {"a": 1}),
        "stage 2: give the process's last 1 value ": lambda: policy.decide(2, [3], {"inflow": 2}),
        "no window": lambda: policy.simulate(history={"inflow": [1, 2, 3, 4]}),
        "none for 'inflow'": lambda: policy.simulate(history={"rain": np.ones(9)}),
        "scenario 2: stage 1: 'inflow' contains NaN": lambda: policy.simulate(
            scenarios=[[{"inflow": 1}], [{"inflow": np.nan}]]
        ),
        "discount must lie between": lambda: MultistageModel.cycle([reservoir(process)], [4], discount=1),
    }
    for words, mistake in mistakes.items():
        with pytest.raises(InputError, match=words):
            mistake()


@pytest.mark.parametrize("kind", ["added", "chain"])
def test_a_policy_goes_on_from_another_state_and_past(kind, tmp_path):
    stages = [reservoir(NOISES[kind]())] * 3
    train(MultistageModel(stages, [4], past={"inflow": [1, 1]})).policy.save(tmp_path / "policy.json")
    today = MultistageModel(stages, [11], past={"inflow": [9, 14]})
    policy = Policy.load(tmp_path / "policy.json", today)
    optimum = train(today).lower_bound
    simulation = policy.simulate(500)
    assert simulation.mean + 2 * simulation.half_width > optimum and np.isfinite(policy.value(1).value)
    assert train(today, policy=policy).lower_bound == pytest.approx(optimum, rel=1e-5, abs=1e-6)


def test_cuts_that_hold_only_where_training_could_go_are_not_taken_elsewhere():
    """The state stays as it is, and earns its own size. From 1 the floor is -2, which is false from 5."""
    stage = Stage(["x"], state="x", cost={"x": -1}, A_eq={"x": 1, "x_in": -1}, b_eq=0)
    policy = train(MultistageModel.cycle([stage], [1], discount=0.5), max_iterations=3, samples=0).policy
    with pytest.raises(InputError, match="can be reached from the initial state"):
        train(MultistageModel.cycle([stage], [5], discount=0.5), policy=policy)
    assert policy.simulate(2, initial_state=[5]).mean == pytest.approx(-10, rel=1e-3)


def test_a_policy_opens_within_rounding_and_no_further(tmp_path):
    def model(factor):
        stage = Stage(
            ["x", "y"], state="x", cost={"x": 0.5 * factor, "y": 1e7}, lower=0, A_ub={"x": -1, "y": -1}, b_ub=-1
        )
        return MultistageModel([stage] * 2, [0])

    path = tmp_path / "policy.json"
    train(model(1)).policy.save(path)
    assert json.loads(path.read_text())["version"] == 4
    assert Policy.load(path, model(1 + 1e-14)).value(1).value == pytest.approx(1)
    with pytest.raises(InputError, match="first difference is in stage 1"):
        Policy.load(path, model(1.001))
    with pytest.warns(UserWarning, match="no bounds"):
        assert Policy.load(path, model(1.001), trust=True).decide(1)["x"] == pytest.approx(1)


def test_the_callback_sees_each_row_and_can_stop_the_run(capsys):
    model = MultistageModel([reservoir(NOISES["added"]())] * 6, [4])
    rows = []

    def callback(row):
        rows.append(row)
        if len(rows) == 2:
            raise StopIteration

    training = train(model, callback=callback)
    assert (training.status, training.iterations, rows[0]) == ("interrupted", 2, training.history[0])
    assert training.policy.value(1).value == pytest.approx(training.lower_bound) and not capsys.readouterr().err
    train(model, progress=True, max_iterations=1)
    assert "iteration limit after 1 iteration" in capsys.readouterr().err
