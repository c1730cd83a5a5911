"""What travels between the coordinator and its workers: the model once, and then only the cuts that are new."""

import io
import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.dual_pool import DualPool
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.processes.timeline import Timeline
from sqdp_cli.models.stages.stage import Stage
from sqdp_cli.policies.cost_to_go import Conflict, CostToGo, FeasibilityCut
from sqdp_cli.policies.node_pool import NodePool
from sqdp_cli.solvers.programs.hessian import Hessian

_CAUSES = 2  # of a conflict that travel with it,
_GENERATIONS = 7  # and so many times over; a message names no more


class NewCuts(NamedTuple):
    """One node has gained these cuts. With a curvature, they replace all that it had."""

    node: int
    curvature: Hessian | None
    slopes: Array
    intercepts: Array
    feasibility_cuts: list[FeasibilityCut]


class NewDuals(NamedTuple):
    """One node's pool has gained these duals."""

    node: int
    curvatures: list[Hessian] | None
    refining_steps: int
    groups: Array
    places: Array
    rows: Array


class _NumbersOnly(pickle.Pickler):
    """This pickler leaves out what the user wrote, so that a worker needs neither CVXPY nor the user's files."""

    def reducer_override(self, part: Any) -> Any:
        return (type(None), ()) if isinstance(part, Stage | Timeline) else NotImplemented


def packed(graph: Graph) -> bytes:
    bare = graph.with_risk(graph.risk)
    bare.samplers = {}
    stream = io.BytesIO()
    _NumbersOnly(stream).dump(bare)
    return stream.getvalue()


class _Mark(NamedTuple):
    model: CutModel
    epoch: int
    cuts: int
    feasibility_cuts: int


class Ledger:
    """A ledger remembers how much of a policy has been handed on."""

    def __init__(self, cost_to_go: CostToGo) -> None:
        self._cost_to_go = cost_to_go
        self._marks: dict[int, _Mark] = {}
        self._clocks: dict[int, int] = {}  # of the pools

    def new_duals(self) -> Iterator[NewDuals]:
        """Yield all that the pools have gained since the last call."""
        for node, pool in self._cost_to_go.pools.items():
            duals = pool.duals
            if (before := self._clocks.get(node, -1)) < duals.clock:
                self._clocks[node] = duals.clock
                groups, places = (duals.is_used & (duals.born > before)).nonzero()
                yield NewDuals(
                    node, pool.curvatures, self._cost_to_go.refining_steps, groups, places, duals.rows[groups, places]
                )

    def news(self) -> Iterator[NewCuts]:
        """All that the policy has gained since the last call."""
        for node, model in enumerate(self._cost_to_go.models):
            if model is None:
                continue
            cuts = model.affine_cuts
            rows = self._cost_to_go.feasibility_cuts[node]
            before = self._marks.get(node)
            self._marks[node] = now = _Mark(model, cuts.epoch, len(cuts), len(rows))
            if now == before:
                continue
            is_whole = before is None or before[:2] != now[:2]
            first = 0 if before is None or is_whole else before.cuts
            new_rows = [_trimmed(row) for row in rows[0 if before is None else before.feasibility_cuts :]]
            curvature = model.curvature if is_whole else None
            yield NewCuts(node, curvature, cuts.slopes[first:], cuts.intercepts[first:], new_rows)


def _trimmed(cut: FeasibilityCut) -> FeasibilityCut:
    def nearest(conflict: Conflict, generations: int) -> Conflict:
        causes = conflict.causes[:_CAUSES] if generations else []
        return conflict._replace(causes=[nearest(cause, generations - 1) for cause in causes])

    return cut if cut.conflict is None else cut._replace(conflict=nearest(cut.conflict, _GENERATIONS))


def take_in(cost_to_go: CostToGo, new: NewCuts, known: set[bytes] | None = None) -> None:
    """Cuts that are `known` are left out, and the others become so."""
    if new.curvature is not None:
        cost_to_go.models[new.node] = CutModel(new.curvature)
    kept: Array | slice = slice(None)
    if known is not None and new.curvature is None:
        places = {key: place for place, key in enumerate(keys_of(new)) if key not in known}
        known.update(places)
        kept = np.array(list(places.values()), dtype=int)
    cost_to_go.model(new.node).affine_cuts.extend(new.slopes[kept], new.intercepts[kept])
    rows = cost_to_go.feasibility_cuts[new.node]
    for cut in new.feasibility_cuts:
        if known is None or not any(cut.limit >= old.limit and np.array_equal(cut.slope, old.slope) for old in rows):
            rows.append(cut)


def keys_of(new: NewCuts) -> list[bytes]:
    """Only equal cuts of one node have equal keys."""
    table = np.column_stack([np.full(len(new.intercepts), new.node), new.slopes, new.intercepts])
    return [row.tobytes() for row in table]


def mirror_duals(cost_to_go: CostToGo, new: NewDuals) -> None:
    """Put the duals in the places that they have at the sender."""
    _pool_for(cost_to_go, new).put(new.groups, new.places, new.rows)


def add_duals(cost_to_go: CostToGo, new: NewDuals, known: set[bytes]) -> None:
    """Add the duals that are not `known`, which then become so."""
    rows = {key: row for row, key in enumerate(dual_keys(new)) if key not in known}
    known.update(rows)
    kept = np.array(list(rows.values()), dtype=int)
    _pool_for(cost_to_go, new).add(new.groups[kept], new.rows[kept])


def dual_keys(new: NewDuals) -> list[bytes]:
    return [row.tobytes() for row in np.column_stack([np.full(len(new.rows), -1 - new.node), new.groups, new.rows])]


def _pool_for(cost_to_go: CostToGo, new: NewDuals) -> DualPool:
    cost_to_go.refining_steps = new.refining_steps
    if new.node not in cost_to_go.pools:
        cost_to_go.pools[new.node] = NodePool(cost_to_go.graph.nodes[new.node].stage, new.curvatures)
    return cost_to_go.pools[new.node].duals
