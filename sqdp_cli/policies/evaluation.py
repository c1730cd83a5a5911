"""What a policy costs: exactly on the whole tree, or on sampled paths."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from sqdp_cli.arrays import Array
from sqdp_cli.errors import located
from sqdp_cli.policies.stage_problem import Decisions, StageProblem
from sqdp_cli.problems.multistage import Chain


def exact_cost(chain: Chain, problems: list[StageProblem]) -> float:
    states, reach, total = chain.initial_state[None], np.ones(1), 0.0
    for problem, discount in zip(problems, chain.discounts, strict=True):
        stage, count = problem.stage, len(problem.stage.outcomes)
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


def follow_scenario(chain: Chain, problems: list[StageProblem], scenario: Sequence[Mapping[str, Any]]) -> Iterator[Decisions]:
    """Each stage's decisions for outcomes that the model need not list."""
    state = chain.initial_state
    for problem, given in zip(problems, scenario, strict=False):
        with located(f"stage {problem.stage.number}"):
            decisions = problem.solve_given(state, problem.stage.outcome(given, {}))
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
