"""Small seeded models with cones that are hard to solve, and their optimum by CVXPY on the whole tree."""

import cvxpy as cp
import numpy as np

from sqdp_cli import MultistageModel, Stage

UTILITIES = [
    cp.sqrt,
    lambda use: cp.power(use, 0.3),
    lambda use: cp.power(use, 0.7, approx=False),
    cp.entr,
    lambda use: cp.geo_mean(cp.hstack([use, use + 1])),
    lambda use: cp.log(use + 1) + cp.sqrt(use),
]
LOSSES = [
    lambda miss: cp.power(cp.abs(miss), 1.5),
    lambda miss: cp.power(cp.abs(miss), 3),
    lambda miss: cp.power(cp.abs(miss), 1.3, approx=False),
    lambda miss: cp.norm(cp.hstack([miss, 1])),
    cp.logistic,
]


def chain(stage, outcomes, start):
    """`stage(before, after, values)` returns a cost and constraints. `outcomes` has a list for each stage."""
    stages = []
    for listed in outcomes:
        before, after = cp.Variable(), cp.Variable(name="x")
        cost, constraints = stage(before, after, {name: cp.Parameter(name=name) for name in listed[0]})
        stages.append(Stage.from_cvxpy(cp.Problem(cp.Minimize(cost), constraints), {"x": (before, after)}, listed))
    return MultistageModel(stages, {"x": start})


def tree_optimum(stage, outcomes, start):
    total, constraints, layer = 0, [], [cp.Constant(start)]
    for listed in outcomes:
        nodes = [(before, cp.Variable(), values) for before in layer for values in listed]
        for node in nodes:
            cost, rows = stage(*node)
            total += cost / len(nodes)
            constraints += rows
        layer = [after for _, after, _ in nodes]
    return cp.Problem(cp.Minimize(total), constraints).solve(cp.CLARABEL)


def shut_outlet(seed):
    """A store whose outlet is shut in some outcomes. CVXPY is given the shut ones without their cone."""
    rng = np.random.default_rng(seed)
    utility, size, price = UTILITIES[seed % len(UTILITIES)], rng.choice([1.0, 5.0, 100.0]), rng.uniform(0.1, 1)
    outcomes = [[{"outlet": outlet * size} for outlet in listed] for listed in ([0], [0, 0.2], [0.3, 0])]

    def stage(before, after, values):
        if isinstance(values["outlet"], float) and values["outlet"] == 0:
            return -price * after, [after == before]
        use = cp.Variable(name="use")
        return -2 * utility(use) - price * after, [after == before - use, after >= 0, use <= values["outlet"]]

    return chain(stage, outcomes, size), tree_optimum(stage, outcomes, size)


def with_penalty(seed):
    """A loss beside a large penalty that is mostly idle."""
    rng = np.random.default_rng(seed)
    loss, penalty, weights = LOSSES[seed % len(LOSSES)], rng.choice([2e3, 1e4, 1e5]), rng.choice([-2, -1, 1, 2], 5)
    outcomes = [[{"drift": float(drift)} for drift in rng.integers(-2, 3, count)] for count in (1, 2, 2)]

    def stage(before, after, values):
        move, slack = cp.Variable(name="move", bounds=[-2, 2]), cp.Variable(2, name="slack", nonneg=True)
        miss = weights[0] * before + weights[1] * after + weights[2] * move
        cost = 10 + weights[3] * move + weights[4] * after + loss(miss) + penalty * cp.sum(slack)
        return cost, [after == before + move + values["drift"] + slack[0] - slack[1], after >= -3, after <= 3]

    return chain(stage, outcomes, 1.0), tree_optimum(stage, outcomes, 1.0)
