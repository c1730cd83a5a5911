"""From the option `passes` to a way to train."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.outcome_shifts import shifts_of
from sqdp_cli.training.passes.contract import Passes
from sqdp_cli.training.passes.level_steps import LevelSteps, suits_level_steps
from sqdp_cli.training.passes.paper import SinglePaths
from sqdp_cli.training.passes.pooled import PooledRounds
from sqdp_cli.training.passes.rounds import Rounds
from sqdp_cli.training.passes.swept_rounds import SweptRounds
from sqdp_cli.training.pools import give_pools
from sqdp_cli.training.spreading.coordinator import Coordinator
from sqdp_cli.training.trainer import Trainer

PassesName: TypeAlias = Literal["auto", "paper", "rounds", "pooled"]
# "near-paper" is the default of the paper's stopping rules, which count iterations and so need short ones.
Choice: TypeAlias = PassesName | Literal["near-paper"]

_FEWEST_STATES = 3
_FEWEST_SHARING = 5  # outcomes of a group, on average


class Needs(NamedTuple):
    """What the run asks of its training."""

    allowed: Callable[[float], float]  # the gap that ends it at a cost of this size, in scaled units
    costs: bool  # whether each iteration must estimate the policy's cost


def choose_passes(
    choice: Choice, trainer: Trainer, rng: np.random.Generator, needs: Needs, coordinator: Coordinator | None
) -> Passes:
    graph, policy = trainer.graph, trainer.cost_to_go
    policy.incumbent = None  # it belongs to the cuts as they were
    if choice == "pooled" or (choice == "auto" and _pools_pay(policy)):
        if give_pools(policy):
            return SweptRounds(trainer, PooledRounds(trainer, rng), rng, needs.costs, coordinator)
        if choice == "pooled":
            raise InputError("passes: the pools cannot carry this model's curvature; use 'rounds', or the method sddp")
    policy.pools.clear()  # other passes would let them fall behind the cuts
    is_papers_model = graph.is_chain and not graph.is_risk_averse
    if choice == "paper" or (choice == "near-paper" and is_papers_model and coordinator is None):
        return SinglePaths(trainer, rng)
    if suits_level_steps(policy) and not needs.costs:
        return LevelSteps(trainer, needs.allowed)
    return SweptRounds(trainer, Rounds(trainer, rng, is_wide=choice != "near-paper"), rng, needs.costs, coordinator)


def _pools_pay(policy: CostToGo) -> bool:
    """They do with several states, on a tree too large to evaluate whole, where outcomes share their duals."""
    graph = policy.graph
    if graph.tree_size <= limits.SMALL_TREE or graph.widest_state < _FEWEST_STATES or suits_level_steps(policy):
        return False
    stages = {graph.nodes[n].stage for n in graph.order}
    outcomes = sum(len(stage.outcomes) for stage in stages)
    if outcomes < _FEWEST_SHARING * len(stages):
        return False
    return outcomes >= _FEWEST_SHARING * sum(len(shifts_of(stage).firsts) for stage in stages)
