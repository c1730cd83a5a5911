"""Two reservoirs on one river, with quadratic costs for thermal power and for storage away from a target."""

import numpy as np

from sqdp_cli import MultistageModel, Stage, train

DEMAND, TARGET = 14.0, 10.0
DRY, USUAL, WET = [2, 1], [5, 2], [9, 4]


def build(months=4):
    downstream = np.array([[1, 0], [-1, 1]])  # what leaves the upper reservoir enters the lower one
    month = Stage(
        {"storage": 2, "release": 2, "spill": 2, "thermal": 1},
        state="storage",
        # thermal^2 / 2 + 0.1 |storage - TARGET|^2
        hessian={"thermal": 1.0, "storage": 0.2},
        cost={"storage": -0.2 * TARGET},
        constant=0.2 * TARGET**2,
        lower=0,
        upper={"storage": 20, "release": 8},
        A_eq={"storage": 1, "storage_in": -1, "release": downstream, "spill": downstream},
        A_ub={"release": [[-1, -1]], "thermal": -1},
        b_ub=-DEMAND,
        outcomes=[{"b_eq": inflow} for inflow in (DRY, USUAL, WET)],
        probabilities=[0.3, 0.5, 0.2],
    )
    return MultistageModel([month] * months, {"storage": [12, 8]})


if __name__ == "__main__":
    training = train(build())
    print(f"{training.status}: {training.lower_bound:.5f} <= optimum <= {training.upper_bound:.5f}")
    print("a dry second month:", training.policy.decide(2, {"storage": [10, 9]}, outcome=1))
    simulation = training.policy.simulate(1000)
    print(f"simulated cost: {simulation.mean:.2f} ± {simulation.half_width:.2f}")
