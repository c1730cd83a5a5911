"""One stage of a stochastic program, as users state it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

from sqdp_cli import names
from sqdp_cli.errors import InputError

_RANDOM_KEYS = (
    "cost",
    "hessian",
    "constant",
    "lower",
    "upper",
    "A_eq",
    "b_eq",
    "A_ub",
    "b_ub",
    "quadratic_constraints",
)


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage, in the vector v = (incoming state, this stage's variables).

        optimise    v'(hessian)v/2 + cost'v + constant
        subject to  lower <= variables <= upper,  A_eq v = b_eq,  A_ub v <= b_ub,
                    v'Qv/2 + q'v <= r  for each (Q, q, r) in quadratic_constraints

    `variables` maps names to sizes, or lists the names of scalars. `state` names those that the next stage sees, as
    `<name>_in`. Any vector or matrix may be a mapping from names to blocks. Each of `outcomes` is a mapping that
    replaces some of the data above. `discount` multiplies the cost of this stage and of all later ones.
    """

    variables: Mapping[str, int] | Sequence[str]
    _: KW_ONLY
    state: str | Sequence[str] = ()
    cost: Any = 0.0
    hessian: Any = None
    constant: float = 0.0
    lower: Any = None
    upper: Any = None
    A_eq: Any = None
    b_eq: Any = None
    A_ub: Any = None
    b_ub: Any = None
    quadratic_constraints: Sequence[tuple[Any, Any, float]] = ()
    outcomes: Sequence[Mapping[str, Any]] | None = None
    probabilities: Any = None
    discount: float = 1.0

    def _data(self, outcome: Mapping[str, Any]) -> dict[str, Any]:
        """All the data of one outcome."""
        for key in outcome:
            if key not in _RANDOM_KEYS:
                raise InputError(names.unknown("key", key, _RANDOM_KEYS))
        return {key: outcome.get(key, getattr(self, key)) for key in _RANDOM_KEYS}

    def _state_names(self) -> list[str]:
        """What the next stage calls the state variables."""
        return [self.state] if isinstance(self.state, str) else list(self.state)


class Template(Protocol):
    """A stage that was written in another form, whose outcomes are values of its own random variables."""

    state_names: list[str]

    def data(self, values: Mapping[str, Any], /) -> dict[str, Any]:
        """The keys of a `Stage` for these values."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TemplateStage(Stage):
    template: Template

    def _data(self, outcome: Mapping[str, Any]) -> dict[str, Any]:
        return self.template.data(outcome)

    def _state_names(self) -> list[str]:
        return self.template.state_names
