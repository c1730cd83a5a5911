"""A battery that buys and sells power. The price is a daily wave times a level that follows a Markov chain."""

import cvxpy as cp
import numpy as np

from sqdp_cli import MultistageModel, Stage, train

CAPACITY, POWER, EFFICIENCY, WEAR = 4.0, 1.0, 0.92, 2.0
LEVELS = {"low": 0.6, "usual": 1.0, "high": 1.8}
TRANSITIONS = [[0.7, 0.3, 0.0], [0.15, 0.7, 0.15], [0.0, 0.4, 0.6]]
NOISE = [0.9, 1.0, 1.1]


def build(hours=24):
    energy_in, energy = cp.Variable(), cp.Variable(name="energy", bounds=[0, CAPACITY])
    buy, sell = cp.Variable(name="buy", bounds=[0, POWER]), cp.Variable(name="sell", bounds=[0, POWER])
    price = cp.Parameter(name="price")
    profit = price * (sell - buy) - WEAR * cp.square(buy + sell)
    problem = cp.Problem(cp.Maximize(profit), [energy == energy_in + EFFICIENCY * buy - sell / EFFICIENCY])

    def stage(hour, level):
        usual = 50 - 20 * np.cos(2 * np.pi * (hour - 4) / 24)
        outcomes = [{"price": usual * level * noise} for noise in NOISE]
        return Stage.from_cvxpy(problem, state={"energy": (energy_in, energy)}, outcomes=outcomes)

    stages = [[stage(hour, level) for level in LEVELS.values()] for hour in range(hours)]
    transitions = [[TRANSITIONS[1]]] + [TRANSITIONS] * (hours - 1)  # the hour before the first was usual
    return MultistageModel.markov(stages, transitions, {"energy": 0})


if __name__ == "__main__":
    training = train(build(), relative_tolerance=1e-3)
    print(f"{training.status}: the best expected profit is at most {training.upper_bound:.2f}, gap {training.gap:.2f}")
    for number, level in enumerate(LEVELS, 1):
        worth = training.policy.value(f"t12_m{number}", {"energy": 2}).slope["energy"]
        print(f"hour 12, half full, {level} prices: one more unit of energy is worth {worth:.1f}")
    simulation = training.policy.simulate(1000)
    print(f"simulated profit: {simulation.mean:.1f} ± {simulation.half_width:.1f}")
