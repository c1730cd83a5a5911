"""The deterministic problems of the paper's sections 2 and 3.

Each function takes one point a row, and returns a value and a subgradient a row.
"""

from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import scipy
from pydantic import Field

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.parameters import Count, NonNegative, Number, Positive, Seed
from sqdp_cli.models.convex import ConvexProblem, RowFunction, VectorisedProblem
from sqdp_cli.problems.base import Recipe, check_size
from sqdp_cli.solvers.programs.sets import Ball

Start: TypeAlias = Number | list[Number]

_TINY = 1e-300  # makes 0/0 zero, which is a subgradient of a norm at the origin


class BadGuy(Recipe):
    """max(|eta|, -1 + 2 epsilon + |y|) in n + 1 variables (y, eta); `ball` keeps them in the unit ball."""

    name = "badguy"
    n: Count = 10
    mu: NonNegative = 1000.0
    x0: Start = 1.0
    epsilon: Positive = Field(1e-6, lt=0.5)
    ball: bool = False

    def build(self, folder: Path) -> ConvexProblem:
        check_size(self.n + 1, 0)

        def function(points: Array) -> tuple[Array, Array]:
            y, eta = points[:, :-1], points[:, -1]
            length = np.sqrt(np.vecdot(y, y))
            radial, height = length + (2 * self.epsilon - 1), np.abs(eta)
            outer = radial > height
            slopes = points * (outer / (length + _TINY))[:, None]
            slopes[:, -1] = np.sign(eta) * ~outer
            return np.maximum(radial, height), slopes

        constraints = [Ball()] if self.ball else []
        return VectorisedProblem(function, self.n + 1, self.x0, self.mu, self.mu, constraints=constraints, optimum=0.0)


class ChainedCB3(Recipe):
    """Chained CB3 II: the largest of three sums over neighbouring entries."""

    name = "cb3ii"
    n: Count = Field(500, ge=2)
    mu: NonNegative = 10.0
    x0: Start = 0.0

    def build(self, folder: Path) -> ConvexProblem:
        check_size(self.n, 0)
        uses = np.full(self.n, 2.0)
        uses[[0, -1]] = 1.0

        def function(points: Array) -> tuple[Array, Array]:
            left, right, short = points[:, :-1], points[:, 1:], 2 - points
            squares = left * left
            with np.errstate(over="ignore", invalid="ignore"):
                growth = 2 * np.exp(right - left)
                quartic_sum = np.vecdot(squares, squares) + np.vecdot(right, right)
                sums = [quartic_sum, (short * short) @ uses, growth.sum(axis=1)]
                largest, slopes = np.argmax(sums, axis=0), -2 * uses * short
                for row in (largest != 1).nonzero()[0]:
                    quartic = largest[row] == 0
                    slopes[row, :-1] = 4 * squares[row] * left[row] if quartic else -growth[row]
                    slopes[row, -1] = 0.0
                    slopes[row, 1:] += 2 * right[row] if quartic else growth[row]
            return np.max(sums, axis=0), slopes

        # If the second sum is the largest at its own minimiser, that is the optimum.
        candidate = 4 * uses / (2 * uses + self.mu)
        second = (2 - candidate) ** 2 @ uses
        exact = function(candidate[None])[0][0] <= second * (1 + 1e-13)
        optimum = (
            second + 0.5 * self.mu * candidate @ candidate if exact else 2 * (self.n - 1) if self.mu == 0 else None
        )
        return VectorisedProblem(function, self.n, self.x0, self.mu, self.mu, optimum=optimum)


def _max_of_quadratics(matrices: Array, vectors: Array) -> RowFunction:
    """max over l of x'A_l x + b_l'x."""
    pieces, n = vectors.shape
    side_by_side, flat = np.hstack(list(matrices)), vectors.ravel()

    def function(points: Array) -> tuple[Array, Array]:
        products = points.dot(side_by_side)
        affine = products + flat
        values = (affine.reshape(-1, pieces, n) @ points[:, :, None]).reshape(-1, pieces)
        largest = values.argmax(axis=1)
        if len(points) > 1:
            largest += np.arange(0, values.size, pieces)
        affine += products
        return values.take(largest), affine.reshape(-1, n).take(largest, axis=0)

    return function


class MaxQuad(Recipe):
    """Lemarechal's MaxQuad: the largest of N convex quadratics."""

    name = "maxquad"
    n: Count = 10
    N: Count = 5
    mu: NonNegative = 1.0
    x0: Start = 1.0

    def data(self) -> tuple[Array, Array]:
        index, piece = np.arange(1.0, self.n + 1), np.arange(1.0, self.N + 1)[:, None]
        i, j = index[:, None], index
        coupling = np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * (i != j)
        matrices = coupling * np.sin(piece)[:, :, None]
        diagonals = index / 10 * np.abs(np.sin(piece)) + np.abs(matrices).sum(axis=2)
        return matrices + diagonals[:, :, None] * np.eye(self.n), -np.exp(index / piece) * np.sin(index * piece)

    def build(self, folder: Path) -> ConvexProblem:
        check_size(self.n, self.N * self.n**2)
        if self.n > 300:
            raise InputError("n: MaxQuad's data grow as exp(n), and past n = 300 they overflow")
        return VectorisedProblem(_max_of_quadratics(*self.data()), self.n, self.x0, self.mu, self.mu)


class MxHilb(Recipe):
    """max |x_i| sum_j 1/(i+j-1) as the paper prints it, or the classic max_i |sum_j x_j/(i+j-1)|."""

    name = "mxhilb"
    n: Count = 50
    mu: NonNegative = 100.0
    x0: Start = 1.0
    variant: Literal["printed", "classic"] = "printed"

    def build(self, folder: Path) -> ConvexProblem:
        n = self.n
        check_size(n, 0)
        row_sums = scipy.special.digamma(np.arange(1.0, n + 1) + n) - scipy.special.digamma(np.arange(1.0, n + 1))
        reciprocals = 1 / np.arange(1.0, 2 * n)
        hilbert = np.lib.stride_tricks.sliding_window_view(reciprocals, n)  # a view: no n-by-n array exists

        def printed(points: Array) -> tuple[Array, Array]:
            each, terms = np.arange(len(points)), np.abs(points) * row_sums
            largest, slopes = terms.argmax(axis=1), np.zeros(points.shape)
            slopes[each, largest] = np.sign(points[each, largest]) * row_sums[largest]
            return terms[each, largest], slopes

        def classic(points: Array) -> tuple[Array, Array]:
            sums = np.array([np.correlate(reciprocals, point) for point in points])
            largest = np.abs(sums).argmax(axis=1)
            signed = sums[np.arange(len(points)), largest]
            return np.abs(signed), np.sign(signed)[:, None] * hilbert[largest]

        function = printed if self.variant == "printed" else classic
        return VectorisedProblem(function, n, self.x0, self.mu, self.mu, optimum=0.0)


def random_spd(rng: np.random.Generator, n: int) -> Array:
    """A random symmetric matrix with eigenvalues 1, ..., n."""
    rotation = np.linalg.qr(rng.standard_normal((n, n))).Q
    matrix: Array = (rotation * np.linspace(1, n, n)) @ rotation.T
    return matrix


class RandMaxQuad(Recipe):
    """The largest of N random convex quadratics, plus alpha |x|_1, on the box [-1, 1]^n."""

    name = "randmaxquad"
    n: Count = 10
    N: Count = 5
    mu: NonNegative = 10.0
    x0: Start = 1.0
    alpha: NonNegative = 0.5
    seed: Seed = 0

    def data(self) -> tuple[Array, Array]:
        rng = np.random.default_rng(self.seed)
        draws = [(random_spd(rng, self.n), rng.standard_normal(self.n)) for _ in range(self.N)]
        return np.array([matrix for matrix, _ in draws]), np.array([vector for _, vector in draws])

    def build(self, folder: Path) -> ConvexProblem:
        check_size(self.n, self.N * self.n**2)
        quadratics = _max_of_quadratics(*self.data())

        def function(points: Array) -> tuple[Array, Array]:
            (values, slopes), signs = quadratics(points), self.alpha * np.sign(points)
            return values + np.vecdot(signs, points), slopes + signs

        return VectorisedProblem(function, self.n, self.x0, self.mu, self.mu, bounds=[(-1, 1)])


class TiltedNorm(Recipe):
    """alpha |Ax| + beta (Ax)_1 for a random positive definite A, on the box [-2, 2]^n."""

    name = "tiltednorm"
    n: Count = 100
    mu: NonNegative = 100.0
    x0: Start = 1.0
    alpha: NonNegative = 4.0
    beta: NonNegative = 3.0
    seed: Seed = 0

    def build(self, folder: Path) -> ConvexProblem:
        check_size(self.n, self.n**2)
        if self.beta > self.alpha:
            raise InputError(f"beta: must not exceed alpha = {self.alpha:g}")
        matrix = random_spd(np.random.default_rng(self.seed), self.n)

        def function(points: Array) -> tuple[Array, Array]:
            image = points @ matrix
            pull = image * (self.alpha / (np.sqrt(np.vecdot(image, image)) + _TINY))[:, None]
            pull[:, 0] += self.beta
            return np.vecdot(pull, image), pull @ matrix

        return VectorisedProblem(function, self.n, self.x0, self.mu, self.mu, bounds=[(-2, 2)], optimum=0.0)


class ThreeParabolas(Recipe):
    """Figure 1's function on [-10, 10]. Nothing is added to it: mu is the modulus that methods are told."""

    name = "three-parabolas"
    mu: NonNegative = 1000.0
    x0: Start = 8.0

    def build(self, folder: Path) -> ConvexProblem:
        steepness, centres, floors = np.array([[1000.0, 1000.0, 500.0], [4.0, -5.0, 3.0], [2.0, 8.0, 6.0]])

        def function(points: Array) -> tuple[Array, Array]:
            values = steepness * (points - centres) ** 2 + floors
            largest = values.argmax(axis=1)[:, None]
            return values.max(axis=1), 2 * steepness[largest] * (points - centres[largest])

        crossing = -9006 / 18000  # of the two steep parabolas
        optimum = 1000 * (crossing - 4) ** 2 + 2
        return VectorisedProblem(function, 1, self.x0, self.mu, 0.0, bounds=[(-10, 10)], optimum=optimum)
