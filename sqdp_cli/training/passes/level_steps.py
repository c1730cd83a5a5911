"""Training on two stages, by the level method with on-demand accuracy. All is in scaled units.

Plain cutting planes jump from one far corner to the next. Here the trial point is the one nearest to the best decision
so far at which the cuts reach a level between the bounds. The second stage is solved there only if the dual solutions
that it has given before cannot show the point to be poor. Those give a cut of their own, for next to nothing.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.incumbent import Incumbent
from sqdp_cli.solvers.checking.tolerances import ACCURATE
from sqdp_cli.solvers.programs.program import UnsolvedError
from sqdp_cli.solvers.programs.sets import FeasibleSet, Projector
from sqdp_cli.training.passes.contract import Iteration
from sqdp_cli.training.passes.second_stage import SecondStage
from sqdp_cli.training.trainer import Trainer

_LEVEL = 0.5  # of the way from the lower bound to the best cost
_POOR = 0.5  # of the way from the cuts' value at a point to the best cost
_CLOSED = 0.3  # of the allowed gap. From there on the policy's own decision is tried
_FLAT = 1000.0  # allowed gaps. Cuts whose own decision is poorer than this would need long to single out a good one
_FEWEST_STATES = 5  # with fewer, cutting planes do not wander
_MOST_FREE_CUTS = 100  # in an iteration
_MOST_SETBACKS = 1000  # feasibility cuts, before the trainer's own search for a first cut takes over


class _Point(NamedTuple):
    """A first-stage decision."""

    variables: Array
    cost: float  # of the first stage alone
    is_policys: bool


def suits_level_steps(policy: CostToGo) -> bool:
    """Whether one first decision is followed by last stages only. Quadratic cuts hold their steps back themselves."""
    graph = policy.graph
    first, *others = graph.transition(ROOT).nodes.tolist()
    if others or not graph.arcs[first] or any(graph.arcs[successor] for successor in graph.arcs[first]):
        return False
    return policy.model(first).curvature.is_zero


class LevelSteps:
    """`allowed(cost)` is the gap at which the run ends."""

    def __init__(self, trainer: Trainer, allowed: Callable[[float], float]) -> None:
        self._trainer = trainer
        self._allowed = allowed
        self._graph = trainer.graph
        self._node = int(self._graph.transition(ROOT).nodes[0])
        self._transition = self._graph.transition(self._node)
        self._model = trainer.cost_to_go.model(self._node)
        self._state = trainer.problems[self._node].state
        self._second_stage = SecondStage(trainer.problems, self._node)
        is_linear = self._graph.nodes[self._node].stage.program.programs[0].is_linear
        self._may_project = is_linear and len(self._state) >= _FEWEST_STATES and Heuristic.LEVEL_STEPS.is_on
        self._projects = self._may_project
        self._has_started = False
        self._is_closed = False  # the gap between the bound and the best cost
        self._best: _Point | None = None
        self._best_cost = math.inf
        self._last_projector: Projector | None = None

    def iterate(self, proposed: Sequence[NodeStates]) -> Iteration:
        if not self._has_started:
            self._has_started = True
            for _ in range(_MOST_SETBACKS):
                if len(self._model) or (point := self._trial_point()) is None:
                    break
                self._solve_at(point)
            return Iteration(self._trainer.bound(), None, may_be_optimal=False)
        point = self._promising_point()
        cost = math.inf if point is None else self._solve_at(point)
        self._trainer.problems.effort.paths += 1
        bound, lower = self._trainer.bound(), self._lower()
        is_policys = point is not None and point.is_policys and cost < math.inf
        incumbent = None if is_policys and not self._is_poor(cost) else self._incumbent(lower)
        self._trainer.cost_to_go.incumbent = incumbent
        if incumbent is not None:
            return Iteration(bound, None, may_be_optimal=self._is_closed)
        return Iteration(bound, None, may_be_optimal=is_policys and cost - lower <= self._allowed(cost))

    def _is_poor(self, cost: float) -> bool:
        return cost - self._best_cost > _FLAT * self._allowed(self._best_cost)

    def _incumbent(self, lower: float) -> Incumbent | None:
        """Return the best decision so far, unless it is under the bound, which only an infeasible one can be."""
        if self._best is None or not self._may_project or not Heuristic.INCUMBENT.is_on:
            return None
        margin = self._best_cost - lower
        if margin < -ACCURATE * (1 + abs(lower)):
            return None
        return Incumbent(self._node, self._best.variables, max(margin, 0.0))

    def _lower(self) -> float:
        return float(self._trainer.memory.solve(self._node, self._graph.initial_state).bound[0])

    def _promising_point(self) -> _Point | None:
        """Add the cuts that the known duals give, until they cannot show a trial point to be poor."""
        for _ in range(_MOST_FREE_CUTS):
            point = self._trial_point()
            if point is None or self._best is None:
                break
            state = point.variables[self._state]
            if (cut := self._second_stage.free_cut(state)) is None:
                break
            value, slope = cut
            modelled = self._model(state)
            gap = self._best_cost - point.cost - modelled
            if value <= modelled + max(_POOR * gap, _CLOSED * self._allowed(self._best_cost)):
                break
            if not self._model.tighten(state, value, slope):
                break
        else:
            return self._trial_point()
        return point

    def _trial_point(self) -> _Point | None:
        """None if the first stage has become infeasible, which the trainer's bound then explains."""
        if self._projects and self._best is not None and not self._is_closed:
            lower = self._lower()
            # The gap never opens again, and a solve for the bound would spoil the warm start of the next decision.
            self._is_closed = self._best_cost - lower <= _CLOSED * self._allowed(self._best_cost)
            if not self._is_closed:
                with suppress(UnsolvedError):  # the level set is too thin for the solvers
                    return self._projection(self._best, lower + _LEVEL * (self._best_cost - lower))
        decisions = self._trainer.memory.solve(self._node, self._graph.initial_state, 0)
        return _Point(decisions.variables[0], float(decisions.cost[0]), True) if decisions.is_feasible else None

    def _projection(self, centre: _Point, level: float) -> _Point:
        """The nearest feasible decision whose cost under the cuts is at most the level."""
        data = self._trainer.problems[self._node].repeated.data
        table = data.tables[0]
        incoming = self._graph.initial_state
        lower = np.append(incoming, table.lower[0, data.given :])
        upper = np.append(incoming, table.upper[0, data.given :])
        feasible = FeasibleSet(lower, upper, data.programs[0].rows, table.row_lower[0], table.row_upper[0])

        cuts = self._model.affine_cuts
        slopes = np.tile(table.cost[0], (len(cuts), 1))
        slopes[:, data.given + self._state] += cuts.slopes
        lengths = np.maximum(np.linalg.norm(slopes, axis=1), np.finfo(float).eps)
        limits = (level - data.constants[0] - cuts.intercepts) / lengths
        level_set = feasible.with_rows(slopes / lengths[:, None], np.full(len(cuts), -np.inf), limits)
        project = Projector(level_set, self._trainer.problems.solver.helper())
        if self._last_projector is not None:
            project.start_like(self._last_projector)
        self._last_projector = project
        nearest = project(np.append(incoming, centre.variables)[None])[0].clip(lower, upper)
        return _Point(nearest[data.given :], float(table.cost[0] @ nearest + data.constants[0]), False)

    def _solve_at(self, point: _Point) -> float:
        """Add the cut from solving all branches, and return the point's whole cost."""
        state = point.variables[self._state]
        solved = self._second_stage.solve(state)
        if solved is None:
            return math.inf
        weighing = self._transition.weigh(solved.values)
        rise = self._model.tighten(state, float(weighing.total(solved.values)), weighing.weights @ solved.slopes)
        if not np.isfinite(solved.costs).all():
            return math.inf
        cost = point.cost + float(self._transition.weigh(solved.costs).total(solved.costs))
        if cost < self._best_cost:
            self._best = point
            self._best_cost = cost
        elif not rise and not point.is_policys:
            self._projects = False  # a true point of the level set would have gained, so the solvers cannot find one
        return cost
