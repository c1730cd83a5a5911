"""Forms of a `Stage` that are legal, but probably not meant. They keep their meaning, and get a warning."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.models.stages.stage import Stage, TemplateStage
from sqdp_cli.models.stages.stage_data import StageData

_NOTHING = {"cost": "0", "hessian": "0", "A_eq": "0", "A_ub": "0", "lower": "-math.inf", "upper": "math.inf"}


def warn_of_traps(stage: Stage, label: str, data: StageData, warned: set[str]) -> None:
    """`warned` holds what the model has been told already: each kind of trap is told once."""
    if isinstance(stage, TemplateStage):
        return
    for kind, text in [*_charged_states(stage, data), *_dropped_blocks(stage, data)]:
        if kind not in warned:
            warned.add(kind)
            warn(f"{label}{text}")


def _charged_states(stage: Stage, data: StageData) -> Iterator[tuple[str, str]]:
    if not data.incoming.size:
        return
    incoming = [name for name in data.columns.sizes if name not in data.variables.sizes]
    for key in ("cost", "hessian"):
        values = [outcome.get(key, getattr(stage, key)) for outcome in stage.outcomes or [{}]]
        value = next((value for value in values if isinstance(value, Real) and value != 0), None)
        if value is not None:
            blocks = ", ".join(f"'{name}': {value}" for name in list(data.variables.sizes)[:3])
            blocks += ", ..." if len(data.variables.sizes) > 3 else ""
            yield (
                f"{key} on the state",
                f": {key}={value} is taken for the incoming state ({', '.join(incoming[:3])}) too. For the stage's own "
                f"variables alone, write {key}={{{blocks}}}; to keep the incoming state in, add "
                f"'{incoming[0]}': {value} to that.",
            )


def _dropped_blocks(stage: Stage, data: StageData) -> Iterator[tuple[str, str]]:
    for key, nothing in _NOTHING.items():
        by_name = {j: each[key] for j, each in enumerate(stage.outcomes or [], 1) if isinstance(each.get(key), Mapping)}
        used = _blocks_in_use(key, getattr(stage, key), data) if by_name else []
        for j, blocks in by_name.items():
            if dropped := [name for name in used if name not in blocks]:
                changed = next(iter(blocks), "name")
                yield (
                    f"{key} dropped",
                    f", outcome {j}: its '{key}' replaces the stage's whole {key}, so the part on '{dropped[0]}' is "
                    f"dropped. To change one block only, write {{'{key}.{changed}': ...}}; to drop that part, add "
                    f"'{dropped[0]}': {nothing} to the outcome's {key}.",
                )
                break


def _blocks_in_use(key: str, value: Any, data: StageData) -> list[str]:
    layout = data.variables if key in ("lower", "upper") else data.columns
    try:
        if key in ("lower", "upper"):
            is_used = np.isfinite(layout.vector(key, value, missing=np.inf))
        elif key == "cost":
            is_used = layout.vector(key, value) != 0
        elif key == "hessian":
            is_used = layout.hessian(key, value, data.sign).full_diagonal() != 0
        else:
            is_used = abs(layout.matrix(key, value)).sum(axis=0) != 0
    except InputError:
        return []  # every outcome replaces it
    return [name for name, block in layout.slices.items() if is_used[block].any()]
