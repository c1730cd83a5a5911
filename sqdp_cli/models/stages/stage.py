"""One stage of a stochastic program, as users state it."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from importlib import import_module
from typing import Any, Protocol

from sqdp_cli.errors import InputError
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.snapshot import snapshot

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

    @staticmethod
    def from_cvxpy(
        problem: Any,
        state: Mapping[str, tuple[Any, Any]] | None = None,
        outcomes: Sequence[Mapping[str, Any]] | None = None,
        probabilities: Any = None,
        discount: float = 1.0,
    ) -> Stage:
        """A stage from a DCP problem with continuous variables. Each outcome sets its Parameters by name.

        `state` maps each state's name to its two sides: the Variable or Parameter that comes in, and the affine
        expression that goes out. Either may be None.
        """
        try:
            # The one call against the order of the layers. It also keeps CVXPY unloaded until it is needed.
            reader = import_module("sqdp_cli.formats.cvxpy.stage")
        except ModuleNotFoundError as error:
            if error.name != "cvxpy":
                raise
            raise InputError("Stage.from_cvxpy needs CVXPY; install it with: pip install 'sqdp[cvxpy]'") from None
        stage: Stage = reader.stage_from(problem, state, outcomes, probabilities, discount)
        return stage


class Template(Protocol):
    """A stage that was written in another form, whose outcomes are values of its own random variables."""

    state_names: list[str]
    shapes: dict[str, tuple[int, ...] | None]  # of the variables that have one; None for those that users never see
    constraint_names: list[str]  # of the rows of A_eq and A_ub, and then of the quadratic constraints
    constraint_signs: list[float]  # -1 for one that the user wrote with >=

    def data(self, values: Mapping[str, Any], /) -> dict[str, Any]:
        """The keys of a `Stage` for these values, and perhaps the "cones" that take the last rows of A_ub."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TemplateStage(Stage):
    template: Template


class LinkedTemplate(Template, Protocol):
    """A template that has a sense of its own, and finds its incoming state by name."""

    sense: str
    incoming: Layout  # the state that it takes in, in the order of its columns

    def following(self, incoming: Layout) -> LinkedTemplate:
        """The same template with its first columns laid out like this state."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkedStage(TemplateStage):
    template: LinkedTemplate

    def handing_on(self, order: Sequence[str]) -> LinkedStage:
        """The same stage with its outgoing states in this order."""
        variables = dict(zip(self.template.state_names, self.state, strict=True))
        template = copy.copy(self.template)
        template.state_names = list(order)
        return replace(self, state=[variables[name] for name in order], template=template)


def fitted(stage: Stage, incoming: Layout, sign: float) -> Stage:
    """The stage for its place in a model."""
    if not isinstance(stage, LinkedStage):
        return stage
    sense = "min" if sign > 0 else "max"
    if stage.template.sense != sense:
        raise InputError(f"the senses disagree: it {stage.template.sense}imises, and the model {sense}imises")
    return replace(stage, template=stage.template.following(incoming))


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
