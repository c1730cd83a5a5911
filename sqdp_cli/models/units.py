"""Units in which a model's numbers are near 1, whatever units it was written in. docs/accuracy.md explains them.

Each nonzero number gives an equation in the logarithms of the units: that it be 1 once scaled. A change of the user's
units shifts the best fit by just that change, so the scaled model stays the same, up to factors of two.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg, splu

from sqdp_cli.core import building
from sqdp_cli.core.arrays import Array, Matrix, dense, entries, rescaled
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
_MOST_ROUNDS = 30
_SETTLED = 0.1  # powers of two, in a round
_FEW_UNKNOWNS = 300
_MOST_STEPS = 1000  # of conjugate gradients
_RESIDUAL = 1e-8  # relative. A shift of all units together may rest on a few numbers of little weight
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
        share: Array | float,
    ) -> None:
        """The arrays may have a row for each family. An equation that all families have is kept once."""
        numbers = np.atleast_2d(numbers)
        used = (numbers != 0) & np.isfinite(numbers)
        if not used.any():
            return
        table = np.empty((7, *numbers.shape))
        for line, values in enumerate((numbers, variables, power, over, share, share, weights == _CAPACITY)):
            table[line] = values
        if len(numbers) > 1:
            is_common = (table[:4] == table[:4, :1]).all(axis=(0, 1))
            table[4:, 0, is_common] *= len(numbers)
            used[1:, is_common] = False
        part = table[:, used]
        part[0] = np.log2(np.abs(part[0]))
        part[4] *= weights[0]
        part[5] *= weights[1]
        self._parts.append(part)

    def relate(self, unknowns: Array, matrix: Array) -> None:
        """Asks that the matrix times these unknowns be zero."""
        self._relations.append((unknowns, matrix))

    def add_limits(self, lower: list[Array], upper: list[Array], units: Array, share: float) -> None:
        """`lower` and `upper` have a table for each family, with a row an outcome."""
        demand = np.array([np.maximum(low.max(axis=0), -up.min(axis=0)) for low, up in zip(lower, upper, strict=True)])
        above = [limits.min(axis=0, where=limits > 0, initial=np.inf) for limits in upper]
        below = [limits.max(axis=0, where=limits < 0, initial=-np.inf) for limits in lower]
        self.add(np.maximum(demand, 0.0), units, 0, units, _DEMAND, share)
        self.add(np.where(demand > 0, 0.0, np.minimum(above, np.negative(below))), units, 0, units, _CAPACITY, share)

    def fit(self) -> Array:
        """The least weighted sum of absolute misfits, by reweighted least squares."""
        logs, variables, powers, over, if_small, if_large, is_capacity = np.hstack(self._parts)
        each = np.arange(len(logs))
        places = (np.tile(each, 2), np.concatenate([variables, over]).astype(int))
        matrix = sparse.csr_array((np.append(powers, -np.ones(len(logs))), places), shape=(len(logs), self.unknowns))
        if_large = np.where(is_capacity, if_large / max(is_capacity.sum(), 1), if_large)
        damping = _DAMPING * sparse.eye_array(self.unknowns) + self._relations_squared()
        transposed = sparse.csr_array(matrix.T)
        pattern = (transposed.indices, transposed.indptr)
        found = np.zeros(self.unknowns)
        misfit = logs
        weights = if_large
        for number in range(1, _MOST_ROUNDS + 1):
            building.report(f"fitting units, round {number}")
            weighted = sparse.csr_array((transposed.data * weights[transposed.indices], *pattern), transposed.shape)
            change = _solved(weighted @ matrix + damping, weighted @ misfit)
            found -= change
            misfit = logs + matrix @ found
            if number > 1 and np.abs(change).max() < _SETTLED:
                break
            weights = np.where(misfit < 0, if_small, if_large) / np.maximum(np.abs(misfit), _NEAR)
        return found

    def _relations_squared(self) -> Matrix:
        """Return a penalty on each change of the unknowns. They start from zero, so the relations keep holding."""
        if not self._relations:
            return sparse.csr_array((self.unknowns, self.unknowns))
        unknowns, blocks = zip(*self._relations, strict=True)
        matrix = sparse.block_diag(blocks) @ sparse.eye_array(self.unknowns, format="csr")[np.concatenate(unknowns)]
        return _RELATION * (matrix.T @ matrix)


def _solved(normal: Matrix, right_side: Array) -> Array:
    """Conjugate gradients are quick where the unknowns are well connected, which is where a factor would fill in."""
    if len(right_side) > _FEW_UNKNOWNS:
        scales = sparse.diags_array(1 / normal.diagonal())
        solution, failed = cg(normal, right_side, rtol=_RESIDUAL, maxiter=_MOST_STEPS, M=scales)
        if not failed:
            return np.asarray(solution)
    return np.asarray(splu(sparse.csc_array(normal), permc_spec="COLAMD", diag_pivot_thresh=0).solve(right_side))


def fit_units(
    stages: list[Parametric], links: set[tuple[int, int]], firsts: list[int], initial_state: Array
) -> tuple[list[Array], float]:
    """The units of each stage's variables, and that of the cost. `links` are the stages that hand a state on."""
    unknowns = _shared_unknowns(stages, links, firsts)
    equations = _Equations(1 + max(int(variables.max()) for variables in unknowns))
    opening = unknowns[firsts[0]][: len(initial_state)]
    equations.add(initial_state, opening, 0, opening, _DEMAND, 1.0)
    for stage, variables in zip(stages, unknowns, strict=True):
        building.report("fitting units")
        alike: dict[object, list[int]] = {}
        for family, program in enumerate(stage.programs):
            alike.setdefault((program.rows.shape, program.cones, len(program.quadratics)), []).append(family)
        for families in alike.values():
            _add_families(equations, stage, families, variables)
    logs = equations.fit()
    # The cost's unit is a power of four, so that a Hessian's factor is scaled exactly too.
    return [np.exp2(np.round(logs[variables])) for variables in unknowns], float(4.0 ** np.round(logs[_COST_UNIT] / 2))


def _shared_unknowns(stages: list[Parametric], links: set[tuple[int, int]], firsts: list[int]) -> list[Array]:
    """An unknown for each variable. A state has the same one wherever it is handed on."""
    starts = np.cumsum([0] + [stage.programs[0].size for stage in stages])
    incoming = [start + np.arange(stage.given) for start, stage in zip(starts, stages, strict=False)]
    outgoing = [start + stage.programs[0].cut_columns for start, stage in zip(starts, stages, strict=False)]
    left = np.concatenate([outgoing[before] for before, _ in links] + [incoming[firsts[0]] for _ in firsts])
    right = np.concatenate([incoming[after] for _, after in links] + [incoming[first] for first in firsts])
    same = sparse.csr_array((np.ones(len(left)), (left, right)), shape=(starts[-1], starts[-1]))
    return np.split(1 + connected_components(same, directed=False)[1], starts[1:-1])


def _add_families(equations: _Equations, stage: Parametric, families: list[int], variables: Array) -> None:
    """The families have programs of one shape."""
    programs = [stage.programs[family] for family in families]
    tables = [stage.tables[family] for family in families]
    share = 1 / len(stage.programs)
    rows = _add_matrices(equations, programs, variables, stage.given, share)
    for cone, places in programs[0].cone_rows.items():
        for unknowns in np.unique(np.vstack(list(rows[:, places])), axis=0):
            equations.relate(unknowns, cone.unit_relations())
    diagonals = np.array([program.hessian.full_diagonal() for program in programs])
    equations.add(_largest([table.cost for table in tables]), variables, 1, _COST_UNIT, _COST, share)
    equations.add(diagonals, variables, 2, _COST_UNIT, _COST, share / 2)
    equations.add_limits([table.lower for table in tables], [table.upper for table in tables], variables, share)
    plain = programs[0].plain_rows
    lower = [table.row_lower[:, :plain] for table in tables]
    upper = [table.row_upper[:, :plain] for table in tables]
    equations.add_limits(lower, upper, rows[:, :plain], share)
    if programs[0].cones:
        offsets = _largest([table.row_upper[:, plain:] for table in tables])
        equations.add(offsets, rows[:, plain:], 0, rows[:, plain:], _DEMAND, share)
    for k in range(len(programs[0].quadratics)):
        unit = equations.new_unknowns(len(programs))[:, None]
        diagonals = np.array([program.quadratics[k].full_diagonal() for program in programs])
        equations.add(_largest([table.quadratic_linear[:, k] for table in tables]), variables, 1, unit, _MATRIX, share)
        equations.add(diagonals, variables, 2, unit, _MATRIX, share / 2)
        upper = [table.quadratic_upper[:, [k]] for table in tables]
        equations.add_limits([np.full((1, 1), -np.inf)] * len(tables), upper, unit, share)


def _add_matrices(equations: _Equations, programs: list[Program], variables: Array, given: int, share: float) -> Array:
    """Returns each family's unknowns for its rows. Rows that differ only in the incoming state share an unknown."""
    count, size = programs[0].rows.shape
    if len(programs) == 1:
        rows = equations.new_unknowns(count)[None]
        copies = np.ones((1, count))
    else:
        # A row's product with one fixed vector stands for the row.
        probes = np.tile(np.sin(np.arange(1.0, size + 1)), (2, 1))
        probes[0, :given] = 0
        keys = np.arange(count)[:, None] + 1j * np.array([program.rows @ probes.T for program in programs])
        distinct, inverse = np.unique(keys[..., 0], return_inverse=True)
        rows = equations.new_unknowns(len(distinct))[inverse].reshape(len(programs), count)
        _, firsts, counts = np.unique(keys[..., 1], return_index=True, return_counts=True)
        copies = np.zeros(rows.shape)  # of each row in all the families, where it first stands
        copies.flat[firsts] = counts
    for family, program in enumerate(programs):
        if copies[family].any():
            row, column, numbers = _thinned(*entries(program.rows), count + size)
            new = copies[family, row] > 0
            row = row[new]
            equations.add(
                numbers[new], variables[column[new]], 1, rows[family, row], _MATRIX, share * copies[family, row]
            )
    return rows


def _largest(tables: list[Array]) -> Array:
    """For each family, the largest size of each number over its outcomes."""
    return np.array([np.abs(table).max(axis=0) for table in tables])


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
    row_units = [_row_units(program, table, columns) for program, table in zip(data.programs, data.tables, strict=True)]
    if len(data.programs) > 1:  # families that are alike stay so, for they share a basis or a batch
        shared = {alike: np.max([row_units[f] for f in alike], axis=0) for alike in set(data.alike)}
        row_units = [shared[alike] for alike in data.alike]
    scaled_hessian = cache(lambda hessian: hessian.rescaled(columns, 1 / cost))  # families often share it
    for program, table, rows in zip(data.programs, data.tables, row_units, strict=True):
        building.report("scaling the stages")
        sizes = [
            max((np.abs(table.quadratic_linear[:, k]) * columns).max(), (quadratic.full_diagonal() * columns**2).max())
            for k, quadratic in enumerate(program.quadratics)
        ]
        bends = _power(4, np.array(sizes), table.quadratic_upper) if sizes else np.zeros(0)
        programs.append(
            replace(
                program,
                hessian=scaled_hessian(program.hessian),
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


def _row_units(program: Program, table: Batch, columns: Array) -> Array:
    building.report("scaling the stages")
    largest = dense((abs(program.rows) * columns).max(axis=1)).ravel() if program.rows.shape[0] else np.zeros(0)
    units = _power(2, largest, table.row_upper)
    for places in program.cone_rows.values():
        units[places] = np.exp2(np.round(np.log2(units[places]).mean(axis=1, keepdims=True)))
    return units


def _power(base: float, sizes: Array, limits: Array) -> Array:
    """The nearest to each size. An empty constraint has only its limit to go by."""
    if not sizes.all():
        sizes = np.where(sizes > 0, sizes, np.abs(limits).max(axis=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
    return np.asarray(float(base) ** np.rint(np.log(sizes) / np.log(base)))
