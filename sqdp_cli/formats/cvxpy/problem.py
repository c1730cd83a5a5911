"""A user's CVXPY problem, checked and copied, with plain variables whose attributes have become constraints."""

import re
from collections.abc import Collection, Mapping
from copy import deepcopy
from itertools import count
from numbers import Real
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import Inequality, NonNeg
from scipy import sparse

from sqdp_cli.core import names
from sqdp_cli.core.arrays import as_numbers
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.formats.cvxpy.checks import (
    SEMIDEFINITE,
    check_atoms,
    check_convex,
    check_leaves,
    constraint_name,
    unsupported_cone,
)
from sqdp_cli.formats.cvxpy.fingerprint import fingerprint
from sqdp_cli.formats.cvxpy.tree import Apart, copied, nodes, outside_args, quoted, using_cvxpy
from sqdp_cli.models.stages.layout import Layout


class Source(NamedTuple):
    """What a constraint is to the user."""

    constraint: Any
    names: list[str]  # of its entries; empty if the user did not write it
    sign: float = 1.0  # -1 if its right-hand side is the smaller side
    is_labelled: bool = False


class CheckedProblem:
    """`incoming` and `variables` map names to plain Variables, and `outgoing` maps states to names of `variables`."""

    def __init__(self, problem: Any, links: Mapping[str, tuple[Any, Any]]) -> None:
        taken_in = {name: pair[0] for name, pair in links.items() if pair[0] is not None}
        handed_on = {name: pair[1] for name, pair in links.items() if pair[1] is not None}
        sides = [side for pair in links.values() for side in pair if side is not None]
        parts = [problem.objective, *problem.constraints, *sides]
        leaves = leaves_of(parts)
        check_leaves(leaves)
        check_atoms(parts, taken_in)
        check_convex(problem.objective, problem.constraints)

        given = {id(leaf) for leaf in taken_in.values()}
        unknowns = [leaf for leaf in leaves if isinstance(leaf, cp.Variable) or id(leaf) in given]
        plain = {id(leaf): cp.Variable(leaf.shape, name=leaf.name()) for leaf in unknowns}
        decisions = [leaf for leaf in unknowns if id(leaf) not in given and leaf.size]
        called = _variable_names(decisions, handed_on)
        self.incoming = {name: plain[id(leaf)] for name, leaf in taken_in.items()}
        self.variables = {name: plain[key] for key, name in called.items()}
        self.sense = "max" if isinstance(problem.objective, cp.Maximize) else "min"

        # On a copy, setting Parameters cannot reach the user's, nor can the user's later changes reach the stage.
        parameters = {leaf.name(): leaf for leaf in leaves if id(leaf) not in plain}
        implied = [each for leaf in unknowns for each in _implied_by(leaf)]
        self.parameters: dict[str, Any]
        self.objective, written, implied, expressions, self.parameters = _with_stand_ins(
            [problem.objective, problem.constraints, implied, handed_on, parameters],
            {id(leaf): _with_properties_of(leaf, plain[id(leaf)]) for leaf in unknowns},
        )
        check_convex(self.objective, written, taken_in.values())
        for constraint in implied:
            if not constraint.is_dcp():
                raise InputError(f"a Variable's bound is not DCP in the incoming state: {quoted(constraint)}")

        self.outgoing: dict[str, str] = {}
        for name, side in handed_on.items():
            if id(side) in called and called[id(side)] not in self.outgoing.values():
                self.outgoing[name] = called[id(side)]
                continue
            if not expressions[name].is_affine():
                raise InputError(f"state '{name}': its outgoing side, {quoted(side)}, is not affine")
            self.outgoing[name] = new = new_name(name, self.variables)
            self.variables[new] = cp.Variable(side.shape)
            implied.append(self.variables[new] == expressions[name])
        self.sources = list(map(_source, problem.constraints, written, count(1)))
        self.sources += [Source(constraint, []) for constraint in implied]
        quotients = [node for node in nodes([self.objective, self.sources]) if isinstance(node, DivExpression)]
        self._quotients = [each for each in quotients if each.variables() and each.args[1].parameters()]

    def __getstate__(self) -> tuple[list[Any], dict[str, Any]]:
        """With each node after its parts, pickle need not recurse."""
        attributes = copied(vars(self), {})
        return nodes(attributes), attributes

    def __setstate__(self, state: tuple[list[Any], dict[str, Any]]) -> None:
        """CVXPY tells its objects apart by numbers, which another process gives out anew."""
        with using_cvxpy():
            vars(self).update(copied(state[1], {}))

    def set_parameters(self, values: Mapping[str, Any]) -> None:
        for name, parameter in self.parameters.items():
            if not parameter.num_attributes:  # there is nothing for CVXPY to check
                parameter.save_value(values[name])
                continue
            try:
                parameter.value = values[name]
            except ValueError as error:
                raise InputError(f"'{name}': {error}") from None
            # CVXPY checks the value of a Parameter that has one attribute only, but relies on them all.
            if parameter.num_attributes > 1 and not all(each.value() for each in parameter.domain):
                raise InputError(f"'{name}': its value does not have the attributes of {parameter!r}")
        for quotient in self._quotients:
            if not np.all(quotient.args[1].value):  # CVXPY would take the quotient for 0
                raise InputError(f"these values make {quoted(quotient)} a division by 0")


# A problem is remembered for as long as some stage has it.
_CHECKED: WeakValueDictionary[bytes, CheckedProblem] = WeakValueDictionary()


class StageSource:
    """A checked problem, which other stages may share, with the values that its Parameters had for this one."""

    def __init__(self, problem: Any, state: Any) -> None:
        if not isinstance(problem, cp.Problem):
            raise InputError(f"expected a cvxpy.Problem, not a {type(problem).__name__}")
        links = _links(state)
        if (found := fingerprint([problem.objective, problem.constraints, links])) is None:
            self.checked = CheckedProblem(problem, links)
            parameters = self.parameters
        else:
            key, parts = found
            self.checked = _CHECKED[key] = _CHECKED.get(key) or CheckedProblem(problem, links)
            parameters = {part.name(): part for part in parts if isinstance(part, cp.Parameter)}
        self._defaults = {name: deepcopy(parameters[name].value) for name in self.parameters}

    @property
    def parameters(self) -> dict[str, Any]:
        return self.checked.parameters

    @property
    def incoming(self) -> dict[str, Any]:
        return self.checked.incoming

    @property
    def outgoing(self) -> dict[str, str]:
        return self.checked.outgoing

    def values(self, outcome: Any) -> dict[str, Any]:
        """Every Parameter's value in this outcome."""
        if not isinstance(outcome, Mapping):
            found = type(outcome).__name__
            raise InputError(f"an outcome must be a mapping such as {{'demand': 1}}, and not of the type {found}")
        values = dict(self._defaults)
        for key, value in outcome.items():
            name = key.name() if isinstance(key, cp.Parameter) else str(key)
            if name not in self.parameters:
                raise InputError(self.unknown(name))
            shape = self.parameters[name].shape
            numbers = as_numbers(f"'{name}'", value.toarray() if sparse.issparse(value) else value, infinite=True)
            if numbers.squeeze().shape != tuple(length for length in shape if length != 1):
                raise InputError(f"the Parameter '{name}' has shape {shape}, but its value has shape {numbers.shape}")
            values[name] = numbers.reshape(shape)
        for name, value in values.items():
            if value is None:
                raise InputError(f"the Parameter '{name}' has no value; set its `value`, or give one in every outcome")
        return values

    def unknown(self, name: str) -> str:
        for state, variable in self.incoming.items():
            if variable.name() == name:
                return f"'{name}' is the incoming side of the state '{state}', so an outcome cannot set it"
        has_unnamed = any(re.fullmatch(r"param\d+", each) for each in self.parameters)
        advice = f". To name a Parameter, write cp.Parameter(name='{name}')" if has_unnamed else ""
        return names.unknown("Parameter", name, self.parameters) + advice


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
            if isinstance(outgoing, Real | np.ndarray):
                outgoing = cp.Constant(outgoing)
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


def leaves_of(parts: list[Any]) -> list[Any]:
    """Variables and Parameters in the order in which they appear, which is the same in every process."""
    found = [leaf for part in parts for leaf in part.variables() + part.parameters()]
    bounds = [leaf.attributes["bounds"] for leaf in found]
    found += [node for node in nodes([parts, bounds]) if isinstance(node, cp.Parameter)]
    return list({id(leaf): leaf for leaf in found}.values())


def _with_stand_ins(parts: list[Any], stand_ins: dict[int, Any]) -> Any:
    """Copy the parts, with variables in place of the leaves that have stand-ins."""
    originals = nodes(parts)
    atoms = [node for node in originals if isinstance(node, Atom)]
    has_parameter_state = any(isinstance(node, cp.Parameter) and id(node) in stand_ins for node in originals)
    copies, copied_atoms = copied([parts, atoms], stand_ins, with_constants=True)
    for mark, (atom, copy) in enumerate(zip(atoms, copied_atoms, strict=True)):
        if has_parameter_state and any(
            old.is_constant() != new.is_constant() for old, new in zip(atom.args, copy.args, strict=True)
        ):
            try:
                copy.validate_arguments()
            except Exception as error:  # CVXPY refuses with errors of any type
                raise InputError(f"the incoming state cannot be this argument of {quoted(atom)}: {error}") from None
        if atom.get_data() is None and outside_args(atom):
            # CVXPY compares such atoms by their arguments alone, and would take two perspectives for one.
            copy.args[0] = Apart(copy.args[0], mark)
    return copies


def _source(constraint: Any, copy: Any, number: int) -> Source:
    # CVXPY stores `a >= b` as `b <= a`. A side with no variables is taken for the right-hand one.
    is_floor = isinstance(constraint, NonNeg) or (
        isinstance(constraint, Inequality) and not constraint.args[0].variables()
    )
    return Source(
        copy,
        layout_of({constraint_name(constraint, number): constraint}).labels(),
        -1.0 if is_floor else 1.0,
        bool(getattr(constraint, "label", None)),
    )


def _with_properties_of(leaf: Any, plain: Any) -> Any:
    """The plain variable, marked with what the rules of DCP may rely on."""
    if leaf.is_nonneg():
        plain = wraps.nonneg_wrap(plain)
    elif leaf.is_nonpos():
        plain = wraps.nonpos_wrap(plain)
    if leaf.ndim == 2 and (leaf.attributes["symmetric"] or leaf.attributes["diag"]):
        plain = wraps.symmetric_wrap(plain)
    return plain


def _implied_by(leaf: Any) -> list[Any]:
    """Write its attributes as constraints."""
    if leaf.is_psd() or leaf.is_nsd():
        raise unsupported_cone(SEMIDEFINITE)
    constraints = list(leaf.domain)
    is_zero = np.zeros(leaf.shape, dtype=bool)
    if leaf.attributes["diag"]:
        is_zero |= ~np.eye(leaf.shape[-1], dtype=bool)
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
            called[id(leaf)] = leaf.name()
            continue
        name = next((name for name, side in handed_on.items() if side is leaf), None) or next(numbered)
        called[id(leaf)] = new_name(name, taken)
        taken.add(called[id(leaf)])
    return called
