"""Whether the product's claims are true, on many random models. Each function yields the rows of a table."""

import warnings
from collections import Counter
from functools import partial

import numpy as np

from benchmarks import planning_models
from sqdp_cli import RunError, train
from sqdp_cli.evaluation.sampled_cost import SampledCost, SamplePlan, sample_cost
from sqdp_cli.evaluation.sizing import Sizing
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.solvers.solver import Solver
from tests.support.crossed_models import verdict
from tests.support.long_models import inventory, policy_value, random_risk
from tests.support.random_models import awkward_model
from tests.support.skewed_models import KINDS, skewed_model


def units(count=2000):
    """Random models in wild units, with penalties and far bounds, against CVXPY on the plain ones"""
    warnings.simplefilter("ignore")
    tally = Counter()
    for seed in range(count):
        model, truth, error = awkward_model(seed)
        kind = "QCQP" if seed % 3 == 1 else "QP" if seed % 5 else "LP"
        try:
            result = train(model)
        except RunError:
            tally[kind, "failed"] += 1
            continue
        is_true = result.lower_bound - error <= truth <= result.upper_bound + error
        tally[kind, "false bound" if not is_true else "right" if result.status == "converged" else "at a limit"] += 1
    endings = ["right", "false bound", "at a limit", "failed"]
    yield "models", *endings
    for kind in ("LP", "QP", "QCQP"):
        yield kind, *(tally[kind, ending] for ending in endings)


def crossed(seeds=range(10_000, 11_000)):
    """Random models that cross graphs, cycles, risk, cones, units, missing recourse, processes and resuming"""
    tally = Counter()
    for seed in seeds:
        made, ending = verdict(seed)
        features = {
            "all": True,
            "cycles": made.is_cycle,
            "risk": made.risk is not None,
            "cones": made.cost in ("norm", "exponential"),
            "fitted processes": made.noise in ("autoregression", "chain"),
            "wild units": (made.units != 1).any(),
            "tight limits": made.ceiling == 1 or made.reach < 3,
            "resumed": made.resuming != "no",
        }
        tally.update((feature, ending) for feature, is_there in features.items() if is_there)
    endings = ["right", "infeasible", "at a limit", "false bound", "false converged", "failed"]
    yield "models", *endings
    for feature in features:
        yield feature, *(tally[feature, ending] for ending in endings)


def _long_chain(seed, stages=(100, 200)):
    made = inventory(seed, stages=stages)
    return made.build(), made.optimum()


def _cycle(seed, is_averse=False, discounts=(0.9, 0.99)):
    made = inventory(seed, discounts=discounts, is_averse=is_averse)
    return made.build(), made.optimum()


def _averse_tree(seed):
    return skewed_model(KINDS[seed % 3], seed, risk=random_risk(np.random.default_rng(seed))), None


SEEDS = range(5000, 5200)
# Under risk a cycle takes ten times as long as a tree, and so gets a quarter of the seeds.
FAMILIES = {
    "long chains": (_long_chain, SEEDS),
    "cycles": (_cycle, SEEDS),
    "trees under risk": (_averse_tree, [seed for seed in SEEDS if seed % 4 != 1]),
    "cycles under risk": (partial(_cycle, is_averse=True), SEEDS[1::4]),
}

POOLED_SEEDS = range(6000, 6060)
POOLED_FAMILIES = {
    "trees": (lambda seed: (skewed_model(KINDS[seed % 3], seed), None), POOLED_SEEDS),
    "trees under risk": (_averse_tree, POOLED_SEEDS[:20]),
    "chains": (partial(_long_chain, stages=(12, 20)), POOLED_SEEDS[:10]),
    "cycles": (partial(_cycle, discounts=(0.6, 0.8)), POOLED_SEEDS[:10]),
}
LARGE_MODELS = {
    "hydrothermal, 24 months": lambda: planning_models.hydrothermal(months=24),
    "national, 24 reservoirs": lambda: planning_models.national(24),
    "warehouse": planning_models.warehouse,
}


def _judged_run(model, optimum, seed, quality, passes):
    """The run, and its true gap. A poor policy has had one to three iterations."""
    limits = {"max_iterations": 1 + seed % 3} if quality == "poor" else {"max_iterations": 300}
    if quality == "poor" and optimum is None:
        limits["samples"] = 128  # or the last check would take the whole tree
    result = train(
        model,
        relative_tolerance=1e-3 if quality == "poor" else 10.0 ** -(2 + seed % 3),
        seed=seed,
        passes=passes,
        **limits,
    )
    value = policy_value(result.policy)
    if optimum is not None and result.lower_bound > optimum + 1e-8 * abs(optimum):
        raise SystemExit(f"seed {seed}: the bound {result.lower_bound} is above the optimum {optimum}")
    return result, value - result.lower_bound


def coverage(families=FAMILIES, passes="auto"):
    """How often the true gap is within the reported limit, and how many times the true gap that limit is"""
    yield "family", "policies", "runs", "converged", "no limit", "within the limit", "median", "upper decile"
    for family, (build, seeds) in families.items():
        runs = {"poor": [], "good": []}
        for seed in seeds:
            model, optimum = build(seed)
            for quality, listed in runs.items():
                result, gap = _judged_run(model, optimum, seed, quality, passes)
                listed.append((result.status == "converged", result.gap_limit, gap, abs(result.lower_bound + gap)))
        for quality, listed in runs.items():
            converged, limits, gaps, sizes = np.array(listed, dtype=float).T
            has_limit = ~np.isnan(limits)
            within = np.count_nonzero(gaps <= limits + 1e-9 * sizes)
            ratios = (limits / gaps)[has_limit & (gaps > 1e-7 * sizes)]  # a smaller gap is rounding
            counts = len(listed), int(converged.sum()), np.count_nonzero(~has_limit), f"{within} of {has_limit.sum()}"
            yield family, quality, *counts, *(f"{ratio:.3g}" for ratio in np.quantile(ratios, [0.5, 0.9]))


def pooled_coverage():
    """How often the true gap is within the reported limit after pooled training"""
    return coverage(POOLED_FAMILIES, "pooled")


def sampled(policy, paths, seed):
    """Return what a check with so many paths finds, in scaled units."""
    cost_to_go = policy._cost_to_go
    plan = SamplePlan(paths, np.inf, np.inf, with_limit=True, is_pooled=bool(cost_to_go.pools))
    return SampledCost([sample_cost(CutPolicy(cost_to_go, Solver()), plan, np.random.default_rng(seed))[0]])


def large_coverage(checks=40):
    """How often a limit from the fewest pooled paths is above the mean of all such checks of the same policy"""
    yield "model", "iterations", "paths", "gap", "within the limit", "median"
    for name, build in LARGE_MODELS.items():
        for iterations in (8, 24):
            result = train(build(), max_iterations=iterations, samples=0)
            cost_to_go = result.policy._cost_to_go
            paths, bound = Sizing(cost_to_go, True).fewest_paths, result.lower_bound / cost_to_go.graph.cost_unit
            found = [sampled(result.policy, paths, seed) for seed in range(checks)]
            gap = np.mean([each.costs for each in found]) - bound
            limits = np.array([each.limit(0.95, 0.0) for each in found]) - bound
            within = f"{np.count_nonzero(limits >= gap)} of {checks}"
            yield name, iterations, paths, f"{gap / (bound + gap):.1%}", within, f"{np.median(limits) / gap:.2f}"
