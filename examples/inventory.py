"""An inventory whose orders arrive after a lead time. The orders on their way are part of the state."""

import cvxpy as cp
import numpy as np

from sqdp_cli import MultistageModel, Stage, train

PRICE, HOLDING, BACKLOG, LARGEST_ORDER = 1.0, 0.2, 3.0, 12.0
DEMANDS, PROBABILITIES = [2, 5, 9], [0.3, 0.5, 0.2]


def build(weeks=8, lead_time=2):
    stock_in, stock = cp.Variable(), cp.Variable(name="stock")  # negative for a backlog
    pipeline_in = cp.Variable(lead_time)  # the first entry arrives this week
    order = cp.Variable(name="order", bounds=[0, LARGEST_ORDER])
    demand = cp.Parameter(name="demand")

    cost = PRICE * order + HOLDING * cp.pos(stock) + BACKLOG * cp.neg(stock)
    problem = cp.Problem(cp.Minimize(cost), [stock == stock_in + pipeline_in[0] - demand])
    pipeline = cp.hstack([pipeline_in, order])[1:]
    week = Stage.from_cvxpy(
        problem,
        state={"stock": (stock_in, stock), "pipeline": (pipeline_in, pipeline)},
        outcomes=[{"demand": value} for value in DEMANDS],
        probabilities=PROBABILITIES,
    )
    return MultistageModel([week] * weeks, {"stock": 4, "pipeline": np.full(lead_time, 5)})


if __name__ == "__main__":
    training = train(build(), relative_tolerance=1e-3)
    print(f"{training.status}: the least expected cost is at least {training.lower_bound:.3f}, gap {training.gap:.3f}")
    for stock in (0, 4, 8):
        decision = training.policy.decide(2, {"stock": stock, "pipeline": [5, 5]}, {"demand": 5})
        print(f"week 2, with {stock} in stock, 10 on the way and a demand of 5: order {decision['order']:.1f}")
    simulation = training.policy.simulate(1000)
    print(f"simulated cost: {simulation.mean:.2f} ± {simulation.half_width:.2f}")
