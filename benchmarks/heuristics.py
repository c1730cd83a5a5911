"""What each heuristic of training and of the gap is worth. Each function yields the rows of a table."""

import time
import warnings

from benchmarks import planning_models as models
from sqdp_cli import Risk, train
from sqdp_cli.core.heuristics import Heuristic, switched_off
from sqdp_cli.solvers.kernel import host
from tests.support.skewed_models import KINDS, skewed_model

_PATIENCE = 3  # a run without a heuristic ends at so many times the time with it


def _two_stages(seed):
    return models.national(12, months=2, outcomes=300)


# Each has a model for a seed, the number of seeds, and the options of its training.
CASES = {
    "battery": (lambda seed: models.battery(), 1, {"relative_tolerance": 1e-3}),
    "daily cycle": (lambda seed: models.endless_battery(), 1, {"relative_tolerance": 1e-2}),
    "hydrothermal, rounds": (
        lambda seed: models.hydrothermal(months=8),
        3,
        {"relative_tolerance": 3e-2, "passes": "rounds"},
    ),
    "hydrothermal, risk": (
        lambda seed: models.hydrothermal(Risk(0.5, 0.2), 6),
        3,
        {"relative_tolerance": 5e-2, "passes": "rounds"},
    ),
    "hydrothermal, paper": (
        lambda seed: models.hydrothermal(months=3),
        1,
        {"relative_tolerance": 1e-3, "passes": "paper"},
    ),
    "rare shocks": (lambda seed: skewed_model(KINDS[seed % 3], seed), 6, {"relative_tolerance": 1e-3}),
    "two stages": (_two_stages, 1, {}),
    "national, pooled": (lambda seed: models.national(24, months=12), 2, {"relative_tolerance": 0.1}),
}
TRIED = {
    "battery": "SWEEPS SWEEP_PAUSES PRUNING UPPER_BOUND INTERPOLATION EAGER_CHECKS NODE_STRATA",
    "daily cycle": "SHIFTS CONTINUED_PATHS",
    "hydrothermal, rounds": "MANY_PATHS STRATIFIED_DRAWS RARE_CHECKS LEARNT_MARGIN",
    "hydrothermal, risk": "RISK_ADJUSTED_DRAWS",
    "hydrothermal, paper": "REMEMBERED_SOLVES",
    "rare shocks": "NARROWING PROPOSED_STATES NOVEL_STRATA WEIGHT_CLASSES",
    "two stages": "LEVEL_STEPS FREE_CUTS EDGE_CUTS",
    "national, pooled": "COSTLY_PATHS LEAST_COSTS MEAN_DECISIONS",
}


def _seconds(case, time_limit):
    """Return the CPU seconds of all seeds together, and whether all converged."""
    build, seeds, options = CASES[case]
    total, converged = 0.0, True
    for seed in range(seeds):
        model = build(seed)
        start = time.process_time()
        converged &= train(model, seed=seed, time_limit=time_limit, **options).status == "converged"
        total += time.process_time() - start
    return total, converged


def heuristics():
    """The CPU time to convergence without each heuristic, over that with all of them"""
    warnings.simplefilter("ignore")
    host.load()
    yield "heuristic", "model", "with it (s)", "without it"
    for case, names in TRIED.items():
        usual, _ = _seconds(case, 60)
        for heuristic in (Heuristic[name] for name in names.split()):
            with switched_off(heuristic):
                seconds, converged = _seconds(case, _PATIENCE * usual)
            yield heuristic.value, case, f"{usual:.1f}", f"{'' if converged else 'over '}{seconds / usual:.2f}"
