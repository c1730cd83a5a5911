"""The last stages after one node: solving them all at a state, and keeping their duals in pools. In scaled units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.policies.node_pool import NodePool
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.outcome_shifts import shifts_of
from sqdp_cli.policies.pooled_future import PooledFuture
from sqdp_cli.solvers.checking.rays import proves_infeasible
from sqdp_cli.training.feasibility import cut_off

_MOST_NUMBERS = 6_000_000  # in the pools
_FEWEST_A_BRANCH, _MOST_A_BRANCH = 20, 200  # duals
_GROWTH = 4  # from one batch of branches to the next


class Solved(NamedTuple):
    """A row for each branch."""

    values: Array  # lower bounds on the costs
    slopes: Array
    costs: Array


def _pool_for(stage: ScaledStage, numbers: float) -> NodePool:
    """A shared dual may hold a term for each outcome. If that leaves room for too few, each outcome keeps its own."""
    outcomes = len(stage.outcomes)
    pool = NodePool(stage, None)
    if pool.shifts.has_own_terms and numbers < _FEWEST_A_BRANCH * outcomes * pool.duals.rows.shape[2]:
        pool = NodePool(stage, None, shares=False)
    groups, _, width = pool.duals.rows.shape
    pool.duals.most = max(int(min(numbers / width, _MOST_A_BRANCH * outcomes) / groups), 2)
    return pool


class SecondStage:
    """An infeasible branch is dear to solve, and one gives a cut. So those that have failed before are tried first."""

    def __init__(self, problems: NodeProblems, node: int) -> None:
        self._problems = problems
        self._node = node
        self._transition = problems.graph.transition(node)
        policy = problems.cost_to_go
        self._shifted = NodeProblems(
            policy, problems.solver, problems.effort, True, lambda stage: shifts_of(stage).program
        )
        # The pools only choose trial points, so they are no part of the policy.
        successors = self._transition.successors
        self._pools = {n: _pool_for(policy.graph.nodes[n].stage, _MOST_NUMBERS / len(successors)) for n in successors}
        self._suspects = [0]  # the latest first
        self._has_failed = False
        self._is_failing = False  # the last state was cut off
        self._last: tuple[bytes, Solved] | None = None

    def solve(self, state: Array) -> Solved | None:
        """Returns None if the state had to be cut off."""
        if self._last is not None and self._last[0] == state.tobytes():
            return self._last[1]
        if self._is_failing and self._cuts_off(state):
            return None
        transition = self._transition
        solved = Solved(
            np.empty(len(transition.nodes)),
            np.empty((len(transition.nodes), len(state))),
            np.empty(len(transition.nodes)),
        )
        for batch in self._batches():
            for successor in np.unique(transition.nodes[batch]).tolist():
                branches = batch[transition.nodes[batch] == successor]
                problem = self._shifted[successor]
                if len(branches) == problem.outcomes:
                    decisions = problem.solve(state[None])
                else:
                    decisions = problem.solve(np.tile(state, (len(branches), 1)), transition.outcomes[branches])
                if len(failed := branches[np.isnan(decisions.bound)]):
                    worst = cut_off(self._problems, self._node, successor, state, transition.outcomes[failed])
                    self._suspects = list(dict.fromkeys([int(failed[worst]), *self._suspects]))
                    self._has_failed = self._is_failing = True
                    return None
                if Heuristic.FREE_CUTS.is_on:
                    self._pools[successor].add(state[None], transition.outcomes[branches], decisions, 0)
                solved.values[branches] = decisions.bound
                solved.slopes[branches] = decisions.slope
                solved.costs[branches] = decisions.cost
        self._last = state.tobytes(), solved
        self._is_failing = False
        return solved

    def free_cut(self, state: Array) -> tuple[float, Array] | None:
        """Return the value and the slope that the pools give with no solve, if they cover all branches."""
        if not all(pool.covers_all for pool in self._pools.values()):
            return None
        future = PooledFuture(self._transition, list(self._pools.values()), self._problems.solver.threads)
        values, slopes = future.tangents(state[None], notes_use=True)
        return float(values[0]), slopes[0]

    def _cuts_off(self, state: Array) -> bool:
        """Try the branch that failed last. Its least violation has a warm start, which an infeasible solve has not."""
        successor = int(self._transition.nodes[self._suspects[0]])
        outcome = self._transition.outcomes[self._suspects[:1]]
        least = self._problems[successor].repeated.least_violation.solve(state[None], outcome)
        if is_infeasible := bool(proves_infeasible(least.bound, least.variables)[0]):
            cut_off(self._problems, self._node, successor, state, outcome)
        return is_infeasible

    def _batches(self) -> Iterator[Array]:
        """One batch is the fastest, once a state has left all branches feasible and none has failed."""
        branches = np.arange(len(self._transition.nodes))
        if self._last is not None and not self._has_failed:
            yield branches
            return
        order = np.append(self._suspects, np.setdiff1d(branches, self._suspects))
        start = 0
        while start < len(order):
            end = _GROWTH * start + 1
            yield np.sort(order[start:end])
            start = end
