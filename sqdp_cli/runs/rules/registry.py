"""The stopping rules by name, and what a config may ask of them."""

from sqdp_cli import limits
from sqdp_cli.errors import InputError, located
from sqdp_cli.methods.base import Method
from sqdp_cli.methods.multistage.tree import check_tree_size
from sqdp_cli.models.graphs.graph import count_in_words
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.runs.rules.base import Excess, Gap, GapOrStall, Residual, Rule, Stall, Statistical, Target
from sqdp_cli.runs.rules.policy_gap import Exact, SampledGap
from sqdp_cli.runs.rules.stop import Stop

RULES: dict[str, type[Rule]] = {
    "iterations": Rule,
    "gap": Gap,
    "target": Target,
    "residual": Residual,
    "excess": Excess,
    "stall": Stall,
    "gap-or-stall": GapOrStall,
    "statistical": Statistical,
    "exact": Exact,
    "sampled-gap": SampledGap,
}


def check_stop(stop: Stop, method: Method, problem: Problem) -> None:
    kind, valid = method.kind(problem), ["auto", "iterations", *method.rules(problem)]
    if stop.rule not in valid:
        raise InputError(f"stop.rule: '{stop.rule}' does not apply to {method.name}; use one of {', '.join(valid)}")
    if stop.rule == "iterations" and stop.max_iterations is None and stop.time_limit is None:
        raise InputError("stop.rule: 'iterations' needs stop.max_iterations or stop.time_limit")
    if (
        stop.rule != "iterations"
        and 0 in (stop.tolerance, stop.relative_tolerance)
        and not (stop.tolerance or stop.relative_tolerance)
    ):
        raise InputError("stop.tolerance: must be positive; for a fixed number of iterations use the rule 'iterations'")
    if kind == "multistage" and isinstance(problem, MultistageModel):
        graph = graph_of(problem)
        if stop.rule == "exact" and graph.tree_size > limits.TREE_NODES:
            size = f"the tree has {count_in_words(graph.tree_size)} nodes"
            raise InputError(
                f"stop.rule: {size}, past the limit of {limits.TREE_NODES:,} for 'exact'; use 'sampled-gap'"
            )
        if stop.rule == "target" or stop.milestones:
            with located("stop: 'target' and milestones take the optimum from the extensive form"):
                check_tree_size(graph)
