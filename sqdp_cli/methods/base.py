"""The contract between a method and the driver."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError
from sqdp_cli.parameters import Parameters
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.problems.base import Problem
from sqdp_cli.problems.convex import ConvexProblem, Oracle
from sqdp_cli.problems.multistage import Chain, MultistageModel
from sqdp_cli.solvers.solver import Solver

Kind: TypeAlias = Literal["deterministic", "multistage", "two-stage"]


@dataclass(slots=True)
class Step:
    """What one iteration knows, for a minimisation. What a method does not have stays None."""

    lower: float | None = None
    upper: float | None = None
    point: Array | None = None  # the best point, or the first stage's decision
    residual: float | None = None  # the method's own measure of its distance from the optimum
    estimate: float | None = None  # of the cost, from samples: never a bound
    note: str | None = None  # a caveat on these numbers
    box: float | None = None  # the half-width of a box that the method added, and that its lower bound assumes
    stuck: bool = False  # rounding keeps the method from getting any further


@dataclass
class Context:
    """What a run gives its method, and what the method leaves for the run."""

    solver: Solver = field(default_factory=Solver)
    seed: int = 0
    tolerance: float = 1e-6  # the accuracy that the run aims at
    folder: Path = Path()
    oracle: Oracle | None = None
    cost_to_go: CostToGo | None = None

    def rng(self, purpose: Literal["training", "evaluation"], *more: int) -> np.random.Generator:
        """Streams that are independent of each other and of a problem's own seed."""
        return np.random.default_rng([self.seed, 1 if purpose == "training" else 2, *more])


class Method(Parameters):
    """A method's parameters. The first line of a subclass's docstring is what `sqdp list` shows."""

    name: ClassVar[str]
    label: ClassVar[str]
    has_lower_bound: ClassVar[bool] = False
    has_residual: ClassVar[bool] = False
    usual_iterations: ClassVar[int] = 100_000  # the iteration limit when the config gives none

    def kind(self, problem: Problem) -> Kind:
        """How this method sees the problem, which decides the stopping rules that apply."""
        raise NotImplementedError

    def check(self, problem: Problem, folder: Path) -> None:
        """Raise InputError if the method cannot run on this problem."""
        raise NotImplementedError

    def steps(self, problem: Any, context: Context) -> Iterator[Step]:
        raise NotImplementedError

    def files(self, folder: Path) -> list[Path]:
        """The files that the method's results depend on."""
        return []

    def default_label(self) -> str:
        return self.label

    def misfit(self, needed: str, problem: Problem) -> InputError:
        kinds = {ConvexProblem: "deterministic", MultistageModel: "a multistage model"}
        found = next((text for kind, text in kinds.items() if isinstance(problem, kind)), "a sampled two-stage model")
        return InputError(f"{self.name} needs {needed}, but this problem is {found}")


class DeterministicMethod(Method):
    def kind(self, problem: Problem) -> Kind:
        return "deterministic"

    def check(self, problem: Problem, folder: Path) -> None:
        if not isinstance(problem, ConvexProblem):
            raise self.misfit("a deterministic problem", problem)

    def steps(self, problem: ConvexProblem, context: Context) -> Iterator[Step]:
        context.oracle = Oracle(problem, context.solver)
        return self.iterate(context.oracle, context)

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        raise NotImplementedError


class MultistageMethod(Method):
    has_lower_bound = True
    usual_iterations = 10_000

    def kind(self, problem: Problem) -> Kind:
        return "multistage"

    def check(self, problem: Problem, folder: Path) -> None:
        if not isinstance(problem, MultistageModel):
            raise self.misfit("a multistage model with finitely many outcomes", problem)
        self.check_chain(problem._chain, folder)

    def check_chain(self, chain: Chain, folder: Path) -> None:
        raise NotImplementedError

    def steps(self, problem: MultistageModel, context: Context) -> Iterator[Step]:
        return self.iterate(problem._chain, context)

    def iterate(self, chain: Chain, context: Context) -> Iterator[Step]:
        raise NotImplementedError
