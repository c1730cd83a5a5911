"""Draws of a stoch file's random entries, and the stratified sample that can stand in for a period's outcomes."""

import math
from dataclasses import replace

import numpy as np
import scipy

from sqdp_cli.core.arrays import Array
from sqdp_cli.formats.smps.stoch import Source, Stoch

_SEED = 0  # a policy file fits one sample only, so the sample does not follow a run's seed
_LEAST_UNIFORM = 1e-16


class Draws:
    """Values of all random entries, a row a sample, with no loop over the sources."""

    def __init__(self, sources: list[Source]) -> None:
        discrete = [source for source in sources if source.distribution == "DISCRETE"]
        continuous = [source for source in sources if source.distribution != "DISCRETE"]
        self.entries = [entry for source in discrete + continuous for entry in source.entries]

        # Source s has its thresholds between s and s + 1, so that one search serves all sources.
        thresholds: list[float] = []
        table: list[float] = []
        owners, offsets, last_picks = [], [], []
        for s, source in enumerate(discrete):
            possible = [j for j, probability in enumerate(source.probabilities) if probability > 0]
            for entry, usual in source.realisations[0].items():
                owners.append(s)
                offsets.append(len(table) - len(thresholds))
                table += [source.realisations[j].get(entry, usual) for j in possible]
            thresholds += [*(s + np.minimum(np.cumsum(source.probabilities)[possible[:-1]], 1.0)), s + 1.0]
            last_picks.append(len(thresholds) - 1)
        self._thresholds, self._table = np.array(thresholds), np.array(table)
        self._owners, self._offsets = np.array(owners, dtype=int), np.array(offsets, dtype=int)
        self._last_picks = np.array(last_picks, dtype=int)

        self._is_normal = np.array([source.distribution == "NORMAL" for source in continuous], dtype=bool)
        self._continuous_owners = np.array([s for s, each in enumerate(continuous) for _ in each.entries], dtype=int)
        self._at_zero = np.array([value for each in continuous for value in each.realisations[0].values()])
        self._at_one = np.array([value for each in continuous for value in each.realisations[1].values()])

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        uniforms = rng.random((count, len(self._last_picks)))
        shape = (count, len(self._is_normal))
        return self._values(uniforms, np.where(self._is_normal, rng.standard_normal(shape), rng.random(shape)))

    def stratified(self, rng: np.random.Generator, count: int) -> Array:
        """A Latin hypercube: each source has one draw in each of `count` equally likely parts of its distribution."""
        discrete = len(self._last_picks)
        strata = rng.random((count, discrete + len(self._is_normal))).argsort(axis=0)
        uniforms = np.clip((strata + rng.random(strata.shape)) / count, _LEAST_UNIFORM, 1 - _LEAST_UNIFORM)
        continuous = uniforms[:, discrete:]
        return self._values(
            uniforms[:, :discrete], np.where(self._is_normal, scipy.special.ndtri(continuous), continuous)
        )

    def _values(self, uniforms: Array, standard: Array) -> Array:
        """`uniforms` are for the discrete sources, and `standard` has the continuous ones' standard draws."""
        picks = self._thresholds.searchsorted(uniforms + np.arange(len(self._last_picks)), "right")
        picks = np.minimum(picks, self._last_picks)  # the sum above can round up to s + 1
        discrete = self._table[picks[:, self._owners] + self._offsets]
        continuous = self._at_zero + (self._at_one - self._at_zero) * standard[:, self._continuous_owners]
        return np.hstack([discrete, continuous])


def with_samples(stoch: Stoch, outcomes: int) -> Stoch:
    """In each period that has more outcomes, a sample of so many replaces the sources that no later period needs."""
    by_period: dict[int, list[Source]] = {}
    for source in stoch.sources:
        if source.period == source.last_period:
            by_period.setdefault(source.period, []).append(source)
    listed = [source for source in stoch.sources if source.period < source.last_period]
    sampled = {}
    for period, sources in by_period.items():
        if math.prod(source.count for source in sources) <= outcomes:
            listed += sources
            continue
        sampled[period] = sources
        draws = Draws(sources)
        rows = draws.stratified(np.random.default_rng([_SEED, period]), outcomes).tolist()
        realisations = [dict(zip(draws.entries, row, strict=True)) for row in rows]
        listed.append(
            Source("the sample", sources[0].line, period, "DISCRETE", realisations, [1 / outcomes] * outcomes)
        )
    return replace(stoch, sources=listed, sampled=sampled) if sampled else stoch
