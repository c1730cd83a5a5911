"""A StochOptFormat subproblem, turned into a stage's arrays for each value of its random variables."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array, Matrix, as_vector, compact, from_entries
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.formats.sof import schema
from sqdp_cli.solvers.programs.cones import Cone, ExponentialCone, PowerCone, RotatedCone, SecondOrderCone
from sqdp_cli.solvers.programs.hessian import as_hessian

_ORTHANTS = {"Reals": (-np.inf, np.inf), "Zeros": (0, 0), "Nonnegatives": (0, np.inf), "Nonpositives": (-np.inf, 0)}


class _Scalar(NamedTuple):
    """The function is `sign` times the sum of the terms and the constant."""

    affine: list[schema.AffineTerm]
    quadratic: list[schema.QuadraticTerm]
    constant: float
    sign: float = 1.0
    name: str = ""  # of its constraint


class _Functions:
    """Functions v'Qv/2 + a(w)'v + b(w) of the variables v, a row each. The random variables w follow v in `index`."""

    def __init__(self, scalars: list[_Scalar], index: Mapping[str, int], size: int) -> None:
        # A term is (row, column, other, coefficient). The constant 1 is one more random variable.
        one = max(index.values(), default=-1) + 1
        terms = []
        self.hessians: list[Matrix | None] = []
        for row, scalar in enumerate(scalars):
            terms += [(row, one, one, scalar.sign * scalar.constant)]
            terms += [(row, index[term.variable], one, scalar.sign * term.coefficient) for term in scalar.affine]
            entries = []
            for term in scalar.quadratic:
                i, j = sorted((index[term.variable_1], index[term.variable_2]))
                coefficient = scalar.sign * term.coefficient
                if j >= size:
                    terms.append((row, i, j, coefficient / (2 if i == j else 1)))
                elif coefficient:
                    entries += [(i, j, coefficient), (j, i, coefficient)][: 1 + (i != j)]
            self.hessians.append(from_entries(entries, (size, size)) if entries else None)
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
    """The rows of `data` are A_eq's, A_ub's, then the quadratic constraints. In that order, `constraint_names` has
    the name of each, and `constraint_signs` has -1 for one that was negated to become <=, and 1 for the others.
    The last rows of A_ub may be in cones, and have neither.
    """

    def __init__(self, subproblem: schema.Subproblem, states: list[str]) -> None:
        model, links = subproblem.subproblem, subproblem.state_variables
        declared = [variable.name for variable in model.variables]
        incoming = [links[state].incoming for state in states]
        self.state_names = states
        self.outgoing = [links[state].out for state in states]
        self.random = subproblem.random_variables
        _check_roles(declared, incoming, self.outgoing, self.random)
        # A random outgoing state is a decision that its bounds fix. Functions read it as the random variable.
        given = set(incoming + self.random).difference(self.outgoing)
        self.decisions = [name for name in declared if name not in given]
        self._random_states = {self.decisions.index(name): name for name in self.outgoing if name in self.random}
        self._index = {name: i for i, name in enumerate(incoming + self.decisions + self.random)}
        self._size = len(incoming) + len(self.decisions)
        self._parameters = _parameters(model)
        self.sense = model.objective.sense
        self._lower = np.full(len(self.decisions), -np.inf)
        self._upper = np.full(len(self.decisions), np.inf)
        try:
            self._objective = self._read_objective(model.objective)
            equal, capped, curved = self._read_constraints(model.constraints)
            self._cones, conic = self._read_cones(model.constraints)
            self._equal = self._functions(equal)
            self._capped = self._functions(capped + conic)
            self._curved = self._functions(curved)
        except KeyError as error:
            raise InputError(names.unknown("variable", error.args[0], declared)) from None
        self.shapes: dict[str, tuple[int, ...] | None] = dict.fromkeys(self._cost_to_go(model))
        self.constraint_names: list[str] = [row.name for row in equal + capped + curved]
        self.constraint_signs: list[float] = [row.sign for row in equal + capped + curved]

    def _cost_to_go(self, model: schema.MathOptModel) -> list[str]:
        """Find the variable that SDDP.jl leaves in its files. It has a number for a name, and nothing but bounds.

        It is hidden and not removed, since saved policies hold a hash of the model with it.
        """
        unnamed = {name for name in self.decisions if re.fullmatch(r"(x\d+)?", name)}
        if not unnamed or len(unnamed) == len(model.variables):  # or else that is how the author names variables
            return []
        functions = [each.function for each in model.constraints if not isinstance(each.function, schema.Variable)]
        for function in filter(None, [*functions, model.objective.function]):
            for scalar in _scalars(function):
                unnamed -= {term.variable for term in scalar.affine}
                unnamed -= {name for term in scalar.quadratic for name in (term.variable_1, term.variable_2)}
        is_set = (self._lower == self._upper) & (self._lower != 0)
        unnamed -= {*self.outgoing, *(self.decisions[column] for column in np.flatnonzero(is_set))}
        return list(unnamed) if len(unnamed) == 1 else []

    def _functions(self, scalars: list[_Scalar]) -> _Functions:
        return _Functions(scalars, self._index, self._size)

    def _read_objective(self, objective: schema.Objective) -> _Functions:
        if self.sense == "feasibility":
            return self._functions([_Scalar([], [], 0.0)])
        if objective.function is None:
            raise InputError("the objective has no function")
        (scalar,) = _scalars(objective.function)
        return self._functions([self._resolve_parameters(scalar, [-1.0 if self.sense == "max" else 1.0])])

    def _read_constraints(self, constraints: list[schema.Constraint]) -> tuple[list[_Scalar], ...]:
        """The equalities, linear inequalities and quadratic ones. Limits on a single decision become its bounds."""
        equal, capped, curved = [], [], []
        for number, constraint in enumerate(constraints, 1):
            if isinstance(constraint.set, schema.ConeSet):
                continue
            name = constraint.name or f"constraint {number}"
            is_vector = not isinstance(constraint.function, schema.ScalarFunction)
            is_bound = isinstance(constraint.function, schema.Variable | schema.VectorOfVariables)
            with located(f"constraint {constraint.name or number}"):
                for entry, (scalar, lower, upper) in enumerate(_rows(constraint), 1):
                    if is_bound and (column := self._decision(scalar.affine[0].variable)) is not None:
                        self._lower[column] = max(self._lower[column], lower)
                        self._upper[column] = min(self._upper[column], upper)
                        continue
                    limits = {sign: limit for sign, limit in ((1.0, upper), (-1.0, lower)) if np.isfinite(limit)}
                    scalar = self._resolve_parameters(scalar, list(limits))
                    label = f"{name}[{entry}]" if is_vector else name
                    sides = [
                        _Scalar(scalar.affine, scalar.quadratic, scalar.constant - limit, sign, label)
                        for sign, limit in limits.items()
                    ]
                    if self._is_curved(scalar):
                        if len(sides) == 2:
                            raise InputError("a quadratic function with a limit on both sides is not convex")
                        curved += sides
                    elif lower == upper:
                        equal += sides[:1]
                    else:
                        capped += sides
        return equal, capped, curved

    def _read_cones(self, constraints: list[schema.Constraint]) -> tuple[tuple[Cone, ...], list[_Scalar]]:
        """Return the cones, and the negatives of the functions that lie in them."""
        cones, rows = [], []
        for number, constraint in enumerate(constraints, 1):
            if not isinstance(constraint.set, schema.ConeSet):
                continue
            with located(f"constraint {constraint.name or number}"):
                cone = _cone(constraint.set)
                scalars = [self._resolve_parameters(scalar, []) for scalar in _scalars(constraint.function)]
                if len(scalars) != cone.size:
                    raise InputError(f"the set's dimension differs from the function's, which is {len(scalars)}")
                if any(map(self._is_curved, scalars)):
                    raise InputError(f"a function in a {constraint.set.type} must be affine in the decisions")
            first = -2.0 if isinstance(cone, RotatedCone) else -1.0  # the format's cone is 2xy >= |z|^2
            rows += [scalar._replace(sign=-1.0 if i else first) for i, scalar in enumerate(scalars)]
            cones.append(cone)
        return tuple(cones), rows

    def _decision(self, variable: str) -> int | None:
        """Return a variable's place among the decisions, unless it is an incoming state or random."""
        column = self._index[variable] - len(self.state_names)
        return column if 0 <= column < len(self.decisions) else None

    def _is_curved(self, scalar: _Scalar) -> bool:
        return any(
            term.coefficient and max(self._index[term.variable_1], self._index[term.variable_2]) < self._size
            for term in scalar.quadratic
        )

    def _resolve_parameters(self, scalar: _Scalar, signs: list[float]) -> _Scalar:
        """Put Parameters' values into the products, if the function times each sign is not convex without that.

        A Parameter is a fixed decision, so both forms are the same model. Saved policies hold a hash of the first.
        """
        factors = {name for term in scalar.quadratic for name in (term.variable_1, term.variable_2)}
        values = {name: self._parameters[name] for name in factors if name in self._parameters}
        if not values or not self._is_curved(scalar):
            return scalar
        if len(signs) == 1:
            with suppress(InputError):  # it is not convex
                as_hessian("hessian", self._functions([scalar]).hessians[0], self._size, signs[0])
                return scalar
        return _substituted(scalar, values)

    def data(self, support: Mapping[str, Any]) -> dict[str, Any]:
        """The keys of a `Stage` for these values of the random variables."""
        if extra := set(support).difference(self.random):
            raise InputError(names.unknown("random variable", min(extra), self.random))
        if missing := set(self.random).difference(support):
            raise InputError(f"there is no value for the random variable '{min(missing)}'")
        values = as_vector("the support", [support[name] for name in self.random], len(self.random))
        parts = (self._objective, self._equal, self._capped, self._curved)
        (cost, constant), (equal, b_eq), (capped, b_ub), (linear, limits) = (part.at(values) for part in parts)
        lower, upper = self._lower.copy(), self._upper.copy()
        for column, name in self._random_states.items():
            lower[column] = upper[column] = values[self.random.index(name)]
        return {
            "cost": cost.T @ np.ones(1),
            "hessian": self._objective.hessians[0],
            "constant": constant[0],
            "lower": lower,
            "upper": upper,
            "A_eq": equal,
            "b_eq": -b_eq,
            "A_ub": capped,
            "b_ub": -b_ub,
            "cones": self._cones,
            "quadratic_constraints": [
                (hessian, linear[[k]].T @ np.ones(1), -limits[k]) for k, hessian in enumerate(self._curved.hessians)
            ],
        }


def _check_roles(declared: list[str], incoming: list[str], outgoing: list[str], random: list[str]) -> None:
    """Only an outgoing state may have a second role, as a random variable."""
    lists = (("declared", declared), ("given a role", incoming + outgoing), ("given a role", incoming + random))
    for kind, listed in lists:
        if len(set(listed)) < len(listed):
            raise InputError(f"the variable '{max(listed, key=listed.count)}' is {kind} twice")
    if missing := set(incoming + outgoing + random).difference(declared):
        raise InputError(names.unknown("variable", min(missing), declared))


def _cone(given: schema.ConeSet) -> Cone:
    if isinstance(given, schema.SecondOrder):
        return (SecondOrderCone if given.type == "SecondOrderCone" else RotatedCone)(given.dimension)
    return PowerCone(alpha=given.exponent) if isinstance(given, schema.Power) else ExponentialCone()


def _parameters(model: schema.MathOptModel) -> dict[str, float]:
    return {
        constraint.function.name: constraint.set.value
        for constraint in model.constraints
        if isinstance(constraint.function, schema.Variable)
        and isinstance(constraint.set, schema.EqualTo)
        and constraint.set.type == "Parameter"
    }


def _substituted(scalar: _Scalar, values: Mapping[str, float]) -> _Scalar:
    """A product with one of these variables becomes a linear term in its other factor."""
    affine, quadratic = list(scalar.affine), []
    for term in scalar.quadratic:
        known, other = term.variable_1, term.variable_2
        if known not in values:
            known, other = other, known
        if known in values:
            share = 0.5 if known == other else 1.0  # the format halves squares
            coefficient = share * term.coefficient * values[known]
            affine.append(schema.AffineTerm.model_construct(variable=other, coefficient=coefficient))
        else:
            quadratic.append(term)
    return _Scalar(affine, quadratic, scalar.constant)


def _scalars(function: schema.Function) -> list[_Scalar]:
    if isinstance(function, schema.Variable | schema.VectorOfVariables):
        variables = [function.name] if isinstance(function, schema.Variable) else function.variables
        return [_Scalar([schema.AffineTerm(variable=name, coefficient=1.0)], [], 0.0) for name in variables]
    if isinstance(function, schema.ScalarAffine):
        return [_Scalar(function.terms, [], function.constant)]
    if isinstance(function, schema.ScalarQuadratic):
        return [_Scalar(function.affine_terms, function.quadratic_terms, function.constant)]
    scalars = [_Scalar([], [], constant) for constant in function.constants]
    for term in function.terms:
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
