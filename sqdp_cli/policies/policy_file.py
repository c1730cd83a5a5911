"""The policy file: versioned JSON that is tied to its model, in the user's units. docs/results.md describes it."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array, Matrix, as_matrix, as_numbers, as_vector, dense
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.core.files import read_json
from sqdp_cli.core.parameters import Count, Positive, validate
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.risk.kinds import RiskEntry, entry_of
from sqdp_cli.policies.cost_to_go import CostToGo, FeasibilityCut, Fit
from sqdp_cli.policies.incumbent import Incumbent
from sqdp_cli.policies.node_pool import NodePool
from sqdp_cli.policies.packing import packed, unpacked
from sqdp_cli.policies.reusing import (
    check_bound,
    check_initial_bounds,
    check_same_risk,
    derived_initial_bounds,
    first_difference,
    first_unlike,
    risk_in_effect,
)
from sqdp_cli.policies.sketches import sketches_of, sketches_of_version_3
from sqdp_cli.solvers.kernel.apart import MOST_OWN_CUTS
from sqdp_cli.solvers.programs.hessian import Hessian

_FORMAT = "sqdp-policy"
_VERSION = 4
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
    slopes: list[list[float]] | str  # packed, in a policy with pools
    intercepts: list[float]
    feasibility_slopes: list[list[float]] = Field(default_factory=list)
    feasibility_limits: list[float] = Field(default_factory=list)
    initial_bound: float | None = None  # new in version 4


class _Pool(_Entry):
    node: Annotated[int, Field(ge=0)]  # its place among the model's nodes
    is_curved: bool
    counts: list[Annotated[int, Field(ge=0, le=limits.NUMBERS)]]
    width: Count
    duals: str


class _Incumbent(_Entry):
    node: Annotated[int, Field(ge=0)]
    variables: list[float]
    margin: float


class _File(_Entry):
    format: str
    version: int
    model: str
    risk: RiskEntry | None = None
    bound: float | None = None  # this and the next two are new in version 3
    initial_state: list[float] | None = None
    sketches: list[tuple[float, float, float]] | None = None
    units: list[list[Positive]] | None = None  # this and the next two are new in version 4
    cost_unit: Positive | None = None
    fit: Fit = "known"
    iterations: Annotated[int, Field(ge=0)]
    checksum: str
    stages: list[_Stage]
    refining_steps: Annotated[int, Field(ge=0, le=MOST_OWN_CUTS)] = 0  # this and the rest are new in version 4
    pools: list[_Pool] = Field(default_factory=list)
    incumbent: _Incumbent | None = None


def dumps(cost_to_go: CostToGo) -> str:
    def listed(matrix: Matrix | None) -> Any:
        return None if matrix is None else dense(matrix).tolist()

    graph = cost_to_go.graph
    stages = []
    models = []
    for n, (node, scaled) in enumerate(zip(graph.nodes, cost_to_go.models, strict=True)):
        if scaled is None:
            continue
        cuts = cost_to_go.feasibility_cuts[n]
        model = scaled.rescaled(1 / node.stage.state_units, graph.cost_unit)
        models.append(model)
        stages.append(
            _Stage(
                node=node.name,
                state=node.data.outgoing.labels(),
                diagonal=model.curvature.diagonal.tolist(),
                factor=listed(model.curvature.factor),
                core=listed(model.curvature.core),
                slopes=(packed if cost_to_go.pools else listed)(model.affine_cuts.slopes),
                intercepts=model.affine_cuts.intercepts.tolist(),
                feasibility_slopes=[(cut.slope / node.stage.state_units).tolist() for cut in cuts],
                feasibility_limits=[cut.limit for cut in cuts],
                initial_bound=cost_to_go.initial_bounds.get(n),
            )
        )
    bound = None if cost_to_go.bound is None else graph.sign * cost_to_go.bound
    risk = risk_in_effect(graph)
    units = [node.stage.units for node in graph.nodes]
    file = _File(
        format=_FORMAT,
        version=_VERSION,
        model=graph.fingerprint,
        risk=None if risk is None else entry_of(risk),
        bound=bound,
        initial_state=graph.given_state.tolist(),
        sketches=sketches_of(graph, units, graph.cost_unit).tolist(),
        units=[own.tolist() for own in units],
        cost_unit=graph.cost_unit,
        fit=cost_to_go.fit,
        iterations=cost_to_go.iterations,
        checksum="",
        stages=stages,
        refining_steps=cost_to_go.refining_steps,
        pools=[_saved_pool(n, pool) for n, pool in cost_to_go.pools.items()],
        incumbent=_saved_incumbent(cost_to_go),
    )
    file.checksum = _checksum(file, models)
    return json.dumps(file.model_dump()) + "\n"


def _saved_pool(node: int, pool: NodePool) -> _Pool:
    rows = pool.in_users_units()
    counts = pool.duals.counts.tolist()
    return _Pool(
        node=node, is_curved=pool.curvatures is not None, counts=counts, width=rows.shape[1], duals=packed(rows)
    )


def _saved_incumbent(cost_to_go: CostToGo) -> _Incumbent | None:
    if (scaled := cost_to_go.incumbent) is None:
        return None
    graph = cost_to_go.graph
    node, variables, margin = scaled.rescaled(1 / graph.nodes[scaled.node].stage.variable_units, graph.cost_unit)
    return _Incumbent(node=node, variables=variables.tolist(), margin=margin)


def _incumbent(saved: _Incumbent | None, graph: Graph) -> Incumbent | None:
    """A model that is only trusted may have other variables. Its policy then decides by the cuts alone."""
    if saved is None or saved.node >= len(graph.nodes):
        return None
    units = graph.nodes[saved.node].stage.variable_units
    if len(units) != len(saved.variables):
        return None
    return Incumbent(saved.node, np.array(saved.variables), saved.margin).rescaled(units, 1 / graph.cost_unit)


def _pools(file: _File, cost_to_go: CostToGo) -> dict[int, NodePool]:
    """A model that is only trusted may not fit the pools. Its policy then decides by the cuts alone."""
    graph = cost_to_go.graph
    pools = {}
    for saved in file.pools:
        if (n := saved.node) >= len(graph.nodes):
            raise InputError(_ANOTHER_MODEL)
        pool = NodePool.of(graph.nodes[n].stage, cost_to_go.models[n], saved.is_curved)
        rows = unpacked("duals", saved.duals, sum(saved.counts), saved.width)
        if pool is None or not pool.fill(np.array(saved.counts), rows):
            warn("the policy's pools of dual solutions do not fit this model, so it decides by its cuts alone")
            return {}
        pools[n] = pool
    return pools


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
        fit = _fit(file, graph, nodes, trusts)
        models = [
            _cut_model(saved, len(graph.nodes[n].data.state)) for saved, n in zip(file.stages, nodes, strict=True)
        ]
        if _checksum(file, models) != file.checksum:
            raise InputError("the policy is damaged: its cuts do not match its checksum")

        trained = graph.with_risk(None if file.risk is None else file.risk.risk())
        if not adopts_risk and risk_in_effect(trained) != risk_in_effect(_risk_as_released(file, graph)):
            check_same_risk(trained, graph)
        cost_to_go = CostToGo(
            trained if adopts_risk else graph, [None] * len(graph.nodes), [[] for _ in graph.nodes], file.iterations
        )
        cost_to_go.bound = None if file.bound is None else graph.sign * file.bound
        cost_to_go.initial_bounds = _initial_bounds(file, graph, nodes)
        cost_to_go.fit = fit
        if graph.bound is not None:
            check_bound(cost_to_go, graph)
        for n, saved, model in zip(nodes, file.stages, models, strict=True):
            units = graph.nodes[n].stage.state_units
            cost_to_go.models[n] = model.rescaled(units, 1 / graph.cost_unit)
            rows = zip(saved.feasibility_slopes, saved.feasibility_limits, strict=True)
            cost_to_go.feasibility_cuts[n] = [FeasibilityCut(np.array(slope) * units, limit) for slope, limit in rows]
        cost_to_go.pools = _pools(file, cost_to_go) if fit != "foreign" else {}
        cost_to_go.refining_steps = file.refining_steps
        cost_to_go.incumbent = _incumbent(file.incumbent, graph)
        if file.model != graph.fingerprint and fit != "foreign":
            check_initial_bounds(cost_to_go)
        return cost_to_go


def _fit(file: _File, graph: Graph, nodes: list[int], trusts: bool) -> Fit:
    """Return how well the file's cuts are known to fit the model, or raise InputError."""
    if len(file.stages) != len(nodes):
        raise InputError(_ANOTHER_MODEL)
    if file.model in (graph.fingerprint, graph.released_fingerprint):
        return file.fit
    if file.initial_state and file.model == graph.fingerprint_with(graph.nodes[0].data, np.array(file.initial_state)):
        return file.fit
    difference = None
    if file.sketches is not None:
        sketches = np.array(file.sketches)
        if file.units is None or file.cost_unit is None:
            difference = first_unlike(sketches, sketches_of_version_3(graph), graph)
        else:
            difference = first_difference(sketches, list(map(np.array, file.units)), file.cost_unit, graph)
        if difference is None:
            return "unproved" if file.version == 3 else file.fit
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
    if difference is None:
        return "trusted"
    warn(f"the policy was trained on a model that differs in {difference}, so its values are no bounds")
    return "foreign"


def _risk_as_released(file: _File, graph: Graph) -> Graph:
    """Up to version 3, a stage's number meant only its first turn of a cycle. Cuts from that still bound the cost."""
    if file.version > 3 or graph.risk is None or graph.risk.nodes is None:
        return graph
    names = [graph.nodes[n].name for key in graph.risk.nodes for n in graph.all_of(key)]
    return graph.with_risk(replace(graph.risk, nodes=names))


def _initial_bounds(file: _File, graph: Graph, nodes: list[int]) -> dict[int, float]:
    """Older files do not hold the starting bounds of a cycle, so those are derived again."""
    if file.version > 3:
        return {
            n: saved.initial_bound
            for n, saved in zip(nodes, file.stages, strict=True)
            if saved.initial_bound is not None
        }
    if not graph.is_cyclic or file.bound is not None or (file.version < 3 and graph.bound is not None):
        return {}
    start = graph.given_state
    if file.initial_state is not None:
        start = as_vector("initial_state", file.initial_state, len(start))
    with suppress(InputError):  # a file before version 3 does not say that it had a `bound`
        return derived_initial_bounds(graph.restarted(start, graph.arcs[ROOT]))
    return {}


def _cut_model(saved: _Stage, size: int) -> CutModel:
    factor = None
    if saved.factor is not None:
        factor = np.ascontiguousarray(as_matrix("factor", as_numbers("factor", saved.factor).T, size).T)
    core = None if saved.core is None else as_matrix("core", saved.core, size, size)
    model = CutModel(Hessian(as_vector("diagonal", saved.diagonal, size), factor, core))
    if saved.intercepts:
        intercepts: Array = as_numbers("intercepts", saved.intercepts)
        slopes = (
            unpacked("slopes", saved.slopes, len(intercepts), size) if isinstance(saved.slopes, str) else saved.slopes
        )
        model.affine_cuts.replace(dense(as_matrix("slopes", slopes, size, len(intercepts))), intercepts)
    if saved.feasibility_slopes or saved.feasibility_limits:
        as_matrix("feasibility_slopes", saved.feasibility_slopes, size, len(saved.feasibility_limits))
    return model


def _checksum(file: _File, models: list[CutModel]) -> str:
    """Return the hash of all that the file's version holds, or "" if the file has more than that."""
    cuts = [(model.curvature, model.affine_cuts.slopes, model.affine_cuts.intercepts) for model in models]
    rows = [(np.array(stage.feasibility_slopes), np.array(stage.feasibility_limits)) for stage in file.stages]
    risk = None if file.risk is None else file.risk.for_checksum()
    start = (file.bound, file.initial_state, file.sketches)
    if file.version < 4 and (file.pools or file.incumbent or file.fit != "known"):
        return ""
    if file.version == 1:
        return digest(cuts).hex() if risk is None and not any(len(limits) for _, limits in rows) else ""
    if file.version == 2:
        return digest((cuts, rows, risk)).hex() if start == (None,) * 3 else ""
    if file.version == 3:
        return digest((cuts, rows, risk, *start)).hex()
    others = repr((start, file.units, file.cost_unit, file.fit, [stage.initial_bound for stage in file.stages]))
    entries = [entry.model_dump_json() for entry in (*file.pools, file.incumbent) if entry is not None]
    return digest((cuts, rows, risk, others, repr(file.refining_steps), entries)).hex()
