"""One stage of a stochastic program, as users state it."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

from sqdp_cli.core import building
from sqdp_cli.core.arrays import MatrixLike, VectorLike
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.snapshot import snapshot
from sqdp_cli.models.stages.vector_map import VectorMap
from sqdp_cli.solvers.programs.hessian import HessianLike

if TYPE_CHECKING:
    import cvxpy

RowsLike: TypeAlias = MatrixLike | Mapping[str, MatrixLike] | Sequence[Mapping[str, ArrayLike]]
QuadraticLike: TypeAlias = HessianLike | Mapping[str, HessianLike]
Outcomes: TypeAlias = Sequence[Mapping[str, MatrixLike]]


class Noise:
    """A fitted process can stand for the outcomes of a stage."""


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage, given as vectors and matrices. `Stage.from_cvxpy` is often the easier way to write one.

    With v = (incoming state, this stage's variables), the stage sees its outcome and then decides:

        optimise    v'(hessian)v/2 + cost'v + constant
        subject to  lower <= variables <= upper,  A_eq v = b_eq,  A_ub v <= b_ub,
                    v'Qv/2 + q'v <= r  for each (Q, q, r) in quadratic_constraints

    The stage keeps copies of its data. The model that takes it checks them, and raises `InputError`. Two forms are
    often not meant, and get a warning: one number for `cost` or `hessian`, which charges the incoming state too, and
    an outcome that drops a block of the stage's data by replacing the whole.

    Args:
        variables: A mapping from names to sizes, or a list of the names of scalars.
        state: The name or names of the variables that the next stage sees, as `<name>_in`. By default it sees none.
        cost: A vector, a mapping from names to blocks, or one number for all of v. The default is 0.
        hessian: A number, a diagonal, a dense or sparse matrix, a `DiagonalPlusLowRank`, or a mapping from names to
            such blocks on the diagonal. It is negative semidefinite in a maximisation. The default is 0.
        constant: A number, 0 by default.
        lower: A vector, a mapping from names to blocks, or one number. By default the variables are free, and a bound
            of 1e15 or more in size counts as none.
        upper: It has the form and the default of `lower`.
        A_eq: A dense or sparse matrix; a mapping from names to blocks of columns, where a number is that multiple of
            the identity; or a list of rows by name, such as [{"x": 1}, {"y": 1}]. By default there are no rows.
        b_eq: A vector or one number. It comes with `A_eq`, and is None by default.
        A_ub: It has the form and the default of `A_eq`.
        b_ub: A vector or one number, where inf means no limit. It comes with `A_ub`, and is None by default.
        quadratic_constraints: Triples (Q, q, r), with Q like `hessian` and q like `cost`. By default there are none.
        outcomes: A list of mappings, each of which replaces some of the data from `cost` to `quadratic_constraints`.
            A key such as "cost.order" replaces one block only. By default the stage is not random.
        probabilities: One for each outcome. By default they are equal.
        discount: It multiplies the cost of this stage and of all later ones. The default is 1.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, train
        >>> month = Stage(
        ...     ["stock", "order"], state="stock", cost={"stock": 0.5, "order": 2}, lower=0,
        ...     A_eq={"stock_in": 1, "order": 1, "stock": -1}, outcomes=[{"b_eq": 1}, {"b_eq": 3}],
        ... )
        >>> print(f"{train(MultistageModel([month] * 3, {'stock': 1})).lower_bound:.2f}")
        10.00
    """

    variables: Mapping[str, int] | Sequence[str]
    _: KW_ONLY
    state: str | Sequence[str] = ()
    cost: VectorLike = 0.0
    hessian: QuadraticLike | None = None
    constant: float = 0.0
    lower: VectorLike | None = None
    upper: VectorLike | None = None
    A_eq: RowsLike | None = None
    b_eq: ArrayLike | None = None
    A_ub: RowsLike | None = None
    b_ub: ArrayLike | None = None
    quadratic_constraints: Sequence[tuple[QuadraticLike, VectorLike, float]] = ()
    outcomes: Sequence[Mapping[str, Any]] | None = None
    probabilities: ArrayLike | None = None
    discount: float = 1.0

    def __post_init__(self) -> None:
        """The stage keeps copies, so that the caller may refill its arrays for the next one."""
        building.report("making stages")
        seen: dict[int, Any] = {}
        for field in fields(Stage):
            object.__setattr__(self, field.name, snapshot(getattr(self, field.name), seen))

    @staticmethod
    def from_cvxpy(
        problem: cvxpy.Problem,
        state: Mapping[str, tuple[cvxpy.Variable | cvxpy.Parameter | None, cvxpy.Expression | None]] | None = None,
        outcomes: Outcomes | Noise | Sequence[Outcomes | Noise] | None = None,
        probabilities: ArrayLike | None = None,
        discount: float = 1.0,
        *,
        max_outcomes: int | None = None,
    ) -> Stage:
        """Make a stage from a CVXPY problem. This needs the extra `sqdp[cvxpy]`.

        Args:
            problem: The stage's own objective and constraints. It must be DCP, with continuous variables. The stage
                keeps a copy.
            state: For each state's name, the pair of its sides: the Variable or Parameter that comes in, and the
                affine expression that goes out. Either may be None. By default there is no state.
            outcomes: A list of mappings from the names of Parameters to values, such as `independent` makes; an
                `Autoregression` or a `MarkovChain`; or a list of several of these, which are independent of each
                other and name different Parameters. A Parameter that is left out keeps its `value`. By default the
                stage is not random.
            probabilities: One for each outcome, of the one list of mappings. By default they are equal.
            discount: It multiplies the cost of this stage and of all later ones. The default is 1.
            max_outcomes: The most outcomes of a node in which several sources of noise are crossed. Beyond that a
                stratified sample pairs them, and each keeps its own values and probabilities. The default is 100, or
                twice the sum of their numbers of outcomes if that is more.

        Returns:
            A `Stage`, whose variables have their names and shapes from CVXPY.

        Raises:
            InputError: The problem is not convex in the decisions and the incoming state together, or it needs integer
                variables or a semidefinite cone, or a state or an outcome does not fit it.

        Example:
            >>> import cvxpy as cp
            >>> from sqdp_cli import MultistageModel, Stage, train
            >>> stock_in = cp.Variable()
            >>> stock = cp.Variable(name="stock", nonneg=True)
            >>> order = cp.Variable(name="order", nonneg=True)
            >>> demand = cp.Parameter(name="demand")
            >>> problem = cp.Problem(cp.Minimize(order**2), [stock == stock_in + order - demand])
            >>> month = Stage.from_cvxpy(problem, {"stock": (stock_in, stock)}, [{"demand": 1}, {"demand": 3}])
            >>> print(f"{train(MultistageModel([month] * 2, {'stock': 0})).lower_bound:.2f}")
            9.75
        """
        try:
            # The one call against the order of the layers. It also keeps CVXPY unloaded until it is needed.
            reader = import_module("sqdp_cli.formats.cvxpy.reading")
        except ModuleNotFoundError as error:
            if error.name != "cvxpy":
                raise
            raise InputError("Stage.from_cvxpy needs CVXPY; install it with: pip install 'sqdp[cvxpy]'") from None
        with building.seldom_collecting():
            stage: Stage = reader.stage_from(problem, state, outcomes, probabilities, discount, max_outcomes)
        return stage


class Template(Protocol):
    """A stage that was written in another form, whose outcomes are values of its own random variables."""

    state_names: list[str]
    shapes: dict[str, tuple[int, ...] | None]  # of the variables that have one; None for those that users never see
    constraint_names: list[str]  # of the rows that are in no cone, and then of the quadratic constraints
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
        """Return the template with its first columns laid out like this state."""

    def takes(self, names: Collection[str]) -> list[str]:
        """List the names, among these, that an outcome may set."""

    def vector_map(self, values: Mapping[str, Any], /) -> VectorMap | None:
        """For outcomes that set the same names as this one, if they all have its matrices."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkedStage(TemplateStage):
    template: LinkedTemplate

    def handing_on(self, order: Sequence[str]) -> LinkedStage:
        """Return the stage with its outgoing states in this order."""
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
    placed = copy.copy(stage)  # `replace` would copy all its outcomes again
    object.__setattr__(placed, "template", stage.template.following(incoming))
    return placed


def state_layout(stage: Stage) -> Layout:
    """The state as the next stage sees it."""
    if not isinstance(stage, Stage):
        raise InputError(f"expected a Stage, not a {type(stage).__name__}")
    state = variable_layout(stage).select(state_variables(stage))[0]
    if not isinstance(stage, TemplateStage):
        return state
    renamed = dict(zip(state.sizes, stage.template.state_names, strict=True))
    return Layout(
        {renamed[name]: size for name, size in state.sizes.items()},
        {renamed[name]: shape for name, shape in state.shapes.items()},
    )


def variable_layout(stage: Stage) -> Layout:
    layout = Layout.of(stage.variables)
    return Layout(layout.sizes, stage.template.shapes) if isinstance(stage, TemplateStage) else layout


def state_variables(stage: Stage) -> list[str]:
    return [stage.state] if isinstance(stage.state, str) else list(stage.state)
