"""What a policy costs: exactly on the whole tree, or on sampled paths."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from sqdp_cli.arrays import Array
from sqdp_cli.errors import located
from sqdp_cli.models.multistage import Chain
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.stage_problem import Decisions, StageProblem
from sqdp_cli.solvers.solver import Solver


def exact_cost(chain: Chain, problems: list[StageProblem], afresh: bool = False) -> float:
    """`afresh` is slower, and breaks ties exactly as `Policy.decide` does."""
    states, reach, total = chain.initial_state[None], np.ones(1), 0.0
    for problem, discount in zip(problems, chain.discounts, strict=True):
        stage, count = problem.stage, len(problem.stage.outcomes)
        if afresh and problem.may_tie:
            nodes = [problem.solve_afresh(state, outcome) for state in states for outcome in stage.outcomes]
            decisions = Decisions(*map(np.concatenate, zip(*nodes, strict=True)))
        else:
            decisions = problem.solve(np.repeat(states, count, axis=0), np.tile(np.arange(count), len(states)))
        reach = np.outer(reach, stage.probabilities).ravel()
        total += discount * float(reach @ decisions.cost)
        states = decisions.variables[:, stage.state]
    return float(total)


def follow_paths(chain: Chain, problems: list[StageProblem], paths: Array) -> Iterator[Decisions]:
    """Each stage's decisions on all paths. Paths that are still one share a solve."""
    states, node = chain.initial_state[None], np.zeros(len(paths), dtype=int)
    for problem, outcomes in zip(problems, paths.T, strict=True):
        count = len(problem.stage.outcomes)
        children, node = np.unique(node * count + outcomes, return_inverse=True)
        decisions = problem.solve(states[children // count], children % count)
        states = decisions.variables[:, problem.stage.state]
        yield Decisions(*(part[node] for part in decisions))


def follow_scenario(
    chain: Chain, problems: list[StageProblem], scenario: Sequence[Mapping[str, Any]]
) -> Iterator[Decisions]:
    """Each stage's decisions for outcomes that the model need not list."""
    state = chain.initial_state
    for problem, given in zip(problems, scenario, strict=False):
        with located(f"stage {problem.stage.number}"):
            decisions = problem.solve_afresh(state, problem.stage.outcome(given, {}))
        state = decisions.variables[0, problem.stage.state]
        yield decisions


def sampled_costs(chain: Chain, problems: list[StageProblem], paths: Array) -> Array:
    costs: Array = chain.discounts @ np.array([decisions.cost for decisions in follow_paths(chain, problems, paths)])
    return costs


def half_width(samples: Array, confidence: float) -> float:
    """Of Student's two-sided interval for the mean."""
    if len(samples) < 2:
        return np.inf
    return float(stdtrit(len(samples) - 1, (1 + confidence) / 2) * samples.std(ddof=1) / np.sqrt(len(samples)))


@dataclass(frozen=True, eq=False)
class Simulation:
    """A policy's behaviour on some paths, in the model's own sense. Where a path ends early, its entries are NaN."""

    costs: Array  # each path's discounted total
    mean: float
    half_width: float  # of the confidence interval of the mean
    stage_costs: Array  # a row a path and a column a stage, not discounted
    outcomes: Array | None  # likewise, counted from 1; None for given scenarios
    decisions: list[dict[str, Array]]  # for each stage and variable, a row a path


def simulate(future: CostToGo, paths: Array | Sequence[Sequence[Mapping[str, Any]]], confidence: float) -> Simulation:
    """On sampled paths, which index each stage's outcomes, or on given scenarios."""
    chain, problems = future.chain, future.stage_problems(Solver())
    variables = [np.full((len(paths), stage.variables.size), np.nan) for stage in chain.stages]
    costs = np.full((len(paths), len(chain.stages)), np.nan)
    if isinstance(paths, np.ndarray):
        for t, decisions in enumerate(follow_paths(chain, problems, paths)):
            variables[t], costs[:, t] = decisions.variables, chain.sign * decisions.cost
    else:
        for i, scenario in enumerate(paths):
            with located(f"scenario {i + 1}"):
                for t, decisions in enumerate(follow_scenario(chain, problems, scenario)):
                    variables[t][i], costs[i, t] = decisions.variables[0], chain.sign * decisions.cost[0]
    totals, outcomes = np.nan_to_num(costs) @ chain.discounts, paths + 1 if isinstance(paths, np.ndarray) else None
    named = [stage.variables.split(values) for stage, values in zip(chain.stages, variables, strict=True)]
    return Simulation(totals, float(totals.mean()), half_width(totals, confidence), costs, outcomes, named)
