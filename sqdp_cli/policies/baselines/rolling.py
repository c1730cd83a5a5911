"""The rolling horizon, which plans for the conditional means of all later outcomes and keeps its first decision."""

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.policies.baselines.chain import Link
from sqdp_cli.policies.baselines.means import MeanStages
from sqdp_cli.policies.baselines.planning import Planner
from sqdp_cli.policies.contract import Decided, Move
from sqdp_cli.policies.given_outcomes import Realiser
from sqdp_cli.solvers.solver import Solver

_REMEMBERED = 64  # nodes, whose later stages are kept


class RollingPolicy:
    def __init__(self, graph: Graph, means: MeanStages, solver: Solver) -> None:
        self.graph = graph
        self._means = means
        self._realise = Realiser(graph)
        self._planner = Planner(graph, solver, "the plan of the rolling horizon")
        self._later: dict[int, list[Link]] = {}

    def decide(self, move: Move, states: Array) -> Decided:
        if move.node not in self._later:
            if len(self._later) == _REMEMBERED:
                del self._later[next(iter(self._later))]
            self._later[move.node] = self._means.after(move.node)
        return self._planner.decide(move.node, self._realise(move), states, self._later[move.node])
