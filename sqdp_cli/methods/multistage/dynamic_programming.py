"""SDDP and SQDP: section 5 of the paper. They differ only in the cuts' curvature."""

import math
from collections.abc import Iterator
from typing import Literal

from sqdp_cli.core import limits
from sqdp_cli.core.errors import located
from sqdp_cli.core.parameters import NonNegative
from sqdp_cli.methods.base import Context, MultistageMethod, Rules, Step, Work
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.curvature import check_justified
from sqdp_cli.policies.initial_bounds import initial_bounds
from sqdp_cli.policies.reusing import CAVEATS
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.training.passes.choosing import Choice, Needs, PassesName, choose_passes
from sqdp_cli.training.passes.contract import Passes
from sqdp_cli.training.passes.level_steps import LevelSteps
from sqdp_cli.training.passes.paper import SinglePaths
from sqdp_cli.training.spreading.coordinator import Coordinator
from sqdp_cli.training.starting import first_policy, give_initial_bounds
from sqdp_cli.training.trainer import Trainer

_NOT_SPREAD = "these passes have one trial point at a time, so the cluster could only share the sampled checks"


class SDDP(MultistageMethod):
    """Stochastic dual dynamic programming, with affine cuts. `passes` says how an iteration goes."""

    name = "sddp"
    label = "SDDP"
    trains_policy = True
    uses_kernel = True

    passes: PassesName | None = None

    def start(self, problem: MultistageModel, context: Context) -> Work:
        graph = graph_of(problem)
        policy = context.policy
        notes = [] if policy is None or policy.fit == "known" else [CAVEATS[policy.fit]]
        if policy is None or policy.fit == "foreign":
            policy = first_policy(graph, self.curvature_kind(), context.solver)
        if graph.is_cyclic:
            give_initial_bounds(policy, context.solver)
        trainer = Trainer(policy, context.solver)
        coordinator = None if context.workers is None else Coordinator(context.workers, trainer)
        needs = Needs(lambda cost: context.allowed(graph.cost_unit * cost) / graph.cost_unit, context.needs_costs)
        choice: Choice = self.passes or ("near-paper" if context.has_papers_rule else "auto")
        passes = choose_passes(choice, trainer, context.rng("training", policy.iterations), needs, coordinator)
        if coordinator is not None and isinstance(passes, SinglePaths | LevelSteps):
            notes.append(_NOT_SPREAD)
        proposed: list[NodeStates] = []
        steps = _steps(passes, policy, proposed, "; ".join(notes) or None)
        return Work(steps, None, policy, trainer.problems.effort, proposed.extend, coordinator)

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
            initial_bounds(graph, Solver())


class SQDP(SDDP):
    """The paper's method, with quadratic cuts. `curvature` is `matrix`, `scalar` (the paper's alpha_t) or a number."""

    name = "sqdp"
    label = "SQDP"
    curvature: Literal["matrix", "scalar"] | NonNegative = "matrix"

    def curvature_kind(self) -> str | float:
        return self.curvature


def _steps(passes: Passes, policy: CostToGo, proposed: list[NodeStates], note: str | None) -> Iterator[Step]:
    unit = policy.graph.cost_unit
    lower = -math.inf
    while True:
        bound, cost, rise, may_be_optimal = passes.iterate(proposed)
        proposed.clear()
        policy.iterations += 1
        lower = max(lower, bound)
        residual, estimate = _in_unit(rise, unit), _in_unit(cost, unit)
        yield Step(unit * lower, residual=residual, estimate=estimate, note=note, may_be_optimal=may_be_optimal)


def _in_unit(value: float | None, unit: float) -> float | None:
    """A first cut rises without limit, and a path that fails has no cost."""
    return unit * value if value is not None and math.isfinite(value) else None
