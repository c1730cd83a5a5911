"""A few instances of a repeated problem that are solved several times over, each with cuts that it alone sees."""

from typing import NamedTuple, Protocol

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.backends.kernel import WarmKernel
from sqdp_cli.solvers.checking.tolerances import ACCURATE
from sqdp_cli.solvers.kernel.apart import Apart, most_apart
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, UnsolvedError
from sqdp_cli.solvers.repeated import RepeatedProblem


class Cases(NamedTuple):
    """Each state has a listed outcome. Or there is only one, whose vectors each replaces by a row of the table."""

    states: Array
    outcomes: Array
    table: Batch | None = None
    constants: Array = np.zeros(0)

    def take(self, chosen: Array | slice) -> "Cases":
        if self.table is None:
            return Cases(self.states[chosen], self.outcomes[chosen])
        return Cases(self.states[chosen], self.outcomes[chosen], self.table.take(chosen), self.constants[chosen])

    def vectors(self, data: Parametric) -> tuple[Batch, Array]:
        """Return the vectors and the constants of cases whose outcomes are of one family."""
        if self.table is not None:
            return self.table, self.constants
        table = data.tables[data.family_of[self.outcomes[0]]]
        return table.take(data.member_of[self.outcomes]), data.constants[self.outcomes]

    def solved_by(self, problem: RepeatedProblem, tilts: Array | None) -> Decisions:
        if self.table is None:
            return problem.solve(self.states, self.outcomes, tilts)
        return problem.solve_table(self.states, self.table, self.constants, tilts)


class Refinement(Protocol):
    def solve(self, rows: Array) -> Decisions:
        """Solve these instances. The first call takes all of them."""

    def add_cuts(self, rows: Array, slopes: Array, intercepts: Array) -> None:
        """Give each of these instances a cut."""


class Refiner:
    """A refiner starts refinements of one problem, each of at most `most_instances`."""

    def __init__(self, problem: RepeatedProblem) -> None:
        self.problem = problem
        self.most_instances = 1 if problem.kernel is None else most_apart(problem.kernel.kernel)
        self._own_cuts = AffineCuts(len(problem.data.programs[0].cut_columns))
        self._alone: RepeatedProblem | None = None

    def start(self, instances: Cases, tilts: Array | None) -> Refinement:
        if self.problem.kernel is None:
            return _InLibraries(self, instances, tilts)
        return _InKernel(self, self.problem.kernel, instances, tilts)

    def solve_alone(self, one: Cases, cuts: list[tuple[Array, float]], tilts: Array | None) -> Decisions:
        """Solve one instance with these further cuts, in a copy of the problem."""
        curvature, shared, restart = self.problem.settings
        if not cuts or shared is None:
            return one.solved_by(self.problem, tilts)
        if self._alone is None:
            self._alone = RepeatedProblem(self.problem.data, self.problem.solver, curvature, self._own_cuts, restart)
        slopes, intercepts = zip(*cuts, strict=True)
        self._own_cuts.replace(np.vstack([shared.slopes, *slopes]), np.append(shared.intercepts, intercepts))
        return one.solved_by(self._alone, tilts)


class KeptBases:
    """These states are solved with one outcome after another. In the kernel, each keeps its own basis."""

    def __init__(self, problem: RepeatedProblem, states: Array) -> None:
        self.problem = problem
        self._states = states
        self._apart = None if problem.kernel is None else Apart(problem.kernel.kernel, states)

    def solve(self, outcomes: Array) -> Decisions:
        if self.problem.kernel is None or self._apart is None:
            return self.problem.solve(self._states, outcomes)
        self.problem.solver.seconds_left()
        answers = self._apart.solve(np.arange(len(outcomes)), outcomes, None)
        decisions, misses = self.problem.kernel.decisions_of(*answers)
        return self.problem.settle(decisions, self._states, outcomes) if misses else decisions

    def close(self) -> None:
        if self._apart is not None:
            self._apart.keep_basis()


class _InLibraries:
    def __init__(self, refiner: Refiner, one: Cases, tilts: Array | None) -> None:
        self._refiner = refiner
        self._one = one
        self._tilts = tilts
        self._cuts: list[tuple[Array, float]] = []

    def solve(self, rows: Array) -> Decisions:
        return self._refiner.solve_alone(self._one, self._cuts, self._tilts)

    def add_cuts(self, rows: Array, slopes: Array, intercepts: Array) -> None:
        self._cuts.append((slopes[0], intercepts[0]))


class _InKernel:
    def __init__(self, refiner: Refiner, kernel: WarmKernel, instances: Cases, tilts: Array | None) -> None:
        self._refiner = refiner
        self._kernel = kernel
        self._instances = instances
        self._apart = Apart(kernel.kernel, instances.states, instances.table, instances.constants)
        self._outcomes = instances.outcomes
        self._tilts = tilts
        if instances.table is not None:
            self._outcomes = np.arange(len(instances.states))
            self._tilts = (
                None if tilts is None else np.broadcast_to(tilts, (len(self._outcomes), tilts.shape[1])).copy()
            )
        self._added: list[tuple[Array, Array, Array]] = []

    def solve(self, rows: Array) -> Decisions:
        self._refiner.problem.solver.seconds_left()
        decisions, misses = self._kernel.decisions_of(*self._apart.solve(rows, self._outcomes, self._tilts))
        if not misses:
            return decisions
        for place in np.flatnonzero(~(decisions.error <= ACCURATE)).tolist():
            decisions.put([place], self._solve_alone(int(rows[place])))
        return decisions.with_feasibility()

    def add_cuts(self, rows: Array, slopes: Array, intercepts: Array) -> None:
        self._apart.add_cuts(rows, slopes, intercepts)
        self._added.append((rows, slopes, intercepts))

    def _solve_alone(self, row: int) -> Decisions:
        """The other back ends take an instance that the kernel has missed."""
        cuts = [
            (slopes[i], intercepts[i]) for rows, slopes, intercepts in self._added for i in np.flatnonzero(rows == row)
        ]
        tilts = self._tilts if self._tilts is None or self._instances.table is None else self._tilts[[row]]
        try:
            return self._refiner.solve_alone(self._instances.take(np.array([row])), cuts, tilts)
        except UnsolvedError as error:
            raise UnsolvedError(error.verdict, row) from None
