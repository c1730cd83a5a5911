"""The policy file: versioned JSON that is tied to its model. docs/results.md describes it."""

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
from sqdp_cli.models.multistage import Chain
from sqdp_cli.parameters import validate
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.solvers.hessian import Hessian

_FORMAT, _VERSION = "sqdp-policy", 1


class _Stage(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)
    state: list[str]
    diagonal: list[float]
    factor: list[list[float]] | None
    core: list[list[float]] | None
    slopes: list[list[float]]
    intercepts: list[float]


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)
    format: str
    version: int
    model: str
    iterations: Annotated[int, Field(ge=0)]
    checksum: str
    stages: list[_Stage]


def dumps(future: CostToGo) -> str:
    def listed(matrix: Matrix | None) -> Any:
        return None if matrix is None else dense(matrix).tolist()

    stages = [
        _Stage(
            state=stage.outgoing.labels(),
            diagonal=model.curvature.diagonal.tolist(),
            factor=listed(model.curvature.factor),
            core=listed(model.curvature.core),
            slopes=model.pieces.slopes[: len(model)].tolist(),
            intercepts=model.pieces.intercepts.tolist(),
        )
        for stage, model in zip(future.chain.stages, future.models, strict=False)
    ]
    head = {"format": _FORMAT, "version": _VERSION, "model": future.chain.fingerprint, "iterations": future.iterations}
    return (
        json.dumps(head | {"checksum": _checksum(future.models), "stages": [stage.model_dump() for stage in stages]})
        + "\n"
    )


def load(path: Path, chain: Chain) -> CostToGo:
    with located(path):
        document = read_json(path)
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise InputError("not a policy file of sqdp")
        if document.get("version") != _VERSION:
            raise InputError(
                f"the policy has format version {document.get('version')}; this sqdp reads version {_VERSION}"
            )
        file = validate(_File, document)
        if file.model != chain.fingerprint or len(file.stages) != len(chain.stages) - 1:
            raise InputError("the policy was trained on another model, or on this one before its data changed")
        models = [_cut_model(saved, len(stage.state)) for saved, stage in zip(file.stages, chain.stages, strict=False)]
        if _checksum(models) != file.checksum:
            raise InputError("the policy is damaged: its cuts do not match its checksum")
        return CostToGo(chain, models, file.iterations)


def _cut_model(saved: _Stage, size: int) -> CutModel:
    factor = (
        None
        if saved.factor is None
        else np.ascontiguousarray(as_matrix("factor", as_numbers("factor", saved.factor).T, size).T)
    )
    core = None if saved.core is None else as_matrix("core", saved.core, size, size)
    model = CutModel(Hessian(as_vector("diagonal", saved.diagonal, size), factor, core))
    if saved.intercepts:
        intercepts: Array = as_numbers("intercepts", saved.intercepts)
        model.pieces.replace(as_matrix("slopes", saved.slopes, size, len(intercepts)), intercepts)
    return model


def _checksum(models: list[CutModel]) -> str:
    return digest([(model.curvature, model.pieces.slopes, model.pieces.intercepts) for model in models]).hex()
