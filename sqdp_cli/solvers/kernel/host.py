"""The Python side of the kernel: it plans the order of the solves, and spreads them over threads."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import warn
from sqdp_cli.solvers.kernel import cut_blocks, layout
from sqdp_cli.solvers.kernel.data import (
    BLOCK,
    COLD,
    GROUP,
    IF_NEARLY_TIED,
    NEVER,
    SLOPE,
    UNSOLVED,
    WANTED,
    Duals,
    Matrix,
    Outcomes,
    Plan,
    Workspace,
)
from sqdp_cli.solvers.kernel.threads import THREADS
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric, Restart
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program

_GROUP_NUMBERS = 4_000_000  # in the inverses of one stage; beyond that, groups share a workspace
_LANE_NUMBERS = 500_000  # in the inverses of more than two lanes
_MOST_LANES = 8
_MOST_THREADS = 32
LANE_WORK = 2500  # a lane has at least this many variables in all its instances,
_LANE_LENGTH = 4  # and at least this many instances
_REGROUPING_COST = 1500  # for each cut, in solves that search one more cut
_REGROUPING_OVERHEAD = 300  # in cuts
_FEWEST_REGROUPED = 8 * BLOCK
_NO_TILTS = np.zeros((0, 0))
_FIRST = np.zeros(1, dtype=np.int64)


class _Compiled(NamedTuple):
    solve_all: Callable[..., int]
    fill_blocks: Callable[..., None]
    shorten_path: Callable[..., None]
    highest_duals: Callable[..., int]


class _Layout(NamedTuple):
    matrices: Matrix
    outcomes: Outcomes
    order: Array  # of the outcomes, with neighbours close
    ranks: Array  # each outcome's place in that order
    step: float  # the mean distance of two neighbours
    groups: int


_LAYOUTS: WeakKeyDictionary[Parametric, _Layout] = WeakKeyDictionary()


@cache
def load() -> _Compiled | None:
    """Compile the kernel, or read it from the cache. If that fails, warn and return None."""
    try:
        return _compile()
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        warn(f"the stage solver cannot be loaded ({reason}), so slower libraries take over")
        return None


def _compile() -> _Compiled:
    from sqdp_cli.solvers.kernel.batch import fill_blocks, signal_and_spin, solve_all
    from sqdp_cli.solvers.kernel.compiling import LOCKS, for_known_types
    from sqdp_cli.solvers.kernel.duals import highest_duals
    from sqdp_cli.solvers.kernel.ordering import shorten_path

    program = Program(Hessian.identity(1), np.zeros((0, 1)), np.zeros(0, dtype=int))
    limits = Batch.of_one(np.zeros(1), np.zeros(1), np.ones(1), np.zeros(0), np.zeros(0))
    data = Parametric(0, [program], [limits], [[0]], np.zeros(1))
    compiled = _Compiled(solve_all, fill_blocks, shorten_path, highest_duals)
    with LOCKS:
        Kernel(data, None, AffineCuts(0), 1, compiled=compiled).solve(np.zeros((1, 0)), None, None)
        signal_and_spin(THREADS.unheard, THREADS.unheard, 0, 0)
        shorten_path(np.zeros((1, 1)), np.zeros((1, 1)), _FIRST.copy())
        none = np.zeros((0, 0))
        no_duals = Duals(np.zeros(0), _FIRST, _FIRST, _FIRST, 0, 0, 0)
        highest_duals(no_duals, none, none, none.astype(np.int64), none, 0, 1, THREADS.unheard)
    return _Compiled._make(map(for_known_types, compiled))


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


def _layout_of(data: Parametric, compiled: _Compiled) -> _Layout:
    if data not in _LAYOUTS:
        matrices = layout.matrices_of(data)
        outcomes = layout.outcomes_of(data, matrices)
        order, step = layout.neighbour_order(data, outcomes, compiled.shorten_path)
        _LAYOUTS[data] = _Layout(matrices, outcomes, order, order.argsort(), step, int(outcomes.group.max()) + 1)
    return _LAYOUTS[data]


class Kernel:
    """A kernel solves one parametric program. Which workspace an instance uses never depends on the threads."""

    def __init__(
        self,
        data: Parametric,
        curvature: Hessian | None,
        affine_cuts: AffineCuts,
        threads: int,
        restart: Restart | None = None,
        compiled: Any = None,
    ) -> None:
        self._compiled: _Compiled = compiled or load() or _compile()  # the last raises what `load` warned of
        self._data = data
        self._affine_cuts = affine_cuts
        self.threads = min(threads, _MOST_THREADS)
        shared = _layout_of(data, self._compiled)
        self.matrices, self.outcomes, self._order, self._ranks, self._step, self._groups = shared
        if curvature is not None and not curvature.is_zero:
            self.matrices = layout.with_curvature(self.matrices, curvature)
        self.capacity = _largest_basis(data, curvature) + 2
        self.width = SLOPE + self.matrices.height + data.row_count
        self.workspaces = self.new_workspaces(self._lanes(len(self._order)))
        self._restart = restart
        self._home = self.workspaces
        if restart is not None:  # few kernels ever need their home, so it has only its counters until one does
            self._home = self.workspaces._replace(counters=self.workspaces.counters[:1].copy())
        self._cuts = cut_blocks.no_cuts(self.matrices.cut_size)
        self._epoch = -1
        self._searched = 0  # cuts outside the bounded blocks, summed over the solves since they were last regrouped
        self._all_at_one_state = self._plan(_FIRST, self._order, is_paired=False)
        self._single = self._plan(_FIRST, _FIRST.copy(), is_paired=True)

    def solve(
        self, states: Array, outcomes: Array | int | None, tilts: Array | None, box: float | None = None
    ) -> tuple[Array, int]:
        """Return a row of answers an instance, and how many of them are not accurate."""
        states = np.ascontiguousarray(states, dtype=float)
        table = self.outcomes
        if box is not None:
            lower, upper = self._data.boxed(table.lower, table.upper, box)
            table = table._replace(lower=lower, upper=upper)
        return self._solve(states, table, self._plan_for(states, outcomes), tilts)

    def solve_table(self, states: Array, table: Batch, constants: Array, tilts: Array | None) -> tuple[Array, int]:
        """Solve a program with one outcome, whose vectors each state replaces by its row of the table."""
        states = np.ascontiguousarray(states, dtype=float)
        outcomes = layout.outcomes_of_table(table, constants)
        if len(states) == 1:
            return self._solve(states, outcomes, self._single, tilts)
        order = layout.sums_of(outcomes, states).argsort(kind="stable")
        tilts = None if tilts is None else np.broadcast_to(tilts, outcomes.cost.shape).copy()
        return self._solve(states, outcomes, self._plan(order, np.arange(len(states)), is_paired=True), tilts)

    def _solve(self, states: Array, table: Outcomes, plan: Plan, tilts: Array | None) -> tuple[Array, int]:
        answers = np.empty((len(plan.states) * (1 if plan.is_paired else len(plan.outcomes)), self.width))
        if self._restart is not None and tilts is not None:
            plan = plan._replace(restarts=IF_NEARLY_TIED)
        return answers, self.call(self.workspaces, states, table, plan, tilts, answers)

    def call(
        self, workspaces: Workspace, states: Array, table: Outcomes, plan: Plan, tilts: Array | None, answers: Array
    ) -> int:
        if self._epoch != self._affine_cuts.epoch or self._cuts.used != len(self._affine_cuts):
            self._read_cuts()
        if self._cuts.used >= _FEWEST_REGROUPED:
            self._regroup_if_due(len(answers))
        tilts = _NO_TILTS if tilts is None else np.ascontiguousarray(tilts)
        while True:
            shared = (self.matrices, table, tilts, workspaces, self._home, self._cuts, states, answers)
            if plan.threads == 1:
                misses = self._compiled.solve_all(*shared, plan, THREADS.unheard)
            else:
                shares = [(*shared, plan._replace(thread=thread)) for thread in range(plan.threads)]
                misses = THREADS.share(self._compiled.solve_all, shares)
            if not plan.restarts or self._home.counters[0, GROUP] != WANTED:
                return misses
            self._solve_home()

    @cached_property
    def _whole_home(self) -> Workspace:
        return self.new_workspaces(1)

    def _solve_home(self) -> None:
        assert self._restart is not None
        self._home = self._whole_home
        self._home.counters[0, GROUP] = COLD
        if self._restart.state is not None:
            outcome = layout.outcomes_of_table(self._restart.vectors, np.zeros(1), self._data.row_count)
            plan = self._plan(_FIRST, _FIRST, is_paired=True)
            self.call(
                self._home, np.array([self._restart.state], float), outcome, plan, None, np.empty((1, self.width))
            )

    def _plan_for(self, states: Array, outcomes: Array | int | None) -> Plan:
        """States are taken in the order of their sums, and pairs first in the order of their outcomes."""
        if isinstance(outcomes, int):
            self._single.outcomes[0] = range(len(self._order))[outcomes]
            return self._single
        if outcomes is None and len(states) == 1:
            return self._all_at_one_state
        sums = np.add.reduce(states, axis=1)
        if outcomes is None:
            order = sums.argsort(kind="stable")
            is_along_states = self._groups > 1 or layout.mean_step(states[order]) < self._step
            return self._plan(order, self._order, is_paired=False, is_along_states=is_along_states)
        ranks = self._ranks[outcomes]
        return self._plan(np.lexsort((sums, ranks)), self._order[ranks], is_paired=True)

    def _plan(self, states: Array, outcomes: Array, is_paired: bool, is_along_states: bool = False) -> Plan:
        instances = len(states) * (1 if is_paired else len(outcomes))
        lanes = self._lanes(instances)
        if lanes > len(self.workspaces.counters):
            self.workspaces = self.new_workspaces(lanes)
            self._home = self.workspaces if self._restart is None else self._home
        threads = min(self.threads, lanes) if instances * self.matrices.height >= 2 * LANE_WORK else 1
        flags = map(int, (is_paired, is_along_states, self._groups > 1, False))
        return Plan._make([states, outcomes, *flags, NEVER, lanes, threads, 0])

    def new_workspaces(self, lanes: int, own_cuts: int = 0) -> Workspace:
        return layout.empty_workspaces(self.matrices, self.capacity, lanes, own_cuts)

    def _lanes(self, instances: int) -> int:
        """A lane is a run of instances in one workspace: those of a group, or with one group, neighbouring ones."""
        if self._groups > 1:
            return min(self._groups, max(_GROUP_NUMBERS // self.capacity**2, 1))
        lanes = instances // max(LANE_WORK // self.matrices.height, _LANE_LENGTH)
        if lanes < 2 or 2 * self.capacity**2 > _GROUP_NUMBERS:
            return 1
        affordable = max(_LANE_NUMBERS // self.capacity**2, 2)
        return 1 << (min(lanes, _MOST_LANES, affordable).bit_length() - 1)

    def _read_cuts(self) -> None:
        """In a new epoch the slots may hold cuts that are gone, so every workspace starts cold."""
        if self._epoch != self._affine_cuts.epoch or self._cuts.used == 0:
            self._epoch = self._affine_cuts.epoch
            self.workspaces.counters[:, GROUP] = COLD
            self._cuts = self._cuts._replace(used=0, bounded_blocks=0)
            self._searched = 0
        if self._restart is not None:
            self._home.counters[0, GROUP] = UNSOLVED
        known = self._cuts.used
        self._cuts = cut_blocks.with_cuts(self._cuts, self._affine_cuts.slopes, self._affine_cuts.intercepts)
        self._compiled.fill_blocks(self._cuts, known)

    def _regroup_if_due(self, instances: int) -> None:
        """Regroup the cuts once the search through the newer ones has cost as much as that will."""
        self._searched += instances * (self._cuts.used // BLOCK - self._cuts.bounded_blocks) * BLOCK
        visits = self.workspaces.visits
        if self._searched > _REGROUPING_COST * (self._cuts.used + _REGROUPING_OVERHEAD) and visits[:, 0].any():
            moments = visits[:, 1 : 1 + 2 * self.matrices.cut_size].sum(axis=0) / visits[:, 0].sum()
            mean, square = moments[::2].copy(), moments[1::2]
            self._cuts = cut_blocks.regrouped(self._cuts, mean, np.sqrt(np.abs(square - mean**2)))
            self._searched = 0
            visits[:] = 0
