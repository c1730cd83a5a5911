"""A parametric program that is solved again and again: by the kernel where that pays, else by the libraries."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from sqdp_cli.arrays import Array, entries
from sqdp_cli.solvers.checking.check import ACCURATE
from sqdp_cli.solvers.checking.rays import proves_infeasible
from sqdp_cli.solvers.kernel import host
from sqdp_cli.solvers.kernel.data import BOUND, COST, ERROR, FUTURE, SLOPE
from sqdp_cli.solvers.libraries.family import Family
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import INFEASIBLE, UNSOLVED, AffineCuts, UnsolvedError
from sqdp_cli.solvers.solver import Solver

_MOST_LINEAR_ROWS = 600
_LARGEST_BASIS = 2000
_MOST_UNCOUPLED, _CURVED_A_ROW = 250, 10
_MOST_LONG_EQUALITIES = 150  # with more entries than this
_PENALTIES = (1e3, 1e2, 1e4)  # for leaving a cone, in the order in which they are tried
_STEEPEST, _STEEP = 1e5, 1e3  # and a further multiple of its value: Clarabel cannot solve with steeper cuts
_LIBRARY_BATCH = 100_000  # numbers: keeps a batch's arrays in the processor's cache
_KERNEL_BATCH = 1_000_000  # numbers: the clock and Ctrl-C are looked at between batches


def suits_kernel(data: Parametric, curvature: Hessian | None = None) -> bool:
    """The crossovers that docs/kernel.md gives."""
    if not all(program.is_polyhedral for program in data.programs):
        return False
    curved, rows = host.curved_variables(data, curvature), data.row_count
    if not curved:
        return rows <= _MOST_LINEAR_ROWS
    if _has_small_null_space(data, curved):
        return False
    # With hardly any rows, DAQP works in their number alone, while the kernel's basis holds every loose variable.
    is_dense = any(program.hessian.core is not None for program in data.programs)
    is_coupled = is_dense or curved <= _MOST_UNCOUPLED + _CURVED_A_ROW * rows
    return is_coupled and curved + 2 * rows <= _LARGEST_BASIS


def _has_small_null_space(data: Parametric, curved: int) -> bool:
    """The libraries eliminate many long equalities once, where the kernel works through them in every pivot."""
    program, table = data.programs[0], data.tables[0]
    equalities = int(np.count_nonzero((table.row_lower == table.row_upper).all(axis=0)))
    if equalities <= _MOST_LONG_EQUALITIES or curved < program.size - data.given - equalities:
        return False
    return len(entries(program.rows)[0]) > _MOST_LONG_EQUALITIES * int(program.rows.shape[0])


class RepeatedProblem:
    """Its objective includes x'(curvature)x/2 + pieces(x) in the cuts' variables x."""

    def __init__(
        self, data: Parametric, solver: Solver, curvature: Hessian | None = None, affine_cuts: AffineCuts | None = None
    ) -> None:
        self.data, self._solver, self._curvature = data, solver, curvature
        self._affine_cuts = AffineCuts(len(data.programs[0].cut_columns)) if affine_cuts is None else affine_cuts
        solver.has_kernel = True
        self._families: dict[int, Family] = {}
        self._kernel = None
        if solver.is_auto and suits_kernel(data, curvature):
            self._kernel = host.Kernel(data, curvature, self._affine_cuts, solver.threads)
        self._size, self._outcomes = data.programs[0].size, len(data.constants)

    @cached_property
    def least_violation(self) -> "RepeatedProblem":
        return RepeatedProblem(self.data.least_violation, self._solver.helper())

    def solve(
        self, states: Array, outcomes: Array | int | None = None, costs: Array | None = None, box: float | None = None
    ) -> Decisions:
        """Each state with its own outcome, or with no `outcomes`, each state in turn with all of them.

        `costs` are minimised in place of the outcomes' own; `box` limits the cuts' variables. Raises UnsolvedError
        for an instance that is unbounded or too hard.
        """
        each = self._outcomes if outcomes is None else 1
        if len(states) == 1 or len(states) * each * self._size <= _KERNEL_BATCH:
            return self._named(*self._answers(states, outcomes, costs, box))
        parts, step = [], max(_KERNEL_BATCH // (each * self._size), 1)
        for start in range(0, len(states), step):
            own = outcomes[start : start + step] if isinstance(outcomes, np.ndarray) else outcomes
            try:
                parts.append(self._answers(states[start : start + step], own, costs, box))
            except UnsolvedError as error:
                error.instance += start * each
                raise
        return self._named(np.concatenate([answers for answers, _ in parts]), all(fine for _, fine in parts))

    def _named(self, answers: Array, is_feasible: bool) -> Decisions:
        point, duals, columns = SLOPE + self.data.given, SLOPE + self._size, answers.T
        return Decisions(
            answers[:, point:duals],
            columns[COST],
            columns[FUTURE],
            columns[BOUND],
            answers[:, SLOPE:point],
            answers[:, duals:],
            is_feasible,
        )

    def _answers(
        self, states: Array, outcomes: Array | int | None, costs: Array | None, box: float | None
    ) -> tuple[Array, bool]:
        """A row an instance, in the kernel's columns, and whether all are feasible."""
        self._solver.seconds_left()
        if self._kernel is not None:
            answers, misses = self._kernel.solve(states, outcomes, costs, box)
            self._solver.solves += len(answers) - misses
            if not misses:
                return answers, True
        if outcomes is None:
            states, outcomes = (
                np.repeat(states, self._outcomes, axis=0),
                np.tile(np.arange(self._outcomes), len(states)),
            )
        outcomes = np.atleast_1d(outcomes)
        if self._kernel is None:
            answers = np.empty((len(outcomes), SLOPE + self._size + self.data.row_count))
            pending = np.arange(len(outcomes))
        else:
            pending = self._not_proved_infeasible(answers, states, outcomes)
            self._solver.fallbacks += len(pending)
            self._solver.missed += len(pending)
        families = self.data.family_of[outcomes[pending]]
        most = max(_LIBRARY_BATCH // (self._size + len(self._affine_cuts)), 100)
        for f in dict.fromkeys(families.tolist()):
            own = pending[families == f]
            for start in range(0, len(own), most):
                self._ask_libraries(f, answers, own[start : start + most], states, outcomes, costs, box)
        return answers, bool((answers[:, COST] < np.inf).all())

    def _not_proved_infeasible(self, answers: Array, states: Array, outcomes: Array) -> Array:
        """Of the kernel's misses. Those that are proved so are marked in the answers."""
        is_pending, doubted = ~(answers[:, ERROR] <= ACCURATE), np.flatnonzero(np.isnan(answers[:, ERROR]))
        if len(doubted) and not self.data.is_always_feasible:
            least = self.least_violation.solve(states[doubted], outcomes[doubted])
            proved = doubted[proves_infeasible(least.bound, least.variables)]
            _mark_infeasible(answers, proved)
            is_pending[proved] = False
            self._solver.solves += len(proved)
        return np.flatnonzero(is_pending)

    def _ask_libraries(
        self,
        f: int,
        answers: Array,
        rows: Array,
        states: Array,
        outcomes: Array,
        costs: Array | None,
        box: float | None,
    ) -> None:
        if f not in self._families:
            self._families[f] = Family(self.data, f, self._curvature, self._affine_cuts, self._solver)
        waiting = [rows]
        while waiting:
            rows = waiting.pop()
            try:
                found = self._families[f].solve(states[rows], outcomes[rows], costs, box)
            except UnsolvedError as error:
                failed = error.instance
                row = rows[failed : failed + 1]
                if costs is not None and not self.data.programs[f].is_polyhedral:
                    # On a curved boundary the verdict can turn on the costs. It must be the one that training gets.
                    self._ask_libraries(f, answers, row, states, outcomes, None, box)
                elif error.verdict == INFEASIBLE:
                    _mark_infeasible(answers, row)
                elif error.verdict == UNSOLVED and (soft := self._softened(f, states[row], outcomes[row], box)):
                    answers[row] = _as_answers(soft)
                else:
                    error.instance = int(rows[failed])
                    raise
                waiting.extend(np.delete(rows, failed)[:, None])
            else:
                if self.data.programs[f].cones:
                    self._flatten(f, found, states[rows], outcomes[rows], box)
                answers[rows] = _as_answers(found)

    def _flatten(self, f: int, found: Decisions, states: Array, outcomes: Array, box: float | None) -> None:
        """Where a slope is too steep to be of use, put a lower bound with a gentler one in its place."""
        steepness = np.abs(found.slope).max(axis=1, initial=0.0)
        for i in np.flatnonzero(steepness > _STEEPEST + _STEEP * np.abs(found.bound)):
            if soft := self._softened(f, states[[i]], outcomes[[i]], box):
                found.bound[i], found.slope[i] = soft.bound[0], soft.slope[0]

    def _softened(self, f: int, state: Array, outcome: Array, box: float | None) -> Decisions | None:
        """At the edge of its domain a value can be infinite, or infinitely steep. A softened one still gives a cut."""
        for penalty in _PENALTIES if self.data.programs[f].cones else ():
            family = Family(self.data.softened(penalty), f, self._curvature, self._affine_cuts, self._solver.helper())
            with suppress(UnsolvedError):
                found = family.solve(state, outcome, None, box)
                cost = np.where(found.variables[:, -1] <= ACCURATE, found.cost, np.inf)
                return found._replace(variables=found.variables[:, :-1], cost=cost)
        return None

    def describe(self, state: Array, outcome: int) -> str:
        """One instance in the LP file format."""
        family = Family(self.data, int(self.data.family_of[outcome]), self._curvature, self._affine_cuts, self._solver)
        return family.describe(state, outcome)


def _as_answers(found: Decisions) -> Array:
    figures = np.array([np.zeros(len(found.cost)), found.cost, found.future, found.bound]).T
    return np.concatenate([figures, found.slope, found.variables, found.duals], axis=1)


def _mark_infeasible(answers: Array, rows: Array) -> None:
    answers[rows] = np.nan
    answers[rows, COST] = np.inf
