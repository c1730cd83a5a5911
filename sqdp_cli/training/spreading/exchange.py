"""What travels between the coordinator and its workers: the model once, and then only the cuts that are new."""

import io
import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.processes.timeline import Timeline
from sqdp_cli.models.stages.stage import Stage
from sqdp_cli.policies.cost_to_go import Conflict, CostToGo, FeasibilityCut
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
