"""Rounds that solve only a few outcomes at each trial state, and take the others' bounds from the pools."""

from collections.abc import Sequence

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.models.graphs.layers import Layer, NodeStates
from sqdp_cli.policies.contract import Decided, Move
from sqdp_cli.policies.effort import CALL_EFFORT, mean_solve_effort, refined_effort
from sqdp_cli.solvers.repeated import suits_kernel
from sqdp_cli.training.cutting import Bounds
from sqdp_cli.training.passes.rounds import Pass, Rounds, Share
from sqdp_cli.training.pools import PoolFiller
from sqdp_cli.training.trainer import Trainer

_STAGE_EFFORT = 0.008  # of a round's paths at one stage
_FEWEST_PATHS, _MOST_PATHS = 4, 64
_KERNEL_STEPS, _LIBRARY_STEPS = 12, 5  # that refine one decision of the policy
_OUTCOMES = 3  # that are solved at a trial state
_MANY_STATES = 16  # from here on, an LP's cuts alone are too coarse to guide a path
_FIRST_STAGE_SOLVES = 3
_COSTLY_EVERY = 3  # one path in so many leans towards costly outcomes,
_COSTLY_STAGES = 18  # in about so many of its stages


class PooledRounds(Rounds):
    """The policy must have its pools. The rounds decide on their own paths, with cuts that all paths share."""

    _widening = 2

    def __init__(self, trainer: Trainer, rng: np.random.Generator) -> None:
        super().__init__(trainer, rng, is_wide=True)
        self.share = Share(is_wide=True, is_pooled=True)
        self.graph = trainer.graph
        self._decider = self
        self._policy = trainer.cost_to_go
        self._filler = PoolFiller(trainer)
        solve = mean_solve_effort(self.graph)
        in_kernel = all(suits_kernel(self.graph.nodes[n].stage.program) for n in self.graph.order)
        self._policy.refining_steps = _KERNEL_STEPS if in_kernel else _LIBRARY_STEPS
        is_linear = all(self.graph.nodes[n].stage.program.programs[0].is_linear for n in self.graph.order)
        has_many_corners = is_linear and self.graph.widest_state >= _MANY_STATES
        self._forward_solves = 3 if has_many_corners else 1  # of a trial state
        self._repeats = 2 if in_kernel and Heuristic.SECOND_SOLVES.is_on else 1  # a library starts each one cold
        # A large stage in the kernel gains from the basis of its last outcome. The others gain from fewer calls.
        self._is_side_by_side = not in_kernel or solve < CALL_EFFORT
        self._stage_effort = 2 * refined_effort(solve, 1)
        self._most_paths = int(np.clip(_STAGE_EFFORT / self._stage_effort, _FEWEST_PATHS, _MOST_PATHS))
        self._usual_values: dict[int, Array] = {}  # of each node's outcomes

    def take(self, proposed: Sequence[NodeStates]) -> Pass:
        found = super().take(proposed)
        self._filler.drop_idle()
        return found._replace(cost=None)  # these paths are not the policy's

    def conclude(self, proposed: Sequence[NodeStates], trials: Sequence[NodeStates]) -> None:
        super().conclude(proposed, trials)
        for nodes, states in trials:
            for node in np.unique(nodes).tolist():
                points = states[nodes == node, : len(self.graph.nodes[node].data.state)]
                self._filler.note_use(node, points)
                self._filler.cut_from_pools(node, points)
        self._filler.drop_idle()

    def bound(self) -> float:
        """Solve each outcome of the first stage several times, so that its cuts there are as high as its pools."""
        for node in self.graph.arcs[ROOT]:
            every = np.arange(len(self.graph.nodes[node].data.outcomes))
            states = np.tile(self.graph.initial_state, (len(every), 1))
            self._filler.solve_in_turn(node, states, [every], _FIRST_STAGE_SOLVES)
        return super().bound()

    def decide(self, move: Move, states: Array) -> Decided:
        """Go on from the mean of a few solves, as the policy does. A single one ends at too extreme a state."""
        assert isinstance(move.outcomes, np.ndarray)
        [solves] = self._filler.solve_in_turn(move.node, states, [move.outcomes], self._forward_solves)
        last = solves[-1]
        if Heuristic.MEAN_DECISIONS.is_on and all(each.is_feasible for each in solves):
            weights = np.arange(1.0, len(solves) + 1)
            last.variables[:] = np.average([each.variables for each in solves], axis=0, weights=weights)
        return Decided(self.graph.nodes[move.node].stage, move.outcomes, last)

    def _draw(self, stage: int, layer: Layer, rows: Array, paths: Array) -> Array:
        """Some paths take the costlier of two draws, for a policy loses most at the states that bad luck leads to."""
        taken = super()._draw(stage, layer, rows, paths)
        if not Heuristic.COSTLY_PATHS.is_on or not all(n in self._usual_values for n in layer.successors):
            return taken
        values = np.concatenate([self._usual_values[n] for n in layer.successors])
        other = super()._draw(stage, layer, rows, paths)
        leans = (paths + self._policy.iterations) % _COSTLY_EVERY == 0
        leans &= self._rng.random(len(paths)) < _COSTLY_STAGES / self.graph.path_length
        return np.where(leans & (values[other] > values[taken]), other, taken)

    def _branches(self, node: int, states: Array) -> Bounds:
        pool = self._policy.pools[node]
        turns = self._outcomes_to_solve(node, len(states))
        rows = np.arange(len(states))
        if self._is_side_by_side:
            rows, turns = np.tile(rows, len(turns)), turns.reshape(1, -1)
        solved = self._filler.solve_in_turn(node, states[rows], list(turns), self._repeats)
        values, slopes, duals = pool.minorants(states, self._problems.solver.threads)
        pool.duals.note_use(duals)
        for outcomes, (*_, own) in zip(turns, solved, strict=True):
            is_higher = own.bound > values[rows, outcomes]
            places = rows[is_higher], outcomes[is_higher]
            values[places], slopes[places] = own.bound[is_higher], own.slope[is_higher]
        self._usual_values[node] = values.mean(axis=0)
        return Bounds(np.where(values > -np.inf, values, np.nan).ravel(), slopes.reshape(values.size, -1))

    def _outcomes_to_solve(self, node: int, states: int) -> Array:
        """Return a column for each state. It has all outcomes if the pool lacks some, or has just failed to gain."""
        pool = self._policy.pools[node]
        count = len(pool.shifts.groups)
        wanted = _OUTCOMES if pool.covers_all and self._has_gained else count
        return np.asarray(self._rng.random((count, states)).argsort(axis=0)[:wanted])
