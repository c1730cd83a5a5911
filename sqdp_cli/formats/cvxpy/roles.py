"""The cone program that CVXPY makes of a stage, and the role of each of its rows and columns."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import NonNeg, Zero
from scipy import sparse

from sqdp_cli.core.arrays import Array
from sqdp_cli.formats.cvxpy.problem import CheckedProblem, Source
from sqdp_cli.formats.cvxpy.vectors import Vectors
from sqdp_cli.solvers.programs.cones import Cone, RotatedCone, SecondOrderCone

_MOST_FILL = 250_000  # entries that substituting one auxiliary variable may add to the Hessian
_APART = np.array([[0.5, 0.5], [0.5, -0.5]])


class Program(NamedTuple):
    """Minimise x'(hessian)x/2 + cost'x + constant, where limits - rows x is zero, then nonnegative, then in cones."""

    hessian: Any
    cost: Array
    constant: float
    rows: Any
    limits: Array
    cones: tuple[Cone, ...]

    @property
    def plain_rows(self) -> int:
        return len(self.limits) - sum(cone.size for cone in self.cones)


class Roles:
    """Found from one outcome's program, by tests whose answers hold for all outcomes with the same outline."""

    def __init__(self, source: CheckedProblem, compiled: list[Any], form: Any, program: Program, is_dpp: bool) -> None:
        """`compiled` are the copies of the source's constraints that CVXPY got, and `form` is its account of them."""
        self.conversions: dict[object, Any] = {}  # to the columns of each stage that has these roles
        self._is_rotated = _hidden_products(program)
        self._rotation = _rotation(program, self._is_rotated) if any(self._is_rotated) else None
        rows = sparse.csr_array(program.rows, copy=True)
        rows.eliminate_zeros()
        columns = {each.id: form.var_id_to_col[each.id] + np.arange(each.size) for each in form.variables}
        # A variable that the problem does not use has no columns.
        self.incoming = {name: columns.pop(each.id, None) for name, each in source.incoming.items()}
        self.variables = {name: columns.pop(each.id, None) for name, each in source.variables.items()}
        is_given = np.zeros(rows.shape[1], dtype=bool)
        self.state_columns = _joined([each for each in self.incoming.values() if each is not None])
        is_given[self.state_columns] = True

        sources = {constraint.id: each for constraint, each in zip(compiled, source.sources, strict=False)}
        uses = Counter(variable.id for constraint in form.constraints for variable in constraint.variables())
        self.names = [""] * rows.shape[0]
        self.signs = [1.0] * rows.shape[0]
        equal, capped, bounds, defining, defined = [], [], [], [], []
        start = 0
        for constraint in form.constraints:
            if not isinstance(constraint, Zero | NonNeg):
                break
            block = start + np.arange(constraint.size)
            written = sources.get(constraint.id)
            start += constraint.size
            if written is not None and len(written.names) == constraint.size:
                self.names[block[0] : start] = written.names
                self.signs[block[0] : start] = [written.sign] * constraint.size
            if isinstance(constraint, NonNeg):
                is_bound = np.zeros(len(block), dtype=bool)
                if _may_be_bounds(constraint, written, is_dpp):
                    is_bound = np.diff(rows.indptr)[block] == 1
                    is_bound[is_bound] = ~is_given[rows.indices[rows.indptr[block[is_bound]]]]
                bounds.append(block[is_bound])
                capped.append(block[~is_bound])
                continue
            private = [each.id for each in constraint.variables() if each.id in columns and uses[each.id] == 1]
            found = next((number for number in private if _defines(rows[block], columns[number])), None)
            if written is None and found is not None:
                defining.append(block)
                defined.append(columns.pop(found))
            else:
                equal.append(block)
        self.equal, self.bounds = _joined(equal), _joined(bounds)
        self.capped = _joined([*capped, np.arange(start, rows.shape[0])])
        self.named = [(self.names[row], self.signs[row]) for row in (*self.equal, *self.capped) if row < start]
        self.auxiliary = _joined(list(columns.values()))
        # The rows `defining` say no more than what the auxiliary columns `defined` stand for.
        self.defining, self.defined = _joined(defining), _joined(defined)

    def rotated(self, program: Program) -> Program:
        """CVXPY writes xy >= |z|^2 as the second-order cone of (x + y, x - y, 2z). This takes x and y apart again."""
        if self._rotation is None:
            return program
        pairs = zip(program.cones, self._is_rotated, strict=True)
        cones = tuple(RotatedCone(cone.size) if is_rotated else cone for cone, is_rotated in pairs)
        return program._replace(rows=self._rotation @ program.rows, limits=self._rotation @ program.limits, cones=cones)

    def rotated_vectors(self, vectors: Vectors) -> Vectors:
        if self._rotation is None:
            return vectors
        on_state = None if vectors.on_state is None else np.array([self._rotation @ each for each in vectors.on_state])
        return vectors._replace(limits=(self._rotation @ vectors.limits.T).T, on_state=on_state)


def outline(form: Any) -> tuple[Any, ...]:
    """Outcomes differ in this if their values change what CVXPY adds, as the rank of a quadratic form does."""
    return (
        tuple(variable.size for variable in form.variables),
        tuple((type(constraint), constraint.size) for constraint in form.constraints),
    )


def pattern(program: Program) -> tuple[Any, ...]:
    """Programs of one compiled problem have the same roles if they agree in this."""
    rows = program.rows.tocsc()
    return rows.indices.tobytes(), rows.indptr.tobytes(), (rows.data != 0).tobytes(), *_hidden_products(program)


def _rotation(program: Program, is_rotated: list[bool]) -> Any:
    blocks = [sparse.eye_array(program.plain_rows)]
    for cone, rotates in zip(program.cones, is_rotated, strict=True):
        blocks += [_APART, sparse.eye_array(cone.size - 2) / 2] if rotates else [sparse.eye_array(cone.size)]
    return sparse.block_diag(blocks, format="csr")


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, dtype=int), *parts])


def _hidden_products(program: Program) -> list[bool]:
    """For each cone, whether it is second-order and terms cancel in the sum or difference of its first two rows."""
    if not program.cones:
        return []
    rows = sparse.hstack([program.rows, program.limits[:, None]], format="csr")
    start = program.plain_rows
    found = []
    for cone in program.cones:
        pair = rows[start : start + 2].toarray()
        is_candidate = isinstance(cone, SecondOrderCone) and cone.size > 2
        found.append(is_candidate and bool(np.count_nonzero(_APART @ pair) < np.count_nonzero(pair)))
        start += cone.size
    return found


def _may_be_bounds(constraint: Any, written: Source | None, is_dpp: bool) -> bool:
    """A bound has no multiplier, so a labelled constraint stays a row, and so does one that is not affine."""
    if written is None:
        return is_dpp and all(map(_has_fixed_coefficients, constraint.args))
    sides = written.constraint.args
    return not written.is_labelled and all(side.is_affine() and _has_fixed_coefficients(side) for side in sides)


def _has_fixed_coefficients(expression: Any) -> bool:
    """Whether Parameters are only added to what has variables."""
    if not expression.variables() or not expression.parameters():
        return True
    is_scaled = any(part.parameters() and not part.variables() for part in expression.args)
    if not isinstance(expression, AffAtom) or (is_scaled and not isinstance(expression, AddExpression)):
        return False
    return all(map(_has_fixed_coefficients, expression.args))


def _defines(rows: Any, columns: Array) -> bool:
    """Whether the rows read `something - these columns = limits`, and are short enough to substitute."""
    if rows.shape[0] != len(columns) or (rows[:, columns] + sparse.eye_array(len(columns))).count_nonzero():
        return False
    fill = min(np.square(np.diff(rows.indptr).astype(float)).sum(), len(np.unique(rows.indices)) ** 2)
    return bool(fill <= _MOST_FILL)
