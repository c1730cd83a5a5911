"""A battery that buys and sells power. Its price follows a Markov chain that is fitted to a year of hourly prices."""

import cvxpy as cp
import numpy as np
from scipy.signal import lfilter

from sqdp_cli import MarkovChain, MultistageModel, Stage, train

CAPACITY, POWER, EFFICIENCY, WEAR = 4.0, 1.0, 0.92, 2.0


def prices(seed):
    """They stand in for a market's record: a daily wave, times a level that drifts."""
    hours = np.arange(365 * 24)
    drift = lfilter([0.12], [1, -0.92], np.random.default_rng(seed).normal(size=len(hours)))
    return {"price": (50 - 20 * np.cos(2 * np.pi * (hours - 4) / 24)) * np.exp(drift)}


def build(hours=24, levels=5):
    energy_in, energy = cp.Variable(), cp.Variable(name="energy", bounds=[0, CAPACITY])
    buy, sell = cp.Variable(name="buy", bounds=[0, POWER]), cp.Variable(name="sell", bounds=[0, POWER])
    price = cp.Parameter(name="price")
    profit = price * (sell - buy) - WEAR * cp.square(buy + sell)
    problem = cp.Problem(cp.Maximize(profit), [energy == energy_in + EFFICIENCY * buy - sell / EFFICIENCY])

    chain = MarkovChain.fit(prices(seed=0), period=24, levels=levels, outcomes=3)
    hour = Stage.from_cvxpy(problem, state={"energy": (energy_in, energy)}, outcomes=chain)
    return MultistageModel([hour] * hours, {"energy": 0})


if __name__ == "__main__":
    training = train(build(), relative_tolerance=1e-3)
    print(f"{training.status}: the best expected profit is at most {training.upper_bound:.2f}, gap {training.gap:.2f}")
    for last in (30, 60, 100):
        worth = training.policy.value(12, {"energy": 2}, past={"price": [last]}).slope["energy"]
        print(f"hour 12, half full, after a price of {last}: one more unit of energy is worth {worth:.1f}")
    test = training.policy.simulate(history=prices(seed=1))
    print(f"profit on the {len(test.costs)} days of another year: {test.mean:.1f} ± {test.half_width:.1f}")
