"""The measures that users can state, to and from plain data, and in words."""

from collections.abc import Callable
from typing import Any, Self, TypeAlias

from pydantic import Field, model_serializer, model_validator

from sqdp_cli.core.parameters import NonNegative, Parameters
from sqdp_cli.models.risk.chi_squared import ChiSquared
from sqdp_cli.models.risk.entropic import Entropic
from sqdp_cli.models.risk.mean_and_tail import Risk

AnyRisk: TypeAlias = Risk | Entropic | ChiSquared

# The keys of each measure's entry, with the arguments that they stand for.
_KEYS: dict[type[AnyRisk], dict[str, str]] = {
    Risk: {"weight": "weight", "tail": "tail"},
    Entropic: {"entropic": "coefficient"},
    ChiSquared: {"chi_squared": "radius"},
}


class RiskEntry(Parameters):
    """One measure: `weight` with `tail`, or the coefficient `entropic`, or the radius `chi_squared`."""

    weight: NonNegative | None = Field(default=None, le=1)
    tail: NonNegative | None = Field(default=None, le=1)
    entropic: NonNegative | None = None
    chi_squared: NonNegative | None = None
    nodes: list[int | str] | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if list(self._numbers()) not in map(list, _KEYS.values()):
            given = " and ".join(self._numbers()) or "none of them"
            raise ValueError(f"give weight and tail together, or entropic, or chi_squared, but this has {given}")
        return self

    @model_serializer(mode="wrap")
    def _without_other_measures(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value is not None or key == "nodes"}

    def _numbers(self) -> dict[str, float]:
        return {key: value for keys in _KEYS.values() for key in keys if (value := getattr(self, key)) is not None}

    def risk(self) -> AnyRisk:
        numbers = self._numbers()
        kind = next(kind for kind, keys in _KEYS.items() if keys.keys() == numbers.keys())
        arguments: dict[str, Any] = {_KEYS[kind][key]: value for key, value in numbers.items()}
        return kind(**arguments, nodes=self.nodes)

    def for_checksum(self) -> tuple[Any, ...]:
        """Released policy files hold a hash of the weight, the tail and the nodes, with no keys."""
        numbers = self._numbers()
        return *numbers.values(), self.nodes, *(key for key in numbers if key not in _KEYS[Risk])


def entry_of(risk: AnyRisk) -> RiskEntry:
    numbers = {key: getattr(risk, argument) for key, argument in _arguments(risk).items()}
    return RiskEntry(**numbers, nodes=None if risk.nodes is None else list(risk.nodes))


def in_words(risk: AnyRisk | None) -> str:
    if risk is None:
        return "no risk measure"
    name = "risk" if isinstance(risk, Risk) else next(iter(_arguments(risk))).replace("_", "-")
    numbers = " and ".join(f"{argument} {getattr(risk, argument):g}" for argument in _arguments(risk).values())
    where = "" if risk.nodes is None else f" at {', '.join(map(str, risk.nodes[:5]))}"
    return f"the {name} {numbers}{where}"


def _arguments(risk: AnyRisk) -> dict[str, str]:
    return next(keys for kind, keys in _KEYS.items() if isinstance(risk, kind))
