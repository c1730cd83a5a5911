"""The forward and the backward pass of section 5 of the paper, on a graph and in scaled units."""

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.training.feasibility import cut_off
from sqdp_cli.policies.training.first_cuts import give_first_cuts
from sqdp_cli.policies.training.memory import Memory
from sqdp_cli.policies.training.runaways import RunawayGuard
from sqdp_cli.solvers.solver import Solver

Trial = tuple[int, Array]  # a node, and an outgoing state at which it is to take a cut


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
        while (fork := self.graph.forks[node]) is not None:
            if node != ROOT:
                trials.append((node, state))
            survival = self.graph.survival[node]
            if survival < 1 and rng.random() >= survival:
                break
            branch = fork.thresholds.searchsorted(rng.random(), "right")
            node = int(fork.nodes[branch])
            state, stage_cost = self.memory.decide(node, state, int(fork.outcomes[branch]))
            discount = discount * fork.discounts[branch] / survival
            cost += discount * stage_cost
            if stage_cost == np.inf:
                break  # the backward pass meets the same state, and cuts it off
        return trials, float(cost)

    def backward(self, trials: list[Trial]) -> float:
        """Add a cut at each trial state, from the last to the first. Returns how far the models rose there."""
        return sum(self.add_cut(node, state) for node, state in reversed(trials))

    def bound(self) -> float:
        """The optimal value of the first stage under its cuts, which is a lower bound."""
        root = self.graph.forks[ROOT]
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
        for other, fork in self.graph.siblings[node]:
            weights = fork.weights(values)
            rises[other] = self.cost_to_go.model(other).tighten(state, float(weights.dot(values)), weights.dot(slopes))
        return rises[node]

    def tangents(self, node: int, state: Array) -> tuple[Array, Array] | None:
        """A value and a slope for each branch. If one is infeasible, the state is cut off and there are none."""
        successors = self.graph.arcs[node]
        if any(map(self.cost_to_go.is_bare, successors)) and not give_first_cuts(self, node, state):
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
