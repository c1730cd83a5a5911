"""The cone program that CVXPY makes of a stage, and the role of each of its rows and columns."""

import threading
from collections import Counter
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.constraints import NonNeg, Zero
from scipy import sparse

from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError
from sqdp_cli.formats.cvxpy.problem import Source, StageSource
from sqdp_cli.solvers.programs.cones import Cone, ExponentialCone, PowerCone, RotatedCone, SecondOrderCone

_MOST_FILL = 250_000  # entries that substituting one auxiliary variable may add to the Hessian
_APART = np.array([[0.5, 0.5], [0.5, -0.5]])
_COMPILING = threading.Lock()  # Parameters are set in place, and CVXPY keeps global state while it compiles


class Program(NamedTuple):
    """Minimise x'(hessian)x/2 + cost'x + constant, where limits - rows x is zero, then nonnegative, then in cones."""

    hessian: Any
    cost: Array
    constant: float
    rows: Any
    limits: Array
    cones: tuple[Cone, ...]
    form: Any  # CVXPY's account of the variables and constraints


class _Apart(Wrap):  # type: ignore[misc]
    """A Parameter's value that equals no other constant.

    CVXPY merges equal terms. Without this mark, it would add fewer variables in an outcome where two values coincide.
    """

    def __init__(self, value: Any, number: int) -> None:
        self._number = number
        super().__init__(value)

    def get_data(self) -> list[int]:
        return [self._number]

    def is_symmetric(self) -> bool:
        return bool(self.args[0].is_symmetric())

    def is_hermitian(self) -> bool:
        return self.is_symmetric()


class Compiler:
    def __init__(self, source: StageSource) -> None:
        self._source = source
        constraints = [each.constraint for each in source.sources]
        self._problem = cp.Problem(source.objective, constraints)
        if not self._problem.variables():
            self._problem = cp.Problem(source.objective, [*constraints, cp.Variable() == 0])
        self._is_rotated: list[bool] | None = None  # found from the first outcome
        self.is_dpp = bool(self._problem.is_dpp())
        if not self.is_dpp:
            marked = {id(each): _Apart(each, number) for number, each in enumerate(source.parameters.values())}
            constraints = [each.tree_copy(marked) for each in self._problem.constraints]
            self._problem = cp.Problem(source.objective.tree_copy(marked), constraints)

    def program(self, outcome: Any) -> Program:
        """CVXPY compiles a DPP problem once, and any other for each outcome."""
        with _COMPILING:
            self._source.set_parameters(outcome)
            problem = self._problem if self.is_dpp else cp.Problem(self._problem.objective, self._problem.constraints)
            try:
                data, _, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=not self.is_dpp)
            except (cp.SolverError, cp.DCPError, ValueError, NotImplementedError) as error:
                raise InputError(f"CVXPY cannot compile the problem: {error}") from None
        size = len(data["c"])
        program = Program(
            data["P"] if "P" in data else sparse.csc_array((size, size)),
            data["c"],
            float(np.asarray(inverse[-1]["offset"]).item()),
            data["A"],
            data["b"],
            _cones(data["dims"]),
            data["param_prob"],
        )
        return self._rotated(program) if program.cones else program

    def _rotated(self, program: Program) -> Program:
        """CVXPY writes xy >= |z|^2 as the second-order cone of (x + y, x - y, 2z). This takes x and y apart again."""
        if self._is_rotated is None:
            self._is_rotated = _hidden_products(program)
        if len(self._is_rotated) != len(program.cones) or not any(self._is_rotated):
            return program
        blocks = [sparse.eye_array(len(program.limits) - sum(cone.size for cone in program.cones))]
        cones: list[Cone] = []
        for cone, is_rotated in zip(program.cones, self._is_rotated, strict=True):
            blocks += [_APART, sparse.eye_array(cone.size - 2) / 2] if is_rotated else [sparse.eye_array(cone.size)]
            cones.append(RotatedCone(cone.size) if is_rotated else cone)
        change = sparse.block_diag(blocks, format="csr")
        return program._replace(rows=change @ program.rows, limits=change @ program.limits, cones=tuple(cones))


class Roles:
    """Found from one outcome's program, by tests whose answers hold for all values of the Parameters."""

    def __init__(self, source: StageSource, program: Program, is_dpp: bool) -> None:
        self._outline = _outline(program)
        form = program.form
        rows = sparse.csr_array(program.rows, copy=True)
        rows.eliminate_zeros()
        columns = {each.id: form.var_id_to_col[each.id] + np.arange(each.size) for each in form.variables}
        # A variable that the problem does not use has no columns.
        self.incoming = {name: columns.pop(each.id, None) for name, each in source.incoming.items()}
        self.variables = {name: columns.pop(each.id, None) for name, each in source.variables.items()}
        is_given = np.zeros(rows.shape[1], dtype=bool)
        is_given[_joined([each for each in self.incoming.values() if each is not None])] = True

        sources = {each.constraint.id: each for each in source.sources}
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
        self.auxiliary = _joined(list(columns.values()))
        # The rows `defining` say no more than what the auxiliary columns `defined` stand for.
        self.defining, self.defined = _joined(defining), _joined(defined)

    def check(self, program: Program) -> None:
        if _outline(program) != self._outline:
            raise InputError(
                "these values change the variables or cones that CVXPY adds; "
                "write the problem by its DPP rules, with a Parameter for each product of Parameters"
            )


def _outline(program: Program) -> tuple[Any, ...]:
    return (
        [variable.size for variable in program.form.variables],
        [(type(constraint), constraint.size) for constraint in program.form.constraints],
        program.cones,
    )


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, dtype=int), *parts])


def _cones(dimensions: Any) -> tuple[Cone, ...]:
    refused = {"semidefinite (PSD) cone": dimensions.psd, "n-dimensional power cone": getattr(dimensions, "pnd", [])}
    for name, found in refused.items():
        if len(found):
            raise InputError(
                f"the problem needs the {name}; a stage can have second-order, exponential and three-dimensional "
                "power cones only"
            )
    return (
        *(SecondOrderCone(int(size)) for size in dimensions.soc),
        *[ExponentialCone()] * dimensions.exp,
        *(PowerCone(alpha=float(alpha)) for alpha in dimensions.p3d),
    )


def _hidden_products(program: Program) -> list[bool]:
    """For each cone, whether it is second-order and terms cancel in the sum or difference of its first two rows."""
    rows = sparse.hstack([program.rows, program.limits[:, None]], format="csr")
    start = len(program.limits) - sum(cone.size for cone in program.cones)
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
