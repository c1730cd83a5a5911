"""The cones that a program's last rows may be kept in: `row_upper - rows z` is in each cone in turn.

The last axis of every array here runs over the entries of one cone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from sqdp_cli.core.arrays import Array


@dataclass(frozen=True)
class Cone(ABC):
    size: int
    sides: ClassVar[tuple[int, int]] = (0, 1)  # the entries that are never negative

    def hull(self) -> Array:
        """Return the least and the greatest value of each entry."""
        limits = np.repeat([[-np.inf], [np.inf]], self.size, axis=1)
        limits[0, list(self.sides)] = 0.0
        return limits

    def face(self) -> Array:
        """Return such limits for a flat part of the cone, which has all of its points at which a side is zero."""
        limits = np.zeros((2, self.size))
        limits[1, list(self.sides)] = np.inf
        return limits

    @abstractmethod
    def unit_relations(self) -> Array:
        """Each row of this matrix, times the logarithms of the entries' units, is zero."""

    @abstractmethod
    def inward(self, sizes: Array) -> Array:
        """A direction in the cone, for entries of these sizes."""

    @abstractmethod
    def violation(self, slack: Array, sizes: Array) -> Array:
        """How far an entry has to move for the slack to be in the cone, relative to that entry's size."""

    @abstractmethod
    def in_dual(self, multipliers: Array) -> Array:
        """The multipliers, moved into the dual cone. There they make the Lagrangian a lower bound."""

    @abstractmethod
    def balancing(self, sizes: Array) -> tuple[Array, Array | float, Array | float]:
        """A matrix that maps the cone onto its standard form, and entries of these sizes to about 1.

        It is given by its diagonal, and its only other entries: those at (1, 2) and (2, 1).
        """


@dataclass(frozen=True)
class SecondOrderCone(Cone):
    """The first entry is at least the length of the others."""

    sides = (0, 0)

    def unit_relations(self) -> Array:
        return np.diff(np.eye(self.size), axis=0)

    def inward(self, sizes: Array) -> Array:
        return np.append(sizes.max(), np.zeros(self.size - 1))

    def violation(self, slack: Array, sizes: Array) -> Array:
        return np.asarray((np.linalg.norm(slack[..., 1:], axis=-1) - slack[..., 0]) / sizes.max(axis=-1))

    def in_dual(self, multipliers: Array) -> Array:
        moved = multipliers.copy()
        moved[..., 0] = np.maximum(moved[..., 0], np.linalg.norm(moved[..., 1:], axis=-1))
        return moved

    def balancing(self, sizes: Array) -> tuple[Array, Array | float, Array | float]:
        return np.ones(self.size) / sizes.max(axis=-1, keepdims=True), 0.0, 0.0


@dataclass(frozen=True)
class RotatedCone(Cone):
    """(x, y, z) with xy >= |z|^2 and x, y >= 0. As a second-order cone it loses the smaller of x and y in rounding."""

    def unit_relations(self) -> Array:
        return np.hstack([np.full((self.size - 2, 2), 0.5), -np.eye(self.size - 2)])

    def inward(self, sizes: Array) -> Array:
        return np.append(sizes[:2], np.zeros(self.size - 2))

    def violation(self, slack: Array, sizes: Array) -> Array:
        length = np.linalg.norm(slack[..., 2:], axis=-1, keepdims=True)
        three_sizes = np.concatenate([sizes[..., :2], sizes[..., 2:].max(axis=-1, keepdims=True)], axis=-1)
        return PowerCone().violation(np.concatenate([slack[..., :2], length], axis=-1), three_sizes)

    def in_dual(self, multipliers: Array) -> Array:
        sides, rest = np.maximum(multipliers[..., :2], 0.0), multipliers[..., 2:]
        most, length = 2 * np.sqrt(sides.prod(axis=-1, keepdims=True)), np.linalg.norm(rest, axis=-1, keepdims=True)
        return np.concatenate([sides, rest * np.divide(most, length, out=np.ones_like(most), where=length > most)], -1)

    def balancing(self, sizes: Array) -> tuple[Array, Array | float, Array | float]:
        x, y = sizes[..., 0], sizes[..., 1]
        return np.stack([1 / x, -1 / y, *[2 / np.sqrt(x * y)] * (self.size - 2)], axis=-1), 1 / y, 1 / x


@dataclass(frozen=True)
class ExponentialCone(Cone):
    """(x, y, z) with y exp(x / y) <= z and y >= 0."""

    size: int = 3
    sides = (1, 2)

    def face(self) -> Array:
        return np.array([[-np.inf, 0.0, 0.0], [0.0, 0.0, np.inf]])

    def unit_relations(self) -> Array:
        return np.array([[1.0, -1.0, 0.0]])

    def inward(self, sizes: Array) -> Array:
        return np.array([-sizes[0], 0.0, sizes[2]])

    def violation(self, slack: Array, sizes: Array) -> Array:
        x, y, z = slack[..., 0], np.maximum(slack[..., 1], 0.0), np.maximum(slack[..., 2], 0.0)
        with np.errstate(all="ignore"):
            by_x = (x + scipy.special.rel_entr(y, z)) / sizes[..., 0]
            by_z = (y * np.exp(x / y) - z) / sizes[..., 2]
        by_y = np.maximum(y / sizes[..., 1], x / sizes[..., 0])  # to the face y = 0
        return np.asarray(np.maximum(np.fmin(np.fmin(by_x, by_y), by_z), (-slack / sizes)[..., 1:].max(axis=-1)))

    def in_dual(self, multipliers: Array) -> Array:
        """The dual cone holds (u, v, w) with u <= 0, w >= 0 and v >= u - u log(-u / w)."""
        w = np.maximum(multipliers[..., 2], 0.0)
        u = np.where(w > 0, np.minimum(multipliers[..., 0], 0.0), 0.0)
        return np.stack([u, np.maximum(multipliers[..., 1], u + scipy.special.rel_entr(-u, w)), w], axis=-1)

    def balancing(self, sizes: Array) -> tuple[Array, Array | float, Array | float]:
        y, z = sizes[..., 1], sizes[..., 2]
        return 1 / np.stack([y, y, z], axis=-1), np.log(y / z) / y, 0.0


@dataclass(frozen=True)
class PowerCone(Cone):
    """(x, y, z) with x^alpha y^(1 - alpha) >= |z| and x, y >= 0."""

    size: int = 3
    alpha: float = 0.5

    def unit_relations(self) -> Array:
        return np.array([[self.alpha, 1 - self.alpha, -1.0]])

    def inward(self, sizes: Array) -> Array:
        return np.append(sizes[:2], 0.0)

    def violation(self, slack: Array, sizes: Array) -> Array:
        x, y, z = np.maximum(slack[..., 0], 0.0), np.maximum(slack[..., 1], 0.0), np.abs(slack[..., 2])
        with np.errstate(all="ignore"):
            by_x = ((z / y ** (1 - self.alpha)) ** (1 / self.alpha) - x) / sizes[..., 0]
            by_y = ((z / x**self.alpha) ** (1 / (1 - self.alpha)) - y) / sizes[..., 1]
        by_z = (z - self._mean(x, y)) / sizes[..., 2]
        return np.asarray(np.maximum(np.fmin(np.fmin(by_x, by_y), by_z), (-slack / sizes)[..., :2].max(axis=-1)))

    def in_dual(self, multipliers: Array) -> Array:
        u, v = np.maximum(multipliers[..., 0], 0.0), np.maximum(multipliers[..., 1], 0.0)
        most = self._mean(u / self.alpha, v / (1 - self.alpha))
        return np.stack([u, v, np.clip(multipliers[..., 2], -most, most)], axis=-1)

    def balancing(self, sizes: Array) -> tuple[Array, Array | float, Array | float]:
        x, y = sizes[..., 0], sizes[..., 1]
        return 1 / np.stack([x, y, self._mean(x, y)], axis=-1), 0.0, 0.0

    def _mean(self, x: Array, y: Array) -> Array:
        return np.asarray(x**self.alpha * y ** (1 - self.alpha))
