"""The Newton step of the bundle's dual: move weight among the binding cuts until they are equally high."""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from sqdp_cli.core.arrays import Array

_RIDGE = 1 + 1e-13
_WORTH_UPDATING = 500_000  # multiplications: a smaller Gram matrix is built sooner than it is updated


class Gram:
    """The binding cuts' slopes, each less the first one's, and the products of these differences.

    It serves one array of slopes, which may grow. A large matrix is updated as cuts come and go.
    """

    def __init__(self) -> None:
        self._cuts: list[int] = []
        self._free: Array | None = None
        self._differences = np.zeros((0, 0))
        self._products: Array | None = None  # if they are kept

    def follow(self, slopes: Array, binding: list[int], free: Array | None) -> None:
        """Stand for these cuts, in the columns of the mask `free`, or in all columns if that is None."""
        known = len(self._cuts)
        if self._products is not None and self._cuts == binding[:known] and _are_alike(free, self._free):
            new = _differences(slopes, [binding[0], *binding[known:]], free)
            self._differences = np.concatenate([self._differences, new])
            products = np.empty((len(binding) - 1, len(binding) - 1))
            products[: known - 1, : known - 1] = self._products
            products[known - 1 :] = new.dot(self._differences.T)
            products[:, known - 1 :] = products[known - 1 :].T
            self._products = products
        else:
            self._differences, self._products = _differences(slopes, binding, free), None
        self._cuts, self._free = list(binding), free

    def drop(self, slopes: Array, place: int) -> None:
        """Let go of the cut at this place among the binding ones."""
        del self._cuts[place]
        differences, products = self._differences, self._products
        if place > 0:
            differences[place - 1 : -1] = differences[place:]
            self._differences = differences[:-1]
            if products is not None:
                products[place - 1 : -1] = products[place:]
                products[:, place - 1 : -1] = products[:, place:]
                self._products = products[:-1, :-1]
        elif products is None:
            self._differences = differences[1:] - differences[0]
        else:  # kept differences start afresh, so that their rounding cannot pile up
            self._differences, self._products = _differences(slopes, self._cuts, self._free), None

    def matrix(self) -> Array:
        """Return the products in an array that the caller may change."""
        if self._products is None:
            products: Array = self._differences.dot(self._differences.T)
            if len(products) * self._differences.size < _WORTH_UPDATING:
                return products
            self._products = products
        return self._products.copy()


def _are_alike(mask: Array | None, other: Array | None) -> bool:
    return mask is other if mask is None or other is None else np.array_equal(mask, other)


def _differences(slopes: Array, cuts: list[int], free: Array | None) -> Array:
    rows = slopes.take(cuts, axis=0)
    differences: Array = rows[1:] - rows[0]
    if free is not None:
        differences *= free
    return differences


def equalise(
    gram: Gram, slopes: Array, free: Array | None, rises: Array, binding: list[int], weights: list[float], step: float
) -> bool:
    """Move weight until the binding cuts are equally high, dropping each cut whose weight reaches zero.

    `rises` holds each cut's height above the first. The weights stay on the simplex even if this fails.
    """
    remaining, succeeded = 1.0 / step, True  # a part step shrinks all rises alike
    dimension = slopes.shape[1] if free is None else np.count_nonzero(free)
    gram.follow(slopes, binding, free)
    while len(binding) > 1:
        matrix, failed = gram.matrix(), len(binding) > dimension + 1
        if not failed:
            _, solved, failed = dposv(matrix.T, rises)
        if failed:
            # With a ridge, dependent cuts give a long step that ends where a weight reaches zero.
            matrix.ravel()[:: len(binding)] = matrix.diagonal() * _RIDGE + 1e-100
            _, solved, failed = dposv(matrix.T, rises)
        change = solved.tolist()
        change.insert(0, -sum(change))
        if failed or not math.isfinite(change[0]):
            succeeded = False
            break
        length, blocking = remaining, -1
        for i, rate in enumerate(change):
            if weights[i] + length * rate < 0:
                length, blocking = -weights[i] / rate, i
        for i, rate in enumerate(change):
            weights[i] += length * rate
        if blocking < 0:
            break
        remaining -= length
        del binding[blocking], weights[blocking]
        gram.drop(slopes, blocking)
        if blocking == 0:
            rises = rises[1:] - rises[0]
        else:
            rises[blocking - 1 : -1] = rises[blocking:]
            rises = rises[:-1]
    if abs(sum(weights) - 1) > 1e-15 or min(weights) < 0:
        total = sum(max(weight, 0.0) for weight in weights)
        weights[:] = [max(weight, 0.0) / total for weight in weights]
    return succeeded
