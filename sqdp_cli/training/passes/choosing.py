"""From the option `passes` to a way to train."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from sqdp_cli.training.passes.contract import Passes
from sqdp_cli.training.passes.level_steps import LevelSteps, suits_level_steps
from sqdp_cli.training.passes.paper import SinglePaths
from sqdp_cli.training.passes.rounds import Rounds
from sqdp_cli.training.passes.swept_rounds import SweptRounds
from sqdp_cli.training.spreading.coordinator import Coordinator, SpreadRounds
from sqdp_cli.training.trainer import Trainer

PassesName: TypeAlias = Literal["auto", "paper", "rounds"]
# "near-paper" is the default of the paper's stopping rules, which count iterations and so need short ones.
Choice: TypeAlias = PassesName | Literal["near-paper"]


class Needs(NamedTuple):
    """What the run asks of its training."""

    allowed: Callable[[float], float]  # the gap that ends it at a cost of this size, in scaled units
    costs: bool  # whether each iteration must estimate the policy's cost


def choose_passes(
    choice: Choice, trainer: Trainer, rng: np.random.Generator, needs: Needs, coordinator: Coordinator | None
) -> Passes:
    graph = trainer.graph
    is_papers_model = graph.is_chain and not graph.is_risk_averse
    if choice == "paper" or (choice == "near-paper" and is_papers_model and coordinator is None):
        return SinglePaths(trainer, rng)
    if suits_level_steps(trainer.cost_to_go) and not needs.costs:
        return LevelSteps(trainer, needs.allowed)
    is_wide = choice != "near-paper"
    rounds = Rounds(trainer, rng, is_wide) if coordinator is None else SpreadRounds(trainer, rng, is_wide, coordinator)
    return SweptRounds(trainer, rounds, rng, needs.costs)
