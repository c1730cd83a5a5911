"""Stages with known outcomes, joined into one program that stays warm while its vectors change. In scaled units."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array, dense
from sqdp_cli.policies.given_outcomes import Realised
from sqdp_cli.policies.ties import Ties
from sqdp_cli.solvers.programs.builder import Builder
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric, Restart
from sqdp_cli.solvers.programs.program import Batch, Program
from sqdp_cli.solvers.repeated import RepeatedProblem
from sqdp_cli.solvers.solver import Solver

_FEWEST_A_THREAD = 8  # instances, since each thread's first solve is cold


class Link(NamedTuple):
    """One stage of a chain. Its table has a row for each instance, or one for all."""

    program: Program
    table: Batch
    weight: float = 1.0  # of its cost


class Chain:
    """A chain is made from one set of links, and solves any other with the same programs.

    The first instance of that set, at the typical state, is where near ties start from.
    """

    def __init__(self, links: Sequence[Link], typical_state: Array, solver: Solver) -> None:
        self._given = given = len(typical_state)
        builder = Builder()
        state = builder.variables(1, typical_state, typical_state)
        self._columns: list[Array] = []
        for program, table, weight in links:
            incoming, plain = state.shape[1], program.plain_rows
            one = Batch(*(part[0] for part in table))
            columns = np.hstack([state, builder.variables(1, one.lower[incoming:], one.upper[incoming:])])
            builder.rows(columns, program.rows[:plain], one.row_lower[:plain], one.row_upper[:plain])
            if program.cones:
                builder.conic.append((columns, program.rows[plain:], one.row_upper[plain:], program.cones))
            for bend, linear, room in zip(program.quadratics, one.quadratic_linear, one.quadratic_upper, strict=False):
                builder.quadratics.append((columns[0], bend, linear, room))
            builder.objectives.append((columns, np.array([weight]), program.hessian, one.cost))
            self._columns.append(columns[0])
            state = columns[:, program.cut_columns]
        # The first stage's state stands as the cuts' variables, so that ties keep a stock as the policy's do.
        whole = builder.finished()[0]
        whole = Program(whole.hessian, whole.rows, links[0].program.cut_columns, whole.quadratics, cones=whole.cones)
        self._size = whole.size
        first = self._table(links).take([0])
        self._data = Parametric(given, [whole], [first], [[0]], np.zeros(1))
        self._tilts = Ties(self._data, None).tilts()
        self._settings = solver, None, None, Restart(typical_state, first)
        self._problems = [RepeatedProblem(self._data, *self._settings)]

    def solve(self, links: Sequence[Link], states: Array) -> Iterator[Decisions]:
        """Yield each stage's part of the best decisions, with its own cost but for its constant.

        A stage's slope, duals, future and bound are those of the chain from that stage on.
        """
        whole = self._solve_whole(self._table(links), states)
        points = np.hstack([states, whole.variables])
        rest = whole.cost
        incoming = self._given
        for link, columns, rows in zip(links, self._columns, _row_numbers(links), strict=True):
            program, table, weight = link
            own, duals = points[:, columns], whole.duals[:, rows] / weight
            gradients = table.cost + program.hessian.times(own)
            cost = np.fmin(np.vecdot(own, gradients + table.cost) / 2, np.inf)  # NaN becomes infinity
            gradients = gradients + duals[:, : program.rows.shape[0]] @ program.rows
            for i, bend in enumerate(program.quadratics, program.rows.shape[0]):
                gradients += duals[:, i, None] * (
                    bend.times(own) + table.quadratic_linear[:, i - program.rows.shape[0]]
                )
            with np.errstate(invalid="ignore"):
                bound, rest = rest / weight, rest - weight * cost
            slope = gradients[:, :incoming]
            yield Decisions(own[:, incoming:], cost, rest / weight, bound, slope, duals, whole.is_feasible, whole.error)
            incoming = len(program.cut_columns)

    def _solve_whole(self, table: Batch, states: Array) -> Decisions:
        """The kernel shares a batch among threads itself. For a library, each thread has a copy of the problem."""
        solver = self._settings[0]
        threads = 1 if self._problems[0].kernel else min(solver.threads, len(states) // _FEWEST_A_THREAD)
        if threads <= 1:
            return self._problems[0].solve_table(states, table, np.zeros(len(states)), self._tilts)
        self._problems += [RepeatedProblem(self._data, *self._settings) for _ in range(len(self._problems), threads)]
        whole = self._data.blank_decisions(len(states))

        def solve_share(problem: RepeatedProblem, rows: Array) -> None:
            whole.put(rows, problem.solve_table(states[rows], table.take(rows), np.zeros(len(rows)), self._tilts))

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(solve_share, self._problems, np.array_split(np.arange(len(states)), threads)))
        return whole.with_feasibility()

    def _table(self, links: Sequence[Link]) -> Batch:
        count = max(link.table.instances for link in links)
        numbers = _row_numbers(links)
        constraints = sum(map(len, numbers))
        rows = sum(int(link.program.rows.shape[0]) for link in links)
        cost = np.zeros((count, self._size))
        lower, upper = np.full(cost.shape, -np.inf), np.full(cost.shape, np.inf)
        row_lower, row_upper = np.empty((2, count, constraints))
        linear = np.zeros((count, constraints - rows, self._size))
        incoming = self._given
        for (program, table, weight), columns, own in zip(links, self._columns, numbers, strict=True):
            cost[:, columns] += weight * table.cost
            lower[:, columns[incoming:]], upper[:, columns[incoming:]] = (
                table.lower[:, incoming:],
                table.upper[:, incoming:],
            )
            of_rows, of_quadratics = np.split(own, [program.rows.shape[0]])
            row_lower[:, of_rows], row_upper[:, of_rows] = table.row_lower, table.row_upper
            if program.quadratics:
                linear[:, of_quadratics[:, None] - rows, columns] = table.quadratic_linear
                row_upper[:, of_quadratics] = table.quadratic_upper
            incoming = len(program.cut_columns)
        return Batch(cost, lower, upper, row_lower[:, :rows], row_upper[:, :rows], linear, row_upper[:, rows:])


def _row_numbers(links: Sequence[Link]) -> list[Array]:
    """Number each stage's constraints in the chain, where plain rows come first, then cones, and then quadratics."""
    programs = [link.program for link in links]
    sizes = np.array(
        [[each.plain_rows, each.rows.shape[0] - each.plain_rows, len(each.quadratics)] for each in programs]
    )
    kinds = np.repeat(np.tile(np.arange(3), len(links)), sizes.ravel())
    return np.split(np.argsort(np.argsort(kinds, kind="stable")), np.cumsum(sizes.sum(axis=1))[:-1])


class Alike(NamedTuple):
    """These instances have one program, apart from coefficients of the incoming state."""

    rows: Array
    program: Program
    realised: Realised  # with a table


def alike_instances(realised: Realised) -> Iterator[Alike]:
    if realised.table is not None:
        yield Alike(np.arange(len(realised.outcomes)), realised.stage.program.programs[0], realised)
        return
    data = realised.stage.program
    for first in np.unique(data.first_alike[realised.outcomes]).tolist():
        rows = np.flatnonzero(data.first_alike[realised.outcomes] == first)
        outcomes = realised.outcomes[rows]
        families, places = np.unique(data.family_of[outcomes], return_inverse=True)
        parts = [data.tables[data.family_of[j]].take(data.member_of[[j]]) for j in outcomes]
        on_state = None
        if families.tolist() != [first]:
            given = [dense(data.programs[family].rows[:, : data.given]) for family in (first, *families)]
            on_state = np.eye(len(families))[places], np.array(given[1:]) - given[0]
        table = Batch.joined(parts, [1] * len(parts))
        yield Alike(
            rows, data.programs[first], Realised(realised.stage, outcomes, table, data.constants[outcomes], on_state)
        )
