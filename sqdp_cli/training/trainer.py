"""The forward and the backward pass of section 5 of the paper, on a graph and in scaled units."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.training.feasibility import cut_off
from sqdp_cli.training.memory import Memory
from sqdp_cli.training.runaways import RunawayGuard

Trial = tuple[int, Array]  # a node, and an outgoing state at which it is to take a cut

_MOST_SETBACKS = 2000  # feasibility cuts in the search for one first cut


class Trainer:
    def __init__(self, cost_to_go: CostToGo, solver: Solver) -> None:
        self.cost_to_go = cost_to_go
        self.graph = cost_to_go.graph
        self.problems = NodeProblems(cost_to_go, solver, is_training=True)
        self.guard = RunawayGuard(self.problems, self._explore)
        self.memory = Memory(self.problems, self.guard)
        self._detours = np.random.default_rng(0)  # apart from the run's, so that all methods still see the same paths

    def forward(self, rng: np.random.Generator, start: Trial | None = None) -> tuple[list[Trial], float]:
        """Follow the policy along one sampled path. Returns its trial states and its discounted cost."""
        node, state = start or (ROOT, self.graph.initial_state)
        trials = []
        cost = 0.0
        discount = 1.0
        while (transition := self.graph.transitions[node]) is not None:
            if node != ROOT:
                trials.append((node, state))
            survival = self.graph.survival[node]
            if survival < 1 and rng.random() >= survival:
                break
            branch = transition.thresholds.searchsorted(rng.random(), "right")
            node = int(transition.nodes[branch])
            state, stage_cost = self.memory.decide(node, state, int(transition.outcomes[branch]))
            discount = discount * transition.discounts[branch] / survival
            cost += discount * stage_cost
            if stage_cost == np.inf:
                break  # the backward pass meets the same state, and cuts it off
        return trials, float(cost)

    def backward(self, trials: list[Trial]) -> float:
        """Add a cut at each trial state, from the last to the first. Returns how far the models rose there."""
        return sum(self.add_cut(node, state) for node, state in reversed(trials))

    def bound(self) -> float:
        """The optimal value of the first stage under its cuts, which is a lower bound."""
        root = self.graph.transitions[ROOT]
        tangents = self.tangents(ROOT, self.graph.initial_state)
        assert root is not None and tangents is not None
        return float(root.expectation.dot(tangents[0]))

    def add_cut(self, node: int, state: Array) -> float:
        """The cut is the weighted sum of the branches' tangents. All nodes with these successors take theirs."""
        if self.memory.has_given_cuts(node, state) or (tangents := self.tangents(node, state)) is None:
            return 0.0
        self.memory.note_cuts(node, state)
        values, slopes = tangents
        rises = {}
        for other, transition in self.graph.siblings[node]:
            _, weights, offset = transition.weigh(values)
            value = float(weights.dot(values) - offset)
            rises[other] = self.cost_to_go.model(other).tighten(state, value, weights.dot(slopes))
        return rises[node]

    def tangents(self, node: int, state: Array) -> tuple[Array, Array] | None:
        """A value and a slope for each branch. If one is infeasible, the state is cut off and there are none."""
        successors = self.graph.arcs[node]
        if any(map(self.cost_to_go.is_bare, successors)) and not self._give_first_cuts(node, state):
            return None
        solved = [self.memory.solve(successor, state) for successor in successors]
        for successor, decisions in zip(successors, solved, strict=True):
            if not decisions.is_feasible and len(infeasible := np.flatnonzero(np.isnan(decisions.bound))):
                cut_off(self.problems, node, successor, state, infeasible)
                return None
        if len(solved) == 1:
            return solved[0].bound, solved[0].slope
        return np.concatenate([each.bound for each in solved]), np.concatenate([each.slope for each in solved])

    def _explore(self, node: int, state: Array) -> None:
        self.backward(self.forward(self._detours, (node, state))[0])

    def _give_first_cuts(self, node: int, state: Array) -> bool:
        """Give a cut to all that follow the node, depth first, for until then their values bound nothing.

        Return False if this state had to be cut off.
        """
        is_bare = self.cost_to_go.is_bare
        waiting = [(node, state)]
        setbacks = 0
        while waiting:
            if setbacks >= _MOST_SETBACKS:
                raise RunError(f"{setbacks} feasibility cuts found no state that leaves the later stages feasible")
            node, state = waiting[-1]
            bare = next(filter(is_bare, self.graph.arcs[node]), None)
            if bare is None and len(waiting) == 1:
                return True
            if bare is None:
                self.add_cut(*waiting.pop())
                setbacks += is_bare(node)
            elif not np.isnan(self.memory.solve(bare, state, 0).bound[0]):
                waiting.append((bare, self.memory.decide(bare, state, 0)[0]))
            else:
                cut_off(self.problems, node, bare, state, np.zeros(1, dtype=int))
                waiting.pop()
                setbacks += 1
        return False
