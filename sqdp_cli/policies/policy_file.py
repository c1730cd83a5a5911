"""The policy file: versioned JSON that is tied to its model, in the user's units. docs/results.md describes it."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from sqdp_cli.arrays import Array, Matrix, as_matrix, as_numbers, as_vector, dense
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.errors import InputError, located
from sqdp_cli.files import read_json
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.risk import Risk
from sqdp_cli.parameters import validate
from sqdp_cli.policies.cost_to_go import CostToGo, FeasibilityCut
from sqdp_cli.policies.reusing import check_start, first_difference
from sqdp_cli.solvers.programs.hessian import Hessian

_FORMAT = "sqdp-policy"
_VERSION = 3
_ANOTHER_MODEL = "the policy was trained on another model, or on this one before its data changed"


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class _Stage(_Entry):
    """What has a default is new in version 2."""

    node: str = ""
    state: list[str]
    diagonal: list[float]
    factor: list[list[float]] | None
    core: list[list[float]] | None
    slopes: list[list[float]]
    intercepts: list[float]
    feasibility_slopes: list[list[float]] = Field(default_factory=list)
    feasibility_limits: list[float] = Field(default_factory=list)


class _Risk(_Entry):
    weight: float
    tail: float
    nodes: list[str] | None


class _File(_Entry):
    format: str
    version: int
    model: str
    risk: _Risk | None = None
    bound: float | None = None  # this and the next two are new in version 3
    initial_state: list[float] | None = None
    sketches: list[tuple[float, float, float]] | None = None
    iterations: Annotated[int, Field(ge=0)]
    checksum: str
    stages: list[_Stage]


def dumps(cost_to_go: CostToGo) -> str:
    def listed(matrix: Matrix | None) -> Any:
        return None if matrix is None else dense(matrix).tolist()

    graph = cost_to_go.graph
    stages = []
    models = []
    for node, scaled, cuts in zip(graph.nodes, cost_to_go.models, cost_to_go.feasibility_cuts, strict=True):
        if scaled is None:
            continue
        model = scaled.rescaled(1 / node.stage.state_units, graph.cost_unit)
        models.append(model)
        stages.append(
            _Stage(
                node=node.name,
                state=node.data.outgoing.labels(),
                diagonal=model.curvature.diagonal.tolist(),
                factor=listed(model.curvature.factor),
                core=listed(model.curvature.core),
                slopes=model.affine_cuts.slopes.tolist(),
                intercepts=model.affine_cuts.intercepts.tolist(),
                feasibility_slopes=[(cut.slope / node.stage.state_units).tolist() for cut in cuts],
                feasibility_limits=[cut.limit for cut in cuts],
            )
        )
    bound = None if cost_to_go.bound is None else graph.sign * cost_to_go.bound
    file = _File(
        format=_FORMAT,
        version=_VERSION,
        model=graph.fingerprint,
        risk=_risk_of(graph),
        bound=bound,
        initial_state=graph.given_state.tolist(),
        sketches=graph.sketches.tolist(),
        iterations=cost_to_go.iterations,
        checksum="",
        stages=stages,
    )
    file.checksum = _checksum(file, models)
    return json.dumps(file.model_dump()) + "\n"


def load(path: Path, graph: Graph, adopts_risk: bool = False, trusts: bool = False) -> CostToGo:
    """With `adopts_risk` the policy brings its own risk measure. With `trusts` the model's numbers are not compared."""
    with located(path):
        document = read_json(path)
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise InputError("not a policy file of sqdp")
        if document.get("version") not in range(1, _VERSION + 1):
            version = document.get("version")
            raise InputError(f"the policy has format version {version!r}; this sqdp reads versions 1 to {_VERSION}")
        file = validate(_File, document)
        nodes = [n for n, arcs in enumerate(graph.arcs[:-1]) if arcs]
        _check_model(file, graph, nodes, trusts)
        models = [
            _cut_model(saved, len(graph.nodes[n].data.state)) for saved, n in zip(file.stages, nodes, strict=True)
        ]
        if _checksum(file, models) != file.checksum:
            raise InputError("the policy is damaged: its cuts do not match its checksum")

        trained = graph.with_risk(None if file.risk is None else Risk(**file.risk.model_dump()))
        if not adopts_risk:
            check_same_risk(trained, graph)
        cost_to_go = CostToGo(
            trained if adopts_risk else graph, [None] * len(graph.nodes), [[] for _ in graph.nodes], file.iterations
        )
        cost_to_go.bound = None if file.bound is None else graph.sign * file.bound
        if graph.bound is not None:
            check_bound(cost_to_go, graph)
        for n, saved, model in zip(nodes, file.stages, models, strict=True):
            units = graph.nodes[n].stage.state_units
            cost_to_go.models[n] = model.rescaled(units, 1 / graph.cost_unit)
            rows = zip(saved.feasibility_slopes, saved.feasibility_limits, strict=True)
            cost_to_go.feasibility_cuts[n] = [FeasibilityCut(np.array(slope) * units, limit) for slope, limit in rows]
        if file.initial_state is not None:
            check_start(cost_to_go, as_vector("initial_state", file.initial_state, len(graph.given_state)))
        return cost_to_go


def _check_model(file: _File, graph: Graph, nodes: list[int], trusts: bool) -> None:
    if len(file.stages) != len(nodes):
        raise InputError(_ANOTHER_MODEL)
    if file.model in (graph.fingerprint, graph.released_fingerprint):
        return
    difference = None if file.sketches is None else first_difference(np.array(file.sketches), graph)
    if file.sketches is not None and difference is None:
        return
    pairs = zip(file.stages, nodes, strict=True)
    if any(saved.state != graph.nodes[n].data.outgoing.labels() for saved, n in pairs):
        raise InputError(f"{_ANOTHER_MODEL}: its states have other names or sizes")
    if difference is not None and not trusts:
        raise InputError(f"{_ANOTHER_MODEL}: the first difference is in {difference}")
    if not trusts:
        raise InputError(
            f"{_ANOTHER_MODEL}. A file of version {file.version} also fails this test from another initial state, "
            "or on a processor that rounds differently. If you know that the model is the same, open it with "
            "trust=True, or --trust-policy"
        )


def copy_for(cost_to_go: CostToGo, graph: Graph) -> CostToGo:
    """A copy for training on the same model, perhaps from another start."""
    trained = cost_to_go.graph
    if trained.fingerprint != graph.fingerprint and (difference := first_difference(trained.sketches, graph)):
        raise InputError(f"the policy was trained on another model: the first difference is in {difference}")
    check_same_risk(trained, graph)
    check_bound(cost_to_go, graph)
    copied = cost_to_go.copy(graph)
    check_start(copied, trained.given_state)
    return copied


def check_same_risk(trained: Graph, model: Graph) -> None:
    """Cuts that were made for one risk measure do not bound the cost under another."""
    if _risk_of(trained) != _risk_of(model):
        raise InputError(f"the policy was trained with {_in_words(trained)}, but the model has {_in_words(model)}")


def check_bound(cost_to_go: CostToGo, model: Graph) -> None:
    """Cuts that started from a `bound` only hold for a model that asserts as much."""
    if cost_to_go.bound is None or (model.bound is not None and model.bound * model.cost_unit >= cost_to_go.bound):
        return
    given = "none" if model.bound is None else f"{model.sign * model.bound * model.cost_unit + 0.0:g}"
    raise InputError(
        f"the policy's cuts rest on the bound {model.sign * cost_to_go.bound + 0.0:g}, but the model has {given}: "
        "give that bound again if it is right, and else train afresh"
    )


def _in_words(graph: Graph) -> str:
    if (risk := _risk_of(graph)) is None:
        return "no risk measure"
    where = "" if risk.nodes is None else f" at {', '.join(risk.nodes[:5])}"
    return f"the risk weight {risk.weight:g} and tail {risk.tail:g}{where}"


def _risk_of(graph: Graph) -> _Risk | None:
    forks = [(node.name, fork) for node, fork in zip(graph.nodes, graph.forks, strict=False) if fork is not None]
    nodes = [name for name, fork in forks if fork.risk is not None]
    if graph.risk is None or not nodes:
        return None
    return _Risk(weight=graph.risk.weight, tail=graph.risk.tail, nodes=None if len(nodes) == len(forks) else nodes)


def _cut_model(saved: _Stage, size: int) -> CutModel:
    factor = None
    if saved.factor is not None:
        factor = np.ascontiguousarray(as_matrix("factor", as_numbers("factor", saved.factor).T, size).T)
    core = None if saved.core is None else as_matrix("core", saved.core, size, size)
    model = CutModel(Hessian(as_vector("diagonal", saved.diagonal, size), factor, core))
    if saved.intercepts:
        intercepts: Array = as_numbers("intercepts", saved.intercepts)
        model.affine_cuts.replace(as_matrix("slopes", saved.slopes, size, len(intercepts)), intercepts)
    if saved.feasibility_slopes or saved.feasibility_limits:
        as_matrix("feasibility_slopes", saved.feasibility_slopes, size, len(saved.feasibility_limits))
    return model


def _checksum(file: _File, models: list[CutModel]) -> str:
    cuts = [(model.curvature, model.affine_cuts.slopes, model.affine_cuts.intercepts) for model in models]
    rows = [(np.array(stage.feasibility_slopes), np.array(stage.feasibility_limits)) for stage in file.stages]
    if file.version == 1:
        return digest(cuts).hex() if file.risk is None and not any(len(limits) for _, limits in rows) else ""
    risk = None if file.risk is None else (file.risk.weight, file.risk.tail, file.risk.nodes)
    if file.version == 2:
        return (
            digest((cuts, rows, risk)).hex() if (file.bound, file.initial_state, file.sketches) == (None,) * 3 else ""
        )
    return digest((cuts, rows, risk, file.bound, file.initial_state, file.sketches)).hex()
