"""A subproblem as text in the LP file format, which people and most solvers read."""

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program

_MOST_VARIABLES = 5000


def describe(program: Program, affine_cuts: AffineCuts, one: Batch) -> str:
    if program.size > _MOST_VARIABLES:
        return f"\\ Too large to write out: {program.size} variables.\n"
    height = " +1 theta" if len(affine_cuts) else ""
    lines = ["Minimize", f" cost: {_linear(one.cost[0])}{height}{_quadratic(program.hessian, 1, '/2')}", "Subject To"]
    rows = sparse.csr_array(program.rows)
    for i, (lower, upper) in enumerate(zip(one.row_lower[0].tolist(), one.row_upper[0].tolist(), strict=True)):
        sides = [("", "=", lower)] if lower == upper else [("_min", ">=", lower), ("_max", "<=", upper)]
        terms = _linear(rows[[i]].toarray()[0])
        lines += [f" row{i + 1}{tag}: {terms} {sign} {limit!r}" for tag, sign, limit in sides if np.isfinite(limit)]
    for k, quadratic in enumerate(program.quadratics):
        terms = _linear(one.quadratic_linear[0, k]) + _quadratic(quadratic, 0.5, "")
        lines.append(f" quadratic{k + 1}: {terms} <= {float(one.quadratic_upper[0, k])!r}")
    for i, (slope, intercept) in enumerate(zip(affine_cuts.slopes, affine_cuts.intercepts.tolist(), strict=True)):
        coefficients = np.zeros(program.size)
        coefficients[program.cut_columns] = slope
        lines.append(f" cut{i + 1}: {_linear(coefficients)} -1 theta <= {-intercept!r}")
    for cone, places in program.cone_rows.items():
        lines += [f"\\ In fact the slacks of rows {each[0] + 1} to {each[-1] + 1} are in {cone}" for each in places]
    lines.append("Bounds")
    lines += [f" {one.lower[0, j]:+.17g} <= z{j + 1} <= {one.upper[0, j]:+.17g}" for j in range(program.size)]
    lines += [" theta free"] if height else []
    return "\n".join([*lines, "End", ""])


def _linear(coefficients: Array) -> str:
    return " ".join(f"{coefficients[j]:+.17g} z{j + 1}" for j in np.flatnonzero(coefficients)) or "0 z1"


def _quadratic(hessian: Hessian, weight: float, suffix: str) -> str:
    if hessian.is_zero:
        return ""
    upper = sparse.coo_array(np.triu(hessian.dense()) * weight)
    terms = [
        f"{value:+.17g} z{i + 1}^2" if i == j else f"{2 * value:+.17g} z{i + 1} * z{j + 1}"
        for i, j, value in zip(upper.row, upper.col, upper.data, strict=True)
    ]
    return f" + [ {' '.join(terms)} ]{suffix}"
