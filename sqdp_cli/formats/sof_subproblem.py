"""A StochOptFormat subproblem, turned into a stage's arrays for each value of its random variables."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli import names
from sqdp_cli.arrays import Array, Matrix, as_vector, compact
from sqdp_cli.errors import InputError, located
from sqdp_cli.formats import sof_schema as schema

_ORTHANTS = {"Reals": (-np.inf, np.inf), "Zeros": (0, 0), "Nonnegatives": (0, np.inf), "Nonpositives": (-np.inf, 0)}


class _Scalar(NamedTuple):
    affine: list[schema.AffineTerm]
    quadratic: list[schema.QuadraticTerm]
    constant: float


class _Functions:
    """Functions v'Qv/2 + a(w)'v + b(w) of the variables v, a row each. The random variables w follow v in `index`."""

    def __init__(self, scalars: list[_Scalar], index: Mapping[str, int], size: int) -> None:
        # A term is (row, column, other, coefficient). The constant 1 is one more random variable.
        one, terms = len(index), []
        self.hessians: list[Matrix | None] = []
        for row, scalar in enumerate(scalars):
            terms += [(row, one, one, scalar.constant)]
            terms += [(row, index[term.variable], one, term.coefficient) for term in scalar.affine]
            entries = []
            for term in scalar.quadratic:
                i, j = sorted((index[term.variable_1], index[term.variable_2]))
                if j >= size:
                    terms.append((row, i, j, term.coefficient / (2 if i == j else 1)))
                elif term.coefficient:
                    entries += [(i, j, term.coefficient), (j, i, term.coefficient)][: 1 + (i != j)]
            table = np.array(entries).reshape(-1, 3)
            places = (table[:, 0].astype(int), table[:, 1].astype(int))
            self.hessians.append(sparse.csr_array((table[:, 2], places), shape=(size, size)) if entries else None)
        table = np.array(terms).reshape(-1, 4)
        self._row, self._column, self._other = table[:, :3].T.astype(int)
        self._coefficient, self._shape = table[:, 3], (len(scalars), size)
        self._on_variable = self._column < size
        self._is_random = bool((self._other[self._on_variable] != one).any())
        self._linear: Matrix | None = None

    def at(self, values: Array) -> tuple[Matrix, Array]:
        """a(w) and b(w). Where a does not depend on w, it is the same object every time."""
        factors = np.concatenate([np.ones(self._shape[1]), values, [1.0]])
        weights, on = self._coefficient * factors[self._column] * factors[self._other], self._on_variable
        if self._linear is None or self._is_random:
            self._linear = compact(
                sparse.csr_array((weights[on], (self._row[on], self._column[on])), shape=self._shape)
            )
        return self._linear, np.bincount(self._row[~on], weights[~on], minlength=self._shape[0])


class Template:
    def __init__(self, subproblem: schema.Subproblem, states: list[str]) -> None:
        model, links = subproblem.subproblem, subproblem.state_variables
        declared = [variable.name for variable in model.variables]
        incoming, self.random = [links[state].incoming for state in states], subproblem.random_variables
        self.state_names = states
        self.outgoing = [links[state].out for state in states]
        for kind, listed in (("declared", declared), ("given a role", incoming + self.outgoing + self.random)):
            if len(set(listed)) < len(listed):
                raise InputError(f"the variable '{max(listed, key=listed.count)}' is {kind} twice")
        if missing := set(incoming + self.outgoing + self.random).difference(declared):
            raise InputError(names.unknown("variable", min(missing), declared))
        fixed = set(incoming + self.random)
        self.decisions = [name for name in declared if name not in fixed]
        index = {name: i for i, name in enumerate(incoming + self.decisions + self.random)}
        self.sense = model.objective.sense
        self._lower, self._upper = np.full(len(self.decisions), -np.inf), np.full(len(self.decisions), np.inf)
        try:
            self._read(model, index, len(incoming))
        except KeyError as error:
            raise InputError(names.unknown("variable", error.args[0], declared)) from None

    def _read(self, model: schema.MathOptModel, index: dict[str, int], states: int) -> None:
        size = states + len(self.decisions)
        if model.objective.function is None and self.sense != "feasibility":
            raise InputError("the objective has no function")
        function = None if self.sense == "feasibility" else model.objective.function
        self._objective = _Functions([_Scalar([], [], 0.0)] if function is None else _scalars(function), index, size)
        equal, capped, curved = [], [], []
        for number, constraint in enumerate(model.constraints, 1):
            with located(f"constraint {constraint.name or number}"):
                for scalar, lower, upper in _rows(constraint):
                    column = index[scalar.affine[0].variable] - states if scalar.affine else -1
                    is_bound = isinstance(constraint.function, schema.Variable | schema.VectorOfVariables)
                    is_curved = any(
                        term.coefficient and max(index[term.variable_1], index[term.variable_2]) < size
                        for term in scalar.quadratic
                    )
                    sides = [
                        _less(scalar, limit, sign) for limit, sign in ((upper, 1), (lower, -1)) if np.isfinite(limit)
                    ]
                    if is_bound and 0 <= column < len(self.decisions):
                        self._lower[column] = max(self._lower[column], lower)
                        self._upper[column] = min(self._upper[column], upper)
                    elif is_curved and len(sides) == 2:
                        raise InputError("a quadratic function with a limit on both sides is not convex")
                    elif is_curved:
                        curved += sides
                    elif lower == upper:
                        equal += sides[:1]
                    else:
                        capped += sides
        self._equal, self._capped, self._curved = (_Functions(rows, index, size) for rows in (equal, capped, curved))

    def data(self, support: Mapping[str, Any]) -> dict[str, Any]:
        """The keys of a `Stage` for these values of the random variables."""
        if extra := set(support).difference(self.random):
            raise InputError(names.unknown("random variable", min(extra), self.random))
        if missing := set(self.random).difference(support):
            raise InputError(f"there is no value for the random variable '{min(missing)}'")
        values = as_vector("the support", [support[name] for name in self.random], len(self.random))
        parts = (self._objective, self._equal, self._capped, self._curved)
        (cost, constant), (equal, b_eq), (capped, b_ub), (linear, limits) = (part.at(values) for part in parts)
        return {
            "cost": cost.T @ np.ones(1),
            "hessian": self._objective.hessians[0],
            "constant": constant[0],
            "lower": self._lower,
            "upper": self._upper,
            "A_eq": equal,
            "b_eq": -b_eq,
            "A_ub": capped,
            "b_ub": -b_ub,
            "quadratic_constraints": [
                (hessian, linear[[k]].T @ np.ones(1), -limits[k]) for k, hessian in enumerate(self._curved.hessians)
            ],
        }


def _less(scalar: _Scalar, limit: float, sign: int) -> _Scalar:
    """sign (f - limit)."""
    if sign > 0:
        return scalar._replace(constant=scalar.constant - limit)
    return _Scalar(
        [term.model_copy(update={"coefficient": -term.coefficient}) for term in scalar.affine],
        [term.model_copy(update={"coefficient": -term.coefficient}) for term in scalar.quadratic],
        limit - scalar.constant,
    )


def _scalars(function: schema.Function) -> list[_Scalar]:
    if isinstance(function, schema.Variable | schema.VectorOfVariables):
        variables = [function.name] if isinstance(function, schema.Variable) else function.variables
        return [_Scalar([schema.AffineTerm(variable=name, coefficient=1.0)], [], 0.0) for name in variables]
    if isinstance(function, schema.ScalarAffine):
        return [_Scalar(function.terms, [], function.constant)]
    if isinstance(function, schema.ScalarQuadratic):
        return [_Scalar(function.affine_terms, function.quadratic_terms, function.constant)]
    scalars = [_Scalar([], [], constant) for constant in function.constants]
    terms: list[schema.VectorAffineTerm | schema.VectorQuadraticTerm] = (
        [*function.terms]
        if isinstance(function, schema.VectorAffine)
        else [*function.affine_terms, *function.quadratic_terms]
    )
    for term in terms:
        if not 1 <= term.output_index <= len(scalars):
            raise InputError(f"output_index {term.output_index} is not between 1 and {len(scalars)}")
        if isinstance(term.scalar_term, schema.AffineTerm):
            scalars[term.output_index - 1].affine.append(term.scalar_term)
        else:
            scalars[term.output_index - 1].quadratic.append(term.scalar_term)
    return scalars


def _rows(constraint: schema.Constraint) -> Iterator[tuple[_Scalar, float, float]]:
    scalars, limits = _scalars(constraint.function), constraint.set
    if isinstance(limits, schema.Orthant):
        sides = [_ORTHANTS[limits.type]] * min(limits.dimension, len(scalars) + 1)
    elif isinstance(limits, schema.HyperRectangle):
        sides = list(zip(limits.lower, limits.upper, strict=True)) if len(limits.lower) == len(limits.upper) else []
    elif isinstance(limits, schema.EqualTo):
        sides = [(limits.value, limits.value)]
    else:
        sides = [(getattr(limits, "lower", -np.inf), getattr(limits, "upper", np.inf))]
    if len(sides) != len(scalars):
        raise InputError(f"the set's dimension differs from the function's, which is {len(scalars)}")
    for scalar, (lower, upper) in zip(scalars, sides, strict=True):
        if not lower <= upper or lower == np.inf or upper == -np.inf:
            raise InputError(f"no value lies between the limits {lower:g} and {upper:g}")
        yield scalar, lower, upper
