"""The one subproblem type.

    minimise    z'Hz/2 + cost'z + max_i (intercept_i + slope_i'z[cut_columns])
    subject to  lower <= z <= upper,  row_lower <= rows z <= row_upper,
                z'Q_k z/2 + quadratic_linear_k'z <= quadratic_upper_k

For the last rows, `row_upper - rows z` may have to lie in cones instead; their `row_lower` is minus infinity.
A `Program` holds the matrices, `AffineCuts` the max term, and a `Batch` the vectors of one or many instances.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array, GrowingArray, Matrix
from sqdp_cli.core.errors import RunError
from sqdp_cli.solvers.programs.cones import Cone
from sqdp_cli.solvers.programs.hessian import Hessian


@dataclass(frozen=True, eq=False)
class Program:
    hessian: Hessian
    rows: Matrix
    cut_columns: Array
    quadratics: tuple[Hessian, ...] = ()
    makes_cuts: bool = False  # its bound and multipliers will be extrapolated to other instances
    cones: tuple[Cone, ...] = ()
    is_one_of_many: bool = False  # too many large ones for a library to keep its work on each between solves

    @property
    def size(self) -> int:
        return self.hessian.size

    @cached_property
    def is_linear(self) -> bool:
        return self.hessian.is_zero and self.is_polyhedral

    @property
    def is_polyhedral(self) -> bool:
        return not self.quadratics and not self.cones

    @cached_property
    def plain_rows(self) -> int:
        """How many come before those of the cones."""
        return int(self.rows.shape[0]) - sum(cone.size for cone in self.cones)

    @cached_property
    def cone_rows(self) -> dict[Cone, Array]:
        """For each distinct cone, these are the rows of each of its copies."""
        starts: dict[Cone, list[int]] = {}
        for cone, end in zip(self.cones, np.cumsum([cone.size for cone in self.cones]), strict=True):
            starts.setdefault(cone, []).append(self.plain_rows + end - cone.size)
        return {cone: np.add.outer(firsts, np.arange(cone.size)) for cone, firsts in starts.items()}

    @cached_property
    def curvatures(self) -> Array:
        """The Hessian's diagonal, less its low-rank term's."""
        hessian = self.hessian
        return hessian.diagonal if hessian.core is None else hessian.diagonal + hessian.core.diagonal()

    @cached_property
    def has_flat_variable(self) -> bool:
        return not self.curvatures.all()

    @cached_property
    def row_sizes(self) -> Matrix:
        return abs(self.rows)

    @cached_property
    def row_scales(self) -> Array:
        """Each row's size, so that scaling a row changes no verdict. An empty row counts as 1."""
        sizes = self.row_sizes @ np.ones(self.size)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def cut_index(self) -> Array | slice:
        """`cut_columns` as a slice where they are consecutive, which indexes much faster."""
        columns = self.cut_columns
        if len(columns) and (np.diff(columns) == 1).all():
            return slice(int(columns[0]), int(columns[-1]) + 1)
        return columns


class AffineCuts:
    """A maximum of affine functions. With no cut it counts as zero."""

    def __init__(self, size: int) -> None:
        self._slopes = GrowingArray(size)
        self._intercepts = GrowingArray()
        self.slopes: Array = self._slopes.rows
        self.intercepts: Array = self._intercepts.rows
        self._sizes = (self.slopes, self.slopes)
        self.epoch = 0  # while it stays the same, cuts are only added, and warm starts hold

    def __len__(self) -> int:
        return len(self.intercepts)

    def add(self, slope: Array, intercept: float) -> None:
        self._intercepts.append(intercept)
        self._slopes.append(slope)
        self.slopes, self.intercepts = self._slopes.rows, self._intercepts.rows

    def extend(self, slopes: Array, intercepts: Array) -> None:
        self._intercepts.extend(intercepts)
        self._slopes.extend(slopes)
        self.slopes = self._slopes.rows
        self.intercepts = self._intercepts.rows

    def replace(self, slopes: Array, intercepts: Array) -> None:
        self._slopes.replace(slopes)
        self._intercepts.replace(intercepts)
        self.slopes, self.intercepts = self._slopes.rows, self._intercepts.rows
        self.epoch += 1

    def slope_sizes(self) -> Array:
        if self._sizes[0] is not self.slopes:
            self._sizes = (self.slopes, np.abs(self.slopes))
        return self._sizes[1]

    def at(self, points: Array) -> Array:
        """Return every cut's value at one point, or at each row of several."""
        values: Array = points.dot(self.slopes.T)
        values += self.intercepts
        return values


class Batch(NamedTuple):
    """Each array has a leading axis: one entry an instance, or a single entry that all share."""

    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    quadratic_linear: Array = np.zeros((1, 0, 0))
    quadratic_upper: Array = np.zeros((1, 0))

    @staticmethod
    def of_one(*vectors: Array) -> Batch:
        return Batch(*[vector[None] for vector in vectors])

    @staticmethod
    def joined(batches: list[Batch], counts: list[int]) -> Batch:
        """Return one batch with the instances of all, which have so many each."""
        if len(batches) == 1:
            return batches[0]
        whole = [
            [np.broadcast_to(part, (count, *part.shape[1:])) for part in batch]
            for batch, count in zip(batches, counts, strict=True)
        ]
        return Batch(*map(np.concatenate, zip(*whole, strict=True)))

    @property
    def instances(self) -> int:
        return max(map(len, self))

    def longer(self, count: int, cost: float, lower: float, upper: float) -> Batch:
        """With so many further variables."""

        def padded(vectors: Array, value: float) -> Array:
            return np.concatenate([vectors, np.full((*vectors.shape[:-1], count), value)], axis=-1)

        return self._replace(
            cost=padded(self.cost, cost),
            lower=padded(self.lower, lower),
            upper=padded(self.upper, upper),
            quadratic_linear=padded(self.quadratic_linear, 0.0),
        )

    def after_rows(self, upper: Array) -> Batch:
        """With further rows before its own, which have these upper limits."""

        def before(limits: Array, others: Array) -> Array:
            return np.hstack([np.tile(limits, (len(others), 1)), others])

        lower = np.full(len(upper), -np.inf)
        return self._replace(row_lower=before(lower, self.row_lower), row_upper=before(upper, self.row_upper))

    def take(self, chosen: Array | slice | list[int]) -> Batch:
        return Batch(*[part if len(part) == 1 else part[chosen] for part in self])


class Claim(NamedTuple):
    """What a solver claims, before the check. A multiplier is positive where an upper limit binds.

    An adapter claims vectors for one instance of its form, where cuts are rows. The check takes a row an instance.
    """

    point: Array
    row_duals: Array
    quadratic_duals: Array = np.zeros(0)
    cut_weights: Array = np.zeros(0)

    @staticmethod
    def blank(count: int, program: Program, affine_cuts: AffineCuts) -> Claim:
        duals = (np.zeros((count, size)) for size in (program.rows.shape[0], len(program.quadratics), len(affine_cuts)))
        return Claim(np.full((count, program.size), np.nan), *duals)


class UnsolvedError(RunError):
    """No solver gave an answer that passes the check."""

    def __init__(self, verdict: str, instance: int) -> None:
        super().__init__(f"a subproblem is {verdict}")
        self.verdict = verdict
        self.instance = instance


INFEASIBLE, UNBOUNDED, UNSOLVED = "infeasible", "unbounded", "numerically too hard for every solver"
