"""Measuring how far a policy's cost is above its bound: on the whole tree, or on samples."""

import heapq
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sqdp_cli.errors import RunError, TimeLimitError
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation.exact_gap import Path, exact_cost
from sqdp_cli.policies.evaluation.sampled_gap import Sample, as_path, sample_cost
from sqdp_cli.policies.evaluation.simulation import half_width
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.solvers.repeated import suits_kernel
from sqdp_cli.solvers.solver import Solver

SAMPLES = 8  # independent ones in a check, whose spread gives its confidence limit
_ROUNDING, _CROSSING = 1e-11, 1e-7  # of the size of a cost's terms
_EFFORT = 4e6  # of a check that counts as cheap, in variables solved for
_SOLVE_OVERHEAD, _LIBRARY_FACTOR = 20, 30
_FEWEST_PATHS, _MOST_PATHS = 2 * SAMPLES, 4000
_PATHS_AN_ITERATION = 1 / 8
_PROMISING, _DOUBT = 0.65, 0.5  # of the tolerance: a check goes on while its gap leaves room for a margin
_VISITED_SHARE = 0.25  # of a check's paths, for training to take next


class Measurement(NamedTuple):
    iteration: int  # of the policy
    cost: float  # as a minimum; infinite if the policy fails on some path
    margin: float | None  # from the cost to its upper confidence limit; None if the check was cut short
    rounding: float
    kind: Literal["exact", "sampled"]
    paths: int = 0


class GapMeter:
    """It has stage problems of its own, and hands the paths with the largest residuals to training."""

    def __init__(
        self,
        policy: CostToGo,
        wanted: deque[Sequence[int]],
        confidence: float,
        rng: np.random.Generator,
        solver: Solver,
    ) -> None:
        self.policy, self.graph, self.solver = policy, policy.graph, solver
        self._wanted, self._confidence, self._rng = wanted, confidence, rng
        self.problems = NodeProblems(policy, solver)
        self.last: Measurement | None = None
        self.paths_taken = 0.0  # in all sampled checks
        self._largest_before = 0.0

    @cached_property
    def solves_a_path(self) -> float:
        return self._along_a_path(lambda n: len(self.graph.nodes[n].data.outcomes))

    @cached_property
    def cheap_paths(self) -> int:
        """So many cost about a second."""

        def effort(n: int) -> float:
            data = self.graph.nodes[n].stage.program
            size = (data.programs[0].size + _SOLVE_OVERHEAD) * max(1.0, data.row_count / _SOLVE_OVERHEAD)
            return len(data.constants) * size * (1 if suits_kernel(data) else _LIBRARY_FACTOR)

        return int(_EFFORT / self._along_a_path(effort))

    @cached_property
    def widest_fork(self) -> int:
        return max(len(fork.nodes) for fork in self.graph.forks if fork is not None)

    def _along_a_path(self, of_node: Callable[[int], float]) -> float:
        graph = self.graph
        values = {n: of_node(n) for n in graph.order}
        forks = [sum(values[successor] for successor in graph.arcs[n]) for n in [-1, *graph.order] if graph.arcs[n]]
        return graph.path_length * sum(forks) / len(forks)

    def usual_paths(self, iterations: int) -> int:
        return max(min(self.cheap_paths, _MOST_PATHS), _FEWEST_PATHS, round(_PATHS_AN_ITERATION * iterations))

    def exact(self, lower: float, most_paths: int = 0) -> Measurement:
        found, unit = exact_cost(self.problems, most_paths), self.graph.cost_unit
        self._hand_over(found.worst_paths)
        return self._noted(lower, [found.cost * unit], 0.0, found.size * unit, "exact", 0)

    def sampled(self, lower: float, paths: int, allowed: float = math.inf, reaches_all: bool = True) -> Measurement:
        """The check gives up once its gap is clearly above `allowed`. At a time limit it uses what it has."""
        samples: list[Sample] = []
        count, unit = math.ceil(paths / SAMPLES), self.graph.cost_unit
        for number in range(SAMPLES):
            covered = slice(number, None, SAMPLES) if reaches_all else slice(0)
            try:
                samples.append(sample_cost(self.problems, count, self._rng, covered))
            except TimeLimitError:
                if not samples or allowed < math.inf:
                    raise
                break
            gap = unit * sum(sample.cost for sample in samples) / len(samples) - lower
            if samples[-1].is_whole or not gap < allowed * (_PROMISING + _DOUBT / len(samples)):
                break

        taken = sum(sample.visits for sample in samples) / self.graph.path_length
        self.paths_taken += taken
        gains = (gain for sample in samples for gain in sample.gains if gain[0] > _ROUNDING * sample.size)
        worst = heapq.nlargest(math.ceil(_VISITED_SHARE * taken), gains, key=lambda gain: gain[0])
        self._hand_over([as_path(trail) for _, trail in worst])

        costs, size = [unit * sample.cost for sample in samples], unit * samples[-1].size
        if samples[-1].is_whole and not self.graph.is_risk_averse:
            return self._noted(lower, costs[-1:], 0.0, size, "exact", 0)
        largest, margin = unit * max(sample.largest for sample in samples) / len(samples), None
        if samples[-1].is_whole:
            margin = 0.0
        elif len(samples) > 1 and (len(samples) == SAMPLES or allowed == math.inf) and math.isfinite(costs[-1]):
            # Residuals are skewed: a few more as large as the largest of late may have been missed.
            missed = -math.log(1 - self._confidence) * max(largest, self._largest_before)
            margin = half_width(np.array(costs), self._confidence) + missed
        self._largest_before = largest * len(samples) / SAMPLES
        return self._noted(lower, costs, margin, size, "sampled", round(taken))

    def _hand_over(self, paths: list[Path]) -> None:
        self._wanted.clear()
        self._wanted.extend(paths)

    def _noted(
        self,
        lower: float,
        costs: list[float],
        margin: float | None,
        size: float,
        kind: Literal["exact", "sampled"],
        paths: int,
    ) -> Measurement:
        size += abs(lower) + self.graph.cost_unit
        has_crossed = max(costs) < lower - _CROSSING * size
        if has_crossed and (kind == "exact" or self.graph.bound is None):
            cause = "solves were inaccurate" if self.graph.bound is None else "`bound` is probably wrong"
            raise RunError(
                f"the bounds cross: the policy does better than the cuts' bound by {lower - max(costs):.3g}, so {cause}"
            )
        cost = max(sum(costs) / len(costs), lower)
        self.last = Measurement(self.policy.iterations, cost, margin, _ROUNDING * size, kind, paths)
        return self.last
