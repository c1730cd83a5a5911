"""A user's CVXPY problem, checked and copied, with plain variables whose attributes have become constraints."""

import pickle
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import count
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.constraints import Inequality, NonNeg
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy import sparse

from sqdp_cli import names
from sqdp_cli.arrays import as_numbers
from sqdp_cli.errors import InputError, located
from sqdp_cli.models.stages.layout import Layout

_LONGEST_QUOTE = 120  # characters of an expression in a message


class Source(NamedTuple):
    """What a constraint is to the user."""

    constraint: Any
    names: list[str]  # of its entries; empty if the user did not write it
    sign: float = 1.0  # -1 if its right-hand side is the smaller side
    is_labelled: bool = False


class StageSource:
    """`incoming` and `variables` map names to plain Variables, and `outgoing` maps states to names of `variables`."""

    def __init__(self, problem: Any, state: Any) -> None:
        if not isinstance(problem, cp.Problem):
            raise InputError(f"expected a cvxpy.Problem, not a {type(problem).__name__}")
        links = _links(state)
        sides = [side for pair in links.values() for side in pair if side is not None]
        leaves = _leaves([problem.objective, *problem.constraints, *sides])
        _check_leaves(leaves)
        _check_atoms([problem.objective, *problem.constraints, *sides])
        _check_convex(problem.objective, problem.constraints, "")
        # On a copy, setting Parameters cannot reach the user's, nor can the user's later changes reach the stage.
        # A deepcopy would renumber them but not the forms that a solve has cached, and CVXPY then crashes.
        copied = pickle.dumps((problem.objective, problem.constraints, links, leaves))
        objective, written, links, leaves = pickle.loads(copied)

        taken_in = {name: pair[0] for name, pair in links.items() if pair[0] is not None}
        given = {leaf.id for leaf in taken_in.values()}
        unknowns = [leaf for leaf in leaves if isinstance(leaf, cp.Variable) or leaf.id in given]
        plain = {leaf.id: cp.Variable(leaf.shape, name=leaf.name()) for leaf in unknowns}
        stand_ins = {id(leaf): _with_properties_of(leaf, plain[leaf.id]) for leaf in unknowns}
        self.incoming = {name: plain[leaf.id] for name, leaf in taken_in.items()}
        self.parameters = {leaf.name(): leaf for leaf in leaves if leaf.id not in plain}
        self._defaults = {name: parameter.value for name, parameter in self.parameters.items()}
        self.sense = "max" if isinstance(objective, cp.Maximize) else "min"
        self.objective = objective.tree_copy(stand_ins)
        self.sources = [_source(each, number, stand_ins) for number, each in enumerate(written, 1)]
        _check_convex(self.objective, [source.constraint for source in self.sources], " in the incoming state")
        implied = [each.tree_copy(stand_ins) for leaf in unknowns for each in _implied_by(leaf)]

        handed_on = {name: pair[1] for name, pair in links.items() if pair[1] is not None}
        decisions = [leaf for leaf in unknowns if leaf.id not in given]
        called = _variable_names(decisions, handed_on)
        self.variables = {name: plain[number] for number, name in called.items()}
        self.outgoing: dict[str, str] = {}
        for name, side in handed_on.items():
            if isinstance(side, cp.Variable) and side.id in called and called[side.id] not in self.outgoing.values():
                self.outgoing[name] = called[side.id]
                continue
            expression = side.tree_copy(stand_ins)
            if not expression.is_affine():
                raise InputError(f"state '{name}': its outgoing side, {_quoted(side)}, is not affine")
            self.outgoing[name] = new = new_name(name, self.variables)
            self.variables[new] = cp.Variable(side.shape)
            implied.append(self.variables[new] == expression)
        self.sources += [Source(constraint, []) for constraint in implied]

    def values(self, outcome: Any) -> dict[str, Any]:
        """Every Parameter's value in this outcome."""
        if not isinstance(outcome, Mapping):
            raise InputError(f"an outcome must map the names of Parameters to values; it is a {type(outcome).__name__}")
        values = dict(self._defaults)
        for key, value in outcome.items():
            name = key.name() if isinstance(key, cp.Parameter) else str(key)
            if name not in self.parameters:
                raise InputError(names.unknown("Parameter", name, self.parameters))
            shape = self.parameters[name].shape
            numbers = as_numbers(f"'{name}'", value.toarray() if sparse.issparse(value) else value, infinite=True)
            if numbers.squeeze().shape != tuple(length for length in shape if length != 1):
                raise InputError(f"the Parameter '{name}' has shape {shape}, but its value has shape {numbers.shape}")
            values[name] = numbers.reshape(shape)
        for name, value in values.items():
            if value is None:
                raise InputError(f"the Parameter '{name}' has no value; set its `value`, or give one in every outcome")
        return values

    def set_parameters(self, outcome: Any) -> None:
        for name, value in self.values(outcome).items():
            try:
                self.parameters[name].value = value
            except ValueError as error:
                raise InputError(f"'{name}': {error}") from None


def layout_of(variables: Mapping[str, Any]) -> Layout:
    sizes = {name: int(variable.size) for name, variable in variables.items()}
    return Layout(sizes, {name: variable.shape for name, variable in variables.items()})


def new_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_out"
    return name


def _links(state: Any) -> dict[str, tuple[Any, Any]]:
    if not isinstance(state, Mapping | None):
        raise InputError("state must map names to pairs, as in {'stock': (stock_in, stock)}")
    links: dict[str, tuple[Any, Any]] = {}
    for name, pair in (state or {}).items():
        with located(f"state {name!r}"):
            if not isinstance(name, str) or not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError("expected a text for a name, and a pair of the incoming and the outgoing side")
            incoming, outgoing = pair
            if not isinstance(incoming, cp.Variable | cp.Parameter | None):
                raise InputError("its incoming side must be a whole Variable, a Parameter or None")
            if not isinstance(outgoing, cp.Expression | None):
                raise InputError("its outgoing side must be a Variable, an affine expression or None")
            if incoming is not None and outgoing is not None and incoming.shape != outgoing.shape:
                raise InputError(f"its sides differ in shape: {incoming.shape} comes in and {outgoing.shape} goes out")
            if incoming is not None and any(incoming is other for other, _ in links.values()):
                raise InputError(f"'{incoming.name()}' is the incoming side of another state too")
            links[name] = (incoming, outgoing)
    return links


def _leaves(parts: list[Any]) -> list[Any]:
    """Variables and Parameters in the order in which they appear, which is the same in every process."""
    found = [leaf for part in parts for leaf in part.variables() + part.parameters()]
    bounds = [bound for leaf in found for bound in leaf.attributes["bounds"] or () if isinstance(bound, cp.Expression)]
    found += [parameter for bound in bounds for parameter in bound.parameters()]
    return list({leaf.id: leaf for leaf in found}.values())


def _check_leaves(leaves: list[Any]) -> None:
    for leaf in leaves:
        if isinstance(leaf, cp.Variable) and (leaf.attributes["integer"] or leaf.attributes["boolean"]):
            raise InputError(f"the variable '{leaf.name()}' is integer or boolean, and cuts need continuous variables")
        if leaf.is_complex():
            raise InputError(f"'{leaf.name()}' is complex; write its real and imaginary parts separately")
        if isinstance(leaf, cp.CallbackParam):
            raise InputError(f"'{leaf.name()}' is a CallbackParam, which outcomes cannot set; use a plain Parameter")
    for kind, plural in ((cp.Variable, "variables"), (cp.Parameter, "Parameters")):
        for name, uses in Counter(leaf.name() for leaf in leaves if isinstance(leaf, kind)).items():
            if uses > 1:
                raise InputError(f"two {plural} have the same name, '{name}'")


def _check_atoms(parts: list[Any]) -> None:
    """CVXPY would relax a finite set in silence, and cannot copy the two transforms."""
    seen = set()
    while parts:
        part = parts.pop()
        if isinstance(part, cp.FiniteSet):
            raise InputError("a FiniteSet needs integer variables, and cuts need continuous ones")
        if isinstance(part, cp.transforms.indicator | PartialProblem):
            raise InputError("write the constraints of an indicator or of partial_optimize in the problem itself")
        if id(part) not in seen:
            seen.add(id(part))
            parts += part.args


def _check_convex(objective: Any, constraints: Iterable[Any], where: str) -> None:
    parts = {"the objective": objective} | {_name(each, number): each for number, each in enumerate(constraints, 1)}
    for name, part in parts.items():
        if not part.is_dcp():
            raise InputError(f"{name} is not DCP{where}, so CVXPY cannot tell that it is convex: {_quoted(part)}")


def _quoted(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + " ..."


def _name(constraint: Any, number: int) -> str:
    return getattr(constraint, "label", None) or f"constraint {number}"


def _source(constraint: Any, number: int, stand_ins: dict[int, Any]) -> Source:
    # CVXPY stores `a >= b` as `b <= a`. A side with no variables is taken for the right-hand one.
    is_floor = isinstance(constraint, NonNeg) or (
        isinstance(constraint, Inequality) and not constraint.args[0].variables()
    )
    return Source(
        constraint.tree_copy(stand_ins),
        layout_of({_name(constraint, number): constraint}).labels(),
        -1.0 if is_floor else 1.0,
        bool(getattr(constraint, "label", None)),
    )


def _with_properties_of(leaf: Any, plain: Any) -> Any:
    """The plain variable, marked with what the rules of DCP may rely on."""
    if leaf.is_nonneg():
        plain = wraps.nonneg_wrap(plain)
    elif leaf.is_nonpos():
        plain = wraps.nonpos_wrap(plain)
    if leaf.attributes["symmetric"] or leaf.attributes["diag"]:
        plain = wraps.symmetric_wrap(plain)
    return plain


def _implied_by(leaf: Any) -> list[Any]:
    """Its attributes as constraints."""
    constraints = list(leaf.domain)
    is_zero = np.zeros(leaf.shape, dtype=bool)
    if leaf.attributes["diag"]:
        is_zero = ~np.eye(leaf.shape[0], dtype=bool)
    elif leaf.attributes["sparsity"]:
        is_zero = ~is_zero
        is_zero[leaf.sparse_idx] = False
    if is_zero.any():
        constraints += [leaf[is_zero] >= 0, leaf[is_zero] <= 0]
    if leaf.attributes["symmetric"] and leaf.shape[-1] > 1:
        rows, columns = np.triu_indices(leaf.shape[-1], 1)
        constraints.append(leaf[..., rows, columns] == leaf[..., columns, rows])
    return constraints


def _variable_names(decisions: list[Any], handed_on: Mapping[str, Any]) -> dict[int, str]:
    """By id. CVXPY's name for an unnamed variable differs between processes, so it gets its state's or a number."""
    taken = {leaf.name() for leaf in decisions if leaf.name() != f"var{leaf.id}"}
    called = {}
    numbered = (f"unnamed_{number}" for number in count(1))
    for leaf in decisions:
        if leaf.name() != f"var{leaf.id}":
            called[leaf.id] = leaf.name()
            continue
        name = next((name for name, side in handed_on.items() if side is leaf), None) or next(numbered)
        called[leaf.id] = new_name(name, taken)
        taken.add(called[leaf.id])
    return called
