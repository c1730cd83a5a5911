"""The baselines and a user's rules, against plain CVXPY and against loops over `decide`."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from crossed_models import Crossed
from sqdp_cli import (
    Autoregression,
    InputError,
    MultistageModel,
    RunError,
    Stage,
    compare,
    perfect_foresight,
    rolling_horizon,
)

STAGES, LOOKAHEAD = 3, 2  # on a cycle
SEEDS = range(12)


def plan(made, start, values, first=None):
    """Return the least cost of stages with known values, in plain units and discounted to the first."""
    x, u = cp.Variable((len(values), 2)), cp.Variable((len(values), 2))
    before = cp.vstack([start[None], x[:-1]]) if len(values) > 1 else start[None]
    cost, rows = made._cost_and_rows(before, x, u, np.array(values))
    objective = cost @ made.discount ** np.arange(len(values))
    if first is not None:
        objective += 100 * cp.norm1(x[0] - first)
    return cp.Problem(cp.Minimize(objective), rows).solve("CLARABEL", canon_backend="SCIPY")


def conditional_means(made, t, memory, count):
    means, reached = [], [(1.0, memory)]
    for later in range(t + 1, t + 1 + count):
        branches = [(p * q, value, own) for p, before in reached for q, value, own in made._branches(later, before)]
        means.append(sum(p * value for p, value, _ in branches))
        reached = [(p, own) for p, _, own in branches]
    return means


@pytest.mark.parametrize("seed", SEEDS)
def test_perfect_foresight_costs_what_cvxpy_finds_for_each_path(seed):
    made = Crossed(seed)
    simulation = perfect_foresight(made.build(made.start)).simulate(3, seed=seed, stages=STAGES)
    for path, cost in enumerate(simulation.costs):
        if not simulation.failed_at[path]:
            best = plan(made, made.start, [each["w"][path] for each in simulation.random_values])
            expected = made.sign * made.units[3] * best * (1.0 if made.is_cycle else made.discount)
            assert cost == pytest.approx(expected, rel=1e-5, abs=1e-5 * made.units[3])
    assert simulation.failures < 3 or made.optimum() == np.inf


@pytest.mark.parametrize("seed", SEEDS)
def test_each_decision_of_the_rolling_horizon_starts_a_best_plan_for_the_conditional_means(seed):
    made = Crossed(seed)
    rolling = rolling_horizon(made.build(made.start), LOOKAHEAD if made.is_cycle else None)
    simulation = rolling.simulate(1, seed=seed, stages=STAGES)
    state, memory = made.start, None
    for t in range(simulation.failed_at[0] - 1 if simulation.failures else len(simulation.decisions)):
        value, decided = simulation.random_values[t]["w"][0], simulation.decisions[t]["x"][0] / made.units[:2]
        memory = min(made._branches(t, memory), key=lambda branch: np.abs(branch[1] - value).max())[2]
        values = [value, *conditional_means(made, t, memory, LOOKAHEAD if made.is_cycle else made.depth - t - 1)]
        assert plan(made, state, values, decided) == pytest.approx(plan(made, state, values), rel=1e-4, abs=2e-3)
        state = decided


def inventory(most=np.inf, stages=4, stock=2, **options):
    sign = -1 if options.get("sense") == "max" else 1
    month = Stage(
        ["stock", "order", "lost"],
        state="stock",
        cost={"stock": 0.2 * sign, "order": sign, "lost": 5 * sign},
        hessian={"order": 0.1 * sign},
        lower=0,
        upper={"order": 6, "lost": most},
        A_eq={"stock_in": 1, "order": 1, "lost": 1, "stock": -1},
        outcomes=[{"b_eq": demand} for demand in (1, 4, 8)],
    )
    return MultistageModel([month] * stages, {"stock": stock}, **options)


def test_the_rolling_horizon_simulates_as_a_loop_over_its_decisions_on_any_number_of_threads():
    rolling = rolling_horizon(inventory(), lookahead=2)
    simulation = rolling.simulate(20)
    copied = pickle.loads(pickle.dumps(rolling))
    for path in range(5):
        state = {"stock": 2}
        for t in range(4):
            decision = copied.decide(t + 1, state, int(simulation.outcomes[path, t]))
            assert decision["order"] == pytest.approx(simulation.decisions[t]["order"][path], abs=1e-7)
            state = {"stock": decision["stock"]}
    assert rolling_horizon(inventory(), 2, threads=2).simulate(20).costs == pytest.approx(simulation.costs)


def test_the_mean_of_a_random_matrix_is_planned_for():
    first = Stage(["x"], state="x", cost=1, lower=0)
    second = Stage(["y"], lower=0, upper=0, b_ub=-6, outcomes=[{"A_ub": {"x_in": -1}}, {"A_ub": {"x_in": -3}}])
    assert rolling_horizon(MultistageModel([first, second])).decide(1)["x"] == pytest.approx(3)


def test_a_cycle_needs_a_lookahead_and_unlike_nodes_have_no_mean():
    one, two = Stage(["x"], cost=1, lower=1), Stage(["x", "y"], cost=1, lower=1)
    with pytest.raises(InputError, match="lookahead: a cycle has no end"):
        rolling_horizon(MultistageModel.cycle([one], discount=0.9))
    model = MultistageModel.markov([[one], [one, two]], [[[1]], [[0.5, 0.5]]])
    with pytest.raises(InputError, match="differ in their variables, so their mean has no meaning"):
        rolling_horizon(model)
    assert rolling_horizon(model, lookahead=0).decide(1)["x"] == pytest.approx(1)
    assert set(perfect_foresight(model).simulate(30).costs.round(6)) == {2, 3}


def test_a_rule_fixes_some_variables_and_the_others_minimise_the_stage():
    def base_stock(stage, state, outcome):
        return {"order": min(6, max(0, 3 - state["stock"] + outcome["b_eq"]))}

    simulation = compare(inventory(), {"rule": base_stock}, 30).simulations["rule"]
    stock, costs = np.full(30, 2.0), 0
    for demand in np.array([1, 4, 8])[simulation.outcomes.T - 1]:
        order = np.clip(3 - stock + demand, 0, 6)
        stock, lost = np.maximum(stock + order - demand, 0), np.maximum(demand - stock - order, 0)
        costs += 0.2 * stock + order + 0.05 * order**2 + 5 * lost
    assert simulation.costs == pytest.approx(costs)


def test_a_rule_is_told_the_past_with_the_oldest_first():
    demand, before, stock, order = (
        cp.Parameter(name="demand"),
        cp.Variable(),
        cp.Variable(name="s"),
        cp.Variable(name="o"),
    )
    problem = cp.Problem(cp.Minimize(cp.abs(stock) + order**2), [stock == before + order - demand])
    history = {"demand": 5 + np.random.default_rng(0).normal(size=40)}
    stage = Stage.from_cvxpy(problem, {"s": (before, stock)}, Autoregression.fit(history))
    model = MultistageModel([stage] * 3, {"s": 0})

    def repeat_the_last(stage, state, outcome, past):
        return {"o": past["demand"][-1]}

    sampled = compare(model, {"rule": repeat_the_last}, 4).simulations["rule"]
    assert sampled.decisions[0]["o"] == pytest.approx(history["demand"][-1])
    tested = compare(model, {"rule": repeat_the_last}, history=history).simulations["rule"]
    assert tested.decisions[0]["o"][1:] == pytest.approx(tested.random_values[0]["demand"][:-1])
    for simulation in (sampled, tested):
        assert simulation.decisions[2]["o"] == pytest.approx(simulation.random_values[1]["demand"])


@pytest.mark.parametrize(
    ("answer", "kind", "cause"),
    [
        (lambda: 1 / 0, RunError, "raised ZeroDivisionError"),
        (lambda: {"ordr": 1}, InputError, "unknown variable 'ordr'"),
        (lambda: {"order": [1, 2]}, InputError, r"the shape \(2,\)"),
        (lambda: {"order": np.nan}, InputError, "order"),
        (lambda: {"order": "much"}, InputError, "order"),
        (lambda: 3.0, InputError, "must return a mapping"),
    ],
)
def test_a_faulty_rule_gets_an_error_that_names_it_and_the_stage(answer, kind, cause):
    with pytest.raises(kind, match=f"rival 'mine': stage 3: .*{cause}"):
        compare(inventory(), {"mine": lambda stage, state, outcome: answer() if stage == 3 else {}}, 3)
