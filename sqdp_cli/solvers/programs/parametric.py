"""Programs whose first variables are given anew for each solve, as a stage's incoming state is."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, compact, entries, stack
from sqdp_cli.solvers.checking.rays import elastic
from sqdp_cli.solvers.programs.program import Batch, Program


@dataclass(frozen=True, eq=False)
class Parametric:
    """Outcomes that share their matrices form a family, with one program and one table of vectors."""

    given: int
    programs: list[Program]
    tables: list[Batch]
    members: list[list[int]]  # each family's outcomes
    constants: Array  # of each outcome's cost
    is_always_feasible: bool = False
    _softened: dict[float, Parametric] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def family_of(self) -> Array:
        return self._by_outcome([np.full(len(members), f) for f, members in enumerate(self.members)])

    @cached_property
    def member_of(self) -> Array:
        return self._by_outcome([np.arange(len(members)) for members in self.members])

    @cached_property
    def alike(self) -> list[tuple[int, ...]]:
        """For each family, these are all that differ from it at most in the rows' entries for the given variables."""
        keys = [_fingerprint(program, self.given) for program in self.programs]
        groups: dict[Hashable, list[int]] = {}
        for f, key in enumerate(keys):
            groups.setdefault(key, []).append(f)
        families = {key: tuple(group) for key, group in groups.items()}
        return [families[key] for key in keys]

    @cached_property
    def first_alike(self) -> Array:
        """For each outcome, this is the first family that is like its own."""
        return np.asarray(np.array([families[0] for families in self.alike])[self.family_of])

    @cached_property
    def costs(self) -> Array:
        return self._by_outcome([table.cost for table in self.tables])

    @cached_property
    def row_count(self) -> int:
        """The most multipliers that an outcome has."""
        return max(int(program.rows.shape[0]) + len(program.quadratics) for program in self.programs)

    @cached_property
    def state_bounds(self) -> tuple[Array, Array]:
        """The box that holds the cuts' variables in every outcome."""
        columns = self.programs[0].cut_columns
        lower = np.vstack([table.lower[:, columns] for table in self.tables]).min(axis=0)
        return lower, np.vstack([table.upper[:, columns] for table in self.tables]).max(axis=0)

    @cached_property
    def has_cones(self) -> bool:
        return any(program.cones for program in self.programs)

    @cached_property
    def curved(self) -> Array:
        """Whether each variable has curvature in some outcome."""
        return np.asarray(np.any([program.hessian.full_diagonal() for program in self.programs], axis=0))

    @cached_property
    def least_violation(self) -> Parametric:
        """Return a program whose value is zero exactly where this one is feasible. Its new variables are violations."""
        programs, tables = zip(
            *map(elastic, self.programs, self.tables, [self.row_count] * len(self.tables)), strict=True
        )
        return Parametric(self.given, list(programs), list(tables), self.members, 0 * self.constants, True)

    def softened(self, penalty: float) -> Parametric:
        """One more variable, at this cost, widens all cones. That raises no value, and makes edges less steep."""
        if penalty in self._softened:
            return self._softened[penalty]
        programs, tables = [], []
        for program, table in zip(self.programs, self.tables, strict=True):
            inward = np.zeros(program.rows.shape[0])
            sizes = program.row_sizes @ np.ones(program.size) + np.abs(table.row_upper).max(axis=0)
            for cone, places in program.cone_rows.items():
                inward[places] = [cone.inward(each) for each in sizes[places]]
            rows = compact(sparse.hstack([sparse.csr_array(program.rows), sparse.csr_array(-inward[:, None])]))
            hessian = program.hessian.placed(np.arange(program.size), program.size + 1)
            programs.append(replace(program, hessian=hessian, rows=rows))
            tables.append(table.longer(1, penalty, 0.0, 1.0))
        return self._softened.setdefault(penalty, replace(self, programs=programs, tables=tables))

    def has_matrices_of(self, other: Parametric) -> bool:
        """Return whether the first families of the two differ in their vectors alone."""
        return _fingerprint(self.programs[0], 0) == _fingerprint(other.programs[0], 0)

    def with_rows(self, rows: Matrix, upper: Array) -> Parametric:
        """Further rows for every outcome. They come first, so that their place is the same in all families."""
        programs = [replace(program, rows=stack([rows, program.rows])) for program in self.programs]
        return replace(self, programs=programs, tables=[table.after_rows(upper) for table in self.tables])

    def boxed(self, lower: Array, upper: Array, box: float) -> tuple[Array, Array]:
        """Narrow the bounds, so that the cuts' variables are within `box` of their allowed value nearest to zero."""
        columns = self.programs[0].cut_columns
        lower, upper = (np.array(side) for side in np.broadcast_arrays(lower, upper))
        centre = np.clip(0.0, lower[:, columns], upper[:, columns])
        lower[:, columns] = np.maximum(lower[:, columns], centre - box)
        upper[:, columns] = np.minimum(upper[:, columns], centre + box)
        return lower, upper

    def blank_decisions(self, count: int) -> Decisions:
        cost, future, bound, error = np.empty((4, count))
        variables = np.empty((count, self.programs[0].size - self.given))
        slope, duals = np.empty((count, self.given)), np.empty((count, self.row_count))
        return Decisions(variables, cost, future, bound, slope, duals, True, error)

    def _by_outcome(self, parts: list[Array]) -> Array:
        whole = np.empty((len(self.constants), *parts[0].shape[1:]), dtype=parts[0].dtype)
        for members, part in zip(self.members, parts, strict=True):
            whole[members] = part
        return whole


def _fingerprint(program: Program, given: int) -> Hashable:
    matrices = [program.rows[:, given:]]
    for hessian in (program.hessian, *program.quadratics):
        matrices += [hessian.diagonal[None], hessian.factor, hessian.core]
    digest = hashlib.sha256()
    for matrix in matrices:
        for part in (np.array(matrix.shape), *entries(matrix)) if matrix is not None else (np.array(-1),):
            digest.update(len(part.tobytes()).to_bytes(8) + part.tobytes())
    return digest.digest(), program.cones


class Restart(NamedTuple):
    """A request that nearly tied instances start from one fixed basis, so that no earlier solve can decide them."""

    state: Array | None  # at which the first family gives that basis; with none, the instances start cold
    vectors: Batch  # of the one outcome that it is solved with


class Decisions(NamedTuple):
    """Checked answers, a row an instance. An infeasible instance has an infinite cost, and NaN for all else.

    One at the edge of a cone's domain, as with the logarithm of zero, has an infinite cost but a bound and a slope.
    """

    variables: Array
    cost: Array  # without the cut model
    future: Array  # the cut model's value at the variables
    bound: Array  # on the least sum of the two. It comes from the dual side, so an inexact solve only lowers it
    slope: Array  # that bound's gradient in the given variables
    duals: Array  # of the rows, and then of the quadratic constraints; positive where an upper limit binds
    is_feasible: bool = True  # in all instances
    error: Array = np.zeros(0)  # the larger of the relative duality gap and the relative infeasibility
    cut_weights: Array = np.zeros(0)  # only a subproblem gives these
    repaired: tuple[
        int, ...
    ] = ()  # the rows that were settled in a changed program, whose duals do not prove the bound

    def put(self, rows: Array | slice | list[int], other: Decisions, chosen: Array | slice = slice(None)) -> None:
        """Overwrite these rows with the chosen rows of the other."""
        for ours, theirs in zip(self, other, strict=True):
            if isinstance(ours, np.ndarray) and isinstance(theirs, np.ndarray) and ours.size:
                ours[rows] = theirs[chosen]

    def mark_infeasible(self, rows: Array | list[int]) -> None:
        for part in (self.variables, self.future, self.bound, self.slope, self.duals):
            part[rows] = np.nan
        self.cost[rows] = np.inf
        self.error[rows] = 0.0

    def with_feasibility(self) -> Decisions:
        is_feasible = bool((self.cost < np.inf).all())
        return self if is_feasible == self.is_feasible else self._replace(is_feasible=is_feasible)
