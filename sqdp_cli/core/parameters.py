"""Validated parameters, with errors that name the key and the cause."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from sqdp_cli.core import names
from sqdp_cli.core.errors import InputError


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[\d.]+(,\d+)+(\.\d*)?([eE][-+]?\d+)?\s*", value):
        raise ValueError(f"'{value}' has a comma: write a number as 1234.5, or a list as [1, 2]")
    return value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
Fraction = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_not_boolean)]
Count = Annotated[int, Field(ge=1, le=10**12), BeforeValidator(_not_boolean)]
Seed = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_not_boolean)]


class Parameters(BaseModel):
    """Keys and choices may be written in any case, and with hyphens or underscores."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        spelled: dict[str, Any] = {}
        for key, value in given.items():
            field = names.find(key, cls.model_fields)
            if field is None and cls.model_config.get("extra") != "allow":
                raise ValueError(names.unknown("key", key, cls.model_fields))
            if field in spelled:
                raise ValueError(f"the key '{field}' is given twice")
            if field is not None and isinstance(value, str):
                value = names.find(value, _choices(cls.model_fields[field].annotation)) or value
            spelled[field or key] = value
        return spelled


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [choice for part in get_args(annotation) for choice in _choices(part)]


Validated = TypeVar("Validated", bound=BaseModel)


def validate(kind: type[Validated], given: Any) -> Validated:
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        raise InputError(_explain(error, given)) from None


def _explain(error: ValidationError, given: Any) -> str:
    """A union reports once for each alternative: the deepest report is about what the user meant."""
    reports = [(_keys(report["loc"], given, report["type"] == "missing"), report) for report in error.errors()]
    first = reports[0][0]
    reports = [(keys, report) for keys, report in reports if keys[: len(first)] == first]
    keys, report = max(reports, key=lambda pair: (len(pair[0]), not pair[1]["type"].endswith(("_type", "_parsing"))))
    shown = repr(report["input"])
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    if report["type"] == "value_error":
        cause = report["msg"].removeprefix("Value error, ")
    elif report["type"] == "missing":
        cause = "this key is required"
    elif report["type"] == "extra_forbidden":
        cause = "unknown key"
    elif report["type"] in ("model_type", "model_attributes_type", "dict_type"):
        cause = f"expected a mapping of keys to values, not {shown}"
    else:
        cause = f"{report['msg'].replace('Input should', 'must', 1)}, not {shown}"
    place = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
    return f"{place}: {cause}" if place else cause


def _keys(location: tuple[int | str, ...], given: Any, missing: bool) -> list[int | str]:
    """The parts of a location that are keys of the input, without the names of a union's alternatives."""
    keys: list[int | str] = []
    for part in location[:-1] if missing else location:
        if isinstance(given, Mapping) and (key := names.find(part, map(str, given))) is not None:
            given = given.get(key)
        elif isinstance(given, list | tuple) and isinstance(part, int) and part < len(given):
            given = given[part]
        else:
            continue
        keys.append(part)
    return [*keys, location[-1]] if missing else keys
