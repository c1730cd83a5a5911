"""The part of StochOptFormat 1 and MathOptFormat 1 that can be solved here. Other sets and functions are refused."""

import difflib
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from sqdp_cli.core import names
from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.core.parameters import validate

Finite = Annotated[float, Field(allow_inf_nan=False, gt=-1e100, lt=1e100)]
Probability = Annotated[float, Field(ge=0, le=1)]

_INTEGER_SETS = {"Integer", "ZeroOne", "Semiinteger", "Semicontinuous"}
_NEAR = 0.7  # a key this similar to a known one is taken for a misspelling of it


class _Entry(BaseModel):
    model_config = ConfigDict(extra="allow", strict=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_misspellings(cls, given: Any) -> Any:
        """Writers add keys of their own, but to pass over a misspelt key would change the model."""
        if isinstance(given, dict):
            known = _known_keys(cls)
            for key in given:
                if key in known:
                    continue
                if names.find(key, known) or difflib.get_close_matches(str(key).lower(), known, cutoff=_NEAR):
                    raise ValueError(names.unknown("key", key, known))
        return given


@cache
def _known_keys(kind: type[_Entry]) -> tuple[str, ...]:
    return tuple(field.alias or name for name, field in kind.model_fields.items())


class _Described(_Entry):
    name: str = ""
    author: str = ""
    date: str = ""
    description: str = ""


class Version(_Entry):
    major: Literal[1]
    minor: float


class AffineTerm(_Entry):
    variable: str
    coefficient: Finite


class QuadraticTerm(_Entry):
    variable_1: str
    variable_2: str
    coefficient: Finite


class Variable(_Entry):
    type: Literal["Variable"]
    name: str


class ScalarAffine(_Entry):
    type: Literal["ScalarAffineFunction"]
    terms: list[AffineTerm]
    constant: Finite


class ScalarQuadratic(_Entry):
    type: Literal["ScalarQuadraticFunction"]
    affine_terms: list[AffineTerm]
    quadratic_terms: list[QuadraticTerm]
    constant: Finite


class VectorAffineTerm(_Entry):
    output_index: int
    scalar_term: AffineTerm


class VectorQuadraticTerm(_Entry):
    output_index: int
    scalar_term: QuadraticTerm


class VectorOfVariables(_Entry):
    type: Literal["VectorOfVariables"]
    variables: list[str]


class VectorAffine(_Entry):
    type: Literal["VectorAffineFunction"]
    terms: list[VectorAffineTerm]
    constants: list[Finite]


class VectorQuadratic(_Entry):
    type: Literal["VectorQuadraticFunction"]
    affine_terms: list[VectorAffineTerm]
    quadratic_terms: list[VectorQuadraticTerm]
    constants: list[Finite]

    @property
    def terms(self) -> list[VectorAffineTerm | VectorQuadraticTerm]:
        return [*self.affine_terms, *self.quadratic_terms]


ScalarFunction = Variable | ScalarAffine | ScalarQuadratic
Function = ScalarFunction | VectorOfVariables | VectorAffine | VectorQuadratic


class LessThan(_Entry):
    type: Literal["LessThan"]
    upper: float


class GreaterThan(_Entry):
    type: Literal["GreaterThan"]
    lower: float


class Interval(_Entry):
    type: Literal["Interval"]
    lower: float
    upper: float


class EqualTo(_Entry):
    type: Literal["EqualTo", "Parameter"]
    value: Finite


class Orthant(_Entry):
    type: Literal["Reals", "Zeros", "Nonnegatives", "Nonpositives"]
    dimension: int


class HyperRectangle(_Entry):
    type: Literal["HyperRectangle"]
    lower: list[float]
    upper: list[float]


class SecondOrder(_Entry):
    type: Literal["SecondOrderCone", "RotatedSecondOrderCone"]
    dimension: Annotated[int, Field(ge=2)]

    @model_validator(mode="after")
    def _check_dimension(self) -> Self:
        if self.type == "RotatedSecondOrderCone" and self.dimension < 3:
            raise ValueError("a RotatedSecondOrderCone needs a dimension of 3 or more")
        return self


class Exponential(_Entry):
    type: Literal["ExponentialCone"]


class Power(_Entry):
    type: Literal["PowerCone"]
    exponent: Annotated[float, Field(gt=0, lt=1)]


ConeSet = SecondOrder | Exponential | Power
Set = LessThan | GreaterThan | Interval | EqualTo | Orthant | HyperRectangle | ConeSet


class Constraint(_Entry):
    function: Function = Field(discriminator="type")
    set: Set = Field(discriminator="type")
    name: str = ""
    primal_start: Any = None
    dual_start: Any = None


class Objective(_Entry):
    sense: Literal["min", "max", "feasibility"]
    function: Annotated[ScalarFunction, Field(discriminator="type")] | None = None


class Declaration(_Entry):
    name: str
    primal_start: Any = None


class MathOptModel(_Described):
    version: Version
    variables: list[Declaration]
    objective: Objective
    constraints: list[Constraint]


class StateLink(_Entry):
    incoming: str = Field(alias="in")
    out: str


class Subproblem(_Entry):
    state_variables: dict[str, StateLink]
    random_variables: list[str] = Field(default_factory=list)
    subproblem: MathOptModel


class Realization(_Entry):
    probability: Probability
    support: dict[str, Finite]


class Node(_Entry):
    subproblem: str
    realizations: list[Realization] = Field(default_factory=list)
    successors: dict[str, Probability] = Field(default_factory=dict)


class Root(_Entry):
    name: str = ""
    state_variables: dict[str, Finite]
    successors: dict[str, Probability]


class Visit(_Entry):
    node: str
    support: dict[str, Finite] | None = None


class PolicyGraph(_Described):
    version: Version
    root: Root
    nodes: dict[str, Node]
    subproblems: dict[str, Subproblem]
    validation_scenarios: list[list[Visit]] = Field(default_factory=list)


def parse(document: Any, source: object) -> PolicyGraph:
    if not isinstance(document, dict) or not isinstance(document.get("version"), dict):
        raise InputError("not a StochOptFormat file: it has no version with a major and a minor number")
    version, refusals = document["version"], []
    if version.get("major") != 1:
        refusals.append(
            f"StochOptFormat version {version.get('major')!r}.{version.get('minor')!r} is not supported, only 1.x"
        )
    if integer := sorted(_INTEGER_SETS.intersection(_types(document))):
        refusals.append(f"integer variables ({', '.join(integer)}) are not supported, only continuous ones")
    if refusals:
        raise InputError("; ".join(refusals))
    graph = validate(PolicyGraph, document)
    _warn_of_unknown_keys(graph, source)
    return graph


def _warn_of_unknown_keys(graph: PolicyGraph, source: object) -> None:
    """Once for each key, however many entries have it."""
    places: dict[str, list[str]] = {}
    for place, key in _unknown_keys(graph, ""):
        places.setdefault(key, []).append(f"{place}.{key}".removeprefix("."))
    for first, *others in places.values():
        elsewhere = f", here and in {len(others)} more of the file's entries" if others else ""
        warn(f"{source}: {first}: this key is unknown to sqdp's StochOptFormat reader and is ignored{elsewhere}")


def _unknown_keys(entry: object, place: str) -> Iterator[tuple[str, str]]:
    if isinstance(entry, _Entry):
        yield from ((place, key) for key in entry.model_extra or ())
        entry = vars(entry)
    if isinstance(entry, dict):
        for key, value in entry.items():
            if isinstance(value, _Entry | dict | list):
                yield from _unknown_keys(value, f"{place}.{key}")
    elif isinstance(entry, list):
        for position, value in enumerate(entry):
            if isinstance(value, _Entry | list):
                yield from _unknown_keys(value, f"{place}[{position}]")


def _types(document: Any) -> Iterator[str]:
    """The kinds of functions and sets anywhere in a document, of any version."""
    waiting = [document]
    while waiting:
        entry = waiting.pop()
        if isinstance(entry, dict):
            yield from (kind for kind in (entry.get("type"), entry.get("head")) if isinstance(kind, str))
            waiting.extend(entry.values())
        elif isinstance(entry, list):
            waiting.extend(entry)
