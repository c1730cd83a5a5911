"""SDDP and SQDP: section 5 of the paper. They differ only in the cuts' curvature."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Literal

from sqdp_cli import limits
from sqdp_cli.errors import located
from sqdp_cli.methods.base import Context, MultistageMethod, Rules, Step, Work
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.parameters import NonNegative
from sqdp_cli.policies.training.curvature import check_justified
from sqdp_cli.policies.training.floors import floors
from sqdp_cli.policies.training.starting import first_policy
from sqdp_cli.policies.training.trainer import Trainer
from sqdp_cli.solvers.solver import Solver


class SDDP(MultistageMethod):
    """Stochastic dual dynamic programming, with affine cuts."""

    name = "sddp"
    label = "SDDP"
    trains_policy = True
    uses_kernel = True

    def iterate(self, trainer: Trainer, wanted: deque[Sequence[int]], context: Context) -> Iterator[Step]:
        policy = trainer.cost_to_go
        unit = trainer.graph.cost_unit
        rng = context.rng("training", policy.iterations)
        lower = -math.inf
        while True:
            trials, path_cost = trainer.forward(rng, given=wanted.popleft() if wanted else ())
            rise = trainer.backward(trials)
            lower = max(lower, trainer.bound())
            policy.iterations += 1
            yield Step(unit * lower, residual=_if_finite(unit * rise), estimate=_if_finite(unit * path_cost))

    def start(self, problem: MultistageModel, context: Context) -> Work:
        policy = context.policy or first_policy(graph_of(problem), self.curvature_kind(), context.solver)
        wanted: deque[Sequence[int]] = deque()
        return Work(self.iterate(Trainer(policy, context.solver), wanted, context), policy=policy, wanted_paths=wanted)

    def curvature_kind(self) -> str | float:
        return 0.0

    def rules(self, problem: Problem) -> Rules:
        assert isinstance(problem, MultistageModel)
        graph = graph_of(problem)
        rules: Rules = ("exact", "sampled-gap") if graph.tree_size <= limits.SMALL_TREE else ("sampled-gap", "exact")
        # The paper's rule compares a mean cost with the bound, which says nothing under risk.
        return (*rules, "target", "stall") if graph.is_risk_averse else (*rules, "target", "stall", "statistical")

    def check_graph(self, graph: Graph) -> None:
        kind = self.curvature_kind()
        if not isinstance(kind, str) and kind > 0:
            with located("curvature"):
                check_justified(graph, kind)
        if graph.is_cyclic:
            floors(graph, Solver())


class SQDP(SDDP):
    """The paper's method, with quadratic cuts. `curvature` is `matrix`, `scalar` (the paper's alpha_t) or a number."""

    name = "sqdp"
    label = "SQDP"
    curvature: Literal["matrix", "scalar"] | NonNegative = "matrix"

    def curvature_kind(self) -> str | float:
        return self.curvature


def _if_finite(value: float) -> float | None:
    """A first cut rises without limit, and a path that fails has no cost."""
    return value if math.isfinite(value) else None
