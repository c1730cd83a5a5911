"""SDDP and SQDP: section 5 of the paper. They differ only in the cuts' curvature."""

import math
from collections.abc import Iterator
from typing import Literal

from sqdp_cli import limits
from sqdp_cli.errors import located
from sqdp_cli.methods.base import Context, MultistageMethod, Rules, Step, Work
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.parameters import NonNegative
from sqdp_cli.policies.reusing import CAVEATS
from sqdp_cli.policies.spreading.team import Team
from sqdp_cli.policies.training.curvature import check_justified
from sqdp_cli.policies.training.floors import floors
from sqdp_cli.policies.training.level_steps import LevelSteps, suits_level_steps
from sqdp_cli.policies.training.schedule import rounds_of_paths, single_paths
from sqdp_cli.policies.training.starting import first_policy, give_floors
from sqdp_cli.policies.training.trainer import Trainer
from sqdp_cli.solvers.solver import Solver

_RULES_OF_THE_PAPER = ("iterations", "target", "stall", "statistical")  # on a plain chain, they keep its algorithm
_NOT_SPREAD = "a two-stage model has one trial point at a time, so the cluster could only share its sampled checks"


class SDDP(MultistageMethod):
    """Stochastic dual dynamic programming, with affine cuts."""

    name = "sddp"
    label = "SDDP"
    trains_policy = True
    uses_kernel = True

    def iterate(self, trainer: Trainer, context: Context, team: Team | None) -> Iterator[Step]:
        policy = trainer.cost_to_go
        graph = trainer.graph
        unit = graph.cost_unit
        rng = context.rng("training", policy.iterations)
        notes = [] if context.policy is None or context.policy.fit == "known" else [CAVEATS[context.policy.fit]]
        if team is None and graph.is_chain and not graph.is_risk_averse and context.rule in _RULES_OF_THE_PAPER:
            iterations = single_paths(trainer, rng)
        elif suits_level_steps(policy) and context.rule != "statistical":
            iterations = iter(LevelSteps(trainer, lambda cost: context.allowed(unit * cost) / unit))
            notes += [] if team is None else [_NOT_SPREAD]
        else:
            iterations = rounds_of_paths(
                trainer,
                rng,
                is_wide=context.rule not in _RULES_OF_THE_PAPER,
                needs_costs=context.rule == "statistical",
                team=team,
            )
        lower = -math.inf
        note = "; ".join(notes) or None
        for bound, cost, rise in iterations:
            lower = max(lower, bound)
            policy.iterations += 1
            yield Step(unit * lower, residual=_in_unit(rise, unit), estimate=_in_unit(cost, unit), note=note)

    def start(self, problem: MultistageModel, context: Context) -> Work:
        graph = graph_of(problem)
        policy = context.policy
        if policy is None or policy.fit == "foreign":
            policy = first_policy(graph, self.curvature_kind(), context.solver)
        if graph.is_cyclic:
            give_floors(policy, context.solver)
        trainer = Trainer(policy, context.solver)
        team = None if context.workers is None else Team(context.workers, trainer)
        return Work(self.iterate(trainer, context, team), policy=policy, progress=trainer.problems.progress, team=team)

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
            Horizon(graph)
            floors(graph, Solver())


class SQDP(SDDP):
    """The paper's method, with quadratic cuts. `curvature` is `matrix`, `scalar` (the paper's alpha_t) or a number."""

    name = "sqdp"
    label = "SQDP"
    curvature: Literal["matrix", "scalar"] | NonNegative = "matrix"

    def curvature_kind(self) -> str | float:
        return self.curvature


def _in_unit(value: float | None, unit: float) -> float | None:
    """A first cut rises without limit, and a path that fails has no cost."""
    return unit * value if value is not None and math.isfinite(value) else None
