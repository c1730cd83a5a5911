"""What the trained policies are worth beside simpler rules. Each function yields the rows of a table."""

import time

import numpy as np

from benchmarks import planning_models as models, product
from sqdp_cli import compare, perfect_foresight, rolling_horizon, train
from sqdp_cli.solvers.kernel import host

# Each has the seconds of training, the paths, their length and the rolling horizon's lookahead.
CASES = {
    "battery, 168 hours": (models.battery, 10, 100, None, 24),
    "battery, daily cycle": (models.endless_battery, 10, 100, 168, 24),
    "hydrothermal, 60 months": (models.hydrothermal, 20, 100, None, 12),
    "national, 48 reservoirs": (lambda: models.national(48), 15, 50, None, None),
    "warehouse, 25 states": (models.warehouse, 20, 200, None, None),
    "warehouse, trained longer": (models.warehouse, 120, 200, None, None),
}


def base_stock(targets):
    """Order each product up to its target for the weekday, and share the lorry out in proportion."""

    def rule(stage, state, outcome):
        arriving = state["coming"].reshape(models.LEAD, -1)
        left = np.maximum(state["stock"] + arriving[0] - outcome["demand"], 0)
        order = np.maximum(targets[(stage - 1) % 7] - left - arriving[1:].sum(axis=0), 0)
        if stage + models.LEAD > models.DAYS:
            order[:] = 0  # it would come too late
        return {"order": order * min(1, models.LORRY / max(order.sum(), 1e-9))}

    return rule


def tuned_targets(model):
    """Search the 35 targets one at a time, on 2,000 paths that the comparison does not use."""
    drawn = compare(model, {"idle": lambda *given: {"order": 0}}, 2000, seed=1).simulations["idle"]
    demands = np.array([each["demand"] for each in drawn.random_values])

    def cost(targets):
        stock, total = np.tile(2 * models.USUAL, (demands.shape[1], 1)), 0.0
        coming = [np.broadcast_to(models.USUAL, stock.shape)] * models.LEAD
        for day, demand in enumerate(demands):
            net = stock + coming.pop(0) - demand
            stock = np.maximum(net, 0)
            total += (models.HOLDING * stock + models.LOST * (stock - net)).sum(axis=1).mean()
            order = np.maximum(targets[day % 7] - stock - sum(coming), 0) * (day + models.LEAD < models.DAYS)
            coming.append(order * np.minimum(1, models.LORRY / np.maximum(order.sum(axis=1, keepdims=True), 1e-9)))
        return total

    targets = np.tile(4.5 * models.USUAL, (7, 1))
    best = cost(targets)
    for step in np.repeat([0.2, 0.1, 0.05, 0.02], 3):
        for place in np.ndindex(targets.shape):
            for factor in (1 + step, 1 - step):
                tried = targets.copy()
                tried[place] *= factor
                if (found := cost(tried)) < best:
                    targets, best = tried, found
    return targets


def _compare(name):
    build, seconds, paths, stages, lookahead = CASES[name]
    model = build()
    rivals = {
        "policy": train(model, time_limit=seconds).policy,
        "rolling horizon": rolling_horizon(model, lookahead),
        "perfect foresight": perfect_foresight(model),
    }
    if build is models.warehouse:
        rivals["base stock"] = base_stock(tuned_targets(model))
    table = compare(model, rivals, paths, stages=stages).to_frame()
    mean = table["mean"].iloc[0]
    loss = table[["difference", "difference_half_width"]] / abs(mean) * [1 if model.sense == "min" else -1, 1]
    shares = [f"{share:+.1%} ± {width:.1%}" for share, width in loss.to_numpy()[1:]]
    return f"{mean:.4g}", *shares, *[""] * (3 - len(shares))


def comparisons():
    """How much worse each rival is than the trained policy on the same paths, with a 95% interval"""
    yield "model", "training (s)", "paths", "policy's mean", "rolling horizon", "perfect foresight", "base stock"
    for name, (_, seconds, paths, _, _) in CASES.items():
        yield name, seconds, paths, *product.in_a_fresh_process(_compare, name)


def _roll():
    model = models.national(48)
    host.load()
    start = time.process_time()
    rolling_horizon(model).simulate(100)
    return f"{time.process_time() - start:.1f}", f"{product.peak_memory():.0f}"


def rolling():
    """100 paths of the rolling horizon on 48 reservoirs, looking to the end of 24 months"""
    yield "CPU (s)", "peak memory (MB)"
    yield product.in_a_fresh_process(_roll)
