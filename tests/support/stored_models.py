"""The models of the policies in tests/stored/. They must never change."""

from pathlib import Path

import numpy as np

from sqdp_cli import Autoregression, MarkovChain, MultistageModel, Risk, Stage, read_model


def linear():
    month = Stage(
        ["water", "hydro", "spill", "gas"],
        state="water",
        cost=[0, -1e-7, 0, 0, 40],
        lower=0,
        upper=[2e5, 6e4, np.inf, np.inf],
        A_eq=[[-1, 1, 1, 1, 0], [0, 0, 1e-3, 0, 1]],
        outcomes=[{"b_eq": [inflow, 70]} for inflow in (1e4, 3e4, 9e4)],
        probabilities=[0.3, 0.5, 0.2],
        discount=0.95,
    )
    return MultistageModel([month] * 4, [5e4])


def quadratic():
    stage = Stage(
        {"x": 2, "u": 2},
        state="x",
        hessian={"x_in": [[2, 1], [1, 3]], "x": 0.5, "u": 1},
        lower={"u": -0.4},
        upper={"u": 0.4},
        A_eq={"x_in": [[-0.9, 0.3], [-0.2, -0.8]], "x": 1, "u": -1},
        outcomes=[{"b_eq": [0.5, -0.2]}, {"b_eq": [-0.3, 0.6]}],
    )
    return MultistageModel([stage] * 4, [1.0, -2.0])


def by_name():
    """It maximises, and its initial state lists the names in another order than its stages do."""
    week = Stage(
        ["stock", "cash", "order", "sold"],
        state=["stock", "cash"],
        cost={"cash": 0.1, "sold": 0.5},
        hessian={"order": -0.2},
        lower=0,
        A_eq={"stock": [[1], [0]], "stock_in": [[-1], [0]], "cash": [[0], [1]], "cash_in": [[0], [-1]]}
        | {"order": [[-1], [2]], "sold": [[1], [-3]]},
        b_eq=0,
        outcomes=[{"upper": {"sold": demand}} for demand in (1, 4)],
    )
    return MultistageModel([week] * 3, {"cash": 5, "stock": 1}, sense="max")


def _store(*demands, most=3):
    return Stage(
        ["stock", "order"],
        state="stock",
        cost={"stock": 0.1, "order": 1},
        hessian={"order": 0.5},
        lower=0,
        upper={"stock": 8, "order": most},
        A_eq={"stock_in": 1, "order": 1, "stock": -1},
        outcomes=[{"b_eq": demand} for demand in demands],
    )


def markov():
    calm, busy = _store(0, 1), _store(2, 3)
    transitions = [[[1]], [[0.4, 0.6]], [[1, 0], [0.3, 0.7]]]
    return MultistageModel.markov([[calm], [calm, busy], [calm, busy]], transitions, {"stock": 1})


def cycle():
    nodes = {"summer": _store(0, 1), "winter": _store(2, 3)}
    return MultistageModel.graph(nodes, {"summer": 1}, {"summer": {"winter": 1}, "winter": {"summer": 0.7}}, [1])


def cycle_with_bound():
    return MultistageModel.graph({"week": _store(1, 2)}, {"week": 1}, {"week": {"week": 0.5}}, [1], bound=-1)


def averse():
    return MultistageModel([_store(0, 1, 3)] * 4, [1], risk=Risk(0.5, 0.25, nodes=[2, 3]))


def missing_recourse():
    return MultistageModel([_store(1), _store(1, 3), _store(1, 5)], [0])


def smps():
    return read_model(Path(__file__).parents[1] / "stored" / "v2" / "policies" / "plant.sto")


def _from_cvxpy(cost_of):
    import cvxpy as cp

    before, stock = cp.Variable(2), cp.Variable(2, name="stock", bounds=[0, 6])
    order, demand = cp.Variable(2, name="order", nonneg=True), cp.Parameter(2, name="demand")
    problem = cp.Problem(cp.Minimize(cost_of(cp, order) + 0.25 * cp.sum(stock)), [stock == before + order - demand])
    week = Stage.from_cvxpy(problem, {"stock": (before, stock)}, [{"demand": [1, 2]}, {"demand": [3, 0.5]}])
    return MultistageModel([week] * 3, {"stock": [1, 1]})


def cvxpy_plain():
    return _from_cvxpy(lambda cp, order: cp.sum_squares(order) + cp.norm1(order - 1))


def cvxpy_cones():
    return _from_cvxpy(lambda cp, order: cp.norm(order - 1) + cp.sum(cp.exp(order / 2)))


def inflows():
    """Return twenty years of two seasons. They come from a formula, so no random stream can change them."""
    rows = np.arange(40)
    return {"inflow": 3 + rows % 2 + (rows * rows % 11) / 4 + (rows // 5 % 3) / 2}


def _reservoir(process):
    import cvxpy as cp

    before, stored = cp.Variable(), cp.Variable(name="stored", bounds=[0, 8])
    hydro, inflow = cp.Variable(name="hydro", bounds=[0, 9]), cp.Parameter(name="inflow")
    cost = cp.square(8 - hydro) + 0.125 * cp.square(stored - 4)
    problem = cp.Problem(cp.Minimize(cost), [stored <= before + inflow - hydro])
    return Stage.from_cvxpy(problem, {"stored": (before, stored)}, process)


def _autoregressive_season():
    return _reservoir(Autoregression.fit(inflows(), period=2, order=2, outcomes=2))


def _markov_season():
    return _reservoir(MarkovChain.fit(inflows(), period=2, levels=2, outcomes=2))


def autoregression():
    return MultistageModel([_autoregressive_season()] * 4, {"stored": 4})


def autoregression_on_a_cycle():
    return MultistageModel.cycle([_autoregressive_season()] * 2, {"stored": 4}, discount=0.25)


def fitted_chain():
    return MultistageModel([_markov_season()] * 3, {"stored": 4})


def fitted_chain_on_a_cycle():
    return MultistageModel.cycle([_markov_season()] * 2, {"stored": 4}, discount=0.25)


def averse_fitted_chain():
    return MultistageModel([_markov_season()] * 3, {"stored": 4}, risk=Risk(0.5, 0.25))


def averse_autoregression():
    return MultistageModel([_autoregressive_season()] * 3, {"stored": 4}, risk=Risk(0.5, 0.5), past={"inflow": [3, 4]})


FITTED = [
    "autoregression",
    "autoregression_on_a_cycle",
    "fitted_chain",
    "fitted_chain_on_a_cycle",
    "averse_fitted_chain",
    "averse_autoregression",
]
WITH_LISTED_OUTCOMES = ["quadratic", "by_name", "markov", "cycle", "missing_recourse", "smps", "cvxpy_cones"]


def figures_of(name, policy):
    """Return what a stored policy of version 3 or later must go on answering."""
    figures = {"value": policy.value(1).value}
    if name not in FITTED:
        return figures | {f"decision {key}": value for key, value in policy.decide(1, outcome=1).items()}
    state, past = {"stored": 3}, {"inflow": [4.5, 5.25]}
    return figures | {
        "later value": policy.value(2, state, past=past).value,
        "later hydro": policy.decide(2, state, {"inflow": 4.75}, past=past)["hydro"],
        "scenario": policy.simulate(scenarios=[[{"inflow": inflow} for inflow in (3.5, 6, 5)]]).stage_costs[0, :3],
        "back-test": policy.simulate(history=inflows()).costs,
    }
