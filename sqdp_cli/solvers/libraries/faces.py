"""Facial reduction: LPs that find the cones which a program does not really have.

Where the rows hold a side of a cone at zero, as `use <= 0` does in sqrt(use), the optimum has no multipliers, and a
violation of 1e-10 buys a gain of 1e-5. Only a flat face of that cone is feasible, and rows state it exactly.
Conversely, a side that can grow for free, as in log(u) with no price on u, takes away all limits on the other entries.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, compact, stack
from sqdp_cli.solvers.checking.rays import recession
from sqdp_cli.solvers.checking.tolerances import NEAR_FACE, USABLE
from sqdp_cli.solvers.programs.cones import RotatedCone, SecondOrderCone
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program

SolveLinear = Callable[[Program, Batch], Decisions]
_CLEARLY_POSITIVE = 1e-3  # no side is pushed further, so that one LP makes many of them positive


class Reduced(NamedTuple):
    """A reduced program has the variables of the first one, and `mixing` times its rows."""

    program: Program
    one: Batch
    mixing: Matrix

    def first_duals(self, duals: Array) -> Array:
        """Return its multipliers as those of the first program."""
        m = self.mixing.shape[0]
        return np.hstack([duals[:, :m] @ self.mixing, duals[:, m:]])


def rotated(program: Program, one: Batch) -> Reduced:
    """Write each second-order cone as a rotated one, whose sides are the sum and the difference of two entries.

    Those have the edges of a geometric mean or a quotient, which CVXPY writes as a second-order cone.
    """
    is_turned = [isinstance(cone, SecondOrderCone) and cone.size > 2 for cone in program.cones]
    heads = _side_rows(program)[is_turned, 0]
    diagonal, beside = np.ones(program.rows.shape[0]), np.zeros(program.rows.shape[0] - 1)
    diagonal[heads + 1] = -1.0
    beside[heads] = 1.0
    mixing = sparse.diags_array([diagonal, beside, beside], offsets=[0, 1, -1], format="csr")
    mixing.eliminate_zeros()  # so that no infinite limit is multiplied by zero
    cones = tuple(RotatedCone(cone.size) if turn else cone for cone, turn in zip(program.cones, is_turned, strict=True))
    turned = replace(program, rows=compact(mixing @ program.rows), cones=cones)
    return Reduced(turned, one._replace(row_upper=one.row_upper @ mixing.T), mixing)


def on_faces(start: Reduced, within: float, solve: SolveLinear) -> Reduced:
    """Put each cone on its face if the rows hold one of its sides within this distance of zero.

    Every feasible point of the result is feasible in the start. If `within` is rounding, the converse holds too.
    """
    reduced = start
    while cones := reduced.program.cones:
        relaxed = _as_rows(reduced, np.ones(len(cones), dtype=bool), on_face=False)
        is_positive = _can_be_positive(relaxed, _side_rows(reduced.program), within, solve)
        if is_positive is None or is_positive.all():
            break
        reduced = _as_rows(reduced, np.asarray(~is_positive.all(axis=1)), on_face=True)
    return reduced


def without_open_cones(reduced: Reduced, cuts: AffineCuts, point: Array, solve: SolveLinear) -> Reduced:
    """Keep only the sides of each cone that a free move from this feasible point can widen without end.

    The result is unbounded only if the program is. But it may be so along a ray, where the program needs a curve.
    """
    while reduced.program.cones:
        program, one, _ = reduced
        moves = _free_moves(program, cuts, one)
        flat_moves = _as_rows(moves, np.ones(len(program.cones), dtype=bool), on_face=True)
        grows = _can_be_positive(flat_moves, _side_rows(moves.program), NEAR_FACE, solve)
        is_positive = (one.row_upper[0] - program.rows @ point)[_side_rows(program)] > NEAR_FACE
        if grows is None or not (is_open := grows.any(axis=1) & (grows | is_positive).all(axis=1)).any():
            break
        reduced = _as_rows(reduced, is_open, on_face=False)
    return reduced


def _free_moves(program: Program, cuts: AffineCuts, one: Batch) -> Reduced:
    """Return the program of the directions that meet no limit, and that do not raise the cost."""
    moves, _, limits = recession(program, cuts, one)
    costs = np.repeat(one.cost, max(len(cuts), 1), axis=0)
    if len(cuts):
        costs[:, program.cut_columns] += cuts.slopes
    costs /= np.maximum(np.abs(costs).max(axis=1, keepdims=True), np.finfo(float).tiny)
    row_lower = np.hstack([np.full((1, len(costs)), -np.inf), limits.row_lower])
    row_upper = np.hstack([np.zeros((1, len(costs))), limits.row_upper])
    moves = replace(moves, rows=stack([costs, moves.rows]))
    return Reduced(
        moves, limits._replace(row_lower=row_lower, row_upper=row_upper), sparse.eye_array(row_upper.size, format="csr")
    )


def _side_rows(program: Program) -> Array:
    """Return the rows of each cone's two sides."""
    ends = program.plain_rows + np.cumsum([cone.size for cone in program.cones])
    return np.array([np.add(cone.sides, end - cone.size) for cone, end in zip(program.cones, ends, strict=True)])


def _as_rows(reduced: Reduced, is_chosen: Array, on_face: bool) -> Reduced:
    """Replace the chosen cones by their faces, or else by the wider demand that their sides are not negative."""
    program, one, mixing = reduced
    first = program.plain_rows
    least, most = np.hstack([cone.face() if on_face else cone.hull() for cone in program.cones])
    is_plain = np.append(np.ones(first, dtype=bool), np.repeat(is_chosen, [cone.size for cone in program.cones]))
    row_lower, row_upper = one.row_lower.copy(), one.row_upper.copy()
    row_lower[:, first:] = np.where(is_plain[first:], one.row_upper[:, first:] - most, -np.inf)
    row_upper[:, first:] -= np.where(is_plain[first:], least, 0.0)
    moved = np.argsort(~is_plain, kind="stable")
    cones = tuple(cone for cone, is_gone in zip(program.cones, is_chosen, strict=True) if not is_gone)
    limits = one._replace(row_lower=row_lower[:, moved], row_upper=row_upper[:, moved])
    return Reduced(replace(program, rows=program.rows[moved], cones=cones), limits, mixing[moved])


def _can_be_positive(linear: Reduced, rows: Array, within: float, solve: SolveLinear) -> Array | None:
    """Return whether each row's slack under its upper limit can exceed `within`, or None if an LP has no answer."""
    distinct, places = np.unique(rows, return_inverse=True)
    (m, n), count = linear.program.rows.shape, len(distinct)
    slacks = sparse.csr_array((np.ones(count), (distinct, np.arange(count))), shape=(m, count))
    matrix = compact(sparse.hstack([sparse.csr_array(linear.program.rows), slacks]))
    program = Program(Hessian.identity(n + count, 0.0), matrix, np.zeros(0, dtype=int))
    one = Batch(np.zeros((1, n)), *linear.one[1:5]).longer(count, -1.0, 0.0, _CLEARLY_POSITIVE)
    is_positive = np.zeros(count, dtype=bool)
    while not is_positive.all():
        found = solve(program, one)
        if found.error[0] > USABLE or not found.is_feasible:
            return None
        is_new = (found.variables[0, n:] > within) & ~is_positive
        if not is_new.any():
            if -found.bound[0] > within * count:
                return None
            break
        is_positive |= is_new
        one.cost[0, n:][is_new] = 0.0
    return np.asarray(is_positive[places].reshape(rows.shape))
