"""Several processes in one model, back-tests on dates, and models that start at a later stage."""

import itertools
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from histories import persistent, reservoir
from sqdp_cli import Autoregression, InputError, MarkovChain, MultistageModel, Policy, Risk, Stage, independent, train

QUARTERS = pd.date_range("1990", periods=120, freq="QS")
INFLOWS = pd.Series(persistent(120, spread=0.5), QUARTERS, name="river")
PRICES = pd.Series(persistent(120, 1, mean=3, spread=0.3), QUARTERS)[41:]
INFLOW = Autoregression.fit({"inflow": INFLOWS}, period=4, outcomes=2)
PRICE = MarkovChain.fit({"price": PRICES}, period=2, levels=2, outcomes=1)
OUTAGE = independent({"outage": [0, 0, 0, 5]})
HISTORY = {"inflow": INFLOWS, "price": PRICES, "outage": 0 * INFLOWS}


def plant(outcomes, **options):
    before, stored = cp.Variable(), cp.Variable(name="stored", bounds=[0, 30])
    sold = cp.Variable(name="sold", nonneg=True)
    inflow, price, outage = (cp.Parameter(name=name, value=0) for name in ("inflow", "price", "outage"))
    rows = [stored <= before + inflow - sold, sold <= 12 - outage]
    problem = cp.Problem(cp.Maximize(price * sold - 0.1 * cp.square(sold)), rows)
    return Stage.from_cvxpy(problem, {"stored": (before, stored)}, outcomes, **options)


@pytest.fixture(scope="module")
def whole():
    model = MultistageModel([plant([INFLOW, PRICE, OUTAGE])] * 3, {"stored": 4})
    return model, train(model)


def branches(t, last_inflow, level):
    """List probability, inflow, level, price and outage in stage t + 1, from the public numbers of the fits."""
    season = (PRICE.next_season + t) % 2
    forecast = INFLOW.intercepts[t, 0] + INFLOW.coefficients[t].item() * last_inflow
    inflows = forecast + INFLOW.shocks[t, :, 0] * (forecast if INFLOW.in_proportion[0] else 1)
    moves = enumerate(PRICE.transitions[season][level])
    return [
        (p * q / 2, inflow, k, PRICE.centres[season][k, 0], outage)
        for inflow, (k, p), (outage, q) in itertools.product(inflows, moves, [(0, 0.75), (5, 0.25)])
    ]


def optimum(first, stored, last_inflow, last_price):
    level = np.abs(PRICE.centres[(PRICE.next_season + first - 1) % 2][:, 0] - last_price).argmin()
    nodes, before, value, rows = [(1.0, last_inflow, level)], np.array([stored]), 0, []
    for t in range(first, 3):
        children = [(i, p * own[0], *own[1:]) for i, (p, *past) in enumerate(nodes) for own in branches(t, *past)]
        parents, chances, inflows, levels, prices, outages = map(np.array, zip(*children, strict=True))
        after, sold = cp.Variable(len(chances), bounds=[0, 30]), cp.Variable(len(chances), nonneg=True)
        rows += [after <= before[parents] + inflows - sold, sold <= 12 - outages]
        value += (chances * prices) @ sold - 0.1 * chances @ cp.square(sold)
        nodes, before = list(zip(chances, inflows, levels, strict=True)), after
    return cp.Problem(cp.Maximize(value), rows).solve(solver="CLARABEL")


def test_inflow_price_and_outage_together_have_the_optimum_of_their_tree(whole):
    assert whole[1].upper_bound == pytest.approx(optimum(0, 4, INFLOWS.iloc[-1], PRICES.iloc[-1]), rel=1e-5)


def test_a_back_test_of_several_processes_is_aligned_by_dates_and_agrees_with_decide(whole):
    policy = whole[1].policy
    with pytest.warns(UserWarning, match="leaves out 10 of 29 windows"):
        test = policy.simulate(history=HISTORY)
    assert test.left_out == {"too little past": 1, "a gap": 10} and "10 windows left out for a gap" in str(test)
    table = test.to_frame()
    assert (table.date.dt.quarter == table.stage).all()
    assert (table.inflow == INFLOWS[table.date].to_numpy()).all() and (table.price == PRICES[table.date].values).all()
    first, second = table.iloc[0], table.iloc[1]
    seen = {name: second[name] for name in HISTORY}
    assert policy.decide(2, [first.stored], seen, past={"inflow": INFLOWS[: first.date]})["sold"] == pytest.approx(
        second.sold
    )
    with pytest.raises(InputError, match=r"stage 3: the past ends in the wrong season.* 1 step .* early.* stage 2"):
        policy.decide(3, [4], seen, past={"inflow": INFLOWS[: first.date]})


def test_a_sample_of_crossed_outcomes_keeps_each_part_exactly():
    inflow = Autoregression.fit({"inflow": INFLOWS}, order=0, outcomes=12)
    prices = [{"price": price} for price in np.linspace(1, 3, 9)]
    stage = plant([[{"inflow": value} for value in inflow.shocks.ravel()], prices, OUTAGE], max_outcomes=50)
    table = pd.DataFrame(stage.outcomes).assign(p=stage.probabilities)
    assert len(table) <= 50 and table.groupby("outage").p.sum().tolist() == pytest.approx([0.75, 0.25])
    assert table.groupby("inflow").p.sum().tolist() == pytest.approx([1 / 12] * 12)
    assert table.groupby("price").p.sum().tolist() == pytest.approx([1 / 9] * 9)
    covariance = np.cov(table[["inflow", "price", "outage"]].T, aweights=table.p)
    assert covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)) == pytest.approx(np.eye(3), abs=0.06)


def test_autoregressions_of_other_orders_periods_and_ends_each_keep_their_forecast():
    outage = Autoregression.fit({"outage": INFLOWS[:-3] / 3}, period=3, order=2, outcomes=2)
    price = PRICE.with_mean({"price": [5, 1.5]})
    inflow = INFLOW.with_mean({"inflow": [9]})
    model = MultistageModel.cycle([plant([inflow, outage, price])] * 2, [4], discount=0.5, risk=Risk(0.5, 0.5))
    simulation = train(model, max_iterations=2, samples=0).policy.simulate(400, stages=18)
    means = simulation.to_frame().groupby("stage").mean(numeric_only=True)
    assert means.inflow.to_numpy() == pytest.approx(inflow.forecast(18)["inflow"], abs=0.15)
    assert means.outage.to_numpy() == pytest.approx(outage.forecast(21)["outage"][3:], abs=0.05)
    assert means.price.to_numpy() == pytest.approx(price.forecast(18)["price"], abs=0.08)


@pytest.mark.parametrize("process", [INFLOW, MarkovChain.fit({"inflow": INFLOWS}, levels=2, outcomes=2)])
def test_a_curve_moves_each_path_and_changes_nothing_else(process):
    moved = process.with_mean({"inflow": [9, 12]})
    paths = [
        train(MultistageModel([reservoir(each)] * 4, [4]), max_iterations=1, samples=0).policy.simulate(9).to_frame()
        for each in (process, moved)
    ]
    shifts = moved.forecast(4)["inflow"] - process.forecast(4)["inflow"]
    assert (paths[1].inflow - paths[0].inflow).to_numpy() == pytest.approx(np.tile(shifts, 9), abs=1e-7)


def test_a_curve_that_starts_before_the_model_gets_a_warning():
    price = PRICE.after({"price": PRICES[:-2]}).with_mean({"price": [4, 4, 4]})
    with pytest.warns(UserWarning, match="curve of 'price' has no dates.* 2 steps before the model"):
        MultistageModel([plant([INFLOW, price])], [4])


def test_mistakes_with_several_processes_say_what_to_change():
    monthly = MarkovChain.fit({"price": PRICES.set_axis(pd.date_range("2010", periods=79, freq="MS"))})
    mistakes = {
        "entries 1 and 2 both set 'inflow'": lambda: plant([INFLOW, [{"inflow": 1}]]),
        "entry 2 must be a fitted process or a list": lambda: plant([INFLOW, {"price": 1}]),
        "steps of 3 months and 'price' of 1 month": lambda: MultistageModel([plant([INFLOW, monthly])], [4]),
        "need at least 4 together": lambda: MultistageModel([plant([INFLOW, OUTAGE], max_outcomes=3)], [4]),
    }
    for words, mistake in mistakes.items():
        with pytest.raises(InputError, match=words):
            mistake()


@pytest.mark.filterwarnings("error")
def test_windows_start_on_the_local_clock_and_leave_out_the_short_day():
    hours = pd.date_range("2031-03-20", "2031-10-28", freq="h", tz="Europe/Oslo", inclusive="left")
    series = pd.Series(persistent(len(hours)), hours)
    process = Autoregression.fit({"inflow": series[:120]}, period=24, order=0, outcomes=2)
    policy = train(MultistageModel([reservoir(process)] * 4, [4]), max_iterations=1, samples=0).policy
    test = policy.simulate(history={"inflow": series[5:].tz_convert("UTC")})
    table = test.to_frame()
    assert test.left_out == {"a change of the clock": 1} and len(test.costs) == len(set(hours.date)) - 2
    assert (table.date.dt.hour == table.stage - 1).all() and (table.inflow == series[table.date].values).all()


def test_seasons_that_only_the_stages_have_follow_the_calendar_too():
    weeks = pd.date_range("2014-12-29", "2028-12-31", freq="W-MON")
    series = pd.Series(persistent(len(weeks)), weeks)
    process = Autoregression.fit({"inflow": series}, order=0, outcomes=1)
    model = MultistageModel([reservoir(process)] * 26 + [reservoir(process)] * 26, [4])
    policy = train(model, max_iterations=1, samples=0).policy
    dates = policy.simulate(history={"inflow": series}, stages=1).dates[1]
    assert dates.dt.isocalendar().week.tolist() == [1] * 14


def test_a_past_may_end_in_week_52_or_53():
    weeks = pd.date_range("2014-12-29", "2021-01-03", freq="W-MON")
    series = pd.Series(persistent(len(weeks), mean=40), weeks)
    process = Autoregression.fit({"inflow": series[:-1]}, period=52, outcomes=2)
    policy = train(MultistageModel([reservoir(process)], [4])).policy
    expected = process.intercepts[0, 0] + process.coefficients[0].item() * series.to_numpy()[-2:]
    for past, mean in zip((series[:-1], series[-1:]), expected, strict=True):
        inflows = policy.simulate(20, past={"inflow": past}).random_values[0]["inflow"]
        assert np.unique(inflows.round(9)).mean() == pytest.approx(mean)
        assert process.after({"inflow": past}).forecast(1)["inflow"] == pytest.approx([mean])


def test_a_model_with_a_dated_past_starts_in_the_season_that_follows():
    model = MultistageModel([reservoir(INFLOW)], [4], past={"inflow": INFLOWS[:-2]})
    inflows = train(model).policy.simulate(40).random_values[0]["inflow"]
    expected = INFLOW.intercepts[2, 0] + INFLOW.coefficients[2].item() * INFLOWS.iloc[-3]
    assert np.unique(inflows.round(9)).mean() == pytest.approx(expected)


def test_a_later_model_has_the_optimum_of_the_rest_and_keeps_its_numbers(whole, tmp_path):
    model, training = whole
    past = {"inflow": INFLOWS[:-3], "price": PRICES[:-3]}
    later = model.starting_at(2, {"stored": 9}, past=past)
    training.policy.save(tmp_path / "policy.json")
    again = train(later, policy=Policy.load(tmp_path / "policy.json", later))
    assert again.upper_bound == pytest.approx(optimum(1, 9, INFLOWS.iloc[-4], PRICES.iloc[-4]), rel=1e-5)
    assert again.policy.value(2).value == pytest.approx(again.upper_bound)
    assert set(again.policy.simulate(3, initial_state=[1]).to_frame().stage) == {2, 3}
    table = again.policy.simulate(history={name: values["2005":] for name, values in HISTORY.items()}).to_frame()
    assert (table.date.dt.quarter == table.stage).all() and set(table.stage) == {2, 3}
    with pytest.raises(InputError, match="stage 2: give the inflow process's last 1 value"):
        model.starting_at(2, {"stored": 9})


def month(demand):
    balance = {"stock_in": 1, "order": 1, "stock": -1}
    return Stage(
        ["stock", "order"], state="stock", hessian={"order": 2}, lower=0, A_eq=balance, outcomes=[{"b_eq": demand}]
    )


@pytest.mark.parametrize(
    ("model", "stage", "value", "numbers"),
    [
        (MultistageModel([month(1), month(2), month(4)], [0]), 2, 2 * 2.5**2, [2, 3]),
        (MultistageModel.markov([[month(1)], [month(1), month(3)]], [[[1]], [[0.5, 0.5]]], [0]), "t2_m2", 4, [2]),
        (MultistageModel.cycle([month(1), month(3)], [0], discount=0.01), 4, 4 + 8 * 0.01 / 0.99, [4, 5]),
    ],
)
def test_chains_markov_chains_and_cycles_start_at_any_stage(model, stage, value, numbers, tmp_path):
    later = model.starting_at(stage, {"stock": 1})
    for policy in (None, train(model).policy):
        training = train(later, policy=policy)
        assert training.lower_bound == pytest.approx(value, rel=1e-3)
    assert training.policy.simulate(1, stages=2).to_frame().stage.tolist() == numbers
    assert training.policy.decide(stage) == pytest.approx(training.first_stage)
    training.policy.save(tmp_path / "policy.json")
    assert Policy.load(tmp_path / "policy.json", model).value(1).value == pytest.approx(policy.value(1).value, rel=1e-3)


def test_the_command_decides_as_the_policy_does(whole, sqdp, monkeypatch):
    model, training = whole
    monkeypatch.setattr("sqdp_cli.commands.decide.open_model", lambda source: ("", None, None, model))
    training.policy.save("policy.json")
    INFLOWS[:-3].to_csv("past.csv", sep=";", decimal=",")
    Path("other.csv").write_text("date,rain\n2020-01-01,1\n")
    call = "decide model.py:build policy.json --outcome inflow=5 --outcome price=3 --outcome outage=0 --stage "
    answer = json.loads(sqdp(*f"{call} 2 --state stored=4 --history past.csv --json".split()).stdout)
    decision = training.policy.decide(2, [4], {"inflow": 5, "price": 3, "outage": 0})
    assert answer["decision"] == pytest.approx(decision)
    assert answer["marginal_values"] == pytest.approx({"stored": 3 - 0.2 * decision["sold"]}, rel=1e-5)
    assert f"  sold    {decision['sold']:.6g}\n" in sqdp(*f"{call} 2 --state stored=4".split()).stdout
    mistakes = {
        "2": "give the incoming state, which has 'stored'",
        "2 --state store=4": "did you mean 'stored'",
        "2 --state stored=full": "must be a number",
        "2 --state stored=4 --outcome rain=1": "unknown Parameter 'rain'",
        "3 --state stored=4 --history past.csv": "ends in the wrong season",
        "2 --state stored=4 --history other.csv": "the columns are rain, but the model has",
        "9": "from 1 to 3",
    }
    for arguments, words in mistakes.items():
        result = sqdp(*f"{call} {arguments}".split())
        assert result.exit_code == 2 and words in result.stderr, result.stderr
