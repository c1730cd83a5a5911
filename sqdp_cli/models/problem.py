"""The three kinds of problem."""

from typing import Literal, TypeAlias

from sqdp_cli.models.convex import ConvexProblem
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.two_stage import TwoStageModel

Problem: TypeAlias = ConvexProblem | MultistageModel | TwoStageModel
KindName: TypeAlias = Literal["deterministic", "multistage", "two-stage"]


def kind_of(problem: Problem) -> KindName:
    if isinstance(problem, ConvexProblem):
        return "deterministic"
    return "multistage" if isinstance(problem, MultistageModel) else "two-stage"
