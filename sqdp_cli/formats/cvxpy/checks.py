"""What a stage cannot hold, each with the message that says why."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.wraps import nonneg_wrap
from cvxpy.transforms.partial_optimize import PartialProblem

from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.cvxpy.tree import copied, nodes, outside_args, quoted

SEMIDEFINITE = "semidefinite (PSD) cone"
POWER_ND = "n-dimensional power cone"


def unsupported_cone(name: str) -> InputError:
    return InputError(
        f"the problem needs the {name}; a stage can have second-order, exponential and three-dimensional "
        "power cones only"
    )


def constraint_name(constraint: Any, number: int) -> str:
    return getattr(constraint, "label", None) or f"constraint {number}"


def check_leaves(leaves: list[Any]) -> None:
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


def check_atoms(parts: list[Any], taken_in: Mapping[str, Any]) -> None:
    states = {id(leaf): name for name, leaf in taken_in.items()}
    for node in nodes(parts):
        if isinstance(node, cp.FiniteSet):  # CVXPY would relax it in silence
            raise InputError("a FiniteSet needs integer variables, and cuts need continuous ones")
        if isinstance(node, cp.transforms.indicator | PartialProblem):
            raise InputError("write the constraints of an indicator or of partial_optimize in the problem itself")
        if isinstance(node, cp.PowConeND):
            raise unsupported_cone(POWER_ND)
        for part in outside_args(node):
            if id(part) in states:
                raise InputError(f"the state '{states[id(part)]}' stands where {type(node).__name__} needs a constant")


def check_convex(objective: Any, constraints: Iterable[Any], states: Iterable[Any] | None = None) -> None:
    """`states` are the user's incoming sides, once variables stand in their place."""
    parts = {"the objective": objective}
    parts |= {constraint_name(each, number): each for number, each in enumerate(constraints, 1)}
    for name, part in parts.items():
        if not part.is_dcp():
            where = "" if states is None else " in the incoming state"
            advice = _advice(part, states or ())
            raise InputError(
                f"{name} is not DCP{where}, so CVXPY cannot tell that it is convex: {quoted(part)}{advice}"
            )


def _advice(part: Any, states: Iterable[Any]) -> str:
    for parameter in part.parameters():
        if not parameter.is_nonpos() and copied(part, {id(parameter): nonneg_wrap(parameter)}).is_dcp():
            return f". It would be if the Parameter '{parameter.name()}' had nonneg=True"
    if any(isinstance(leaf, cp.Parameter) for leaf in states):
        # For a Parameter, CVXPY writes out `quad_form` as a product, which hides that it is convex.
        return ". Cuts treat the state as a variable; if CVXPY takes a Variable there, make the incoming side one"
    return ""
