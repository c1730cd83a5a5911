"""The contract between a method and the driver."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, Protocol, TypeAlias

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.parameters import Parameters
from sqdp_cli.models.convex import ConvexProblem, Oracle
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import KindName, Problem, kind_of
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.effort import Effort
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.training.spreading.coordinator import Coordinator, Workers

RuleName: TypeAlias = Literal[
    "auto", "iterations", "gap", "target", "residual", "excess", "statistical", "exact", "sampled-gap", "stall"
]
Rules: TypeAlias = tuple[RuleName, ...]

_STREAMS = {"training": 1, "evaluation": 2, "checking": 3}
_IN_WORDS = {
    "deterministic": "deterministic",
    "multistage": "a multistage model",
    "two-stage": "a sampled two-stage model",
}


class SampleMeter(Protocol):
    """What a method that samples can work out about its point, when a stopping rule asks."""

    def standard_error(self) -> float:
        """Return the standard error of the sample's mean cost."""

    def excess(self, allowed: float) -> float:
        """An estimate of the point's cost less the optimum. It need only be exact enough to compare with `allowed`."""


@dataclass(slots=True)
class Step:
    """What one iteration knows, for a minimisation. What a method does not have stays None."""

    lower: float | None = None
    upper: float | None = None
    point: Array | None = None  # the best point, or the first stage's decision
    residual: float | None = None  # the method's own measure of its distance from the optimum
    estimate: float | None = None  # of the cost, from samples: never a bound
    gap: float | None = None  # the policy's, as a stopping rule last measured it on samples
    measured: tuple[float, float | None] | None = None  # the policy's cost and its limit, if they were measured now
    note: str | None = None  # a caveat on these numbers
    box: float | None = None  # the half-width of a box that the method added, and that its lower bound assumes
    stuck: bool = False  # rounding keeps the method from getting any further
    may_be_optimal: bool = True  # False while the method itself sees that a check cannot pass
    meter: SampleMeter | None = None


@dataclass(frozen=True)
class Context:
    """What a run gives its method."""

    solver: Solver = field(default_factory=Solver)
    seed: int = 0
    tolerance: float = 1e-6  # the accuracy that the run aims at
    allowed: Callable[[float], float] = lambda value: 1e-6  # the gap that ends the run, at a value of this size
    has_papers_rule: bool = False  # then the default of `passes` stays near the paper
    needs_costs: bool = False  # an estimate from each iteration, for the stopping rule
    sign: float = 1.0  # -1 if the user maximises
    cost_unit: float = 1.0
    folder: Path = Path()
    policy: CostToGo | None = None  # to go on from
    workers: Workers | None = None  # to spread a training over

    def rng(self, purpose: Literal["training", "evaluation", "checking"], *more: int) -> np.random.Generator:
        """Streams that are independent of each other and of a problem's own seed."""
        return np.random.default_rng([self.seed, _STREAMS[purpose], *more])


@dataclass(frozen=True)
class Work:
    """What a method hands back: its steps, and what it builds as they are taken."""

    steps: Iterator[Step]
    oracle: Oracle | None = None
    policy: CostToGo | None = None
    effort: Effort = field(default_factory=Effort)  # of the policy's training
    propose: Callable[[Sequence[NodeStates]], None] = lambda points: None  # trial points for the next step
    coordinator: Coordinator | None = None


class Method(Parameters):
    """A method's parameters. The first line of a subclass's docstring is what `sqdp list` shows."""

    name: ClassVar[str]
    label: ClassVar[str]
    usual_iterations: ClassVar[int] = 100_000  # the iteration limit when the config gives none
    uses_kernel: ClassVar[bool] = False  # then the kernel is loaded before the clock starts
    trains_policy: ClassVar[bool] = False  # then it can also go on from one

    def kind(self, problem: Problem) -> KindName:
        """What this method takes the problem for. That decides how its answer is judged, and default tolerances."""
        return kind_of(problem)

    def rules(self, problem: Problem) -> Rules:
        """The stopping rules that apply beside `iterations`. `auto` takes the first that can be used."""
        raise NotImplementedError

    def rule(self, problem: Problem, asked: RuleName, knows_optimum: bool) -> str:
        """The name of the rule that ends a run for which this one was asked."""
        if asked != "auto":
            return asked
        return next(name for name in self.rules(problem) if name != "target" or knows_optimum)

    def check(self, problem: Problem, folder: Path) -> None:
        """Raise InputError if the method cannot run on this problem."""
        raise NotImplementedError

    def start(self, problem: Any, context: Context) -> Work:
        raise NotImplementedError

    def files(self, folder: Path) -> list[Path]:
        """The files that the method's results depend on."""
        return []

    def default_label(self) -> str:
        return self.label

    def misfit(self, needed: str, problem: Problem) -> InputError:
        return InputError(f"{self.name} needs {needed}, but this problem is {_IN_WORDS[kind_of(problem)]}")


class DeterministicMethod(Method):
    stopping_rules: ClassVar[Rules] = ("target", "stall")

    def rules(self, problem: Problem) -> Rules:
        return self.stopping_rules

    def check(self, problem: Problem, folder: Path) -> None:
        if not isinstance(problem, ConvexProblem):
            raise self.misfit("a deterministic problem", problem)

    def start(self, problem: ConvexProblem, context: Context) -> Work:
        oracle = Oracle(problem, context.solver)
        return Work(self.iterate(oracle, context), oracle=oracle)

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        raise NotImplementedError


class MultistageMethod(Method):
    usual_iterations = 10_000

    def check(self, problem: Problem, folder: Path) -> None:
        if not isinstance(problem, MultistageModel):
            raise self.misfit("a multistage model with finitely many outcomes", problem)
        self.check_graph(graph_of(problem))

    def check_graph(self, graph: Graph) -> None:
        raise NotImplementedError
