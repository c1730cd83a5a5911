"""The Python side of the kernel: it lays out the data, plans the order of the solves, and spreads them over threads."""

from collections.abc import Callable
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from sqdp_cli.arrays import Array, dense, entries
from sqdp_cli.solvers.kernel import team
from sqdp_cli.solvers.kernel.data import FAMILY, OUTCOME, ROOM, SLOPE, Basis, Matrix, Outcomes, Pool
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program

_SPARE_SLOTS = 3  # beyond one for each variable of the cuts
_ROOM_NUMBERS = 4_000_000  # in the inverses of one stage; beyond that, families share a room
_LANE_NUMBERS = 500_000  # in the inverses of more than two lanes
_MOST_LANES, _MOST_THREADS = 8, 32
_LANE_WORK = 2500  # a lane has at least this many variables in all its instances,
_LANE_LENGTH = 4  # and at least this many instances
_PADDING = 32  # numbers after each room's, so that no two threads write to one cache line
_MOST_ORDERED = 1000  # outcomes; more are only sorted
_NO_TILT = np.zeros((0, 0))
_LAID_OUT: WeakKeyDictionary[Parametric, tuple[Matrix, Outcomes, Array]] = WeakKeyDictionary()


@cache
def load() -> Callable[..., int]:
    """The compiled function, after a first call, which compiles it or reads it from the cache."""
    from sqdp_cli.solvers.kernel.batch import ring_and_spin, solve_all

    program = Program(Hessian.identity(1), np.zeros((0, 1)), np.zeros(0, dtype=int))
    limits = Batch.of_one(np.zeros(1), np.zeros(1), np.ones(1), np.zeros(0), np.zeros(0))
    kernel = Kernel(Parametric(0, [program], [limits], [[0]], np.zeros(1)), None, AffineCuts(0), 1, solve_all)
    kernel.solve(np.zeros((1, 0)), None, None)
    ring_and_spin(team.new_bell(), team.new_bell(), 0, 0)
    if not hasattr(solve_all, "signatures"):
        return solve_all  # NUMBA_DISABLE_JIT is set
    # The types never change, and working them out at each call would cost as much as a solve.
    function: Callable[..., int] = solve_all.compile(solve_all.signatures[0])  # type: ignore[attr-defined]
    return function


def curved_variables(data: Parametric, curvature: Hessian | None) -> int:
    curved = data.curved.copy()
    if curvature is not None:
        curved[data.programs[0].cut_columns] |= curvature.full_diagonal() > 0
    return int(np.count_nonzero(curved[data.given :]))


def _largest_basis(data: Parametric, curvature: Hessian | None) -> int:
    """Beyond one for each held row, a loose variable needs curvature."""
    variables, slots = data.programs[0].size - data.given + 1, len(data.programs[0].cut_columns) + _SPARE_SLOTS
    rows = min(data.row_count + slots, variables)
    return rows + min(rows + curved_variables(data, curvature), variables)


class Kernel:
    """Its rooms each keep a basis. Which instance goes to which room never depends on the number of threads."""

    def __init__(
        self, data: Parametric, curvature: Hessian | None, affine_cuts: AffineCuts, threads: int, function: Any = None
    ) -> None:
        self._function = function or load()
        self._data, self._affine_cuts, self._threads = data, affine_cuts, min(threads, _MOST_THREADS)
        if data not in _LAID_OUT:
            _LAID_OUT[data] = _matrices(data), _outcomes(data), _neighbours_in_turn(data)
        self._matrices, self._outcomes, self._order = _LAID_OUT[data]
        if curvature is not None and not curvature.is_zero:
            self._matrices = _with_curvature(self._matrices, curvature)
        self._capacity = _largest_basis(data, curvature) + 2
        self._width = SLOPE + data.programs[0].size + data.row_count
        self._rooms = _empty_rooms(self._matrices, self._capacity, self._room_count(len(self._order)))
        self._epoch, self._slopes, self._intercepts = -1, np.zeros((affine_cuts.slopes.shape[1], 0)), np.zeros(0)
        self._pools = [Pool(self._slopes, self._intercepts, self._intercepts, 0, 0)] * self._threads
        self._all_at_one_state = self._plans(np.zeros((1, data.given)), None)
        self._bell = team.new_bell()
        self._single = np.zeros((1, 4), dtype=np.int64)

    def solve(
        self, states: Array, outcomes: Array | int | None, costs: Array | None, box: float | None = None
    ) -> tuple[Array, int]:
        """A row of answers an instance, and how many of them are not accurate."""
        if self._epoch != self._affine_cuts.epoch or self._pools[0].cuts != len(self._affine_cuts):
            self._read_cuts()
        if isinstance(outcomes, int):
            self._single[0, OUTCOME] = outcomes
            self._single[0, ROOM] = self._outcomes.family[outcomes] % len(self._rooms.counters)
            plans, count = [self._single], 1
        else:
            plans = self._all_at_one_state if outcomes is None and len(states) == 1 else self._plans(states, outcomes)
            count = len(states) * len(self._order) if outcomes is None else len(outcomes)
        states = np.ascontiguousarray(states, dtype=float)
        table = self._outcomes if box is None else self._boxed(box)
        shared = (self._matrices, table, _NO_TILT if costs is None else np.ascontiguousarray(costs), self._rooms)
        answers = np.empty((count, self._width))
        if len(plans) == 1:
            return answers, self._function(*shared, self._pools[0], states, plans[0], answers, self._bell)
        from sqdp_cli.solvers.kernel.batch import ring_and_spin

        shares = [(*shared, pool, states, plan, answers) for pool, plan in zip(self._pools, plans, strict=False)]
        return answers, team.share(self._function, ring_and_spin, shares)

    def _room_count(self, instances: int) -> int:
        """A room a family; or for one family, a room a lane of neighbouring instances."""
        affordable = max(_ROOM_NUMBERS // self._capacity**2, 1)
        if len(self._data.programs) > 1:
            return min(len(self._data.programs), affordable)
        length = max(_LANE_WORK // self._data.programs[0].size, _LANE_LENGTH)
        affordable = min(affordable, max(_LANE_NUMBERS // self._capacity**2, 2))
        return 1 << (min(max(instances // length, 1), _MOST_LANES, affordable).bit_length() - 1)

    def _plans(self, states: Array, outcomes: Array | None) -> list[Array]:
        """For each thread its instances, in an order that keeps neighbours close."""
        by_size, count = np.argsort(states.sum(axis=1), kind="stable"), len(self._order)
        if outcomes is None:
            there_and_back = np.resize(np.concatenate([self._order, self._order[::-1]]), len(states) * count)
            state, outcome = np.repeat(by_size, count), there_and_back
            answer = state * count + outcome
        else:
            answer = state = by_size[np.argsort(np.argsort(self._order)[outcomes[by_size]], kind="stable")]
            outcome = outcomes[answer]
        rooms = self._room_count(len(answer))
        if rooms > len(self._rooms.counters):
            self._rooms = _empty_rooms(self._matrices, self._capacity, rooms)
        family = self._outcomes.family[outcome]
        room = family % rooms if len(self._data.programs) > 1 else np.arange(len(answer)) * rooms // len(answer)
        plan = np.stack([answer, state, outcome, room], axis=1).astype(np.int64)[np.argsort(family, kind="stable")]
        is_worth_sharing = len(plan) * self._data.programs[0].size >= 2 * _LANE_WORK
        threads = min(self._threads, rooms) if is_worth_sharing else 1
        return [plan[plan[:, ROOM] * threads // rooms == thread] for thread in range(threads)]

    def _read_cuts(self) -> None:
        affine_cuts, known, count = self._affine_cuts, self._pools[0].cuts, len(self._affine_cuts)
        if self._epoch != affine_cuts.epoch or known == 0:
            self._epoch, known = affine_cuts.epoch, 0
            self._rooms.counters[:, FAMILY] = -1
        heights = [pool.heights for pool in self._pools]
        if count > len(self._intercepts):
            capacity, known = 2 * count + 8, 0
            self._slopes, self._intercepts = np.empty((len(self._slopes), capacity)), np.empty(capacity)
            heights = [np.empty(capacity + _PADDING) for _ in heights]
        self._slopes[:, known:count] = affine_cuts.slopes[known:count].T
        self._intercepts[known:count] = affine_cuts.intercepts[known:]
        self._pools = [Pool(self._slopes, self._intercepts, each, count, len(self._intercepts)) for each in heights]

    def _boxed(self, box: float) -> Outcomes:
        lower, upper = self._data.boxed(self._outcomes.lower, self._outcomes.upper, box)
        return self._outcomes._replace(lower=lower, upper=upper)


def _matrices(data: Parametric) -> Matrix:
    n, linked = data.programs[0].size, data.programs[0].cut_columns
    first_slot = n + 1 + data.row_count
    count = first_slot + len(linked) + _SPARE_SLOTS
    factors = [np.zeros((0, n)) if p.hessian.factor is None else dense(p.hessian.factor).T for p in data.programs]
    factor = np.zeros((len(factors), max(map(len, factors)), n))
    starts, targets, numbers = np.zeros((2, len(factors), count + 1), dtype=np.int32), [], []
    for f, program in enumerate(data.programs):
        factor[f, : len(factors[f])] = factors[f]
        (i, j, h), (row, column, a) = _sparse_part(program.hessian), entries(program.rows)
        sources = np.concatenate([j, column, n + 1 + row])
        own_targets = np.concatenate([count + i, n + 1 + row, count + column])
        keys = 2 * sources + ((own_targets < count) | (own_targets >= count + data.given))
        order, before = np.argsort(keys, kind="stable"), starts[0, f - 1, -1] if f else 0
        starts[:, f] = before + keys[order].searchsorted(np.arange(2 * count + 2)).reshape(-1, 2).T
        targets.append(own_targets[order])
        numbers.append(np.concatenate([h, a, -a])[order])
    bends = np.concatenate([program.hessian.full_diagonal() for program in data.programs])
    return Matrix(
        starts[0],
        starts[1],
        np.concatenate(targets).astype(np.int32),
        np.concatenate(numbers),
        factor,
        np.zeros(len(linked)),
        np.zeros((0, 0)),
        np.append(linked, n).astype(np.int32),
        factor.shape[1],
        0,
        len(linked),
        data.given,
        n + 1,
        first_slot,
        count,
        *_positive_range(bends),
    )


def _sparse_part(hessian: Hessian) -> tuple[Array, Array, Array]:
    if hessian.core is not None:
        return entries(hessian.core + sparse.diags_array(hessian.diagonal))
    curved = np.flatnonzero(hessian.diagonal)
    return curved, curved, hessian.diagonal[curved]


def _positive_range(bends: Array) -> tuple[float, float]:
    bends = bends[(bends > 0) & (bends < np.inf)]
    return (float(bends.min()), float(bends.max())) if len(bends) else (0.0, np.inf)


def _with_curvature(matrices: Matrix, curvature: Hessian) -> Matrix:
    flattest, steepest = _positive_range(np.append(curvature.full_diagonal(), [matrices.flattest, matrices.steepest]))
    matrices = matrices._replace(flattest=flattest, steepest=steepest)
    if curvature.is_diagonal:
        return matrices._replace(bends=np.ascontiguousarray(curvature.diagonal))
    return matrices._replace(curvature=np.ascontiguousarray(curvature.dense()), is_coupled=1)


def _outcomes(data: Parametric) -> Outcomes:
    n, count = data.programs[0].size, len(data.constants)
    lower, upper = (np.full((count, n + 1 + data.row_count), side) for side in (-np.inf, np.inf))
    for members, table in zip(data.members, data.tables, strict=True):
        rows = slice(n + 1, n + 1 + table.row_lower.shape[1])
        lower[members, :n], lower[members, rows] = table.lower, table.row_lower
        upper[members, :n], upper[members, rows] = table.upper, table.row_upper
    return Outcomes(data.family_of, data.costs, data.constants, lower, upper)


def _neighbours_in_turn(data: Parametric) -> Array:
    """The outcomes along a short path through their data, so that each solve starts near its answer."""
    table = _outcomes(data)
    numbers = np.nan_to_num(np.hstack([table.cost, table.lower, table.upper]), posinf=0.0, neginf=0.0)
    numbers = numbers[:, (numbers != numbers[0]).any(axis=0)]
    by_size = np.argsort(numbers.sum(axis=1), kind="stable")
    if len(data.programs) > 1 or not 2 < len(numbers) <= _MOST_ORDERED:
        return by_size
    order, is_left = [by_size[0]], np.ones(len(numbers), dtype=bool)
    for _ in range(len(numbers) - 1):
        is_left[order[-1]] = False
        order.append(np.where(is_left, np.abs(numbers - numbers[order[-1]]).sum(axis=1), np.inf).argmin())
    return np.array(order)


def _empty_rooms(matrices: Matrix, capacity: int, rooms: int) -> Basis:
    count, linked = matrices.starts.shape[1] - 1, len(matrices.linked)
    slots = count - matrices.first_slot

    def whole(size: int) -> Array:
        return np.full((rooms, size + _PADDING), -1, dtype=np.int64)

    def real(size: int, value: float = 0.0) -> Array:
        return np.full((rooms, size + _PADDING), value) if value else np.zeros((rooms, size + _PADDING))

    return Basis(
        counters=whole(3),
        members=whole(capacity + count),
        places=whole(count),
        inverse=real(capacity * capacity),
        sides=whole(count),
        slots=whole(slots),
        slot_rows=real(slots * linked),
        now=real(2 * count),
        low=real(2 * count, value=-np.inf),
        high=real(2 * count, value=np.inf),
        step=real(2 * count),
        other=real(2 * count),
        columns=real(4 * capacity + slots),
        gathered=real(2 * linked),
        chosen=whole(count + 1),
        capacity=capacity,
    )
