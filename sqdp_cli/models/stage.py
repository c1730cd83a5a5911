"""One stage of a stochastic program, as users state it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Protocol

from sqdp_cli.errors import InputError
from sqdp_cli.models.layout import Layout
from sqdp_cli.models.snapshot import snapshot

RANDOM_KEYS = (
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
    replaces some of the data above, or with a key such as "cost.order", one block of them.
    `discount` multiplies the cost of this stage and of all later ones.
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

    def __post_init__(self) -> None:
        """The stage keeps copies, so that the caller may refill its arrays for the next one."""
        seen: dict[int, Any] = {}
        for field in fields(Stage):
            object.__setattr__(self, field.name, snapshot(getattr(self, field.name), seen))


class Template(Protocol):
    """A stage that was written in another form, whose outcomes are values of its own random variables."""

    state_names: list[str]
    shapes: dict[str, tuple[int, ...] | None]  # of the variables that have one; None for those that users never see
    constraint_names: list[str]  # of the rows of A_eq and A_ub, and then of the quadratic constraints
    constraint_signs: list[float]  # -1 for one that the user wrote with >=

    def data(self, values: Mapping[str, Any], /) -> dict[str, Any]:
        """The keys of a `Stage` for these values."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TemplateStage(Stage):
    template: Template


def state_layout(stage: Stage) -> Layout:
    """The state as the next stage sees it."""
    if not isinstance(stage, Stage):
        raise InputError(f"expected a Stage, not a {type(stage).__name__}")
    own = variable_layout(stage).select(state_variables(stage))[0]
    if not isinstance(stage, TemplateStage):
        return own
    renamed = dict(zip(own.sizes, stage.template.state_names, strict=True))
    return Layout(
        {renamed[name]: size for name, size in own.sizes.items()},
        {renamed[name]: shape for name, shape in own.shapes.items()},
    )


def variable_layout(stage: Stage) -> Layout:
    layout = Layout.of(stage.variables)
    return Layout(layout.sizes, stage.template.shapes) if isinstance(stage, TemplateStage) else layout


def state_variables(stage: Stage) -> list[str]:
    return [stage.state] if isinstance(stage.state, str) else list(stage.state)
