"""The policy that decides by its cuts, in listed outcomes and in given ones. All is in scaled units."""

from typing import Any

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import located
from sqdp_cli.models.graphs.scenarios import Given
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.models.stages.stage_data import Outcome
from sqdp_cli.models.stages.vector_map import signature
from sqdp_cli.policies.contract import Decided, Move
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.given_outcomes import LARGEST, Pattern
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.solver import Solver


class CutPolicy:
    """The policy keeps what it has set up, so later outcomes of one form cost little more than their solve."""

    def __init__(self, cost_to_go: CostToGo, solver: Solver) -> None:
        self.cost_to_go = cost_to_go
        self.graph = cost_to_go.graph
        self.solver = solver
        self.problems = NodeProblems(cost_to_go, solver)
        self._patterns: dict[tuple[Any, ...], Pattern | None] = {}  # by stage and form
        self._live: dict[tuple[int, Pattern], NodeProblem] = {}

    def decide(self, move: Move, states: Array) -> Decided:
        if isinstance(move.outcomes, Given):
            return self._decide_given(move.outcomes, states)
        problem = self.problems[move.node]
        return _decided(problem, move.outcomes, problem.decide(states, move.outcomes))

    def decide_listed(self, node: int, outcome: int, state: Array) -> Decided:
        """An outcome that cannot happen is in no node's problem, and is solved as if it were given."""
        stage = self.graph.nodes[node].stage
        if stage.data.probabilities[outcome] > 0:
            problem = self.problems[node]
        else:
            problem = self._problem(node, stage.with_only([stage.data.listed[outcome]]))
            outcome = 0
        return _decided(problem, np.array([outcome]), problem.decide(state[None], outcome))

    def _decide_given(self, given: Given, states: Array) -> Decided:
        if given.columns is not None and (pattern := self._pattern(given, given.columns)) is not None:
            if (problem := self._live.get((given.node, pattern))) is None:
                problem = self._live[given.node, pattern] = self._problem(given.node, pattern.stage)
            if (decisions := pattern.decide(problem, states, _side_by_side(given.columns, len(states)))) is not None:
                return _decided(problem, np.zeros(len(states), dtype=int), decisions)
        shared: dict[Any, Any] = {}
        checked = [self._checked(given, path, shared) for path in given.paths.tolist()]
        problem = self._problem(given.node, self.graph.nodes[given.node].stage.with_only(checked))
        each = np.arange(len(states))
        return _decided(problem, each, problem.decide(states, each))

    def _pattern(self, given: Given, columns: list[Array]) -> Pattern | None:
        stage = self.graph.nodes[given.node].stage
        first = given.outcome(given.paths[0])
        key = (stage, signature(first), *(column.shape[1:] for column in columns))
        if key not in self._patterns:
            if not all((np.abs(column[0]) <= LARGEST).all() for column in columns):
                return None
            outcome = self._checked(given, given.paths[0], {})
            vectors = stage.data.vector_map(first, outcome)
            values = _side_by_side(columns, len(given.paths))[0]
            self._patterns[key] = None if vectors is None else Pattern(stage, outcome, vectors, values)
        return self._patterns[key]

    def _checked(self, given: Given, path: int, shared: dict[Any, Any]) -> Outcome:
        with located(given.place(path)):
            return self.graph.nodes[given.node].data.outcome(given.outcome(path), shared)

    def _problem(self, node: int, stage: ScaledStage) -> NodeProblem:
        return NodeProblem(self.cost_to_go, node, self.solver, stage)


def _side_by_side(columns: list[Array], count: int) -> Array:
    return np.concatenate([np.zeros((count, 0)), *(column.reshape(count, -1) for column in columns)], axis=1)


def _decided(problem: NodeProblem, outcomes: Array | None, decisions: Decisions) -> Decided:
    if problem.feasibility_cuts:
        decisions = decisions._replace(duals=decisions.duals[:, len(problem.feasibility_cuts) :])
    return Decided(problem.stage, outcomes, decisions)
