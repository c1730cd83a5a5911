"""The models of the policies in tests/stored/. They must never change."""

import numpy as np

from sqdp_cli import MultistageModel, Stage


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
