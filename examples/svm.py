"""A regularised support vector machine. The regulariser makes it strongly convex, with a known modulus."""

import numpy as np

from sqdp_cli import minimize

rng = np.random.default_rng(0)
features = rng.normal(size=(500, 20))
labels = np.sign(features @ rng.normal(size=20) + rng.normal(size=500))
MU = 0.1


def loss(weights):
    shortfall = np.maximum(1 - labels * (features @ weights), 0)
    subgradient = -(labels * (shortfall > 0)) @ features / len(labels)
    return shortfall.mean() + MU / 2 * weights @ weights, subgradient + MU * weights


if __name__ == "__main__":
    result = minimize(loss, np.zeros(20), mu=MU, tol=1e-6)
    print(result.message)
    print(f"{result.lower_bound:.7f} <= optimum <= {result.fun:.7f} after {result.nit} iterations")
    print(f"training accuracy: {np.mean(np.sign(features @ result.x) == labels):.1%}")
