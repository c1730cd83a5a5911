"""A stage that is written in CVXPY, as the arrays of each outcome."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.arrays import Array, Matrix, compact
from sqdp_cli.errors import InputError, located
from sqdp_cli.formats.cvxpy.problem import StageSource, layout_of, new_name
from sqdp_cli.formats.cvxpy.program import Compiler, Program, Roles
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage import LinkedStage

_REMEMBERED = 64  # sets of matrices, so that a policy that decides on new ones for ever does not grow


def stage_from(problem: Any, state: Any, outcomes: Any, probabilities: Any, discount: float) -> LinkedStage:
    source = StageSource(problem, state)
    if outcomes is None:
        source.values({})
    elif isinstance(outcomes, Mapping | str) or not isinstance(outcomes, Iterable):
        raise InputError("outcomes must be a list of mappings, as in [{'demand': 1}, {'demand': 4}]")
    elif not (outcomes := list(outcomes)):
        raise InputError("outcomes is empty; leave it out for a stage with no randomness")
    for j, outcome in enumerate(outcomes or [], 1):
        with located(f"outcome {j}"):
            source.values(outcome)
    template = CvxpyTemplate(source, {} if outcomes is None else outcomes[0], list(state or {}))
    return LinkedStage(
        template.variables.sizes,
        state=list(source.outgoing.values()),
        outcomes=outcomes,
        probabilities=probabilities,
        discount=discount,
        template=template,
    )


class _Matrices(NamedTuple):
    """What outcomes share if only their vectors differ. CVXPY's x is `expansion` v plus a shift."""

    expansion: Matrix
    hessian: Matrix
    equal: Matrix
    capped: Matrix
    bounded: Array  # for each row that is a bound, its variable
    coefficients: Array  # and that variable's coefficient


class CvxpyTemplate:
    def __init__(self, source: StageSource, outcome: Any, states: list[str]) -> None:
        self._compiler = Compiler(source)
        self._roles = roles = Roles(source, self._compiler.program(outcome), self._compiler.is_dpp)
        self._states = states
        self.sense = source.sense
        self.state_names = list(source.outgoing)
        self.incoming = layout_of(source.incoming)
        layout = layout_of(source.variables)
        self._columns = dict(roles.variables)
        self._is_idle = not layout.size and not len(roles.auxiliary)  # a stage needs a variable, so it gets one
        if len(roles.auxiliary) or self._is_idle:
            hidden = new_name("auxiliary", layout.sizes)
            layout = Layout(layout.sizes | {hidden: max(len(roles.auxiliary), 1)}, layout.shapes | {hidden: None})
            self._columns[hidden] = None if self._is_idle else roles.auxiliary
        self.variables = layout
        self.shapes = layout.shapes
        kept = [*roles.equal, *roles.capped]
        self.constraint_names = [roles.names[row] for row in kept]
        self.constraint_signs = [roles.signs[row] for row in kept]
        self._known: dict[tuple[bytes, ...], _Matrices] = {}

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
        placed._known = {}
        return placed

    def data(self, values: Mapping[str, Any], /) -> dict[str, Any]:
        program = self._compiler.program(values)
        roles = self._roles
        roles.check(program)
        matrices = self._matrices(program)
        shift = np.zeros(len(program.cost))
        shift[roles.defined] = -program.limits[roles.defining]
        pull = program.hessian @ shift
        limits = program.limits[roles.bounds] / matrices.coefficients + 0.0
        is_upper = matrices.coefficients > 0
        upper = np.full(self.variables.size, 0.0 if self._is_idle else np.inf)
        lower = -upper
        np.minimum.at(upper, matrices.bounded[is_upper], limits[is_upper])
        np.maximum.at(lower, matrices.bounded[~is_upper], limits[~is_upper])
        if len(crossed := np.flatnonzero(lower > upper)):
            i = crossed[0]
            raise InputError(f"{self.variables.labels()[i]} must be at least {lower[i]:g} and at most {upper[i]:g}")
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

    @property
    def _sign(self) -> float:
        """CVXPY hands back a maximisation negated."""
        return 1.0 if self.sense == "min" else -1.0

    def _matrices(self, program: Program) -> _Matrices:
        both = (program.rows.tocsc(), program.hessian.tocsc())
        key = tuple(part.tobytes() for matrix in both for part in (matrix.data, matrix.indices, matrix.indptr))
        known = self._known.get(key)
        if known is None:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            known = self._known[key] = self._converted(program)
        return known

    def _converted(self, program: Program) -> _Matrices:
        roles = self._roles
        size = len(program.cost)
        selection = sparse.hstack(
            [_placing(roles.incoming.get(name), size, count) for name, count in self.incoming.sizes.items()]
            + [_placing(self._columns[name], size, count) for name, count in self.variables.sizes.items()],
            format="csr",
        )
        rows = sparse.csr_array(program.rows @ selection)
        rows.eliminate_zeros()
        expansion = selection + _placing(roles.defined, size, len(roles.defined)) @ rows[roles.defining]
        hessian = expansion.T @ program.hessian @ expansion
        bounds = rows[roles.bounds]
        return _Matrices(
            compact(expansion),
            compact((hessian + hessian.T) * (self._sign / 2)),
            compact(rows[roles.equal]),
            compact(rows[roles.capped]),
            bounds.indices - self.incoming.size,
            bounds.data,
        )


def _placing(places: Array | None, size: int, count: int) -> Any:
    """The matrix that puts `count` entries at these places of a vector, or nowhere."""
    if places is None:
        return sparse.csr_array((size, count))
    return sparse.csr_array((np.ones(count), (places, np.arange(count))), shape=(size, count))
