"""Which branches go on in a sample. The branches are sorted into strata, and one of each takes its stratum's weight.

It is drawn in proportion to its own weight. So every sum stays unbiased, and the total weight cannot drift.
"""

from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic

_SHARES = (0.6, 0.2, 0.2)  # of the strata: by weight, by weight times novelty, and by novelty
_CLASS_RATIO = 30.0  # between the weights of one class and the next. No stratum mixes classes
_LIGHTEST_CLASS = 3
_SAME_STATE = 1e-12  # of its size


class Candidates(NamedTuple):
    """Branches that could go on, a row each."""

    samples: Array  # the independent sample that it belongs to
    nodes: Array
    states: Array
    modelled: Array  # the cut model's value at the state
    weights: Array


class Strata(NamedTuple):
    chosen: Array  # the candidate that stands for each stratum
    weights: Array
    of_candidate: Array
    is_whole: bool  # no stratum holds two different candidates


def stratify(candidates: Candidates, wanted: float, rng: np.random.Generator) -> Strata:
    """Make about so many strata in each sample."""
    order = np.lexsort((candidates.states.sum(axis=1), candidates.modelled, candidates.nodes, candidates.samples))
    is_new = _differs(candidates.samples[order], candidates.nodes[order])
    states = candidates.states[order]
    is_new[1:] |= (np.abs(states[1:] - states[:-1]) > _SAME_STATE * (1 + np.abs(states[1:]))).any(axis=1)
    twin_of = np.empty(len(order), dtype=int)  # branches that lead to the same state have the same future
    twin_of[order] = np.cumsum(is_new) - 1
    firsts = order[is_new]
    weights = np.bincount(twin_of, candidates.weights)
    if np.bincount(candidates.samples[firsts]).max() <= wanted:
        return Strata(firsts, weights, twin_of, True)

    distinct = Candidates(*(part[firsts] for part in candidates))._replace(weights=weights)
    order, starts = _in_strata(distinct, wanted)
    stratum = np.cumsum(starts) - 1
    totals = np.bincount(stratum, weights[order])
    thresholds = np.cumsum(weights[order] / totals[stratum])
    drawn = thresholds.searchsorted(np.arange(len(totals)) + rng.random(len(totals)))
    heads = np.flatnonzero(starts)
    drawn = np.clip(drawn, heads, np.append(heads[1:], len(order)) - 1)
    stratum_of = np.empty(len(order), dtype=int)
    stratum_of[order] = stratum
    return Strata(firsts[order[drawn]], totals, stratum_of[twin_of], len(totals) == len(order))


def _in_strata(candidates: Candidates, wanted: float) -> tuple[Array, Array]:
    """An order that keeps neighbours together, and where in it each stratum starts."""
    samples = candidates.samples
    weights = candidates.weights
    novelty = _novelty(candidates) if Heuristic.NOVEL_STRATA.is_on else np.ones(len(weights))
    scores = np.zeros(len(weights))
    for share, score in zip(_SHARES, (weights, weights * novelty, novelty), strict=True):
        scores += wanted * share * score / np.bincount(samples, score)[samples]
    scores[np.bincount(samples)[samples] <= wanted] = 1.0

    heaviest = np.zeros(samples[-1] + 1)
    np.maximum.at(heaviest, samples, weights)
    classes = np.minimum(np.log(heaviest[samples] / weights) // np.log(_CLASS_RATIO), _LIGHTEST_CLASS)
    classes *= Heuristic.WEIGHT_CLASSES.is_on
    order = np.lexsort((classes, samples))
    scores = scores[order]
    starts = _differs(samples[order], classes[order])
    if Heuristic.NODE_STRATA.is_on and len(np.unique(candidates.nodes)) <= wanted:
        starts |= _differs(candidates.nodes[order])
    before = np.cumsum(scores) - scores
    before -= np.maximum.accumulate(np.where(starts, before, 0.0))
    return order, starts | _differs(np.floor(before)) | (scores >= 1)


def _novelty(candidates: Candidates) -> Array:
    """Score each candidate from 1 up, by how far its state or value is from the others. Cuts are poorest there."""
    features = np.column_stack([candidates.states, candidates.modelled])
    squares = np.square(features - features.mean(axis=0))
    spread = squares.mean(axis=0)
    return np.asarray(1 + (squares / np.where(spread > 0, spread, 1.0)).max(axis=1))


def _differs(*keys: Array) -> Array:
    """Whether each entry differs from the one before it in any key."""
    differs = np.zeros(len(keys[0]), dtype=bool)
    differs[0] = True
    for key in keys:
        differs[1:] |= key[1:] != key[:-1]
    return differs
