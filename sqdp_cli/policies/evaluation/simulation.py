"""Following a policy on sampled paths or on given scenarios, with all results in the user's units and sense."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli import limits
from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError, located, warn
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.models.graphs.multistage import visits
from sqdp_cli.models.graphs.risk import Risk, worst_probabilities
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation.sampled_cost import half_width
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems
from sqdp_cli.policies.progress import Places
from sqdp_cli.policies.stepping import step
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.solver import Solver

_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LEFT_OUT, _WORTH_A_WARNING = 1e-4, 1e-3  # shares of a cycle's weight, after the last stage of a path
_MOST_ENTRIES = 20_000_000  # stages of all paths together, unless the user asks for more


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `Policy.simulate` returns: a policy's behaviour on some paths, in the model's own sense and units.

    Where a path has ended, its entries are NaN. A path on which the policy fails has no cost, and the statistics are
    those of the other paths.

    Attributes:
        costs: Each path's discounted total.
        mean: The mean of the costs.
        half_width: The half width of the mean's confidence interval.
        stage_costs: The costs before discounting, with a row for each path and a column for each stage.
        outcomes: Laid out alike, the outcomes' numbers from 1, and 0 after the end. It is None for given scenarios.
        decisions: `decisions[t][name]` has a row for each path. The list index t counts from 0.
        nodes: The names of the nodes by path and stage, and "" after the end.
        marginal_values: Laid out like `decisions`, the slope of the stage's value in each incoming state.
        multipliers: Laid out like `decisions`, by constraint. It is None unless they were asked for.
        failed_at: For each path, the stage from 1 at which no decision was feasible, or 0.
        failures: The number of paths that failed.
        quantiles: The costs' quantiles at the levels 0.01, 0.05, 0.25, 0.5, 0.75, 0.95 and 0.99.
        tail: The share of the paths that `tail_mean` averages.
        tail_mean: The mean of the worst costs.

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

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.failed_at))


class _Visit(NamedTuple):
    """Some paths at one node and stage."""

    stage: int
    paths: Array
    problem: NodeProblem
    name: str
    outcomes: Array
    discounts: Array
    decisions: Decisions
    rows: Array  # each path's among the decisions


def simulated_stages(graph: Graph, share: float, most: float) -> tuple[int, float]:
    """The stages of a cycle that leave this share of its weight, or else `most`; and the share that they leave."""
    horizon = Horizon(graph.with_risk(None))
    stages = horizon.stages_until(share, most)
    return stages, horizon.share_after(stages)


def _on_sampled_paths(problems: NodeProblems, count: int, stages: int, rng: np.random.Generator) -> Iterator[_Visit]:
    graph = problems.graph
    draws = None if graph.is_cyclic else rng.random((count, int(graph.path_length)))
    nodes, states = Places.at_root(graph, count)
    discounts = np.ones(count)
    leaders = np.zeros(count, dtype=int)  # paths that have not parted share the solves of the first of them
    going = np.arange(count)
    for stage in range(stages):
        arrived = []
        for layer, places in graph.layers.split(nodes[going]):
            paths = going[places]
            rows = graph.layers.row_of[nodes[paths]]
            taken = layer.draw(rows, rng.random(len(paths)) if draws is None else draws[paths, stage])
            discounts[paths] *= layer.discounts[rows, taken]
            _, firsts, groups = np.unique(leaders[paths] * len(layer.branch_nodes) + taken, True, True)
            found = step(problems, layer, rows[firsts], states[paths[firsts]], taken[firsts])
            leaders[paths] = paths[firsts][groups]
            nodes[paths] = layer.branch_nodes[taken]
            states[paths] = found.states[groups, 0]
            arrived.append(paths[found.costs[groups, 0] < np.inf])
            for node, solved, decisions in found.solved:
                is_there = nodes[paths] == node
                there = paths[is_there]
                outcomes = layer.branch_outcomes[taken[is_there]]
                places = solved.searchsorted(groups[is_there])
                yield _Visit(
                    stage, there, problems[node], graph.nodes[node].name, outcomes, discounts[there], decisions, places
                )
        if not arrived:
            return
        going = np.concatenate(arrived)


def _on_scenarios(cost_to_go: CostToGo, scenarios: Sequence[Sequence[Any]]) -> Iterator[_Visit]:
    """A scenario that ends early stands for the chance that nothing follows, so only the stages' discounts apply."""
    graph = cost_to_go.graph
    solver = Solver()
    first = np.zeros(1, dtype=int)
    for path, scenario in enumerate(scenarios):
        state = graph.initial_state
        discount = 1.0
        with located(f"scenario {path + 1}"):
            for stage, (n, given) in enumerate(visits(graph, scenario)):
                node = graph.nodes[n]
                with located(node.label):
                    problem = NodeProblem(cost_to_go, n, solver, [node.data.outcome(given, {})])
                decisions = problem.decide(state[None], 0)
                discount *= node.data.discount
                yield _Visit(stage, first + path, problem, node.name, first, np.array([discount]), decisions, first)
                if not decisions.is_feasible:
                    break
                state = decisions.variables[0, problem.state]


def sampled_costs(problems: NodeProblems, count: int, stages: int, rng: np.random.Generator) -> Array:
    """Each path's total alone, scaled and as a minimisation."""
    totals = np.zeros(count)
    for visit in _on_sampled_paths(problems, count, stages, rng):
        totals[visit.paths] += visit.discounts * visit.decisions.cost[visit.rows]
    return totals


def tail_mean(costs: Array, tail: float) -> float:
    """Of the highest share `tail`."""
    return float(worst_probabilities(Risk(1.0, tail), np.full(len(costs), 1 / len(costs)), costs) @ costs)


def multipliers_of(
    problem: NodeProblem, graph: Graph, decisions: Decisions, rows: Array, outcomes: Array
) -> dict[str, Array]:
    """By constraint: how the stage's value changes with its right-hand side. A row for each of `rows`."""
    stage = problem.stage
    found: dict[str, Array] = {}
    families = stage.program.family_of[outcomes]
    for f in np.unique(families).tolist():
        listed = (problem.given or stage.data.outcomes)[stage.program.members[f][0]]
        names, signs = stage.data.constraints(listed)
        duals = decisions.duals[rows[families == f], len(problem.feasibility_cuts) :][:, : len(names)]
        values = duals * (-graph.sign * graph.cost_unit * signs / stage.constraint_units[f][: len(names)]) + 0.0
        for name, column in zip(names, values.T, strict=True):
            if name:
                total = found.setdefault(name, np.full(len(rows), np.nan))
                total[families == f] = np.nan_to_num(total[families == f]) + column  # a constraint's two sides add up
    return found


def simulate(
    cost_to_go: CostToGo,
    paths: int | Sequence[Sequence[Any]],
    rng: np.random.Generator,
    confidence: float,
    tail: float,
    with_multipliers: bool,
    stages: int | None,
) -> Simulation:
    """Follow the policy on so many sampled paths of at most so many stages, or on given scenarios."""
    graph = cost_to_go.graph
    made: Iterable[_Visit]
    if isinstance(paths, int):
        count = paths
        stages = _stages_of_sampled_paths(graph, count, stages)
        made = _on_sampled_paths(NodeProblems(cost_to_go, Solver()), count, stages, rng)
    elif not len(paths):
        raise InputError("scenarios must hold at least one scenario")
    elif stages is not None:
        raise InputError("`stages` is for sampled paths; a given scenario has its own length")
    else:
        count = len(paths)
        made = list(_on_scenarios(cost_to_go, paths))
        stages = 1 + max(visit.stage for visit in made) if graph.is_cyclic else int(graph.path_length)
    stage_costs = np.full((count, stages), np.nan)
    outcomes = np.zeros((count, stages), dtype=int)
    nodes = np.full((count, stages), "", dtype=object)
    totals = np.zeros(count)
    failed_at = np.zeros(count, dtype=int)
    decisions, slopes, multipliers = ([dict[str, Array]() for _ in range(stages)] for _ in range(3))
    if graph.is_chain:
        for named, (node, _) in zip(decisions, graph.chain(), strict=False):
            named |= node.data.variables.split(np.full((count, node.data.variables.size), np.nan))
    for visit in made:
        stage = visit.problem.stage
        solved = visit.decisions
        t = visit.stage
        costs = solved.cost[visit.rows] * graph.cost_unit
        failed_at[visit.paths[costs == np.inf]] = t + 1
        stage_costs[visit.paths, t] = np.where(costs < np.inf, graph.sign * costs, np.nan)
        totals[visit.paths] += visit.discounts * stage_costs[visit.paths, t]
        outcomes[visit.paths, t] = visit.outcomes + 1
        nodes[visit.paths, t] = visit.name
        values = solved.variables[visit.rows] * stage.variable_units
        _enter(decisions[t], stage.data.variables.split(values), visit.paths, count)
        marginal = solved.slope[visit.rows] * (graph.sign * graph.cost_unit / stage.incoming_units)
        _enter(slopes[t], stage.data.incoming.split(marginal + 0.0), visit.paths, count)
        if with_multipliers:
            _enter(
                multipliers[t],
                multipliers_of(visit.problem, graph, solved, visit.rows, visit.outcomes),
                visit.paths,
                count,
            )

    finished = totals[failed_at == 0] if not failed_at.all() else np.full(1, np.nan)
    return Simulation(
        costs=totals,
        mean=float(finished.mean()),
        half_width=half_width(finished, confidence),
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
    )


def _stages_of_sampled_paths(graph: Graph, count: int, asked: int | None) -> int:
    if not graph.is_cyclic:
        return min(int(graph.path_length), asked or int(graph.path_length))
    if asked is not None:
        return asked
    stages, left_out = simulated_stages(graph, _LEFT_OUT, min(_MOST_ENTRIES / count, limits.SIMULATED_STAGES))
    if left_out > _WORTH_A_WARNING:
        warn(f"paths of {stages:,} stages leave out {left_out:.1%} of the cycle's weight; give `stages`")
    return stages


def _enter(by_name: dict[str, Array], values: Mapping[str, Array], paths: Array, count: int) -> None:
    for name, block in values.items():
        if name not in by_name:
            by_name[name] = np.full((count, *block.shape[1:]), np.nan)
        if by_name[name].shape[1:] != block.shape[1:]:
            raise InputError(f"'{name}' has different sizes in nodes of one stage, so a simulation cannot list it")
        by_name[name][paths] = block
