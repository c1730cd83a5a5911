"""The forward and backward passes of SDDP on a graph, in scaled units."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.errors import RunError
from sqdp_cli.models.graphs.graph import ROOT, Fork
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems, StageError
from sqdp_cli.policies.ties import FAR
from sqdp_cli.policies.training.feasibility import cut_off
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import UNBOUNDED
from sqdp_cli.solvers.solver import Solver

Memory = dict[tuple[bytes, Any], Any]  # by state and outcome an answer; by state and successors, that it was used
Path = Sequence[int]  # the branch taken at each fork, from the root on
_BOXES = [10.0**power for power in range(13)]
_REMEMBERED_NUMBERS = 3_000_000  # in the answers of all nodes together
_MOST_FEASIBILITY_CUTS = 2000  # in the search for one first cut


class Trainer:
    """An answer is remembered until its node gains a cut. `wanted` holds paths to take before any random one."""

    def __init__(self, future: CostToGo, solver: Solver) -> None:
        self.future, self.graph, self.problems = future, future.graph, NodeProblems(future, solver)
        self.wanted: deque[Path] = deque()
        self._known: list[Memory] = [{} for _ in future.models]
        self._known_for: list[NodeProblem | None] = [None] * len(future.models)
        self._boxes: dict[int, Iterator[float]] = {}
        self._detours = np.random.default_rng(0)  # of its own, so that all methods still see the same paths
        self._has_far_bounds = [_has_far_bounds(node.stage.program) for node in self.graph.nodes]
        self._survival = [self.graph.survival(n) for n in [*range(len(future.models)), ROOT]]
        alike: dict[tuple[int, ...], list[tuple[int, Fork]]] = {}
        for n in self.graph.order:
            if (fork := self.graph.forks[n]) is not None:
                alike.setdefault(fork.successors, []).append((n, fork))
        self._alike = alike  # nodes with the same successors, which can all take a cut from the same solves

    def forward(self, rng: np.random.Generator) -> tuple[list[tuple[int, Array]], float]:
        """The nodes of one path that have a future, with their outgoing states; and the path's discounted cost."""
        return self._follow(ROOT, self.graph.initial_state, iter(self.wanted.popleft() if self.wanted else ()), rng)

    def _follow(
        self, node: int, state: Array, path: Iterator[int], rng: np.random.Generator
    ) -> tuple[list[tuple[int, Array]], float]:
        visited, cost, discount = [], 0.0, 1.0
        while (fork := self.graph.forks[node]) is not None:
            survival, branch = self._survival[node], next(path, None)
            if node != ROOT:
                visited.append((node, state))
            if branch is None:
                if survival < 1 and rng.random() >= survival:
                    break
                branch = int(fork.thresholds.searchsorted(rng.random(), "right"))
            node, discount = int(fork.nodes[branch]), discount * fork.discounts[branch] / survival
            state, stage_cost = self.decide(node, state, int(fork.outcomes[branch]))
            cost += discount * stage_cost
            if stage_cost == np.inf:
                break  # the backward pass meets the same state, and cuts it off
        return visited, float(cost)

    def add_cuts(self, node: int, state: Array) -> float:
        """At this outgoing state, for the node and all that are like it. Returns how far the node's model rose."""
        fork = self.graph.forks[node]
        assert fork is not None
        used = (state.tobytes(), fork.successors)
        if all(used in self._problem(successor)[1] for successor in fork.successors):
            return 0.0  # these answers have given their cuts already
        if (found := self.successors_values(node, state)) is None:
            return 0.0
        for successor in fork.successors:
            self._known[successor][used] = None
        values, slopes = found
        own_rise = 0.0
        for other, own in self._alike[fork.successors]:
            weights, model = own.weights(values), self.future.models[other]
            assert model is not None
            if rise := model.tighten(state, float(weights.dot(values)), weights.dot(slopes)):
                self._known[other].clear()
                own_rise = rise if other == node else own_rise
        return own_rise

    def bound(self) -> float:
        root, found = self.graph.forks[ROOT], self.successors_values(ROOT, self.graph.initial_state)
        assert root is not None and found is not None
        return float(root.expectation.dot(found[0]))

    def decide(self, node: int, state: Array, outcome: int) -> tuple[Array, float]:
        """The policy's outgoing state, and its stage cost."""
        decisions, row = self._decision(node, state, outcome)
        return decisions.variables[row].take(self.graph.nodes[node].data.state), decisions.cost[row]

    def _decision(self, node: int, state: Array, outcome: int) -> tuple[Decisions, int]:
        problem, known = self._problem(node)
        is_shared = problem.model is None or (state.tobytes(), None) in known  # with the backward pass
        if is_shared and not problem.ties.may_change_state:
            return self._solve(node, state, None), outcome
        return self._solve(node, state, outcome), 0

    def successors_values(self, node: int, state: Array) -> tuple[Array, Array] | None:
        """A bound and its slope for each branch. If one is infeasible, the state is cut off and there are none."""
        fork = self.graph.forks[node]
        assert fork is not None
        if any(map(self.future.is_bare, fork.successors)) and not self._give_first_cuts(node, state):
            return None
        solved = [self._solve(successor, state, None) for successor in fork.successors]
        for successor, decisions in zip(fork.successors, solved, strict=True):
            if not decisions.is_feasible and len(infeasible := np.flatnonzero(np.isnan(decisions.bound))):
                cut_off(self.problems, node, successor, state, infeasible)
                return None
        if len(solved) == 1:
            return solved[0].bound, solved[0].slope
        return np.concatenate([each.bound for each in solved]), np.concatenate([each.slope for each in solved])

    def _give_first_cuts(self, node: int, state: Array) -> bool:
        """To the successors, depth first, since a value with no cut bounds nothing. False if one is infeasible."""
        waiting, setbacks = [(node, state)], 0
        while setbacks < _MOST_FEASIBILITY_CUTS:
            node, state = waiting[-1]
            bare = next(filter(self.future.is_bare, self.graph.arcs[node]), None)
            if bare is None and len(waiting) == 1:
                return True
            if bare is None:
                self.add_cuts(*waiting.pop())
                setbacks += self.future.is_bare(node)
                continue
            decisions, row = self._decision(bare, state, 0)
            if not np.isnan(decisions.bound[row]):
                waiting.append((bare, decisions.variables[row].take(self.problems[bare].state)))
                continue
            cut_off(self.problems, node, bare, state, np.zeros(1, dtype=int))
            waiting.pop()
            setbacks += 1
            if not waiting:
                return False
        raise RunError(
            f"{_MOST_FEASIBILITY_CUTS} feasibility cuts found no state that leaves the later stages feasible"
        )

    def _problem(self, node: int) -> tuple[NodeProblem, Memory]:
        problem = self.problems[node]
        if problem is not self._known_for[node]:
            self._known[node].clear()
            self._known_for[node] = problem
        return problem, self._known[node]

    def _solve(self, node: int, state: Array, outcome: int | None) -> Decisions:
        """One outcome for the policy's decision, or all of them for their bounds."""
        known, key = self._problem(node)[1], (state.tobytes(), outcome)
        decisions: Decisions | None = known.get(key)
        if decisions is not None:
            return decisions
        decisions = self._solve_bounded(node, state, outcome)
        if len(known) * (decisions.variables.size + 100) * len(self._known) > _REMEMBERED_NUMBERS:
            known.clear()
        known[key] = decisions
        return decisions

    def _solve_bounded(self, node: int, state: Array, outcome: int | None) -> Decisions:
        """With no bound on the cost-to-go, early cuts may let the state run away. Then cut on its way there."""
        while True:
            problem = self.problems[node]
            try:
                if outcome is not None and problem.ties.may_change_state:
                    decisions = problem.decide(state[None], outcome)
                else:
                    decisions = problem.solve(state[None], outcome)
            except StageError as error:
                has_cones = bool(problem.stage.program.programs[0].cones)  # then it can run away along no ray
                may_run = error.verdict == UNBOUNDED or self._has_far_bounds[node] or has_cones
                if not (may_run and self._cut_in_a_box(node, state, error.outcome)):
                    raise
                continue
            if not self._has_far_bounds[node] or not decisions.is_feasible:
                return decisions
            sizes = np.abs(decisions.variables[:, problem.state]).max(axis=1)
            furthest = int(sizes.argmax()) if outcome is None else outcome
            if sizes.max() < FAR * (1 + np.abs(state).max(initial=0)) or not self._cut_in_a_box(node, state, furthest):
                return decisions

    def _cut_in_a_box(self, node: int, state: Array, outcome: int) -> bool:
        """The box grows from call to call. False once that cannot help."""
        problem = self.problems[node]
        if problem.model is None or self.graph.is_cyclic:
            return False
        boxes = self._boxes.setdefault(node, iter(np.repeat(_BOXES, 2 + len(problem.state)).tolist()))
        for box in boxes:
            try:
                far = problem.solve(state[None], outcome, box * (1 + np.abs(state).max(initial=0)))
            except StageError as error:
                if error.verdict == UNBOUNDED:
                    return False
                continue
            if far.is_feasible:
                onward, _ = self._follow(node, far.variables[0].take(problem.state), iter(()), self._detours)
                for visit in reversed(onward):
                    self.add_cuts(*visit)
                return True
        return False


def _has_far_bounds(data: Parametric) -> bool:
    columns = data.programs[0].cut_columns
    limits = [np.abs(side[:, columns]) for table in data.tables for side in (table.lower, table.upper)]
    limits += [np.abs(side) for table in data.tables for side in (table.row_lower, table.row_upper)]
    return bool(len(columns)) and any(((sizes >= FAR) & (sizes < np.inf)).any() for sizes in limits)
