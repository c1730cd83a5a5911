"""Training in rounds, with sweeps beside them wherever the states are few."""

from collections.abc import Sequence

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.policies.small_states import small_boxes
from sqdp_cli.training.passes.contract import Iteration
from sqdp_cli.training.passes.paper import SinglePaths
from sqdp_cli.training.passes.rounds import Pass, Rounds
from sqdp_cli.training.passes.sweeps import ShiftedSweeps, Sweeps
from sqdp_cli.training.spreading.coordinator import Coordinator
from sqdp_cli.training.trainer import Trainer


class SweptRounds:
    """Sweeps come before each round while they raise the bound faster than its paths do, and else grow ever rarer.

    With `needs_costs`, a round whose paths give no estimate of the cost takes a plain path too.
    """

    def __init__(
        self,
        trainer: Trainer,
        rounds: Rounds,
        rng: np.random.Generator,
        needs_costs: bool,
        coordinator: Coordinator | None,
    ) -> None:
        self._trainer = trainer
        self._rounds = rounds
        self._plain_paths = SinglePaths(trainer, rng)
        self._adds_plain_path = needs_costs and (trainer.graph.is_cyclic or rounds.share.is_pooled)
        self._rng = rng
        self._coordinator = coordinator
        self._is_bare = any(map(trainer.cost_to_go.is_bare, trainer.graph.order))
        self._boxes = small_boxes(trainer.graph) if Heuristic.SWEEPS.is_on and not rounds.share.is_pooled else None
        self._sweeps: Sweeps | None = None
        self._pause = 1  # in rounds
        self._wait = 0

    def iterate(self, proposed: Sequence[NodeStates]) -> Iteration:
        if self._is_bare:
            self._is_bare = False
            return self._plain_paths.iterate(proposed)
        if self._sweeps is None and self._boxes is not None:
            kind = ShiftedSweeps if self._trainer.graph.is_cyclic else Sweeps
            self._sweeps = kind(self._trainer.problems, self._rounds, self._boxes)
        cost, rise, _ = self._round(proposed) if self._sweeps is None else self._with_sweep(self._sweeps, proposed)
        if self._adds_plain_path:
            cost = self._plain_paths.iterate(proposed).cost
        return Iteration(self._rounds.bound(), cost, rise)

    def _round(self, proposed: Sequence[NodeStates]) -> Pass:
        if self._coordinator is None:
            return self._rounds.take(proposed)
        found = self._coordinator.train(self._trainer.problems, self._rounds.share, self._rng)
        self._rounds.conclude(proposed, found.trials)
        return found

    def _with_sweep(self, sweeps: Sweeps, proposed: Sequence[NodeStates]) -> Pass:
        if self._wait:
            self._wait -= 1
            found = self._round(proposed)
        else:
            start = self._standing()
            sweeps.sweep()
            sweep_gain, sweep_effort = self._standing() - start
            found = self._round(proposed)
            gain, effort = self._standing() - start
            pays = sweep_gain > 0 and sweep_gain * effort > gain * sweep_effort
            self._pause = 1 if pays or sweeps.is_settling or not Heuristic.SWEEP_PAUSES.is_on else 2 * self._pause
            self._wait = self._pause - 1
        if Heuristic.PRUNING.is_on:
            sweeps.prune()
        return found

    def _standing(self) -> Array:
        """Return the bound, and the effort so far."""
        return np.array([self._trainer.bound(), self._trainer.problems.effort.seconds])
