"""The cut models of all stages: what training builds, and what a policy decides by."""

from dataclasses import dataclass

from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.multistage import Chain
from sqdp_cli.policies.stage_problem import StageProblem
from sqdp_cli.solvers.solver import Solver


@dataclass
class CostToGo:
    """`models[t]` lies under the expected cost of all that follows `chain.stages[t]`."""

    chain: Chain
    models: list[CutModel]
    iterations: int = 0

    def stage_problem(self, t: int, solver: Solver) -> StageProblem:
        return StageProblem(self.chain.stages[t], self.models[t] if t < len(self.models) else None, solver)

    def stage_problems(self, solver: Solver) -> list[StageProblem]:
        return [self.stage_problem(t, solver) for t in range(len(self.chain.stages))]

    def copy(self) -> "CostToGo":
        models = [CutModel(model.curvature) for model in self.models]
        for ours, theirs in zip(self.models, models, strict=True):
            theirs.pieces.replace(ours.pieces.slopes, ours.pieces.intercepts)
        return CostToGo(self.chain, models, self.iterations)
