"""A worker's side of a training: its copy of the model and the cuts, and its share of each round and each check."""

import math
import pickle
import time
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sqdp_cli.core.errors import RunError, TimeLimitError
from sqdp_cli.evaluation.sampled_cost import Findings, SamplePlan, sample_cost
from sqdp_cli.models.graphs.layers import NodeStates
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.solvers.kernel import host
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.training.passes.pooled import PooledRounds
from sqdp_cli.training.passes.rounds import Pass, Rounds, Share
from sqdp_cli.training.spreading.exchange import (
    Ledger,
    NewCuts,
    NewDuals,
    add_duals,
    dual_keys,
    keys_of,
    mirror_duals,
    take_in,
)
from sqdp_cli.training.trainer import Trainer


class Request(NamedTuple):
    cuts: list[NewCuts]  # that the coordinator has gained since the last request
    duals: list[NewDuals]
    iterations: int
    seconds: float  # that are left of the run
    seed: int
    work: Share | SamplePlan


class Reply(NamedTuple):
    found: Pass | Findings | RunError | None  # the last if the time ran out
    cuts: list[NewCuts]
    duals: list[NewDuals]
    effort: float
    paths: int
    solves: int
    fallbacks: int


class Replica:
    """Checks use a mirror of the coordinator's policy, since the order of the cuts can decide a tie."""

    def __init__(self, graph: bytes, solver: str, threads: int) -> None:
        host.load()
        self._graph = pickle.loads(graph)
        self._solver = Solver(solver, threads=threads)
        self._policy, mirror = (
            CostToGo(self._graph, [None] * len(self._graph.nodes), [[] for _ in self._graph.nodes]) for _ in range(2)
        )
        self._trainer = Trainer(self._policy, self._solver)
        self._checking = CutPolicy(mirror, Solver(threads=threads))
        self._ledger = Ledger(self._policy)
        self._own: set[bytes] = set()  # the cuts of the last reply, which come back with the next request
        self._rounds: Rounds | None = None
        self._proposed: list[NodeStates] = []  # by this worker's part of the last check

    def serve(self, request: bytes) -> bytes:
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            return pickle.dumps(self._reply(pickle.loads(request)))

    def _reply(self, request: Request) -> Reply:
        for new in request.cuts:
            take_in(self._checking.cost_to_go, new)
            take_in(self._policy, new, self._own)
        for duals in request.duals:
            mirror_duals(self._checking.cost_to_go, duals)
            add_duals(self._policy, duals, self._own)
        list(chain(self._ledger.news(), self._ledger.new_duals()))  # these need not go back
        self._policy.iterations = request.iterations
        self._solver.deadline = self._checking.solver.deadline = time.perf_counter() + request.seconds
        before = self._counters()
        found = _attempt(lambda: self._do(request.work, np.random.default_rng(request.seed)))
        cuts, new_duals = list(self._ledger.news()), list(self._ledger.new_duals())
        self._own = set(chain(*map(keys_of, cuts), *map(dual_keys, new_duals)))
        effort, paths, solves, fallbacks = self._counters() - before
        return Reply(found, cuts, new_duals, effort, round(paths), round(solves), round(fallbacks))

    def _do(self, work: Share | SamplePlan, rng: np.random.Generator) -> Pass | Findings:
        if isinstance(work, SamplePlan):
            findings, worst = sample_cost(self._checking, work, rng)
            self._proposed += worst
            return findings
        if self._rounds is None:
            self._rounds = (
                PooledRounds(self._trainer, rng) if work.is_pooled else Rounds(self._trainer, rng, work.is_wide)
            )
        proposed, self._proposed = self._proposed, []
        return self._rounds.take_share(proposed, rng)

    def _counters(self) -> Any:
        training = self._trainer.problems.effort
        effort = math.fsum([training.seconds, self._checking.problems.effort.seconds])
        return np.array([effort, training.paths, self._solver.solves, self._solver.fallbacks])


def _attempt(work: Callable[[], Pass | Findings]) -> Pass | Findings | RunError | None:
    try:
        return work()
    except TimeLimitError:
        return None
    except RunError as error:
        return error
