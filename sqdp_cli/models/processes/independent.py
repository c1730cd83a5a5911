"""Outcomes from lists and distributions that do not depend on each other."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from sqdp_cli.core.arrays import Array, as_numbers
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.parameters import Count, Parameters, Seed, validate
from sqdp_cli.models.processes.base import MOST_OUTCOMES

_USUAL_COUNT = 50


class Distribution(Protocol):
    """One of SciPy's, with its parameters given."""

    def median(self) -> Any: ...


class _Settings(Parameters):
    count: Count = Field(le=MOST_OUTCOMES)
    seed: Seed


def independent(
    values: Mapping[str, ArrayLike | Distribution], *, count: int | None = None, seed: int = 0
) -> list[dict[str, Any]]:
    """Make equally likely outcomes from random values that depend neither on each other nor on the past.

    Finite lists give all their combinations. With a distribution among them, or with `count`, the outcomes are a Latin
    hypercube: each name takes one value from each of `count` equally likely parts of its range.

    Args:
        values: For each Parameter's name, a list of equally likely values, or a distribution from `scipy.stats`.
        count: The number of outcomes to sample. By default lists are combined, and distributions give 50 outcomes.
        seed: The seed of the sample, 0 by default.

    Returns:
        A list of mappings, for the `outcomes` of a `Stage` or of `Stage.from_cvxpy`.

    Raises:
        InputError: An entry is neither a list nor a distribution with a quantile function, or the lists have more
            than 10,000 combinations.

    Example:
        >>> from scipy import stats
        >>> from sqdp_cli import independent
        >>> len(independent({"rain": [1, 6, 12], "price": [40, 60]}))
        6
        >>> outcomes = independent({"rain": [1, 6, 12], "price": stats.norm(50, 5)}, count=30)
        >>> print(sum(outcome["rain"] == 6 for outcome in outcomes))
        10
    """
    if not isinstance(values, Mapping) or not values:
        raise InputError("give a mapping from names to lists or distributions, as in {'rain': [1, 6, 12]}")
    given = validate(_Settings, {"count": _USUAL_COUNT if count is None else count, "seed": seed})
    lists = {name: _listed(name, each) for name, each in values.items() if _quantile_function(each) is None}
    if count is None and len(lists) == len(values):
        if (combinations := math.prod(map(len, lists.values()))) > MOST_OUTCOMES:
            raise InputError(f"the lists have {combinations:,} combinations; give a `count` to sample fewer")
        return [dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())]
    rng = np.random.default_rng(given.seed)
    columns = []
    for name, each in values.items():
        with located(f"'{name}'"):
            columns.append(
                _from_list(lists[name], given.count, rng) if name in lists else _from(each, given.count, rng)
            )
    return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]


def _quantile_function(distribution: Any) -> Any:
    return getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)


def _listed(name: str, values: Any) -> Array:
    if hasattr(values, "rvs"):
        raise InputError(f"'{name}' has no quantile function; draw from it with `rvs`, and give that list")
    if not isinstance(values, Iterable) or isinstance(values, str | Mapping):
        raise InputError(f"'{name}' must be a list of values, or a distribution from scipy.stats")
    numbers = as_numbers(f"'{name}'", values, infinite=True)
    if not numbers.size or not numbers.ndim:
        raise InputError(f"'{name}' must list at least one value")
    return numbers


def _from_list(values: Array, count: int, rng: np.random.Generator) -> Array:
    """Evenly spaced in the sorted list, so that each value comes as often as any other, give or take one."""
    order = values.reshape(len(values), -1).sum(axis=1).argsort(kind="stable")
    places = ((rng.permutation(count) + rng.random()) * len(values) / count).astype(int)
    return np.asarray(values[order[places]])


def _from(distribution: Any, count: int, rng: np.random.Generator) -> Array:
    """A distribution with arrays for parameters has independent entries."""
    try:
        shape = np.shape(distribution.median())
        parts = rng.permuted(np.broadcast_to(np.arange(count), (*shape, count)), axis=-1)
        drawn = _quantile_function(distribution)(np.moveaxis((parts + rng.random(parts.shape)) / count, -1, 0))
    except TypeError:
        raise InputError("give the distribution its parameters, as in scipy.stats.gamma(2)") from None
    if not np.isfinite(drawn).all():
        raise InputError("the distribution has no finite values; check its parameters")
    return np.asarray(drawn, dtype=float)
