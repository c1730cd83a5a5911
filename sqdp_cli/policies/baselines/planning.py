"""What the rolling horizon and a user's rule share: each solves the present stage with some later ones behind it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.policies.baselines.chain import Alike, Chain, Link, alike_instances
from sqdp_cli.policies.contract import Decided
from sqdp_cli.policies.given_outcomes import Realised
from sqdp_cli.policies.ties import typical_state
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import Batch, UnsolvedError
from sqdp_cli.solvers.solver import Solver

_MOST_COLUMNS = 150_000  # of the chains that are kept warm


class Planner:
    """`purpose` names the program in messages."""

    def __init__(self, graph: Graph, solver: Solver, purpose: str) -> None:
        self._graph = graph
        self._solver = solver
        self._purpose = purpose
        self._chains: dict[tuple[Any, ...], tuple[Chain, int]] = {}  # with their sizes, the idlest first

    def decide(
        self,
        node: int,
        realised: Realised,
        states: Array,
        later: Sequence[Link],
        change: Callable[[Batch, Array], Batch] = lambda table, rows: table,
    ) -> Decided:
        """Return the first stage's part of each plan. `change` may alter the table of the instances in some rows."""
        decisions = realised.stage.program.blank_decisions(len(states))
        decisions.duals[:] = 0.0
        for alike in alike_instances(realised):
            own = states[alike.rows]
            try:
                found = alike.realised.solved_by(partial(self._solve, node, alike, own, later, change), own)
            except UnsolvedError as error:
                raise RunError(f"{self._graph.nodes[node].label}: {self._purpose} is {error.verdict}") from None
            decisions.duals[alike.rows, : found.duals.shape[1]] = found.duals
            constants = alike.realised.constants
            found = found._replace(cost=found.cost + constants, bound=found.bound + constants)
            decisions.put(alike.rows, found._replace(duals=decisions.duals[alike.rows]))
        return Decided(realised.stage, realised.outcomes, decisions.with_feasibility())

    def _solve(
        self,
        node: int,
        alike: Alike,
        states: Array,
        later: Sequence[Link],
        change: Callable[[Batch, Array], Batch],
        table: Batch,
    ) -> Decisions:
        data = alike.realised.stage.program
        usual = data.tables[data.programs.index(alike.program)].take([0])
        chain = self._chain(node, [Link(alike.program, usual), *later])
        return next(chain.solve([Link(alike.program, change(table, alike.rows)), *later], states))

    def _chain(self, node: int, links: Sequence[Link]) -> Chain:
        # The weight of a linear cost is in its vector, and that of a quadratic one in the chain's Hessian.
        key = tuple((program, None if program.hessian.is_zero else round(weight, 12)) for program, _, weight in links)
        if (kept := self._chains.pop(key, None)) is None:
            kept = (
                Chain(links, typical_state(self._graph, node), self._solver),
                sum(link.program.size for link in links),
            )
        while self._chains and kept[1] + sum(size for _, size in self._chains.values()) > _MOST_COLUMNS:
            del self._chains[next(iter(self._chains))]
        self._chains[key] = kept
        return kept[0]
