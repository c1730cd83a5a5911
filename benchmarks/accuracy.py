"""Whether the product's claims are true, on many random models. Each function yields the rows of a table."""

import warnings
from collections import Counter

import numpy as np

from sqdp_cli import RunError, train
from tests.support.random_models import awkward_model
from tests.support.skewed_models import KINDS, skewed_model, true_cost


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


def coverage(seeds=range(40)):
    """How often the true gap is within the limit that the rule sampled-gap reports when it stops"""
    yield "outcomes", "relative tolerance", "runs", "stopped on a sample", "within the limit", "within the tolerance"
    for kind in KINDS:
        for tolerance in (1e-2, 1e-4):
            rows = []
            for seed in seeds:
                result = train(skewed_model(kind, seed), relative_tolerance=tolerance, seed=seed)
                gap = true_cost(result.policy) - result.lower_bound
                rounding = 1e-10 * abs(result.lower_bound)
                is_sampled = result.status == "converged" and result.gap_kind == "sampled"
                rows.append(
                    (is_sampled, gap <= result.gap_limit + rounding, gap <= tolerance * (result.lower_bound + gap))
                )
            yield kind, f"{tolerance:g}", len(rows), *np.sum(rows, axis=0)
