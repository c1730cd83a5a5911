"""A parametric program that is solved again and again, by one ordered list of back ends."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.backends.base import Backend, Instances, is_settled
from sqdp_cli.solvers.backends.faces import Faces
from sqdp_cli.solvers.backends.kernel import WarmKernel, suits_kernel as suits_kernel
from sqdp_cli.solvers.backends.libraries import Libraries
from sqdp_cli.solvers.backends.softened import SoftenedCones
from sqdp_cli.solvers.kernel import host
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric, Restart
from sqdp_cli.solvers.programs.program import UNSOLVED, AffineCuts, Batch, UnsolvedError
from sqdp_cli.solvers.solver import Solver

_BATCH_NUMBERS = 1_000_000  # the clock and Ctrl-C are looked at between batches


class RepeatedProblem:
    """The objective includes the cut model x'(curvature)x/2 + max of the affine cuts, in the cuts' variables x."""

    def __init__(
        self,
        data: Parametric,
        solver: Solver,
        curvature: Hessian | None = None,
        affine_cuts: AffineCuts | None = None,
        restart: Restart | None = None,
    ) -> None:
        self.data = data
        self.solver = solver
        self.settings = curvature, affine_cuts, restart
        self._outcomes = len(data.constants)
        self._most_instances = _BATCH_NUMBERS // data.programs[0].size
        solver.has_kernel = True
        cuts = AffineCuts(len(data.programs[0].cut_columns)) if affine_cuts is None else affine_cuts
        uses_kernel = solver.is_auto and suits_kernel(data, curvature) and host.load()
        self.kernel = WarmKernel(data, solver, curvature, cuts, restart) if uses_kernel else None
        self._libraries = Libraries(data, solver, curvature, cuts)
        self._backends: list[Backend] = [self.kernel, self._libraries] if self.kernel else [self._libraries]
        if data.has_cones:
            self._backends += [Faces(data, solver, curvature, cuts), SoftenedCones(data, solver, curvature, cuts)]

    @cached_property
    def least_violation(self) -> "RepeatedProblem":
        return RepeatedProblem(self.data.least_violation, self.solver.helper())

    def solve(
        self, states: Array, outcomes: Array | int | None = None, tilts: Array | None = None, box: float | None = None
    ) -> Decisions:
        """Solve each state with its entry of `outcomes`, or if there are none, each state in turn with all outcomes.

        Each outcome's row of `tilts` is minimised among its tied optima, and `box` limits the cuts' variables. Raises
        UnsolvedError for an instance that is unbounded or too hard.
        """
        each = self._outcomes if outcomes is None else 1
        if len(states) > 1 and len(states) * each > self._most_instances:
            return self._solve_in_parts(states, outcomes, tilts, box, each)
        self.solver.seconds_left()
        if self.kernel is None:
            decisions = self.data.blank_decisions(len(states) * each)
        else:
            decisions, misses = self.kernel.solve(states, outcomes, tilts, box)
            if not misses:
                return decisions
        if outcomes is None:
            states, outcomes = np.repeat(states, each, axis=0), np.tile(np.arange(each), len(states))
        return self.settle(decisions, states, np.atleast_1d(outcomes), tilts, box)

    def settle(
        self, decisions: Decisions, states: Array, outcomes: Array, tilts: Array | None = None, box: float | None = None
    ) -> Decisions:
        """Hand the instances down the back ends, of which the kernel keeps the answers that it has got right."""
        pending = Instances(np.arange(len(states)), states, outcomes, tilts, box)
        for backend in self._backends:
            if isinstance(backend, Faces):
                decisions = decisions._replace(repaired=tuple(pending.rows.tolist()))
            pending = backend.fill(decisions, pending)
            if not len(pending.rows):
                return decisions.with_feasibility()
        raise UnsolvedError(UNSOLVED, int(pending.rows[0]))

    def solve_table(self, states: Array, table: Batch, constants: Array, tilts: Array | None) -> Decisions:
        """Solve a problem with one outcome, whose vectors each state replaces by its row of the table."""
        if self.kernel is not None:
            decisions, misses = self.kernel.solve_table(states, table, constants, tilts)
            if not misses:
                return decisions
        elif tilts is None or len(tilts) == 1:
            instances = Instances(np.arange(len(states)), states, np.zeros(len(states), dtype=int), tilts, None)
            decisions = self._libraries.family(0).solve(instances, table)
            if decisions.is_feasible and is_settled(decisions).all():
                change = constants - self.data.constants
                return decisions._replace(cost=decisions.cost + change, bound=decisions.bound + change)
        each = np.arange(len(states))
        data = replace(self.data, tables=[table], members=[each.tolist()], constants=constants)
        tilts = None if tilts is None else np.broadcast_to(tilts, data.costs.shape).copy()
        return RepeatedProblem(data, self.solver, *self.settings).solve(states, each, tilts)

    def _solve_in_parts(
        self, states: Array, outcomes: Array | int | None, tilts: Array | None, box: float | None, each: int
    ) -> Decisions:
        decisions = self.data.blank_decisions(len(states) * each)
        repaired: list[int] = []
        step = max(self._most_instances // each, 1)
        for start in range(0, len(states), step):
            part = slice(start, start + step)
            their_outcomes = outcomes[part] if isinstance(outcomes, np.ndarray) else outcomes
            try:
                found = self.solve(states[part], their_outcomes, tilts, box)
            except UnsolvedError as error:
                error.instance += start * each
                raise
            decisions.put(slice(start * each, (start + step) * each), found)
            repaired += [start * each + row for row in found.repaired]
        return decisions._replace(repaired=tuple(repaired)).with_feasibility()

    def describe(self, state: Array, outcome: int) -> str:
        """Return one instance in the LP file format."""
        one = Instances(np.zeros(1, dtype=int), state[None], np.array([outcome]), None, None)
        return self._libraries.family(int(self.data.family_of[outcome])).describe(one)
