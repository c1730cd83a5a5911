"""Following a policy on sampled paths or on given scenarios, with all results in the user's units and sense."""

from collections.abc import Callable, Mapping

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.evaluation.follow import Paths, Visit, follow
from sqdp_cli.evaluation.intervals import half_width, half_width_of_windows
from sqdp_cli.evaluation.paths import GivenPaths, sampled_paths
from sqdp_cli.evaluation.simulation import Simulation
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.models.graphs.scenarios import Given, Scenarios
from sqdp_cli.models.processes.lags import PAST, SHOCK
from sqdp_cli.models.risk.mean_and_tail import MeanAndTail
from sqdp_cli.models.stages.vector_map import names_of
from sqdp_cli.policies.contract import Decider
from sqdp_cli.policies.multipliers import Multipliers, multipliers_of

_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LEFT_OUT, _WORTH_A_WARNING = 1e-4, 1e-3  # shares of a cycle's weight, after the last stage of a path
_MOST_ENTRIES = 20_000_000  # stages of all paths together, unless the user asks for more
_BOOKKEEPING = 4  # numbers for each path and stage: the cost, the outcome, the node and the draw


def simulated_stages(graph: Graph, share: float, most: float) -> tuple[int, float]:
    """The stages of a cycle that leave this share of its weight, or else `most`; and the share that they leave."""
    horizon = Horizon(graph.with_risk(None))
    stages = horizon.stages_until(share, most)
    return stages, horizon.share_after(stages)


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
    policy: Decider,
    paths: int | Scenarios,
    rng: np.random.Generator,
    confidence: float,
    tail: float,
    with_multipliers: bool,
    stages: int | None,
    report: Callable[[float], None],
) -> Simulation:
    """Follow the policy on so many sampled paths of at most so many stages, or on given paths.

    `report` is told the share of the work that is done.
    """
    graph = policy.graph
    width = _numbers_a_stage(graph, with_multipliers)
    if isinstance(paths, int):
        count = paths
        stages = _stages_of_sampled_paths(graph, count, width, stages)
    else:
        count = len(paths.states)
        stages = len(paths.stages) if graph.is_cyclic or stages else max(int(graph.path_length), len(paths.stages))
    if count * stages * width > limits.SIMULATED_NUMBERS:
        raise InputError(
            f"{count:,} paths of {stages:,} stages would hold {count * stages * width:.2g} numbers, past the limit of "
            f"{limits.SIMULATED_NUMBERS:,}; take fewer `samples` or `stages`, or simulate in parts with other seeds"
        )
    stage_costs = np.full((count, stages), np.nan)
    outcomes = np.zeros((count, stages), dtype=int)
    nodes = np.full((count, stages), "", dtype=object)
    totals = np.zeros(count)
    failed_at = np.zeros(count, dtype=int)
    decisions, slopes, random_values = ([dict[str, Array]() for _ in range(stages)] for _ in range(3))
    multipliers: list[dict[str, Array]] = [Multipliers() for _ in range(stages)]
    if graph.is_chain:
        for named, (node, _) in zip(decisions, graph.chain(), strict=False):
            named |= node.data.variables.split(np.full((count, node.data.variables.size), np.nan))
    source = sampled_paths(graph, count, stages, rng) if isinstance(paths, int) else GivenPaths(graph, paths)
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
        _enter(random_values[t], _random_values(graph, visit, values), there, count)
        if with_multipliers:
            _enter(multipliers[t], multipliers_of(visit.decided, move.rows), there, count)
    finished = totals[failed_at == 0] if not failed_at.all() else np.full(1, np.nan)
    if isinstance(paths, int) or paths.overlap is None:
        width_of_interval = half_width(finished, confidence)
    else:
        width_of_interval = half_width_of_windows(finished, paths.overlap, confidence)
    simulation = Simulation(
        costs=totals,
        mean=float(finished.mean()),
        half_width=width_of_interval,
        stage_costs=stage_costs,
        outcomes=outcomes if isinstance(paths, int) else None,
        decisions=decisions,
        nodes=nodes,
        marginal_values=slopes,
        multipliers=multipliers if with_multipliers else None,
        failed_at=failed_at,
        quantiles=dict(zip(_QUANTILES, np.quantile(finished, _QUANTILES).tolist(), strict=True)),
        tail=tail,
        tail_mean=graph.sign * tail_mean(graph.sign * finished, tail),
        random_values=random_values,
        first_stage=graph.first_stage,
        dates=None if isinstance(paths, int) else paths.dates,
        left_out={} if isinstance(paths, int) else dict(paths.left_out or {}),
    )
    object.__setattr__(simulation, "_names_nodes", not graph.is_chain)
    return simulation


def _random_values(graph: Graph, visit: Visit, variables: Array) -> dict[str, Array]:
    outcomes = visit.move.outcomes
    if isinstance(outcomes, Given):
        return dict(zip(names_of(outcomes.outcome(outcomes.paths[0])), outcomes.columns or [], strict=False))
    assert outcomes is not None
    data = visit.decided.stage.data
    listed = {name: values[outcomes[visit.move.rows]] for name, values in data.random_values.items()}
    if listed.pop(SHOCK, None) is None:
        return listed
    assert graph.timeline is not None and graph.timeline.process is not None
    return graph.timeline.process.lags.series.split(variables[:, data.variables.slices[PAST]]) | listed


def _numbers_a_stage(graph: Graph, with_multipliers: bool) -> int:
    """Return about how many numbers a simulation keeps of one path, on average over the stages."""
    widest: dict[int, int] = {}
    for n, depth in graph.depths.items():
        stage = graph.nodes[n].stage
        width = stage.data.columns.size + sum(values[0].size for values in stage.data.random_values.values())
        widest[depth] = max(widest.get(depth, 0), width + with_multipliers * stage.program.row_count)
    return _BOOKKEEPING + sum(widest.values()) // len(widest)


def _stages_of_sampled_paths(graph: Graph, count: int, width: int, asked: int | None) -> int:
    if not graph.is_cyclic:
        return min(int(graph.path_length), asked or int(graph.path_length))
    if asked is not None:
        return asked
    most = min(_MOST_ENTRIES / count, limits.SIMULATED_NUMBERS / (count * width), limits.SIMULATED_STAGES)
    stages, left_out = simulated_stages(graph, _LEFT_OUT, most)
    if left_out > _WORTH_A_WARNING:
        warn(f"paths of {stages:,} stages leave out {left_out:.1%} of the cycle's weight; give `stages`")
    return stages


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
