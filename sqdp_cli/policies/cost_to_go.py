"""What training builds, and what a policy decides by: for each node, the cuts on all that follows it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.policies.incumbent import Incumbent
from sqdp_cli.policies.node_pool import NodePool

# How cuts are known to fit their model: surely, by the weak test of an old file, on the user's word, or not at all.
Fit = Literal["known", "unproved", "trusted", "foreign"]


class Conflict(NamedTuple):
    """Constraints of one outcome that cannot all hold at a state, given the conflicts behind its feasibility cuts."""

    node: int
    outcome: int
    state: Array
    constraints: list[str]
    causes: list[Conflict]


class FeasibilityCut(NamedTuple):
    """slope'x <= limit holds for every outgoing state x that leaves all successors feasible."""

    slope: Array
    limit: float
    conflict: Conflict | None = None  # not known for a cut from a file


@dataclass
class CostToGo:
    """In the model's scaled units. A node that nothing follows has no cut model."""

    graph: Graph
    models: list[CutModel | None]
    feasibility_cuts: list[list[FeasibilityCut]]
    iterations: int = 0
    bound: float | None = None  # the user's, if the cuts rest on one; as a minimum, in the user's units
    initial_bounds: dict[int, float] = field(default_factory=dict)  # by node, the derived ones, likewise
    fit: Fit = "known"
    pools: dict[int, NodePool] = field(default_factory=dict)  # by node, if the policy decides by them
    refining_steps: int = 0  # of such a decision
    incumbent: Incumbent | None = None

    def model(self, node: int) -> CutModel:
        """The cut model of a node that something follows."""
        model = self.models[node]
        assert model is not None
        return model

    def is_bare(self, node: int) -> bool:
        """Whether the node has a future, but no cut on it yet. Its value then bounds nothing."""
        model = self.models[node]
        return model is not None and not len(model)

    def copy(self, graph: Graph) -> CostToGo:
        """For a model with the same numbers, which may have been fitted with other units."""
        models: list[CutModel | None] = []
        feasibility_cuts = []
        for ours, theirs, model, cuts in zip(
            self.graph.nodes, graph.nodes, self.models, self.feasibility_cuts, strict=True
        ):
            units = theirs.stage.state_units / ours.stage.state_units
            models.append(None if model is None else model.rescaled(units, self.graph.cost_unit / graph.cost_unit))
            feasibility_cuts.append([cut._replace(slope=cut.slope * units) for cut in cuts])
        pools = {n: pool.copy(graph.nodes[n].stage, models[n]) for n, pool in self.pools.items()}
        if (incumbent := self.incumbent) is not None:
            old, new = (each.nodes[incumbent.node].stage.variable_units for each in (self.graph, graph))
            incumbent = incumbent.rescaled(new / old, self.graph.cost_unit / graph.cost_unit)
        return replace(
            self,
            incumbent=incumbent,
            pools={n: pool for n, pool in pools.items() if pool is not None},
            graph=graph,
            models=models,
            feasibility_cuts=feasibility_cuts,
            initial_bounds=dict(self.initial_bounds),
        )
