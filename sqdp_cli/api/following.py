"""What every policy and baseline can do, which is to follow paths."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from pydantic import Field

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import VectorLike
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.parameters import Count, Fraction, NonNegative, Parameters, Seed, validate
from sqdp_cli.evaluation.path_set import PathSet
from sqdp_cli.evaluation.simulating import simulate
from sqdp_cli.evaluation.simulation import Simulation
from sqdp_cli.methods.base import Context
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.multistage import Scenario
from sqdp_cli.models.graphs.scenarios import Scenarios, from_scenarios
from sqdp_cli.models.graphs.situations import with_start
from sqdp_cli.models.graphs.windows import from_history
from sqdp_cli.models.processes.history import HistoryLike
from sqdp_cli.policies.contract import Decider
from sqdp_cli.runs.display import is_quiet, shown_share
from sqdp_cli.runs.driver import blas
from sqdp_cli.solvers.solver import Solver


class Sampling(Parameters):
    samples: Count = Field(le=10**7)
    seed: Seed
    confidence: Fraction
    tail: NonNegative = Field(le=1)
    stages: Annotated[int, Field(ge=1, le=limits.SIMULATED_STAGES)] | None


class Following(ABC):
    _threads = 1
    _shares_solves = True  # whether paths that have not parted get the same decision

    def simulate(
        self,
        samples: int = 1000,
        *,
        seed: int = 0,
        confidence: float = 0.95,
        scenarios: Sequence[Scenario] | None = None,
        tail: float = 0.05,
        multipliers: bool = False,
        stages: int | None = None,
        history: HistoryLike | None = None,
        initial_state: VectorLike | None = None,
        past: HistoryLike | None = None,
        progress: bool | None = None,
    ) -> Simulation:
        """Follow the policy on fresh sample paths, on given scenarios, or through a history.

        Args:
            samples: The number of paths, 1,000 by default.
            seed: The seed of the paths, 0 by default. They are independent of those of training.
            confidence: The level of the interval around the mean, 0.95 by default.
            scenarios: Paths to follow, in the form of a model's `validation_scenarios`. By default paths are sampled.
            tail: The share of the worst paths that `tail_mean` averages, 0.05 by default.
            multipliers: Whether to keep the multipliers of the constraints. The default is False.
            stages: The length of a sampled path. By default it is the whole horizon, and on a cycle so many stages
                that the discount leaves out 0.01% of the weight. It is also the length of a window of `history`,
                where the default on a cycle is one turn, or as many as bring the seasons round.
            history: Observed values for a back-test, in the form that `Autoregression.fit` takes. There is a path for
                each window that starts in the model's first season, has its past, and has no gap. By default there
                is none.
            initial_state: Where all paths start. The default is the model's.
            past: The values of a fitted process before the first stage, as in `decide`. The default is the model's.
            progress: Whether a long simulation shows on standard error how far it is. By default it does so in a
                terminal or a notebook.

        Returns:
            A `Simulation`. A path on which no decision is feasible raises no error, and is counted in `failures`.

        Raises:
            InputError: An argument is out of range, a scenario does not fit the model, or the result would hold more
                than 400 million numbers.
            RunError: No solver can solve a stage.

        Example:
            >>> simulation = policy.simulate(1000)
            >>> abs(simulation.mean - 9.75) < 2 * simulation.half_width
            True
            >>> print(f"{policy.simulate(scenarios=[[{'b_eq': 3}, {'b_eq': 2}]]).mean:.2f}")
            13.00
        """
        given = validate(
            Sampling, {"samples": samples, "seed": seed, "confidence": confidence, "tail": tail, "stages": stages}
        )
        paths = paths_of(self._graph, given, scenarios, history, initial_state, past, multipliers)
        with blas().limit(limits=1), shown_share("simulation", is_quiet(progress)) as report:
            policy = self._follower(paths, Solver(threads=self._threads), report)
            return simulate(policy, paths, paths.source(self._shares_solves), given.confidence, given.tail, report)

    @property
    @abstractmethod
    def _graph(self) -> Graph: ...

    @abstractmethod
    def _follower(self, paths: PathSet, solver: Solver, report: Callable[[float], None]) -> Decider: ...


def paths_of(
    graph: Graph, given: Sampling, scenarios: Any, history: Any, initial_state: Any, past: Any, multipliers: bool
) -> PathSet:
    if initial_state is not None or past is not None:
        graph = with_start(graph, initial_state, past)
    paths = _given_paths(graph, scenarios, history, past, given.stages) or given.samples
    return PathSet(graph, paths, given.stages, Context(seed=given.seed).rng("evaluation"), multipliers)


def _given_paths(graph: Graph, scenarios: Any, history: Any, past: Any, stages: int | None) -> Scenarios | None:
    if history is not None:
        if scenarios is not None or past is not None:
            raise InputError("a `history` brings its own paths and their past; leave `scenarios` and `past` out")
        with located("history"):
            return from_history(graph, history, stages)
    if scenarios is None:
        return None
    if not len(scenarios):
        raise InputError("scenarios must hold at least one scenario")
    if stages is not None:
        raise InputError("`stages` is for sampled paths; a given scenario has its own length")
    return from_scenarios(graph, scenarios)
