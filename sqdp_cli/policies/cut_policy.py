"""The policy that training makes. It decides by its cuts, or by its pools if it has them. All is in scaled units."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.policies.contract import Decided, Move
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.given_outcomes import Realised, Realiser
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems
from sqdp_cli.solvers.solver import Solver


class CutPolicy:
    def __init__(self, cost_to_go: CostToGo, solver: Solver) -> None:
        self.cost_to_go = cost_to_go
        self.graph = cost_to_go.graph
        self.solver = solver
        self.problems = NodeProblems(cost_to_go, solver)
        self._realise = Realiser(self.graph)
        self._for_tables: dict[tuple[int, ScaledStage], NodeProblem] = {}

    def decide(self, move: Move, states: Array) -> Decided:
        realised = None if move.outcomes is None else self._realise(move)
        if realised is None or len(states) == 1 or not realised.is_uniform or (states != states[0]).any():
            return self._decide(move.node, realised, states)
        # Paths often start alike, and a first stage may be far dearer than the others.
        first = realised._replace(outcomes=realised.outcomes[:1], constants=realised.constants[:1])
        stage, _, one = self._decide(move.node, first, states[:1])
        decisions = stage.program.blank_decisions(len(states))
        decisions.put(slice(None), one, np.zeros(len(states), dtype=int))
        return Decided(stage, realised.outcomes, decisions.with_feasibility())

    def _decide(self, node: int, realised: Realised | None, states: Array) -> Decided:
        problem = self._problem(node, realised)
        outcomes = None if realised is None else realised.outcomes
        first_row = len(problem.feasibility_cuts)
        if realised is None or realised.table is None:
            decisions = problem.decide(states, outcomes)
        else:
            constants = realised.constants
            decisions = realised.solved_by(
                lambda table: problem.decide_with(states, table, constants), states, first_row
            )
        if first_row:
            decisions = decisions._replace(duals=decisions.duals[:, first_row:])
        return Decided(problem.stage, outcomes, decisions)

    def _problem(self, node: int, realised: Realised | None) -> NodeProblem:
        if realised is None or realised.stage is self.graph.nodes[node].stage:
            return self.problems[node]
        if (problem := self._for_tables.get((node, realised.stage))) is None:
            problem = NodeProblem(self.cost_to_go, node, self.solver, realised.stage)
            if realised.table is not None:
                self._for_tables[node, realised.stage] = problem
        return problem
