"""The three kinds of problem."""

from typing import Literal, TypeAlias

from sqdp_cli.models.convex import ConvexProblem
from sqdp_cli.models.multistage import MultistageModel, chain_of
from sqdp_cli.models.two_stage import TwoStageModel

Problem: TypeAlias = ConvexProblem | MultistageModel | TwoStageModel
Kind: TypeAlias = Literal["deterministic", "multistage", "two-stage"]


def kind_of(problem: Problem) -> Kind:
    if isinstance(problem, ConvexProblem):
        return "deterministic"
    return "multistage" if isinstance(problem, MultistageModel) else "two-stage"


def sign_of(problem: Problem) -> float:
    """Inside, everything is a minimisation. This factor turns a value back into the user's sense."""
    return chain_of(problem).sign if isinstance(problem, MultistageModel) else 1.0
