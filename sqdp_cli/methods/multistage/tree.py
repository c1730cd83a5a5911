"""The extensive form: one program with a copy of a node's variables at every node of the scenario tree."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli import limits
from sqdp_cli.arrays import Array, Matrix, entries
from sqdp_cli.errors import InputError
from sqdp_cli.models.graphs.graph import ROOT, Graph, count_in_words
from sqdp_cli.models.graphs.layers import Fork
from sqdp_cli.solvers.programs.cones import Cone
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import Batch, Program

_MOST_QUADRATIC_NUMBERS = 20_000_000  # each quadratic constraint holds dense vectors over all variables


def check_tree_size(graph: Graph) -> None:
    if graph.is_cyclic:
        raise InputError("the graph has a cycle, so its tree has no end and there is no extensive form; use sqdp")
    variables = quadratics = 0
    for n, entered in graph.copies.items():
        data = graph.nodes[n].data
        variables += entered * len(data.outcomes) * data.variables.size
        for outcome in data.outcomes:
            quadratics += entered * (len(outcome.quadratics) + (graph.is_risk_averse and not outcome.hessian.is_zero))
    size = f"the tree has {count_in_words(graph.tree_size)} nodes and {count_in_words(variables)} variables"
    if variables > limits.EXTENSIVE_FORM_VARIABLES:
        raise InputError(f"{size}, past the extensive form's limit of {limits.EXTENSIVE_FORM_VARIABLES:,}; use sqdp")
    if quadratics * variables > _MOST_QUADRATIC_NUMBERS:
        raise InputError(
            f"{size}, with {quadratics:,} quadratic constraints: too many for the extensive form; use sqdp"
        )


class _Copies(NamedTuple):
    """Of one node in the tree, a row each."""

    states: Array  # the columns of the outgoing state
    reach: Array  # the discounted probability
    futures: Array  # under risk, the column of the value of all that follows


@dataclass
class _Builder:
    """A sparse program that grows by blocks. `columns` has a row for each copy of a block."""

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

    def finished(self) -> tuple[Program, Batch]:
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
        linears = np.zeros((len(self.quadratics), size))
        for own_row, (places, _, linear, _) in zip(linears, self.quadratics, strict=True):
            own_row[places] = linear
        bends = tuple(bend.placed(places, size) for places, bend, _, _ in self.quadratics)
        vectors = [np.concatenate(side) for pairs in (self.bounds, self.limits) for side in zip(*pairs, strict=True)]
        matrix = sparse.csr_array((values, (row, column)), shape=(self.row_count, size))
        rooms = np.array([room for _, _, _, room in self.quadratics])
        program = Program(hessian, matrix, np.zeros(0, dtype=int), bends, cones=tuple(cones))
        return program, Batch.of_one(cost, *vectors, linears, rooms)


def _copies(weights: Array, block: Matrix) -> Matrix:
    return sparse.kron(sparse.diags_array(weights), sparse.csr_array(block), format="csr")


class ExtensiveForm:
    """In scaled units. Under risk each copy has a variable for its value, and the root minimises the mean of those."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._builder, self._has_values = graph, _Builder(), graph.is_risk_averse
        self.constant = 0.0
        self.openings: list[tuple[Array, Array]] = []  # the columns of each first decision, and its units
        start = self._builder.variables(1, graph.initial_state, graph.initial_state)
        arriving = {ROOT: [_Copies(start, np.ones(1), np.zeros((1, 0), dtype=int))]}
        for node in [ROOT, *graph.order]:
            if (fork := graph.forks[node]) is None:
                continue
            parents = _Copies(*map(np.concatenate, zip(*arriving.pop(node), strict=True)))
            values = [
                self._add_branch(fork, branch, parents, node == ROOT, arriving) for branch in range(len(fork.nodes))
            ]
            if self._has_values and node == ROOT:
                self._builder.objectives.append((np.hstack(values), np.ones(1), None, fork.expectation))
            elif self._has_values:
                self._add_measure(fork, np.hstack(values), parents.futures)
        self.program, self.batch = self._builder.finished()

    def _add_branch(
        self, fork: Fork, branch: int, parents: _Copies, is_first: bool, arriving: dict[int, list[_Copies]]
    ) -> Array:
        """A copy of the branch's outcome after each parent. Returns the columns of their values, under risk."""
        builder, n, outcome, copies = self._builder, int(fork.nodes[branch]), fork.outcomes[branch], len(parents.reach)
        data = self._graph.nodes[n].stage.program
        program = data.programs[data.family_of[outcome]]
        one = Batch(*(part[0] for part in data.tables[data.family_of[outcome]].take(data.member_of[[outcome]])))
        own = builder.variables(copies, one.lower[data.given :], one.upper[data.given :])
        columns, reach = np.hstack([parents.states, own]), parents.reach * fork.expectation[branch]
        if is_first:
            self.openings.append((own[0], self._graph.nodes[n].stage.variable_units))
        plain = program.plain_rows
        builder.rows(columns, program.rows[:plain], one.row_lower[:plain], one.row_upper[:plain])
        if program.cones:
            builder.conic.append((columns, program.rows[plain:], one.row_upper[plain:], program.cones))
        for bend, linear, room in zip(program.quadratics, one.quadratic_linear, one.quadratic_upper, strict=False):
            builder.quadratics += [(places, bend, linear, room) for places in columns]

        values = futures = np.zeros((copies, 0), dtype=int)
        if self._has_values:
            values, futures = builder.free(copies), builder.free(copies) if self._graph.arcs[n] else futures
            linear = np.concatenate([one.cost, np.ones(futures.shape[1]), [-1.0]])
            self._add_epigraph(np.hstack([columns, futures, values]), program.hessian, linear, -data.constants[outcome])
        else:
            builder.objectives.append((columns, reach, program.hessian, one.cost))
            self.constant += float(reach.sum() * data.constants[outcome])
        arriving.setdefault(n, []).append(_Copies(columns[:, program.cut_columns], reach, futures))
        return values

    def _add_epigraph(self, columns: Array, hessian: Hessian, linear: Array, limit: float) -> None:
        if hessian.is_zero:
            self._builder.at_most(columns, linear, limit)
        else:
            bend = hessian.placed(np.arange(hessian.size), len(linear))
            self._builder.quadratics += [(places, bend, linear, limit) for places in columns]

    def _add_measure(self, fork: Fork, values: Array, futures: Array) -> None:
        """Rockafellar and Uryasev's form: AVaR is the least level + E max(value - level, 0) / tail."""
        builder, risk, copies = self._builder, fork.risk, len(values)
        if risk is None:
            builder.at_most(np.hstack([values, futures]), np.append(fork.expectation, -1.0))
            return
        level = builder.free(copies)
        columns, coefficients = [values, futures, level], [*(1 - risk.weight) * fork.expectation, -1.0, risk.weight]
        for branch in np.flatnonzero(fork.probabilities > 0):
            value, discount = values[:, [branch]], fork.discounts[branch]
            if fork.probabilities[branch] >= risk.tail:  # it fills the tail alone, so the best level is not under it
                builder.at_most(np.hstack([value, level]), np.array([discount, -1.0]))
                continue
            excess = builder.free(copies, lower=0.0)
            builder.at_most(np.hstack([value, level, excess]), np.array([discount, -1.0, -1.0]))
            columns.append(excess)
            coefficients.append(risk.weight * fork.probabilities[branch] / risk.tail)
        builder.at_most(np.hstack(columns), np.array(coefficients))
