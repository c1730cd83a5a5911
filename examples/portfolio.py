"""Cash and risky assets, traded at a proportional cost, for the greatest expected logarithm of the final wealth."""

import cvxpy as cp
import numpy as np

from sqdp_cli import MultistageModel, Stage, train

FEE, INTEREST = 0.005, 1.02


def build(years=4, assets=2, outcomes=6):
    draws = np.random.default_rng(0).normal(size=(outcomes, assets))
    shocks = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    growths = np.exp(np.linspace(0.025, 0.015, assets) + np.linspace(0.25, 0.35, assets) * shocks - 0.015)
    markets = [{"growth": growth, "interest": INTEREST} for growth in growths]

    cash_in, cash = cp.Variable(), cp.Variable(name="cash", nonneg=True)
    held_in, held = cp.Variable(assets), cp.Variable(assets, name="held", nonneg=True)
    trade = cp.Variable(assets, name="trade")
    growth = cp.Parameter(assets, name="growth", value=np.ones(assets))
    interest = cp.Parameter(name="interest", value=1.0)

    # A year sees how last year's holdings have grown, and then trades. The first has nothing to see.
    trading = cp.Problem(
        cp.Maximize(0),
        [
            held == cp.multiply(growth, held_in) + trade,
            cash + cp.sum(trade) + FEE * cp.norm1(trade) <= interest * cash_in,
        ],
    )
    state = {"cash": (cash_in, cash), "held": (held_in, held)}
    first, later = Stage.from_cvxpy(trading, state), Stage.from_cvxpy(trading, state, markets)

    wealth = cp.Variable(name="wealth")
    selling = cp.Problem(cp.Maximize(cp.log(wealth)), [wealth == interest * cash_in + (1 - FEE) * growth @ held_in])
    last = Stage.from_cvxpy(selling, {"cash": (cash_in, None), "held": (held_in, None)}, markets)
    return MultistageModel([first, *[later] * (years - 1), last], {"cash": 1, "held": np.zeros(assets)})


if __name__ == "__main__":
    training = train(build(), relative_tolerance=1e-3)
    print(f"{training.status}: {training.lower_bound:.5f} <= expected log wealth <= {training.upper_bound:.5f}")
    print(f"start with {training.first_stage['cash']:.2f} in cash and {np.round(training.first_stage['held'], 2)} held")
    wealth = training.policy.simulate(1000).decisions[-1]["wealth"]
    print("final wealth at 5%, 50% and 95%:", np.quantile(wealth, [0.05, 0.5, 0.95]).round(2))
