"""The coordinator's side of a training on several workers. It holds the policy, so a lost worker loses one share."""

import math
import pickle
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, Protocol

import numpy as np

from sqdp_cli.core.errors import RunError, StoppedError, TimeLimitError
from sqdp_cli.evaluation.sampled_cost import Findings, SamplePlan
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.training.passes.rounds import Pass, Share
from sqdp_cli.training.spreading.exchange import Ledger, add_duals, packed, take_in
from sqdp_cli.training.spreading.replica import Reply, Request
from sqdp_cli.training.trainer import Trainer

_MOST_LOSSES = 3  # rounds in a row from which no worker came back


class Workers(Protocol):
    """Where replicas live. A name stands for one replica, and is never used again."""

    def start(self, graph: bytes, solver: str) -> None:
        """From now on, every worker that is there or joins gets a replica."""

    def names(self, solver: Solver) -> list[str]:
        """At least one, and in an order that is kept. It waits no longer than the solver's deadline."""

    def ask(self, requests: dict[str, bytes], solver: Solver) -> dict[str, bytes]:
        """The replies, in the same order. A worker that is lost gives none."""


class Coordinator:
    def __init__(self, workers: Workers, trainer: Trainer) -> None:
        self._workers = workers
        self._policy = trainer.cost_to_go
        self._ledgers: dict[str, Ledger] = {}
        workers.start(packed(trainer.graph), trainer.problems.solver.name)

    def train(self, problems: NodeProblems, share: Share, rng: np.random.Generator) -> Pass:
        """One round. Each worker goes backward along its own paths, and then all cuts are merged."""
        passes: list[Pass] = self._share(problems, lambda count: [share] * count, rng)
        costs = [each.cost for each in passes if each.cost is not None]
        cost = math.fsum(costs) / len(costs) if len(costs) == len(passes) else None
        return Pass(
            cost, math.fsum(each.rise for each in passes) / len(passes), [*chain(*(each.trials for each in passes))]
        )

    def sample_cost(self, problems: NodeProblems, whole: SamplePlan, rng: np.random.Generator) -> list[Findings]:
        """A check's samples are independent, so each worker takes some. If one is lost, the check starts again."""
        return self._share(problems, whole.split, rng, needs_all=True)

    def _share(
        self,
        problems: NodeProblems,
        split: Callable[[int], Sequence[Share | SamplePlan]],
        rng: np.random.Generator,
        needs_all: bool = False,
    ) -> list[Any]:
        solver = problems.solver
        for _ in range(_MOST_LOSSES):
            names = self._workers.names(solver)
            self._ledgers = {name: self._ledgers.get(name) or Ledger(self._policy) for name in names}
            seconds = solver.seconds_left()  # it may raise, so it comes before any ledger counts its news as sent
            requests = {}
            for name, work, seed in zip(names, split(len(names)), rng.integers(2**63, size=len(names)), strict=False):
                news = list(self._ledgers[name].news())
                requests[name] = pickle.dumps(
                    Request(
                        news, list(self._ledgers[name].new_duals()), self._policy.iterations, seconds, int(seed), work
                    )
                )
            replies = list(map(pickle.loads, self._workers.ask(requests, solver).values()))
            found = self._merged(problems, replies)
            if len(found) == len(requests) or (found and not needs_all):
                return found
        raise StoppedError(f"workers were lost in {_MOST_LOSSES} rounds in a row; see their logs")

    def _merged(self, problems: NodeProblems, replies: list[Reply]) -> list[Any]:
        known: set[bytes] = set()
        for reply in replies:
            for new in reply.cuts:
                take_in(self._policy, new, known)
            for duals in reply.duals:
                add_duals(self._policy, duals, known)
            problems.effort.seconds += reply.effort
            problems.effort.paths += reply.paths
            problems.solver.solves += reply.solves
            problems.solver.fallbacks += reply.fallbacks
        for reply in replies:
            if isinstance(reply.found, RunError):
                raise reply.found
            if reply.found is None:
                raise TimeLimitError
        return [reply.found for reply in replies]
