"""The three kinds of problem."""

from typing import Literal, TypeAlias

from sqdp_cli.models.convex import ConvexProblem
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.two_stage import TwoStageModel, recourse_program

Problem: TypeAlias = ConvexProblem | MultistageModel | TwoStageModel
Kind: TypeAlias = Literal["deterministic", "multistage", "two-stage"]


def kind_of(problem: Problem) -> Kind:
    if isinstance(problem, ConvexProblem):
        return "deterministic"
    return "multistage" if isinstance(problem, MultistageModel) else "two-stage"


def sign_of(problem: Problem) -> float:
    """Inside, everything is a minimisation. This factor turns a value back into the user's sense."""
    if isinstance(problem, ConvexProblem):
        return 1.0
    return graph_of(problem).sign if isinstance(problem, MultistageModel) else recourse_program(problem).sign


def cost_unit_of(problem: Problem) -> float:
    """The size of a small cost in the model, which default tolerances are relative to. An oracle gives none away."""
    if isinstance(problem, ConvexProblem):
        return 1.0
    return graph_of(problem).cost_unit if isinstance(problem, MultistageModel) else recourse_program(problem).cost_unit
