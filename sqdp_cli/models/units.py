"""Units in which a model's numbers are near 1, whatever units it was written in. docs/accuracy.md explains them.

Each nonzero number gives an equation in the logarithms of the units: that it be 1 once scaled. A change of the user's
units shifts the best fit by just that change, so the scaled model stays the same, up to factors of two.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from sqdp_cli.arrays import Array, Matrix, entries, rescaled
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import Batch, Program

# What it weighs that a scaled number is too small, and too large. Penalties and far bounds are large on purpose.
_MATRIX = (1.0, 1.0)
_DEMAND = (0.3, 0.3)  # a limit that keeps its row or variable away from zero
_COST = (0.3, 0.1)
_CAPACITY = (0.3, 0.003)  # any other limit. All of them together have the second weight

_RELATION = 1e4  # between the units of a cone's rows

_COST_UNIT = 0  # the first unknown
_NEAR = 0.5  # a misfit of fewer powers of two counts as its square
_MOST_ROUNDS, _SETTLED = 30, 0.1
_DAMPING = 1e-9  # leaves a unit at 1 if no number decides it
_DENSE, _KEPT = 16, 8  # of a matrix with so many entries a line, each row and column keeps this many


class _Equations:
    """log2 |number| + power * (a variable's unknown) - (a row's or the cost's unknown) = 0."""

    def __init__(self, unknowns: int) -> None:
        self.unknowns = unknowns
        self._parts: list[Array] = [np.zeros((7, 0))]
        self._relations: list[tuple[Array, Array]] = []

    def new_unknowns(self, count: int) -> Array:
        self.unknowns += count
        return np.arange(self.unknowns - count, self.unknowns)

    def add(
        self,
        numbers: Array,
        variables: Array,
        power: float,
        over: Array | int,
        weights: tuple[float, float],
        share: float,
    ) -> None:
        used = (numbers != 0) & np.isfinite(numbers)
        part = np.empty((7, np.count_nonzero(used)))
        part[0], part[1], part[2] = np.log2(np.abs(numbers[used])), variables[used], power
        part[3] = over[used] if isinstance(over, np.ndarray) else over
        part[4], part[5], part[6] = share * weights[0], share * weights[1], weights == _CAPACITY
        self._parts.append(part)

    def relate(self, unknowns: Array, matrix: Array) -> None:
        """Asks that the matrix times these unknowns be zero."""
        self._relations.append((unknowns, matrix))

    def add_limits(self, lower: Array, upper: Array, units: Array, share: float) -> None:
        """`lower` and `upper` have a row an outcome."""
        demand = np.maximum(np.maximum(lower.max(axis=0), -upper.min(axis=0)), 0.0)
        capacity = np.minimum(
            np.where(upper > 0, upper, np.inf).min(axis=0), np.where(lower < 0, -lower, np.inf).min(axis=0)
        )
        self.add(demand, units, 0, units, _DEMAND, share)
        self.add(np.where(demand > 0, 0.0, capacity), units, 0, units, _CAPACITY, share)

    def fit(self) -> Array:
        """The least weighted sum of absolute misfits, by reweighted least squares."""
        logs, variables, powers, over, if_small, if_large, is_capacity = np.hstack(self._parts)
        each = np.arange(len(logs))
        places = (np.tile(each, 2), np.concatenate([variables, over]).astype(int))
        matrix = sparse.csr_array((np.append(powers, -np.ones(len(logs))), places), shape=(len(logs), self.unknowns))
        if_large = np.where(is_capacity, if_large / max(is_capacity.sum(), 1), if_large)
        damping = _DAMPING * sparse.eye_array(self.unknowns) + self._relations_squared()
        found, misfit, weights = np.zeros(self.unknowns), logs, if_large
        for _ in range(_MOST_ROUNDS):
            weighted = matrix.T * weights
            normal = sparse.csc_array(weighted @ matrix + damping)
            change = splu(normal, permc_spec="COLAMD", diag_pivot_thresh=0).solve(weighted @ misfit)
            found -= change
            misfit = logs + matrix @ found
            if weights is not if_large and np.abs(change).max() < _SETTLED:
                break
            weights = np.where(misfit < 0, if_small, if_large) / np.maximum(np.abs(misfit), _NEAR)
        return found

    def _relations_squared(self) -> Matrix:
        """It weighs on each change of the unknowns, which start from zero, so the relations keep holding."""
        if not self._relations:
            return sparse.csr_array((self.unknowns, self.unknowns))
        unknowns, blocks = zip(*self._relations, strict=True)
        matrix = sparse.block_diag(blocks) @ sparse.eye_array(self.unknowns, format="csr")[np.concatenate(unknowns)]
        return _RELATION * (matrix.T @ matrix)


def fit_units(
    stages: list[Parametric], links: set[tuple[int, int]], firsts: list[int], initial_state: Array
) -> tuple[list[Array], float]:
    """The units of each stage's variables, and that of the cost. `links` are the stages that hand a state on."""
    unknowns = _shared_unknowns(stages, links, firsts)
    equations = _Equations(1 + max(int(own.max()) for own in unknowns))
    opening = unknowns[firsts[0]][: len(initial_state)]
    equations.add(initial_state, opening, 0, opening, _DEMAND, 1.0)
    for stage, own in zip(stages, unknowns, strict=True):
        for program, table in zip(stage.programs, stage.tables, strict=True):
            _add_program(equations, program, table, own, 1 / len(stage.programs))
    logs = equations.fit()
    # The cost's unit is a power of four, so that a Hessian's factor is scaled exactly too.
    return [np.exp2(np.round(logs[own])) for own in unknowns], float(4.0 ** np.round(logs[_COST_UNIT] / 2))


def _shared_unknowns(stages: list[Parametric], links: set[tuple[int, int]], firsts: list[int]) -> list[Array]:
    """An unknown for each variable. A state has the same one wherever it is handed on."""
    starts = np.cumsum([0] + [stage.programs[0].size for stage in stages])
    incoming = [start + np.arange(stage.given) for start, stage in zip(starts, stages, strict=False)]
    outgoing = [start + stage.programs[0].cut_columns for start, stage in zip(starts, stages, strict=False)]
    left = np.concatenate([outgoing[before] for before, _ in links] + [incoming[firsts[0]] for _ in firsts])
    right = np.concatenate([incoming[after] for _, after in links] + [incoming[first] for first in firsts])
    same = sparse.csr_array((np.ones(len(left)), (left, right)), shape=(starts[-1], starts[-1]))
    return np.split(1 + connected_components(same, directed=False)[1], starts[1:-1])


def _add_program(equations: _Equations, program: Program, table: Batch, units: Array, share: float) -> None:
    rows = equations.new_unknowns(program.rows.shape[0])
    for cone, own in program.cone_rows.items():
        for unknowns in rows[own]:
            equations.relate(unknowns, cone.unit_relations())
    row, column, numbers = _thinned(*entries(program.rows), sum(program.rows.shape))
    equations.add(numbers, units[column], 1, rows[row], _MATRIX, share)
    equations.add(np.abs(table.cost).max(axis=0), units, 1, _COST_UNIT, _COST, share)
    equations.add(program.hessian.full_diagonal(), units, 2, _COST_UNIT, _COST, share / 2)
    equations.add_limits(table.lower, table.upper, units, share)
    plain = program.plain_rows
    equations.add_limits(table.row_lower[:, :plain], table.row_upper[:, :plain], rows[:plain], share)
    equations.add(np.abs(table.row_upper[:, plain:]).max(axis=0), rows[plain:], 0, rows[plain:], _DEMAND, share)
    for k, quadratic in enumerate(program.quadratics):
        own = equations.new_unknowns(1)
        equations.add(np.abs(table.quadratic_linear[:, k]).max(axis=0), units, 1, int(own[0]), _MATRIX, share)
        equations.add(quadratic.full_diagonal(), units, 2, int(own[0]), _MATRIX, share / 2)
        equations.add_limits(np.full((1, 1), -np.inf), table.quadratic_upper[:, [k]], own, share)


def _thinned(row: Array, column: Array, numbers: Array, lines: int) -> tuple[Array, Array, Array]:
    """A few entries of each row and column say as much about units as all those of a dense matrix."""
    if len(numbers) <= _DENSE * lines:
        return row, column, numbers
    kept = np.zeros(len(numbers), dtype=bool)
    for line in (row, column):
        order = np.argsort(line, kind="stable")
        kept[order[np.arange(len(line)) - line[order].searchsorted(line[order]) < _KEPT]] = True
    return row[kept], column[kept], numbers[kept]


def in_units(data: Parametric, columns: Array, cost: float) -> tuple[Parametric, list[Array]]:
    """The scaled program, and for each family the units of its constraints, which make their largest entry about 1."""
    programs, tables, constraint_units = [], [], []
    for program, table in zip(data.programs, data.tables, strict=True):
        row, column, numbers = entries(program.rows)
        largest = np.zeros(program.rows.shape[0])
        np.maximum.at(largest, row, np.abs(numbers) * columns[column])
        rows = _power(2, largest, table.row_upper)
        for own in program.cone_rows.values():
            rows[own] = np.exp2(np.round(np.log2(rows[own]).mean(axis=1, keepdims=True)))
        sizes = [
            max((np.abs(table.quadratic_linear[:, k]) * columns).max(), (quadratic.full_diagonal() * columns**2).max())
            for k, quadratic in enumerate(program.quadratics)
        ]
        bends = _power(4, np.array(sizes), table.quadratic_upper)
        programs.append(
            replace(
                program,
                hessian=program.hessian.rescaled(columns, 1 / cost),
                rows=rescaled(program.rows, 1 / rows, columns),
                quadratics=tuple(
                    q.rescaled(columns, 1 / unit) for q, unit in zip(program.quadratics, bends, strict=True)
                ),
            )
        )
        tables.append(
            Batch(
                table.cost * (columns / cost),
                table.lower / columns,
                table.upper / columns,
                table.row_lower / rows,
                table.row_upper / rows,
                table.quadratic_linear * columns / bends[:, None] if len(bends) else table.quadratic_linear,
                table.quadratic_upper / bends,
            )
        )
        constraint_units.append(np.concatenate([rows, bends]))
    return replace(data, programs=programs, tables=tables, constants=data.constants / cost), constraint_units


def _power(base: float, sizes: Array, limits: Array) -> Array:
    """The nearest to each size. An empty constraint has only its limit to go by."""
    sizes = np.where(sizes > 0, sizes, np.abs(limits).max(axis=0))
    return np.asarray(float(base) ** np.round(np.log(np.where(sizes > 0, sizes, 1.0)) / np.log(base)))
