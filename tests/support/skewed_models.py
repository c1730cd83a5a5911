"""Two-product inventory models whose trees are too large for `auto` to judge whole, and small enough to check."""

import numpy as np

from sqdp_cli import MultistageModel, Stage

KINDS = ["rare", "skewed", "rare and quadratic"]


def skewed_model(kind, seed, stages=7, outcomes=6, risk=None):
    """A backlog beyond a limit costs 30 to 1,000 times as much as an order."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    penalty = 10 ** rng.uniform(1.5, 3)

    def stage(count):
        demands, chances = rng.lognormal(0, 1.0 if kind == "skewed" else 0.4, (count, 2)), np.ones(count)
        if kind != "skewed" and count > 1:
            demands[0], chances[0] = demands[0] * rng.uniform(4, 10), 10 ** rng.uniform(-3.5, -1)
        return Stage(
            {"stock": 2, "order": 2, "late": 2, "very_late": 2},
            state="stock",
            cost={"order": rng.uniform(0.8, 1.5, 2), "stock": 0.1, "late": 1, "very_late": penalty},
            hessian={"order": 0.3} if "quadratic" in kind else None,
            lower={"order": 0, "late": 0, "very_late": 0},
            upper={"late": 6},
            A_eq={"stock_in": 1, "order": 1, "stock": -1},
            A_ub=[{"order": 1}, *({"stock": -axis, "late": -axis, "very_late": -axis} for axis in np.eye(2))],
            b_ub=[4, 0, 0],
            outcomes=[{"b_eq": demand} for demand in demands],
            probabilities=chances / chances.sum(),
        )

    return MultistageModel([stage(1), *(stage(outcomes) for _ in range(stages - 1))], {"stock": [1, 1]}, risk=risk)
