"""A stage that is written in CVXPY, as the arrays of each outcome."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy import sparse

from sqdp_cli.core import building
from sqdp_cli.core.arrays import Array, dense
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.formats.cvxpy.compiler import Compiler
from sqdp_cli.formats.cvxpy.matrices import Conversion, Matrices
from sqdp_cli.formats.cvxpy.problem import StageSource, layout_of, new_name
from sqdp_cli.formats.cvxpy.roles import Program, Roles
from sqdp_cli.formats.cvxpy.tree import using_cvxpy
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.vector_map import VectorMap


def template_of(source: StageSource, listed: list[Any], states: list[str], numbers_outcomes: bool) -> CvxpyTemplate:
    with using_cvxpy():
        compiler = Compiler(source, listed[0])
    roles = []
    for j, outcome in enumerate(listed, 1):
        building.report(f"compiling a stage, outcome {j}")
        with located(f"outcome {j}") if numbers_outcomes else nullcontext():
            roles.append(compiler.roles(outcome))
    return CvxpyTemplate(compiler, max(roles, key=lambda each: len(each.auxiliary)), states)


class CvxpyTemplate:
    def __init__(self, compiler: Compiler, roles: Roles, states: list[str]) -> None:
        """`roles` are those of the outcome for which CVXPY adds the most variables."""
        source = compiler.source.checked
        self._compiler = compiler
        self._states = states
        self._named = roles.named
        self.sense = source.sense
        self.state_names = list(source.outgoing)
        self.incoming = layout_of(source.incoming)
        self.constraint_names = [name for name, _ in roles.named]
        self.constraint_signs = [sign for _, sign in roles.named]
        layout = layout_of(source.variables)
        # The auxiliary variables come last. A stage needs a variable, so one that has none gets an auxiliary one.
        self._auxiliaries = max(len(roles.auxiliary), 0 if layout.size else 1)
        if self._auxiliaries:
            hidden = new_name("auxiliary", layout.sizes)
            layout = Layout(layout.sizes | {hidden: self._auxiliaries}, layout.shapes | {hidden: None})
        self.variables = layout
        self.shapes = layout.shapes

    def following(self, incoming: Layout) -> CvxpyTemplate:
        for name, size in self.incoming.sizes.items():
            if name not in incoming.sizes:
                arriving = ", ".join(f"'{each}'" for each in incoming.sizes) or "nothing"
                raise InputError(
                    f"it takes in the state '{name}', but the stage before it or initial_state gives {arriving}"
                )
            shape = self.incoming.shapes[name] or ()
            given = incoming.shapes.get(name) or (incoming.sizes[name],)
            if size != incoming.sizes[name] or (min(len(shape), len(given)) > 1 and shape != given):
                raise InputError(f"it takes in the state '{name}' with shape {shape}, but is given shape {given}")
        for name in incoming.sizes:
            if name not in self._states:
                raise InputError(
                    f"it is given the state '{name}', which its `state` does not list; "
                    f"to ignore that state, add '{name}': (None, None)"
                )
        placed = copy.copy(self)
        placed.incoming = incoming
        return placed

    def data(self, values: Mapping[str, Any], /) -> dict[str, Any]:
        program, roles = self._compiler.program(values)
        if len(roles.auxiliary) > self._auxiliaries or roles.named != self._named:
            raise InputError(
                "for these values CVXPY needs variables or constraints that it needs for none of the stage's "
                "other outcomes; list an outcome like this one, if only with the probability 0"
            )
        self._check_finite(program, roles, values)
        matrices = self._matrices(program, roles)
        shift = np.zeros(len(program.cost))
        shift[roles.defined] = -program.limits[roles.defining]
        pull = program.hessian @ shift if np.count_nonzero(shift) else shift
        lower, upper = self._bounds(program, roles, matrices)
        return {
            "hessian": matrices.hessian,
            "cost": self._sign * ((program.cost + pull) @ matrices.expansion),
            "constant": self._sign * (program.constant + shift @ (program.cost + pull / 2)),
            "lower": lower,
            "upper": upper,
            "A_eq": matrices.equal,
            "b_eq": program.limits[roles.equal],
            "A_ub": matrices.capped,
            "b_ub": program.limits[roles.capped],
            "quadratic_constraints": (),
            "cones": program.cones,
        }

    def takes(self, names: Collection[str]) -> list[str]:
        return [name for name in names if name in self._compiler.source.parameters]

    def vector_map(self, values: Mapping[str, Any], /) -> VectorMap | None:
        """The steps of `data`, on tables in place of vectors."""
        if (vectors := self._compiler.vectors(values)) is None:
            return None
        program, roles = self._compiler.program(values)
        matrices = self._matrices(program, roles)
        on_state = vectors.on_state
        if on_state is not None:
            if on_state[:, roles.defining].any():
                return None  # the value is in the Hessian
            placing = dense(matrices.expansion[roles.state_columns][:, : self.incoming.size])
            on_state = on_state[:, np.append(roles.equal, roles.capped)] @ placing
        shift = np.zeros(vectors.cost.shape)
        shift[:, roles.defined] = -vectors.limits[:, roles.defining]
        pull = shift @ program.hessian
        constant = shift @ (vectors.cost + pull / 2).T
        constant[-1] += vectors.constant
        bounds = vectors.limits[:, roles.bounds] / matrices.coefficients
        is_upper = matrices.coefficients > 0
        lower, upper = self._unused_bounds(roles)
        return VectorMap(
            self._sign * ((vectors.cost + pull) @ matrices.expansion),
            self._sign * constant,
            _candidates(bounds[:, ~is_upper], matrices.bounded[~is_upper], lower),
            _candidates(bounds[:, is_upper], matrices.bounded[is_upper], upper),
            vectors.limits[:, roles.equal],
            vectors.limits[:, roles.capped],
            vectors.least,
            vectors.most,
            on_state,
        )

    @property
    def _sign(self) -> float:
        """CVXPY hands back a maximisation negated."""
        return 1.0 if self.sense == "min" else -1.0

    def _check_finite(self, program: Program, roles: Roles, values: Mapping[str, Any]) -> None:
        """Only the limit of an inequality may be infinite, and only so as to allow anything."""
        numbers = (program.limits, program.rows.data, program.cost, [program.constant], program.hessian.data)
        if np.isfinite(np.concatenate(numbers)).all():
            return
        is_bad = ~np.isfinite(program.limits)
        inequalities = np.append(roles.bounds, roles.capped[roles.capped < program.plain_rows])
        is_bad[inequalities] &= program.limits[inequalities] != np.inf
        if not np.isfinite(program.rows.data).all():
            entries = sparse.coo_array(program.rows)
            is_bad[entries.row[~np.isfinite(entries.data)]] = True
        if not all(np.isfinite(part).all() for part in (program.cost, program.constant, program.hessian.data)):
            place = "the objective"
        elif is_bad.any():
            place = next(filter(None, np.array(roles.names)[is_bad]), "the argument of a function, or a bound,")
        else:
            return
        given = self._compiler.source.values(values)
        infinite = [f"'{name}'" for name, value in given.items() if np.isinf(dense(value)).any()]
        cause = f"{', '.join(infinite)} is infinite" if infinite else "look for inf, or a value outside a domain"
        raise InputError(
            f"{place} has an infinite or undefined number ({cause}); inf can only mean no limit in an inequality"
        )

    def _bounds(self, program: Program, roles: Roles, matrices: Matrices) -> tuple[Array, Array]:
        limits = program.limits[roles.bounds] / matrices.coefficients + 0.0
        is_upper = matrices.coefficients > 0
        lower, upper = self._unused_bounds(roles)
        np.minimum.at(upper, matrices.bounded[is_upper], limits[is_upper])
        np.maximum.at(lower, matrices.bounded[~is_upper], limits[~is_upper])
        if len(crossed := (lower > upper).nonzero()[0]):
            i = crossed[0]
            raise InputError(f"{self.variables.labels()[i]} must be at least {lower[i]:g} and at most {upper[i]:g}")
        return lower, upper

    def _unused_bounds(self, roles: Roles) -> tuple[Array, Array]:
        """Return bounds that fix the auxiliary variables that this outcome does not use, and leave all others free."""
        upper = np.full(self.variables.size, np.inf)
        upper[len(upper) - self._auxiliaries + len(roles.auxiliary) :] = 0.0
        return -upper, upper

    def _matrices(self, program: Program, roles: Roles) -> Matrices:
        key = (self.incoming.key, self._auxiliaries)
        if key not in roles.conversions:
            blocks = [(roles.incoming.get(name), size) for name, size in self.incoming.sizes.items()]
            blocks += [(columns, self.variables.sizes[name]) for name, columns in roles.variables.items()]
            blocks.append((roles.auxiliary, self._auxiliaries))
            roles.conversions[key] = Conversion(roles, blocks, len(program.cost), self._sign)
        matrices: Matrices = roles.conversions[key](program)
        return matrices._replace(bounded=matrices.bounded - self.incoming.size)


def _candidates(bounds: Array, variables: Array, otherwise: Array) -> Array:
    """Sort a table with a column for each bound into layers, in which each variable has at most one."""
    order = variables.argsort(kind="stable")
    layers = np.arange(len(order)) - variables[order].searchsorted(variables[order])
    table = np.zeros((len(bounds), layers.max(initial=0) + 1, len(otherwise)))
    table[-1] = otherwise
    table[:, layers, variables[order]] = bounds[:, order]
    return table
