"""What an iteration of training is: one path as in the paper, or a round of several with sweeps beside it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sqdp_cli.policies.progress import CALL_EFFORT
from sqdp_cli.policies.small_states import Box, small_boxes
from sqdp_cli.policies.training.rounds import Rounds
from sqdp_cli.policies.training.sweeps import ShiftedSweeps, Sweeps
from sqdp_cli.policies.training.trainer import Trainer


class Iteration(NamedTuple):
    """In scaled units."""

    bound: float
    cost: float | None  # of the forward pass, if that estimates the policy's
    rise: float | None = None  # of the cut models along a single path


def single_paths(trainer: Trainer, rng: np.random.Generator) -> Iterator[Iteration]:
    """The paper's algorithm."""
    while True:
        trials, cost = trainer.forward(rng)
        rise = trainer.backward(trials)
        trainer.problems.progress.paths += 1
        yield Iteration(trainer.bound(), cost, rise)


def rounds_of_paths(
    trainer: Trainer, rng: np.random.Generator, is_wide: bool, needs_costs: bool
) -> Iterator[Iteration]:
    """With `needs_costs`, a round whose paths give no estimate of the cost takes a plain path too."""
    graph = trainer.graph
    plain_paths = single_paths(trainer, rng)
    if any(map(trainer.cost_to_go.is_bare, graph.order)):
        yield next(plain_paths)
    rounds = Rounds(trainer, rng, is_wide)
    sweeper = None if (boxes := small_boxes(graph)) is None else _Sweeper(trainer, rounds, boxes)
    while True:
        cost = rounds.take() if sweeper is None else sweeper.take_round()
        if needs_costs and graph.is_cyclic:
            cost = next(plain_paths).cost
        yield Iteration(trainer.bound(), cost)


class _Sweeper:
    """Sweeps come before each round while they raise the bound faster than its paths do, and else grow ever rarer."""

    def __init__(self, trainer: Trainer, rounds: Rounds, boxes: list[Box]) -> None:
        self._trainer = trainer
        self._rounds = rounds
        self._sweeps = (ShiftedSweeps if trainer.graph.is_cyclic else Sweeps)(trainer.problems, rounds, boxes)
        self._pause = 1  # in rounds
        self._wait = 0

    def take_round(self) -> float | None:
        if self._wait:
            self._wait -= 1
            cost = self._rounds.take()
        else:
            _, sweep_rate = self._rated(self._sweeps.sweep)
            cost, round_rate = self._rated(self._rounds.take)
            self._pause = 1 if sweep_rate > max(round_rate, 0) or self._sweeps.is_settling else 2 * self._pause
            self._wait = self._pause - 1
        self._sweeps.prune()
        return cost

    def _rated(self, task: Callable[[], float | None]) -> tuple[float | None, float]:
        """Returns the task's result, and how far it has raised the bound for its effort."""
        progress = self._trainer.problems.progress
        bound = self._trainer.bound()
        effort = progress.effort - CALL_EFFORT
        result = task()
        return result, (self._trainer.bound() - bound) / (progress.effort - effort)
