"""How a stage's vectors depend on random values that move no coefficient of a decision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.stages.layout import Layout

MOST_ENTRIES = 5_000_000  # of a map; beyond that, each outcome is made on its own


class VectorMap(NamedTuple):
    """Each vector is (values, 1) times its table, where the values are those of `flattened`, in the stage's own sense.

    A variable may have several candidates for a bound, which lie along the middle axis. The tightest holds.
    """

    cost: Array
    constant: Array  # a quadratic form in (values, 1)
    lower: Array
    upper: Array
    b_eq: Array
    b_ub: Array
    least: Array  # the range of each value
    most: Array
    on_state: Array | None = None  # by value, row and entry of the incoming state: the change of that coefficient

    def among(self, places: Array, count: int) -> VectorMap:
        """Return the map as one from `count` values, of which its own are at these places."""

        def spread(table: Array, rows: Array, size: int, missing: float = 0.0) -> Array:
            longer = np.full((size, *table.shape[1:]), missing)
            longer[rows] = table
            return longer

        rows = np.append(places, count)
        cost, constant, *others = (spread(table, rows, count + 1) for table in self[:6])
        lower, upper, b_eq, b_ub = others
        least, most = spread(self.least, places, count, -np.inf), spread(self.most, places, count, np.inf)
        return VectorMap(cost, spread(constant.T, rows, count + 1), lower, upper, b_eq, b_ub, least, most)


def map_of_keys(
    given: Mapping[str, Any], vectors: Mapping[str, Array], layouts: Mapping[str, Layout]
) -> VectorMap | None:
    """For a `Stage` of matrices, whose outcomes replace its `vectors` or, by the `layouts`, blocks of them."""
    settings = []
    for name, value in given.items():
        key, _, block = name.partition(".")
        if key not in vectors:
            return None
        blocks = value if type(value) is dict else {block: value}
        for block, part in blocks.items():
            entries = np.arange(len(vectors[key]))[layouts[key].slices[block] if block else slice(None)]
            settings.append((key, entries, np.size(part)))
    count = sum(size for _, _, size in settings)
    if count * sum(map(len, vectors.values())) > MOST_ENTRIES:
        return None
    tables = {key: np.vstack([np.zeros((count, len(vector))), vector]) for key, vector in vectors.items()}
    start = 0
    for key, entries, size in settings:
        if tables[key][:-1, entries].any():
            return None  # two keys set one entry
        tables[key][-1, entries] = 0.0
        tables[key][start + np.arange(size), entries] = 1.0  # one number stands for all entries
        start += size
    constant = np.zeros((count + 1, count + 1))
    constant[-1] = tables["constant"][:, 0]
    unlimited = np.full(count, np.inf)
    bounds = tables["lower"][:, None], tables["upper"][:, None]
    return VectorMap(tables["cost"], constant, *bounds, tables["b_eq"], tables["b_ub"], -unlimited, unlimited)


def signature(outcome: Mapping[Any, Any]) -> tuple[Any, ...]:
    """Outcomes can share a map only if this is the same."""
    return tuple((key, *value) if type(value) is dict else key for key, value in outcome.items())


def names_of(outcome: Mapping[Any, Any]) -> list[str]:
    """One for each array of `flattened`. A block has its key before it, and a Parameter stands for its name."""
    found = []
    for key, value in outcome.items():
        found += [f"{key}.{block}" for block in value] if type(value) is dict else [str(key)]
    return found


def flattened(outcomes: Sequence[Mapping[Any, Any]]) -> list[Array] | None:
    """For each entry of outcomes with one signature, its values with a row an outcome. None if some are no numbers."""
    columns = []
    for key, first in outcomes[0].items():
        if type(first) is dict:
            columns += [[outcome[key][block] for outcome in outcomes] for block in first]
        else:
            columns.append([outcome[key] for outcome in outcomes])
    try:
        arrays = [np.array(column) for column in columns]
    except (TypeError, ValueError):
        return None
    return arrays if all(array.dtype.kind in "fiub" for array in arrays) else None
