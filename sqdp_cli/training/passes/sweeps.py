"""Backward sweeps over states that fill a small box. On a cycle each is followed by a shift of its cuts.

docs/training.md has the argument. All is in scaled units.
"""

from contextlib import suppress

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.cuts.corners import grid
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.graphs.horizon import nested_sums
from sqdp_cli.models.graphs.layers import Layer
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.node_problem import NodeProblems, StageError
from sqdp_cli.policies.small_states import Box, corners_of
from sqdp_cli.training.cutting import Bounds, Cuts, layer_cuts
from sqdp_cli.training.passes.rounds import Rounds

_FIRST_CELLS = {1: 16, 2: 6}  # a side, by the number of states
_DOUBLINGS = {1: 4, 2: 2}
_FEWEST_PRUNED = 64  # cuts


class Sweeps:
    """Each grid is twice as fine as the last. Over many stages, a sweep's cuts lie above nearly all earlier ones."""

    _sweeps_a_grid = 1

    def __init__(self, problems: NodeProblems, rounds: Rounds, boxes: list[Box]) -> None:
        self._problems = problems
        self._rounds = rounds
        self._boxes = list(zip(problems.graph.layers, boxes, strict=True))[:0:-1]  # from the last layer to the first
        self._count = 0
        self._pruned_to: dict[int, int] = {}

    @property
    def is_settling(self) -> bool:
        """The first sweeps may gain little, until the models have found their shape."""
        return self._count < 2 * self._sweeps_a_grid

    def _grid(self, box: Box) -> Array:
        size = len(box[0])
        doublings = min(self._count // self._sweeps_a_grid, _DOUBLINGS[size])
        return grid(*box, np.linspace(0, 1, _FIRST_CELLS[size] * 2**doublings + 1))

    def sweep(self) -> None:
        for layer, box in self._boxes:
            if self._count <= _DOUBLINGS[len(box[0])]:  # the same grid again would give little but the same cuts
                with suppress(StageError):  # the policy may never meet a state that is too hard
                    self._rounds.cut(layer, self._grid(box))
        self._count += 1

    def prune(self) -> None:
        """Whenever a node's cuts have doubled, drop those that are nowhere the highest. The model stays the same."""
        cost_to_go = self._problems.cost_to_go
        for layer, box in self._boxes:
            for node in layer.nodes:
                cuts = cost_to_go.model(node).affine_cuts
                if len(cuts) < max(2 * self._pruned_to.get(node, 0), _FEWEST_PRUNED):
                    continue
                if (found := corners_of(cost_to_go, node, box)) is not None:
                    cuts.replace(cuts.slopes[found.cuts], cuts.intercepts[found.cuts])
                self._pruned_to[node] = len(cuts)


class ShiftedSweeps(Sweeps):
    """On a cycle, value iteration on a grid builds models of its own, whose cuts are then given to the policy."""

    _sweeps_a_grid = 5

    def __init__(self, problems: NodeProblems, rounds: Rounds, boxes: list[Box]) -> None:
        super().__init__(problems, rounds, boxes)
        policy = problems.cost_to_go
        self._iterate = CostToGo(policy.graph, policy.copy(policy.graph).models, policy.feasibility_cuts)
        self._iterate_problems = NodeProblems(self._iterate, problems.solver, problems.effort, is_training=True)
        graph = policy.graph
        self._arcs_back = {
            layer: graph.layers.layer_of[layer.branch_nodes] <= i for i, layer in enumerate(graph.layers)
        }
        # The nodes whose old models a sweep reads.
        self._stale = {int(n) for layer, is_back in self._arcs_back.items() for n in layer.branch_nodes[is_back]}

    def sweep(self) -> None:
        made: list[Cuts] = []
        rises = np.zeros(len(self._iterate.graph.transitions))
        for layer, box in self._boxes:
            rises[layer.nodes] = np.nan
            with suppress(StageError):
                for cuts in layer_cuts(self._iterate_problems, layer, self._grid(box), self._solve):
                    rises[cuts.node] = self._replace(cuts, box)
                    made.append(cuts)
        self._count += 1

        can_shift = Heuristic.SHIFTS.is_on and not np.isnan(rises).any()
        shifts = self._shifts(rises) if can_shift else np.zeros(len(rises))
        for cuts in made:
            model = self._iterate.model(cuts.node).affine_cuts
            model.replace(model.slopes, model.intercepts + shifts[cuts.node])
            policy = self._problems.cost_to_go.model(cuts.node)
            policy.tighten_all(cuts.states, cuts.values + shifts[cuts.node], cuts.slopes)

    def _solve(self, node: int, states: Array) -> Bounds:
        solved = self._iterate_problems[node].solve(states)
        return Bounds(solved.bound, solved.slope)

    def _replace(self, cuts: Cuts, box: Box) -> float:
        """Give a node these cuts alone. Returns the least that its model has risen anywhere, if a shift needs that."""
        model = self._iterate.model(cuts.node)
        old = model.rescaled(np.ones(len(box[0])), 1.0)
        new = CutModel(model.curvature)
        new.tighten_all(cuts.states, cuts.values, cuts.slopes)
        model.affine_cuts.replace(new.affine_cuts.slopes, new.affine_cuts.intercepts)
        if cuts.node not in self._stale:
            return 0.0
        if (found := corners_of(self._iterate, cuts.node, box)) is None:
            return np.nan
        return float((model.at(found.points) - old.at(found.points)).min())

    def _shifts(self, rises: Array) -> Array:
        """Each later sweep would pass these rises on again, so the cost-to-go is above the models by their sum."""

        def falls(layer: Layer) -> Array:
            return np.where(self._arcs_back[layer], -rises[layer.branch_nodes], 0.0)

        return np.maximum(-nested_sums(self._iterate.graph, falls).by_node, 0.0)
