"""What an iteration of training is: one path as in the paper, or a round of several with sweeps beside it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.policies.small_states import Box, small_boxes
from sqdp_cli.policies.spreading.team import SpreadRounds, Team
from sqdp_cli.policies.training.rounds import Pass, Rounds
from sqdp_cli.policies.training.sweeps import ShiftedSweeps, Sweeps
from sqdp_cli.policies.training.trainer import Trainer


class Iteration(NamedTuple):
    """In scaled units."""

    bound: float
    cost: float | None  # of the forward pass, if that estimates the policy's
    rise: float | None = None  # of the cut models along a path


def single_paths(trainer: Trainer, rng: np.random.Generator) -> Iterator[Iteration]:
    """The paper's algorithm."""
    while True:
        trials, cost = trainer.forward(rng)
        rise = trainer.backward(trials)
        trainer.problems.progress.paths += 1
        yield Iteration(trainer.bound(), cost, rise)


def rounds_of_paths(
    trainer: Trainer, rng: np.random.Generator, is_wide: bool, needs_costs: bool, team: Team | None
) -> Iterator[Iteration]:
    """With `needs_costs`, a round whose paths give no estimate of the cost takes a plain path too."""
    graph = trainer.graph
    plain_paths = single_paths(trainer, rng)
    if any(map(trainer.cost_to_go.is_bare, graph.order)):
        yield next(plain_paths)
    rounds = Rounds(trainer, rng, is_wide) if team is None else SpreadRounds(trainer, rng, is_wide, team)
    sweeper = None if (boxes := small_boxes(graph)) is None else _Sweeper(trainer, rounds, boxes)
    while True:
        cost, rise = rounds.take() if sweeper is None else sweeper.take_round()
        if needs_costs and graph.is_cyclic:
            cost = next(plain_paths).cost
        yield Iteration(trainer.bound(), cost, rise)


class _Sweeper:
    """Sweeps come before each round while they raise the bound faster than its paths do, and else grow ever rarer."""

    def __init__(self, trainer: Trainer, rounds: Rounds, boxes: list[Box]) -> None:
        self._trainer = trainer
        self._rounds = rounds
        self._sweeps = (ShiftedSweeps if trainer.graph.is_cyclic else Sweeps)(trainer.problems, rounds, boxes)
        self._pause = 1  # in rounds
        self._wait = 0

    def take_round(self) -> Pass:
        if self._wait:
            self._wait -= 1
            found = self._rounds.take()
        else:
            start = self._standing()
            self._sweeps.sweep()
            sweep_gain, sweep_effort = self._standing() - start
            found = self._rounds.take()
            gain, effort = self._standing() - start
            pays = sweep_gain > 0 and sweep_gain * effort > gain * sweep_effort
            self._pause = 1 if pays or self._sweeps.is_settling else 2 * self._pause
            self._wait = self._pause - 1
        self._sweeps.prune()
        return found

    def _standing(self) -> Array:
        """The bound, and the effort so far."""
        return np.array([self._trainer.bound(), self._trainer.problems.progress.effort])
