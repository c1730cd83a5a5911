"""Following a policy on sampled paths or on given scenarios, with all results in the user's units and sense."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sqdp_cli import limits
from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError, warn
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.models.graphs.risk import Risk, worst_probabilities
from sqdp_cli.models.graphs.scenarios import GivenPaths
from sqdp_cli.models.processes.lags import PAST, SHOCK
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation.intervals import half_width, half_width_of_windows
from sqdp_cli.policies.evaluation.multipliers import Multipliers, multipliers_of
from sqdp_cli.policies.evaluation.trajectories import columns_of
from sqdp_cli.policies.evaluation.visits import Visit, on_given_paths, on_sampled_paths
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.solvers.solver import Solver

if TYPE_CHECKING:
    import pandas

_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LEFT_OUT, _WORTH_A_WARNING = 1e-4, 1e-3  # shares of a cycle's weight, after the last stage of a path
_MOST_ENTRIES = 20_000_000  # stages of all paths together, unless the user asks for more
_BOOKKEEPING = 4  # numbers for each path and stage: the cost, the outcome, the node and the draw


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `Policy.simulate` returns: a policy's behaviour on some paths, in the model's own sense and units.

    Where a path has ended, its entries are NaN. A path on which the policy fails has no cost, and the statistics are
    those of the other paths.

    Attributes:
        costs: Each path's discounted total.
        mean: The mean of the costs.
        half_width: The half width of the mean's confidence interval. For a back-test it allows for the overlap and
            the likeness of neighbouring windows, and is infinite if the history is too short to show their spread.
        stage_costs: The costs before discounting, with a row for each path and a column for each stage.
        outcomes: Laid out alike, the outcomes' numbers from 1, and 0 after the end. It is None for given scenarios.
        decisions: `decisions[t][name]` has a row for each path. The list index t counts from 0. Where nodes of one
            stage give a name different sizes, the smaller ones are filled up with NaN.
        nodes: The names of the nodes by path and stage, and "" after the end.
        marginal_values: Laid out like `decisions`, the slope of the stage's value in each incoming state.
        multipliers: Laid out like `decisions`, by constraint, as in `Policy.decide`. It is None unless they were
            asked for.
        failed_at: For each path, the stage from 1 at which no decision was feasible, or 0.
        failures: The number of paths that failed.
        quantiles: The costs' quantiles at the levels 0.01, 0.05, 0.25, 0.5, 0.75, 0.95 and 0.99.
        tail: The share of the paths that `tail_mean` averages.
        tail_mean: The mean of the worst costs.
        random_values: Laid out like `decisions`, the numbers and vectors of the outcomes by name.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, train
        >>> stage = Stage(["x"], cost=1, outcomes=[{"lower": 1}, {"lower": 3}])
        >>> simulation = train(MultistageModel([stage] * 2)).policy.simulate(500)
        >>> print(simulation.decisions[1]["x"].shape, f"{simulation.tail_mean:.2f}", simulation.failures)
        (500,) 6.00 0
    """

    costs: Array
    mean: float
    half_width: float
    stage_costs: Array
    outcomes: Array | None
    decisions: list[dict[str, Array]]
    nodes: Array
    marginal_values: list[dict[str, Array]]
    multipliers: list[dict[str, Array]] | None
    failed_at: Array
    quantiles: dict[float, float]
    tail: float
    tail_mean: float
    random_values: list[dict[str, Array]] = field(default_factory=list)
    _names_nodes: bool = field(default=False, init=False, repr=False)

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.failed_at))

    def to_frame(self) -> "pandas.DataFrame":
        """Make a table with a row for each path and stage.

        Returns:
            A DataFrame with the columns of trajectories.csv, and then the random values under their names. An entry of
            a vector has a column of its own, such as "stored[2]".

        Raises:
            MemoryError: The table is too large.

        Example:
            >>> print(*simulation.to_frame().columns)
            path stage outcome stage_cost x lower
        """
        import pandas

        return pandas.DataFrame(columns_of(self, self._names_nodes, with_random_values=True))


def simulated_stages(graph: Graph, share: float, most: float) -> tuple[int, float]:
    """The stages of a cycle that leave this share of its weight, or else `most`; and the share that they leave."""
    horizon = Horizon(graph.with_risk(None))
    stages = horizon.stages_until(share, most)
    return stages, horizon.share_after(stages)


def sampled_costs(problems: NodeProblems, count: int, stages: int, rng: np.random.Generator) -> Array:
    """Each path's total alone, scaled and as a minimisation."""
    totals = np.zeros(count)
    for visit in on_sampled_paths(problems, count, stages, rng):
        totals[visit.paths] += visit.discounts * visit.decisions.cost[visit.rows]
    return totals


def tail_mean(costs: Array, tail: float) -> float:
    """Of the highest share `tail`."""
    return float(worst_probabilities(Risk(1.0, tail), np.full(len(costs), 1 / len(costs)), costs) @ costs)


def simulate(
    cost_to_go: CostToGo,
    paths: int | GivenPaths,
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
    graph = cost_to_go.graph
    width = _numbers_a_stage(graph, with_multipliers)
    problems = NodeProblems(cost_to_go, Solver())
    if isinstance(paths, int):
        count = paths
        stages = _stages_of_sampled_paths(graph, count, width, stages)
        made = on_sampled_paths(problems, count, stages, rng)
    else:
        count = len(paths.states)
        stages = len(paths.stages) if graph.is_cyclic or stages else max(int(graph.path_length), len(paths.stages))
        made = on_given_paths(problems, paths)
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
    for visit in made:
        stage = visit.problem.stage
        solved = visit.decisions
        t = visit.stage
        report(t / stages)
        costs = solved.cost[visit.rows] * graph.cost_unit
        failed_at[visit.paths[costs == np.inf]] = t + 1
        stage_costs[visit.paths, t] = np.where(costs < np.inf, graph.sign * costs, np.nan)
        totals[visit.paths] += visit.discounts * stage_costs[visit.paths, t]
        outcomes[visit.paths, t] = visit.outcomes + 1
        nodes[visit.paths, t] = visit.name
        values = solved.variables[visit.rows] * stage.variable_units
        _enter(decisions[t], stage.data.variables.split(values), visit.paths, count)
        marginal = solved.slope[visit.rows] * (stage.value_unit / stage.incoming_units)
        _enter(slopes[t], stage.data.incoming.split(marginal + 0.0), visit.paths, count)
        _enter(random_values[t], _random_values(graph, visit, values), visit.paths, count)
        if with_multipliers:
            found = multipliers_of(visit.problem, solved, visit.rows, visit.outcomes)
            _enter(multipliers[t], found, visit.paths, count)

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
        quantiles=dict(zip(_LEVELS, np.quantile(finished, _LEVELS).tolist(), strict=True)),
        tail=tail,
        tail_mean=graph.sign * tail_mean(graph.sign * finished, tail),
        random_values=random_values,
    )
    object.__setattr__(simulation, "_names_nodes", not graph.is_chain)
    return simulation


def _random_values(graph: Graph, visit: Visit, variables: Array) -> dict[str, Array]:
    if visit.given is not None:
        return visit.given
    data = visit.problem.stage.data
    if SHOCK not in data.random_values:
        return {name: values[visit.outcomes] for name, values in data.random_values.items()}
    assert graph.timeline is not None and graph.timeline.law is not None
    return graph.timeline.law.series.split(variables[:, data.variables.slices[PAST]])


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
