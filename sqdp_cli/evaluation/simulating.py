"""Following a policy on sampled paths or on given scenarios, with all results in the user's units and sense."""

from collections.abc import Callable, Mapping

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.evaluation.follow import Paths, follow
from sqdp_cli.evaluation.path_set import PathSet
from sqdp_cli.evaluation.simulation import Simulation
from sqdp_cli.models.risk.mean_and_tail import MeanAndTail
from sqdp_cli.policies.contract import Decider
from sqdp_cli.policies.multipliers import Multipliers, multipliers_of
from sqdp_cli.policies.random_values import random_values

_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def total_costs(policy: Decider, paths: Paths, count: int) -> Array:
    """Return only each path's total, scaled and as a minimum. It is infinite if the policy fails."""
    totals = np.zeros(count)
    for reached in follow(policy, paths):
        for move, _, decided in reached.visits:
            totals[move.paths] += move.discounts * decided.decisions.cost[move.rows]
    return totals


def tail_mean(costs: Array, tail: float) -> float:
    """Return the mean of the highest share `tail` of the costs."""
    return float(MeanAndTail(1.0, tail).reweigh(np.full(len(costs), 1 / len(costs)), costs)[0] @ costs)


def simulate(
    policy: Decider, paths: PathSet, source: Paths, confidence: float, tail: float, report: Callable[[float], None]
) -> Simulation:
    """Follow the policy on a source of the paths. `report` is told the share of the work that is done."""
    graph, count, stages, given = policy.graph, paths.count, paths.stages, paths.given
    stage_costs = np.full((count, stages), np.nan)
    outcomes = np.zeros((count, stages), dtype=int)
    nodes = np.full((count, stages), "", dtype=object)
    totals = np.zeros(count)
    failed_at = np.zeros(count, dtype=int)
    decisions, slopes, met = ([dict[str, Array]() for _ in range(stages)] for _ in range(3))
    multipliers: list[dict[str, Array]] = [Multipliers() for _ in range(stages)]
    if graph.is_chain:
        for named, (node, _) in zip(decisions, graph.chain(), strict=False):
            named |= node.data.variables.split(np.full((count, node.data.variables.size), np.nan))
    for visit in (visit for reached in follow(policy, source) for visit in reached.visits):
        move = visit.move
        stage, _, solved = visit.decided
        t, there = move.stage, move.paths
        report(t / stages)
        costs = solved.cost[move.rows] * graph.cost_unit
        failed_at[there[costs == np.inf]] = graph.first_stage + t
        stage_costs[there, t] = np.where(costs < np.inf, graph.sign * costs, np.nan)
        totals[there] += move.discounts * stage_costs[there, t]
        if isinstance(move.outcomes, np.ndarray):
            outcomes[there, t] = move.outcomes[move.rows] + 1
        nodes[there, t] = graph.nodes[move.node].name
        values = solved.variables[move.rows] * stage.variable_units
        _enter(decisions[t], stage.data.variables.split(values), there, count)
        marginal = solved.slope[move.rows] * (stage.value_unit / stage.incoming_units)
        _enter(slopes[t], stage.data.incoming.split(marginal + 0.0), there, count)
        _enter(met[t], random_values(graph, move, values), there, count)
        if paths.with_multipliers:
            _enter(multipliers[t], multipliers_of(visit.decided, move.rows), there, count)
    finished = totals[failed_at == 0] if not failed_at.all() else np.full(1, np.nan)
    simulation = Simulation(
        costs=totals,
        mean=float(finished.mean()),
        half_width=paths.half_width(finished, confidence),
        stage_costs=stage_costs,
        outcomes=outcomes if given is None else None,
        decisions=decisions,
        nodes=nodes,
        marginal_values=slopes,
        multipliers=multipliers if paths.with_multipliers else None,
        failed_at=failed_at,
        quantiles=dict(zip(_QUANTILES, np.quantile(finished, _QUANTILES).tolist(), strict=True)),
        tail=tail,
        tail_mean=graph.sign * tail_mean(graph.sign * finished, tail),
        random_values=met,
        first_stage=graph.first_stage,
        dates=None if given is None else given.dates,
        left_out={} if given is None else dict(given.left_out or {}),
    )
    object.__setattr__(simulation, "_names_nodes", not graph.is_chain)
    return simulation


def _enter(by_name: dict[str, Array], values: Mapping[str, Array], paths: Array, count: int) -> None:
    for name, block in values.items():
        if dict.get(by_name, name) is None:
            by_name[name] = np.full((count, *block.shape[1:]), np.nan)
        if by_name[name].shape[1:] != block.shape[1:]:
            by_name[name], block = _padded_alike(by_name[name], block)
        by_name[name][paths] = block


def _padded_alike(*tables: Array) -> list[Array]:
    """Fill the tables up with NaN, until their rows have one shape."""
    axes = max(table.ndim for table in tables)
    shaped = [table.reshape(table.shape + (1,) * (axes - table.ndim)).astype(float, copy=False) for table in tables]
    largest = np.max([table.shape[1:] for table in shaped], axis=0)
    missing = [[(0, 0), *((0, size) for size in largest - table.shape[1:])] for table in shaped]
    return [np.pad(table, own, constant_values=np.nan) for table, own in zip(shaped, missing, strict=True)]
