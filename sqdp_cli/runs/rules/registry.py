"""The stopping rules by name, and what a config may ask of them."""

from sqdp_cli.core.errors import InputError, located
from sqdp_cli.methods.base import Method
from sqdp_cli.methods.multistage.tree import check_tree_size
from sqdp_cli.models.problem import Problem
from sqdp_cli.runs.kinds import Multistage, kind_for
from sqdp_cli.runs.rules.base import Iterations, Rule
from sqdp_cli.runs.rules.own_figures import Excess, Gap, GapOrStall, Residual, Stall, Statistical, Target
from sqdp_cli.runs.rules.policy_gap import Exact, SampledGap
from sqdp_cli.runs.rules.stop import Stop

_RULES: list[type[Rule]] = [
    Iterations,
    Gap,
    Target,
    Residual,
    Excess,
    Stall,
    GapOrStall,
    Statistical,
    Exact,
    SampledGap,
]
RULES = {rule.name: rule for rule in _RULES}


def check_stop(stop: Stop, method: Method, problem: Problem) -> None:
    valid = ["auto", Iterations.name, *method.rules(problem)]
    if stop.rule not in valid:
        raise InputError(f"stop.rule: '{stop.rule}' does not apply to {method.name}; use one of {', '.join(valid)}")
    kind = kind_for(method, problem)
    RULES.get(stop.rule, Rule).check(stop, kind)
    if stop.needs_optimum and isinstance(kind, Multistage):
        with located("stop: 'target' and milestones take the optimum from the extensive form"):
            check_tree_size(kind.graph)
