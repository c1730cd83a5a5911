"""Perfect foresight, which solves each path with all its outcomes known. All is in scaled units."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.scenarios import Given
from sqdp_cli.policies.baselines.chain import Chain, Link
from sqdp_cli.policies.contract import Decided, Move
from sqdp_cli.policies.given_outcomes import Realised, Realiser
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import Batch, Program, UnsolvedError
from sqdp_cli.solvers.solver import Solver

_PATHS_AT_ONCE = 64


class _Stop(NamedTuple):
    """One path at one stage."""

    realised: Realised
    decisions: Decisions  # of its move, to be filled in
    row: int
    discount: float

    @property
    def program(self) -> Program:
        data = self.realised.stage.program
        return data.programs[int(data.family_of[self.realised.outcomes[self.row]])]

    @property
    def vectors(self) -> tuple[Batch, float]:
        """Return its table of one row, and its constant."""
        if self.realised.table is not None:
            return self.realised.table.take([self.row]), self.realised.constants[self.row]
        data, outcome = self.realised.stage.program, self.realised.outcomes[self.row]
        return data.tables[data.family_of[outcome]].take(data.member_of[[outcome]]), data.constants[outcome]


class ForesightPolicy:
    """The policy is shown all moves beforehand, in which no two paths share a state. It then recalls its plans."""

    def __init__(
        self, graph: Graph, moves: Iterable[Move], states: Array, solver: Solver, report: Callable[[float], None]
    ) -> None:
        self.graph = graph
        self._solver = solver
        self._stops: list[list[_Stop]] = [[] for _ in states]
        self._fingerprints: dict[Program, bytes] = {}
        realise = Realiser(graph)
        for move in moves:
            realised = realise(move)
            if realised.on_state is not None:  # the state is not known yet, so its coefficients cannot move a limit
                assert isinstance(move.outcomes, Given)
                realised = realise.checked(move.outcomes)
            decisions = realised.stage.program.blank_decisions(len(move.sources))
            decisions.duals[:] = 0.0
            for path, row, discount in zip(move.paths, move.rows, move.discounts, strict=True):
                self._stops[path].append(_Stop(realised, decisions, row, discount))
        alike: dict[object, list[int]] = {}
        for path, stops in enumerate(self._stops):
            alike.setdefault(tuple((self._fingerprint(stop.program), stop.discount) for stop in stops), []).append(path)
        done = 0
        for paths in alike.values():
            chain = Chain(self._links(paths[:1])[0], states[paths[0]], solver)
            for start in range(0, len(paths), _PATHS_AT_ONCE):
                some = paths[start : start + _PATHS_AT_ONCE]
                self._plan(chain, some, states[some])
                report((done := done + len(some)) / len(states))

    def decide(self, move: Move, states: Array) -> Decided:
        stops = [self._stops[path][move.stage] for path in move.paths[np.argsort(move.rows)]]
        realised, planned = stops[0].realised, stops[0].decisions
        rows = np.array([stop.row for stop in stops])
        decisions = realised.stage.program.blank_decisions(len(rows))
        decisions.put(slice(None), planned, rows)
        return Decided(realised.stage, realised.outcomes[rows], decisions.with_feasibility())

    def _fingerprint(self, program: Program) -> bytes:
        if program not in self._fingerprints:
            parts = (program.hessian, program.rows, program.cut_columns, program.quadratics, repr(program.cones))
            self._fingerprints[program] = digest(parts)
        return self._fingerprints[program]

    def _links(self, paths: list[int]) -> tuple[list[Link], list[Array]]:
        """Return the links of paths that are alike, and each stage's constants."""
        links, constants = [], []
        for stops in zip(*(self._stops[path] for path in paths), strict=True):
            tables, own = zip(*(stop.vectors for stop in stops), strict=True)
            links.append(Link(stops[0].program, Batch.joined(list(tables), [1] * len(paths)), stops[0].discount))
            constants.append(np.array(own))
        return links, constants

    def _plan(self, chain: Chain, paths: list[int], states: Array) -> None:
        links, constants = self._links(paths)
        try:
            for t, found in enumerate(chain.solve(links, states)):
                for i, path in enumerate(paths):
                    _, decisions, row, _ = self._stops[path][t]
                    decisions.variables[row], decisions.slope[row] = found.variables[i], found.slope[i]
                    decisions.cost[row], decisions.future[row] = found.cost[i] + constants[t][i], found.future[i]
                    decisions.duals[row, : found.duals.shape[1]] = found.duals[i]
        except UnsolvedError as error:
            raise RunError(f"path {paths[error.instance] + 1} is {error.verdict} with perfect foresight") from None
