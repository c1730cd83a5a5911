"""The Python side of the kernel: it plans the order of the solves, and spreads them over threads."""

from collections.abc import Callable
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.kernel import layout
from sqdp_cli.solvers.kernel.data import FAMILY, OUTCOME, SLOPE, WORKSPACE, Matrix, Outcomes, Pool
from sqdp_cli.solvers.kernel.threads import TEAM
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program

_FAMILY_NUMBERS = 4_000_000  # in the inverses of one stage; beyond that, families share a workspace
_LANE_NUMBERS = 500_000  # in the inverses of more than two lanes
_MOST_LANES = 8
_MOST_THREADS = 32
_LANE_WORK = 2500  # a lane has at least this many variables in all its instances,
_LANE_LENGTH = 4  # and at least this many instances
_NO_COSTS = np.zeros((0, 0))
_LAID_OUT: WeakKeyDictionary[Parametric, tuple[Matrix, Outcomes, Array]] = WeakKeyDictionary()


@cache
def load() -> Callable[..., int]:
    """Return the compiled function, after a first call, which compiles it or reads it from the cache."""
    from sqdp_cli.solvers.kernel.batch import signal_and_spin, solve_all
    from sqdp_cli.solvers.kernel.compiling import LOCKS

    program = Program(Hessian.identity(1), np.zeros((0, 1)), np.zeros(0, dtype=int))
    limits = Batch.of_one(np.zeros(1), np.zeros(1), np.ones(1), np.zeros(0), np.zeros(0))
    kernel = Kernel(Parametric(0, [program], [limits], [[0]], np.zeros(1)), None, AffineCuts(0), 1, solve_all)
    with LOCKS:
        kernel.solve(np.zeros((1, 0)), None, None)
        signal_and_spin(TEAM.unheard, TEAM.unheard, 0, 0)
    # The types never change, and working them out at each call would cost as much as a solve.
    signatures = getattr(solve_all, "signatures", None)  # NUMBA_DISABLE_JIT leaves a plain function
    return solve_all.compile(signatures[0]) if signatures else solve_all  # type: ignore[attr-defined]


def curved_variables(data: Parametric, curvature: Hessian | None) -> int:
    curved = data.curved.copy()
    if curvature is not None:
        curved[data.programs[0].cut_columns] |= curvature.full_diagonal() > 0
    return int(np.count_nonzero(curved[data.given :]))


def _largest_basis(data: Parametric, curvature: Hessian | None) -> int:
    """Beyond one for each active row, an inactive variable needs curvature."""
    variables = data.programs[0].size - data.given + 1
    rows = min(data.row_count + len(data.programs[0].cut_columns) + layout.SPARE_SLOTS, variables)
    return rows + min(rows + curved_variables(data, curvature), variables)


class Kernel:
    """A kernel solves one parametric program. Which workspace an instance uses never depends on the threads."""

    def __init__(
        self, data: Parametric, curvature: Hessian | None, affine_cuts: AffineCuts, threads: int, function: Any = None
    ) -> None:
        self._function = function or load()
        self._data = data
        self._affine_cuts = affine_cuts
        self._threads = min(threads, _MOST_THREADS)
        if data not in _LAID_OUT:
            outcomes = layout.outcomes_of(data)
            _LAID_OUT[data] = layout.matrices_of(data), outcomes, layout.neighbour_order(outcomes)
        self._matrices, self._outcomes, self._order = _LAID_OUT[data]
        if curvature is not None and not curvature.is_zero:
            self._matrices = layout.with_curvature(self._matrices, curvature)
        self._capacity = _largest_basis(data, curvature) + 2
        self._width = SLOPE + data.programs[0].size + data.row_count
        self._workspaces = layout.empty_workspaces(self._matrices, self._capacity, self._lanes(len(self._order)))
        self._epoch = -1
        self._pools = [Pool(np.zeros(0), np.zeros(0), np.zeros(0), 0, 0)] * self._threads
        self._all_at_one_state = self._plans(np.zeros((1, data.given)), None)
        self._single = np.zeros((1, 4), dtype=np.int64)

    def solve(
        self, states: Array, outcomes: Array | int | None, costs: Array | None, box: float | None = None
    ) -> tuple[Array, int]:
        """Return a row of answers an instance, and how many of them are not accurate."""
        if self._epoch != self._affine_cuts.epoch or self._pools[0].cuts != len(self._affine_cuts):
            self._read_cuts()
        if isinstance(outcomes, int):
            self._single[0, OUTCOME] = outcomes
            self._single[0, WORKSPACE] = self._data.family_of[outcomes] % len(self._workspaces.counters)
            plans = [self._single]
        else:
            plans = self._all_at_one_state if outcomes is None and len(states) == 1 else self._plans(states, outcomes)
        states = np.ascontiguousarray(states, dtype=float)
        table = self._outcomes
        if box is not None:
            lower, upper = self._data.boxed(table.lower, table.upper, box)
            table = table._replace(lower=lower, upper=upper)
        shared = (self._matrices, table, _NO_COSTS if costs is None else np.ascontiguousarray(costs), self._workspaces)
        answers = np.empty((sum(map(len, plans)), self._width))
        if len(plans) == 1:
            return answers, self._function(*shared, self._pools[0], states, plans[0], answers, TEAM.unheard)
        shares = [(*shared, pool, states, plan, answers) for pool, plan in zip(self._pools, plans, strict=False)]
        return answers, TEAM.share(self._function, shares)

    def _lanes(self, instances: int) -> int:
        """A lane is a run of instances in one workspace: those of a family, or with one family, neighbouring ones."""
        affordable = max(_FAMILY_NUMBERS // self._capacity**2, 1)
        if len(self._data.programs) > 1:
            return min(len(self._data.programs), affordable)
        length = max(_LANE_WORK // self._data.programs[0].size, _LANE_LENGTH)
        affordable = min(affordable, max(_LANE_NUMBERS // self._capacity**2, 2))
        return 1 << (min(max(instances // length, 1), _MOST_LANES, affordable).bit_length() - 1)

    def _plans(self, states: Array, outcomes: Array | None) -> list[Array]:
        """List each thread's instances, in an order that keeps neighbours close."""
        by_size = np.argsort(states.sum(axis=1), kind="stable")
        if outcomes is None:
            state = np.repeat(by_size, len(self._order))
            outcome = np.resize(np.concatenate([self._order, self._order[::-1]]), len(state))  # there and back
            answer = state * len(self._order) + outcome
        else:
            answer = state = by_size[np.argsort(np.argsort(self._order)[outcomes[by_size]], kind="stable")]
            outcome = outcomes[answer]
        lanes = self._lanes(len(answer))
        if lanes > len(self._workspaces.counters):
            self._workspaces = layout.empty_workspaces(self._matrices, self._capacity, lanes)
        family = self._data.family_of[outcome]
        lane = family % lanes if len(self._data.programs) > 1 else np.arange(len(answer)) * lanes // len(answer)
        plan = np.stack([answer, state, outcome, lane], axis=1).astype(np.int64)[np.argsort(family, kind="stable")]
        is_worth_sharing = len(plan) * self._data.programs[0].size >= 2 * _LANE_WORK
        threads = min(self._threads, lanes) if is_worth_sharing else 1
        return [plan[plan[:, WORKSPACE] * threads // lanes == thread] for thread in range(threads)]

    def _read_cuts(self) -> None:
        """Copy the new cuts. Each thread's pool has its own scratch, and shares the rest."""
        slopes, intercepts, _, known, capacity = self._pools[0]
        count = len(self._affine_cuts)
        if self._epoch != self._affine_cuts.epoch or known == 0:
            self._epoch = self._affine_cuts.epoch
            self._workspaces.counters[:, FAMILY] = -1
            known = 0
        heights = [pool.heights for pool in self._pools]
        if count > capacity:
            capacity = 2 * count + 8
            slopes, intercepts = np.empty(self._matrices.cut_size * capacity), np.empty(capacity)
            heights = [np.empty(capacity + layout.PADDING) for _ in heights]
            known = 0
        slopes.reshape(self._matrices.cut_size, capacity)[:, known:count] = self._affine_cuts.slopes[known:].T
        intercepts[known:count] = self._affine_cuts.intercepts[known:]
        self._pools = [Pool(slopes, intercepts, scratch, count, capacity) for scratch in heights]
