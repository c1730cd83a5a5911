"""A large sparse program that is put together from many copies of small blocks."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, entries
from sqdp_cli.solvers.programs.cones import Cone, RotatedCone
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import Batch, Program


@dataclass
class Builder:
    """Wherever a method takes `columns`, they have a row for each copy of the block."""

    size: int = 0
    row_count: int = 0
    bounds: list[tuple[Array, Array]] = field(default_factory=list)
    limits: list[tuple[Array, Array]] = field(default_factory=list)
    coefficients: list[tuple[Array, Array, Array]] = field(default_factory=list)
    objectives: list[tuple[Array, Array, Hessian | None, Array]] = field(default_factory=list)
    quadratics: list[tuple[Array, Hessian, Array, float]] = field(default_factory=list)
    conic: list[tuple[Array, Matrix, Array, tuple[Cone, ...]]] = field(default_factory=list)

    def variables(self, copies: int, lower: Array, upper: Array) -> Array:
        self.bounds.append((np.tile(lower, copies), np.tile(upper, copies)))
        self.size += copies * len(lower)
        return np.arange(self.size - copies * len(lower), self.size).reshape(copies, len(lower))

    def free(self, copies: int, lower: float = -np.inf) -> Array:
        return self.variables(copies, np.array([lower]), np.array([np.inf]))

    def rows(self, columns: Array, matrix: Matrix, lower: Array, upper: Array) -> None:
        (row, column, values), copies = entries(matrix), len(columns)
        rows = self.row_count + np.arange(copies)[:, None] * len(upper) + row
        self.coefficients.append((rows.ravel(), columns[:, column].ravel(), np.tile(values, copies)))
        self.limits.append((np.tile(lower, copies), np.tile(upper, copies)))
        self.row_count += copies * len(upper)

    def at_most(self, columns: Array, coefficients: Array, limit: float = 0.0) -> None:
        self.rows(columns, coefficients[None], np.array([-np.inf]), np.array([limit]))

    def in_cone(self, columns: Array, matrix: Matrix, offsets: Array, cone: Cone) -> None:
        """Hold the matrix times the columns, plus the offsets, in the cone."""
        self.conic.append((columns, -matrix, offsets, (cone,)))

    def _quadratics_to_cones(self) -> None:
        """The multipliers of quadratic constraints need refining, which is not done beside cones."""
        for columns, bend, linear, room in self.quadratics:
            root = sparse.csr_array(bend.root().T)
            if not root.shape[0]:
                self.at_most(columns, linear, room)
                continue
            matrix = sparse.vstack([sparse.csr_array([-linear, 0 * linear]), root], format="csr")
            offsets = np.append([room, 2.0], np.zeros(root.shape[0]))
            self.in_cone(columns, matrix, offsets, RotatedCone(len(offsets)))
        self.quadratics = []

    def finished(self) -> tuple[Program, Batch]:
        if self.conic:
            self._quadratics_to_cones()
        quadratics = [
            (places, bend, linear, room) for columns, bend, linear, room in self.quadratics for places in columns
        ]
        cones: list[Cone] = []
        for columns, matrix, upper, own_cones in self.conic:  # their rows must come last
            self.rows(columns, matrix, np.full(len(upper), -np.inf), upper)
            cones += own_cones * len(columns)
        size, cost, diagonal = self.size, np.zeros(self.size), np.zeros(self.size)
        core, factors = sparse.csr_array((size, size)), [sparse.csr_array((size, 0))]
        for columns, weights, own, linear in self.objectives:
            np.add.at(cost, columns, np.outer(weights, linear))
            if own is None:
                continue
            np.add.at(diagonal, columns, np.outer(weights, own.diagonal))
            if not own.is_diagonal:
                gather = sparse.eye_array(size, format="csr")[columns.ravel()]  # all copies of v, from all variables
                if own.factor is not None:
                    factors.append(gather.T @ _copies(np.sqrt(weights), own.factor))
                if own.core is not None:
                    core += gather.T @ _copies(weights, own.core) @ gather
        factor = sparse.hstack(factors, format="csr")
        hessian = Hessian(diagonal, factor if factor.nnz else None, core if core.nnz else None)
        row, column, values = map(np.concatenate, zip(*self.coefficients, strict=True))
        linears = np.zeros((len(quadratics), size))
        for own_row, (places, _, linear, _) in zip(linears, quadratics, strict=True):
            own_row[places] = linear
        bends = tuple(bend.placed(places, size) for places, bend, _, _ in quadratics)
        vectors = [np.concatenate(side) for pairs in (self.bounds, self.limits) for side in zip(*pairs, strict=True)]
        matrix = sparse.csr_array((values, (row, column)), shape=(self.row_count, size))
        rooms = np.array([room for _, _, _, room in quadratics])
        program = Program(hessian, matrix, np.zeros(0, dtype=int), bends, cones=tuple(cones))
        return program, Batch.of_one(cost, *vectors, linears, rooms)


def _copies(weights: Array, block: Matrix) -> Matrix:
    return sparse.kron(sparse.diags_array(weights), sparse.csr_array(block), format="csr")
