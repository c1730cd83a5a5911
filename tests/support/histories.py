"""Histories from known processes, and one stage in CVXPY that takes any kind of noise."""

import cvxpy as cp
import numpy as np
from scipy.signal import lfilter

from sqdp_cli import Stage


def persistent(length, seed=0, mean=6.0, coefficients=(0.8,), spread=1.0):
    noise = np.random.default_rng(seed).uniform(-1, 1, length + 100) * np.sqrt(3) * spread
    return mean + lfilter([1], [1, *np.negative(coefficients)], noise)[100:]


def skewed_seasons(years, seed=0):
    """Two positive series with 4 seasons, whose logarithms are persistent and correlated."""
    noise = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 4 * years)
    return np.exp(lfilter([0.35], [1, -0.7], noise, axis=0)) * np.tile([[9, 2], [5, 3], [2, 4], [4, 1]], (years, 1))


def reservoir(outcomes=None, rain=None, **options):
    """Ten units are needed, and what the water does not give costs its square."""
    stored_in = cp.Variable()
    stored = cp.Variable(name="stored", bounds=[0, 30])
    release = cp.Variable(name="release", bounds=[0, 10])
    inflow = cp.Parameter(name="inflow", value=rain)
    balance = (stored <= stored_in + inflow - release).set_label("balance")
    problem = cp.Problem(cp.Minimize(cp.square(10 - release)), [balance])
    return Stage.from_cvxpy(problem, {"stored": (stored_in, stored)}, outcomes, **options)
