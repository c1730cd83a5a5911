"""Outcomes of independent parts, crossed. If there are too many, a stratified sample stands for them."""

import math
from collections.abc import Sequence

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.processes.base import Outcomes

_USUAL_MOST = 100
_FEWEST_STRATA = 8
_TRIALS = 200  # of each part's order
_SLIVER = 1e-12  # a probability that only rounding has made


def crossed(parts: Sequence[Outcomes], most: int | None, seed: Sequence[int]) -> tuple[Array, Array | None]:
    """Return for each joint outcome which outcome each part has in it, and the probabilities, or None if equal."""
    counts = [len(part.values) for part in parts]
    if len(parts) == 1:
        return np.arange(counts[0])[:, None], parts[0].probabilities
    chances = [np.full(n, 1 / n) if own is None else own for n, (_, own) in zip(counts, parts, strict=True)]
    most = most or max(_USUAL_MOST, 2 * sum(counts))
    if math.prod(counts) <= most:
        choices = np.indices(counts).reshape(len(parts), -1).T
        return choices, np.prod([own[chosen] for own, chosen in zip(chances, choices.T, strict=True)], axis=0)
    splits = sum(counts) - len(counts)
    if most < splits + _FEWEST_STRATA:
        raise InputError(
            f"max_outcomes: parts with {', '.join(map(str, counts))} outcomes need at least "
            f"{min(splits + _FEWEST_STRATA, math.prod(counts))} together, not {most}; allow more, or give each fewer"
        )
    return _stratified([part.values for part in parts], chances, most - splits, np.random.default_rng(seed))


def _stratified(
    tables: list[Array], chances: list[Array], strata: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Make a Latin hypercube whose cells are cut wherever a part passes from one outcome to the next.

    So each part keeps all its outcomes with their exact probabilities, and only their pairing is sampled.
    """
    orders, ends, placings = [], [], []
    placed = np.zeros((strata, 0))
    for table, own in zip(tables, chances, strict=True):
        scores = _standardised(table)
        order = scores.sum(axis=1).round(9).argsort(kind="stable")
        end = strata * own[order].cumsum()  # of each outcome, counted in strata
        sums = (scores[order] * own[order, None]).cumsum(axis=0)
        totals = [np.interp(np.arange(strata + 1), np.append(0, end), np.append(0, column)) for column in sums.T]
        means = _standardised(np.diff(totals).T)
        trials = rng.permuted(np.tile(np.arange(strata), (_TRIALS, 1)), axis=1)
        correlations = placed.T @ means[trials] / strata
        placing = trials[np.square(correlations).sum(axis=(1, 2)).round(9).argmin()]  # the stratum in each cell
        placed = np.hstack([placed, means[placing]])
        orders.append(order)
        ends.append(end[:-1])
        placings.append(placing)
    cuts = [
        placing.argsort()[end.astype(int).clip(max=strata - 1)] + end % 1
        for placing, end in zip(placings, ends, strict=True)
    ]
    edges = np.unique(np.concatenate([np.arange(strata + 1), *cuts]))
    is_wide = np.diff(edges) > _SLIVER * strata
    cells, within = np.divmod(((edges[:-1] + edges[1:]) / 2)[is_wide], 1)
    choices = [
        order[end.searchsorted(placing[cells.astype(int)] + within)]
        for order, end, placing in zip(orders, ends, placings, strict=True)
    ]
    distinct, which = np.unique(np.column_stack(choices), axis=0, return_inverse=True)
    probabilities = np.bincount(which.ravel(), np.diff(edges)[is_wide])
    return distinct, probabilities / probabilities.sum()


def _standardised(table: Array) -> Array:
    """Columns that do not vary, or that have an infinite value, count for nothing."""
    finite = np.where(np.isfinite(table).all(axis=0), table, 0.0)
    spreads = finite.std(axis=0)
    varies = spreads > 1e-12 * np.abs(finite).max(axis=0)
    return np.asarray((finite - finite.mean(axis=0)) / np.where(varies, spreads, np.inf))
