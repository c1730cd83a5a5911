"""The algorithm of section 5 of the paper: one path forward, and the same path backward."""

from collections.abc import Sequence

import numpy as np

from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.training.passes.contract import Iteration
from sqdp_cli.training.trainer import Trainer


class SinglePaths:
    def __init__(self, trainer: Trainer, rng: np.random.Generator) -> None:
        self._trainer = trainer
        self._rng = rng

    def iterate(self, proposed: Sequence[NodeStates]) -> Iteration:
        trials, cost = self._trainer.forward(self._rng)
        rise = self._trainer.backward(trials)
        self._trainer.problems.effort.paths += 1
        return Iteration(self._trainer.bound(), cost, rise)
