"""The core file of an SMPS problem: one scenario's program, as arrays."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sqdp_cli.core.arrays import Array, Matrix, from_entries
from sqdp_cli.core.errors import warn
from sqdp_cli.formats.smps.lines import Line
from sqdp_cli.formats.smps.mps import Mps, read_mps

_ASYMMETRY = 1e-9  # relative, between an entry of QMATRIX and its mirror image


@dataclass(frozen=True)
class Core:
    """`rows` are the constraints. `free_rows` are those of type N, each with the number of constraints before it."""

    sense: str
    objective: str
    columns: dict[str, int]
    rows: dict[str, int]
    column_names: Array
    row_names: Array
    free_rows: dict[str, int]
    vector_names: dict[str, list[str]]  # by section: RHS, RANGES and BOUNDS
    cost: Array
    hessian: Matrix
    hessian_line: Line | None
    constant: float
    lower: Array
    upper: Array
    matrix: Matrix
    row_types: Array
    right_sides: Array  # infinite for a row that has no limit
    ranges: Array
    has_range: Array

    @property
    def names(self) -> list[str]:
        vectors = [name for listed in self.vector_names.values() for name in listed]
        return [*self.columns, *self.rows, *self.free_rows, *vectors]


def read_core(path: Path) -> Core:
    mps = read_mps(path)
    _check_bounds(mps)
    _check_right_sides(mps)
    in_matrix = [
        (mps.rows[row], mps.columns[column], value)
        for (row, column), value in mps.entries.items()
        if value and row in mps.rows
    ]
    return Core(
        sense=mps.sense,
        objective=mps.objective,
        columns=mps.columns,
        rows=mps.rows,
        column_names=np.array(list(mps.columns), dtype=object),
        row_names=np.array(list(mps.rows), dtype=object),
        free_rows=mps.free_rows,
        vector_names=mps.vector_names,
        cost=np.array([mps.entries.get((mps.objective, column), 0.0) for column in mps.columns]),
        hessian=_hessian(mps),
        hessian_line=mps.quadratic_line,
        constant=-mps.vectors["RHS"].get(mps.objective, 0.0),
        lower=np.array([mps.bounds["lower"].get(column, 0.0) for column in mps.columns]),
        upper=np.array([mps.bounds["upper"].get(column, math.inf) for column in mps.columns]),
        matrix=from_entries(in_matrix, (len(mps.rows), len(mps.columns))),
        row_types=np.array(mps.row_types, dtype=str),
        right_sides=np.array([mps.vectors["RHS"].get(row, 0.0) for row in mps.rows]),
        ranges=np.array([mps.vectors["RANGES"].get(row, 0.0) for row in mps.rows]),
        has_range=np.array([row in mps.vectors["RANGES"] for row in mps.rows], dtype=bool),
    )


def _check_bounds(mps: Mps) -> None:
    for name, line in mps.bound_lines.items():
        lower = mps.bounds["lower"].get(name, 0.0)
        upper = mps.bounds["upper"].get(name, math.inf)
        if lower > upper:
            raise line.error(
                f"'{name}' has the lower bound {lower:g} and the upper bound {upper:g}. "
                "A lower bound is 0 unless LO or MI sets it"
            )


def _check_right_sides(mps: Mps) -> None:
    for name, value in mps.vectors["RHS"].items():
        if math.isinf(value) and name in mps.rows:
            lifts_limit = mps.row_types[mps.rows[name]] == ("L" if value > 0 else "G")
            if not lifts_limit or name in mps.vectors["RANGES"]:
                raise mps.rhs_lines[name].error(f"the right-hand side {value:g} leaves '{name}' no finite value")


def _hessian(mps: Mps) -> Matrix:
    listed = [(mps.columns[first], mps.columns[second], value) for (first, second), value in mps.quadratic.items()]
    stated = from_entries(listed, (len(mps.columns), len(mps.columns)))
    if mps.quadratic_line and (abs(stated - stated.T) > _ASYMMETRY * abs(stated)).nnz:
        warn(
            f"{mps.quadratic_line.place}: this matrix is not symmetric, so each entry is averaged with its mirror "
            "image. For one triangle of a symmetric matrix, write QUADOBJ"
        )
    return (stated + stated.T) / 2
