"""What an iteration of training is: one path as in the paper, or a round of several with sweeps beside it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqdp_cli.policies.progress import Places
from sqdp_cli.policies.small_states import small_boxes
from sqdp_cli.policies.training.rounds import Rounds
from sqdp_cli.policies.training.sweeps import ShiftedSweeps, Sweeps
from sqdp_cli.policies.training.trainer import Trainer

_FIRST_SWEEPS = 10  # a sweep on a cycle may gain little until its models have found their shape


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


def rounds_of_paths(trainer: Trainer, rng: np.random.Generator, needs_costs: bool) -> Iterator[Iteration]:
    """With `needs_costs`, a round whose paths give no estimate of the cost takes a plain path too."""
    graph = trainer.graph
    progress = trainer.problems.progress
    plain_paths = single_paths(trainer, rng)
    if any(map(trainer.cost_to_go.is_bare, graph.order)):
        yield next(plain_paths)
    rounds = Rounds(trainer, rng)
    sweeps = None
    if (boxes := small_boxes(graph)) is not None:
        sweeps = (ShiftedSweeps if graph.is_cyclic else Sweeps)(trainer.problems, rounds, boxes)
    bound = trainer.bound()
    sweep_count = wait = 0
    pause = 1
    while True:
        # Sweeps go on while they raise the bound as fast as paths do, and else grow ever rarer.
        start = bound, progress.effort
        is_swept = sweeps is not None and wait == 0
        if sweeps is not None and is_swept:
            sweeps.sweep()
            sweep_count += 1
            bound = trainer.bound()
        swept = bound, progress.effort

        turns, cost = rounds.forward()
        if progress.wanted:
            turns.append(Places.joined([*progress.wanted, *turns[-1:]]))
            del turns[-2:-1]
            progress.wanted.clear()
        for trials in reversed(turns):
            rounds.backward(trials)
        if needs_costs and graph.is_cyclic:
            cost = next(plain_paths).cost
        if sweeps is not None:
            sweeps.prune()
        bound = trainer.bound()

        if is_swept:
            pays = (swept[0] - start[0]) * (progress.effort - swept[1]) > (bound - swept[0]) * (swept[1] - start[1])
            pause = 1 if pays or (graph.is_cyclic and sweep_count < _FIRST_SWEEPS) else 2 * pause
            wait = pause
        wait = max(wait - 1, 0)
        yield Iteration(bound, cost)
