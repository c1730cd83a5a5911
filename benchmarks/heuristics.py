"""What each heuristic of training and of the gap is worth. Each function yields the rows of a table."""

import time
import warnings

import numpy as np

from benchmarks import planning_models as models
from benchmarks.accuracy import sampled
from sqdp_cli import MultistageModel, Risk, Stage, train
from sqdp_cli.api.options import prepare
from sqdp_cli.core.heuristics import Heuristic, switched_off
from sqdp_cli.models.graphs.multistage import with_risk
from sqdp_cli.solvers.kernel import host
from tests.support.long_models import inventory, policy_value
from tests.support.skewed_models import KINDS, skewed_model

_TIME_LIMIT = 10  # seconds, of one training


def _cycle(seed):
    return inventory(5000 + seed, discounts=(0.9, 0.99)).build()


def _two_stages(seed):
    """Forty capacities are bought first, and then serve forty random demands."""
    rng = np.random.default_rng(seed)
    first = Stage({"built": 40}, state="built", cost={"built": rng.uniform(1, 2, 40)}, lower=0, upper=50)
    uses = np.eye(40) + rng.random((40, 40)) * (rng.random((40, 40)) < 0.1)
    rows = {"made": np.vstack([uses, -np.eye(40)]), "built_in": -np.eye(80, 40), "lost": -np.eye(80, 40, -40)}
    outcomes = [{"b_ub": np.append(np.zeros(40), -demand)} for demand in rng.lognormal(1, 0.5, (200, 40))]
    second = Stage(
        {"made": 40, "lost": 40}, cost={"lost": rng.uniform(5, 15, 40)}, lower=0, A_ub=rows, outcomes=outcomes
    )
    return MultistageModel([first, second])


def _flat_optimum(seed):
    """Each of 100 products may be bought up to any amount between its two middle demands."""
    outcomes = [{"b_ub": -demand} for demand in np.random.default_rng(seed).uniform(1, 10, (6, 100))]
    first = Stage({"built": 100}, state="built", cost=1, lower=0, upper=20)
    second = Stage({"lost": 100}, cost={"lost": 2}, lower=0, A_ub={"built_in": -1, "lost": -1}, outcomes=outcomes)
    return MultistageModel([first, second])


# Each has a model for a seed, the number of seeds, the relative tolerance and the passes.
CASES = {
    "battery": (lambda seed: models.battery(48), 2, 1e-3, "auto"),
    "battery to 1e-5": (lambda seed: models.battery(24), 2, 1e-5, "auto"),
    "daily cycle": (lambda seed: models.endless_battery(), 1, 1e-2, "auto"),
    "battery under risk": (lambda seed: with_risk(models.battery(24), Risk(0.5, 0.2)), 1, 1e-2, "auto"),
    "inventory cycles": (_cycle, 2, 1e-4, "auto"),
    "small cycles": (lambda seed: _cycle(4 + seed), 3, 1e-4, "auto"),
    "6 reservoirs": (lambda seed: models.national(6, 12, 10), 6, 2e-2, "rounds"),
    "hydrothermal under risk": (lambda seed: models.hydrothermal(Risk(0.8, 0.1), 6, 10), 4, 1e-2, "rounds"),
    "hydrothermal, 3 months": (lambda seed: models.hydrothermal(months=3, outcomes=10), 4, 1e-3, "paper"),
    "rare shocks": (lambda seed: skewed_model(KINDS[seed % 3], seed), 12, 1e-3, "auto"),
    "two stages": (_two_stages, 2, 1e-6, "auto"),
    "flat optimum": (_flat_optimum, 2, 1e-6, "auto"),
    "24 reservoirs": (lambda seed: models.national(24, months=12), 3, 0.1, "pooled"),
}
TRIED = {
    "battery": "SWEEPS",
    "battery to 1e-5": "PRUNING",
    "daily cycle": "SHIFTS UPPER_BOUND",
    "battery under risk": "INTERPOLATION",
    "small cycles": "SWEEP_PAUSES",
    "inventory cycles": "CONTINUED_PATHS",
    "6 reservoirs": "MANY_PATHS STRATIFIED_DRAWS",
    "hydrothermal under risk": "RISK_ADJUSTED_DRAWS",
    "hydrothermal, 3 months": "REMEMBERED_SOLVES",
    "rare shocks": "PROPOSED_STATES WEIGHT_CLASSES",
    "two stages": "LEVEL_STEPS FREE_CUTS",
    "flat optimum": "INCUMBENT",
    "24 reservoirs": "COSTLY_PATHS LEAST_COSTS MEAN_DECISIONS",
}


def _work(case):
    """Return the CPU seconds and the solves of all seeds together, and whether all converged."""
    build, seeds, tolerance, passes = CASES[case]
    seconds, solves, converged = 0.0, 0, True
    for seed in range(seeds):
        options = {"seed": seed, "time_limit": _TIME_LIMIT, "relative_tolerance": tolerance, "passes": passes}
        driver = prepare(build(seed), "sqdp", options)
        start = time.process_time()
        result = driver.run()
        seconds += time.process_time() - start
        solves += result.solves
        converged &= result.status == "converged"
    return seconds, solves, converged


def heuristics():
    """The CPU time and training's solves until convergence without each heuristic, over those with all of them"""
    warnings.simplefilter("ignore")
    host.load()
    yield "heuristic", "model", "time", "solves"
    for case, names in TRIED.items():
        usual = _work(case)
        for heuristic in (Heuristic[name] for name in names.split()):
            with switched_off(heuristic):
                seconds, solves, converged = _work(case)
            over = "" if converged else "over "
            yield heuristic.value, case, f"{over}{seconds / usual[0]:.2f}", f"{over}{solves / usual[1]:.2f}"


UNFINISHED = {
    "hydrothermal, 24 months": lambda: models.hydrothermal(months=24),
    "national, 60 reservoirs": lambda: models.national(60),
}


def _at_the_limit(build):
    """Return the mean gap and the mean number of iterations."""
    found = []
    for seed in range(3):
        result = train(build(), time_limit=_TIME_LIMIT, samples=0, seed=seed)
        cost = result.policy._cost_to_go.graph.cost_unit * sampled(result.policy, 160, 0).costs.mean()
        found.append((cost - result.lower_bound, result.iterations))
    return np.mean(found, axis=0)


def at_a_limit():
    """The gap and the iterations at a time limit without each heuristic, over those with all of them"""
    host.load()
    yield "heuristic", "model", "gap", "iterations"
    for name, build in UNFINISHED.items():
        usual = _at_the_limit(build)
        for heuristic in Heuristic.SECOND_SOLVES, Heuristic.RARE_CHECKS:
            with switched_off(heuristic):
                ratios = _at_the_limit(build) / usual
            yield heuristic.value, name, *(f"{ratio:.2f}" for ratio in ratios)


STRATIFIED = {
    "rare shocks": lambda seed: skewed_model(KINDS[seed % 3], seed),
    "Markov chains": lambda seed: inventory(seed, stages=(12, 20)).build(),
}


def _error(judged):
    """Return the mean error of a check's estimate, as a share of the true gap."""
    errors = []
    for result, gap in judged:
        unit = result.policy._cost_to_go.graph.cost_unit
        estimates = [unit * sampled(result.policy, 64, seed).costs.mean() for seed in range(12)]
        errors.append(np.abs((np.array(estimates) - result.lower_bound) / gap - 1).mean())
    return np.mean(errors)


def strata():
    """The mean error of the gap's estimate from 64 paths without each kind of strata, over that with all of them"""
    kinds = Heuristic.NOVEL_STRATA, Heuristic.WEIGHT_CLASSES, Heuristic.NODE_STRATA
    columns = []
    for build in STRATIFIED.values():
        results = [train(build(seed), max_iterations=2 + seed % 4, samples=0, passes="paper") for seed in range(24)]
        judged = [(result, policy_value(result.policy) - result.lower_bound) for result in results]
        judged = [(result, gap) for result, gap in judged if gap > 1e-6 * abs(result.lower_bound)]
        usual = _error(judged)
        columns.append([])
        for heuristic in kinds:
            with switched_off(heuristic):
                columns[-1].append(f"{_error(judged) / usual:.2f}")
    yield "heuristic", *STRATIFIED
    yield from zip((heuristic.value for heuristic in kinds), *columns, strict=True)
