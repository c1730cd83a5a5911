"""A periodic Markov chain, whose levels are clusters of each season's values."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy.cluster.vq import kmeans2, vq

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.names import counted
from sqdp_cli.core.parameters import Count, Parameters, Seed, validate
from sqdp_cli.models.processes.base import MOST_OUTCOMES, FittedProcess, ProcessStage, StochasticProcess
from sqdp_cli.models.processes.history import History, HistoryLike, read_history
from sqdp_cli.models.stages.stage import Stage

_ROWS_A_LEVEL = 2  # the fewest, on average
_RESTARTS = 4  # of the clustering
_LLOYD_STEPS = 25


class _Settings(Parameters):
    period: Count
    levels: Count = Field(le=1000)
    outcomes: Count = Field(le=MOST_OUTCOMES)
    seed: Seed


class MarkovChain(FittedProcess):
    """Noise that moves between a few levels in each season. `MarkovChain.fit` makes one.

    Give it to `Stage.from_cvxpy` as `outcomes`. Its Parameters may stand anywhere, as a price does beside a decision.

    Args:
        process: What `fit` has found.

    Example:
        >>> import numpy as np
        >>> from sqdp_cli import MarkovChain
        >>> spells = np.repeat(np.tile([2.0, 8.0], 25), 4)  # four dry weeks, and then four wet ones
        >>> process = MarkovChain.fit({"inflow": spells}, levels=2)
        >>> process
        Markov chain with 2 levels and up to 1 outcome in each
        fitted to 200 rows
          inflow: mean 5, spread 3, levels from 2 to 8
    """

    @classmethod
    def fit(
        cls, history: HistoryLike, *, period: int = 1, levels: int = 5, outcomes: int = 3, seed: int = 0
    ) -> MarkovChain:
        """Cluster each season's values into levels, and count the moves between them.

        Args:
            history: A mapping from the names of Parameters to arrays, Series or DataFrames. Time is on the first axis,
                with the oldest row first, and that row is the first season. NaN is a gap.
            period: The number of seasons, 1 by default.
            levels: The most levels of a season, 5 by default. All series share them.
            outcomes: The most outcomes inside a level, 3 by default.
            seed: The seed of the clustering, 0 by default.

        Returns:
            The `MarkovChain`.

        Raises:
            InputError: The history is malformed, constant or too short, or an argument is out of range.

        Example:
            >>> weekly = MarkovChain.fit({"inflow": spells + np.arange(200) % 3}, period=2, levels=4, outcomes=2)
        """
        given = validate(_Settings, {"period": period, "levels": levels, "outcomes": outcomes, "seed": seed})
        return cls(_Chain(read_history(history), given))


class _LevelOutcomes(NamedTuple):
    values: Array  # a row for each outcome
    probabilities: Array


class _Chain(StochasticProcess):
    def __init__(self, history: History, settings: _Settings) -> None:
        super().__init__(history, settings.period)
        rng = np.random.default_rng(settings.seed)
        self._scales: list[Array] = []  # by season, as are the next two
        self._centres: list[Array] = []
        self._levels: list[list[_LevelOutcomes]] = []
        visited = np.full(len(self.history), -1)  # the level at each time
        for season in range(self.period):
            times = np.arange(season, len(self.history), self.period)
            times = times[~np.isnan(self.history[times]).any(axis=1)]
            if len(times) < _ROWS_A_LEVEL * settings.levels:
                raise InputError(
                    f"too little data: season {season + 1} has {len(times)} rows with no gap, and {settings.levels} "
                    f"levels need {_ROWS_A_LEVEL * settings.levels}; give a longer history, fewer `levels` or a "
                    "shorter `period`"
                )
            visited[times] = self._fit_season(self.history[times], settings, rng)
        self._transitions = [self._count_moves(visited, season) for season in range(self.period)]
        self._shares = [np.bincount(own[own >= 0]) for own in (visited[s :: self.period] for s in range(self.period))]

    def _fit_season(self, rows: Array, settings: _Settings, rng: np.random.Generator) -> Array:
        """Add the season's levels, and return the level of each row."""
        is_constant = rows.min(axis=0) == rows.max(axis=0)
        scale = np.where(is_constant, np.inf, rows.std(axis=0))
        clusters = _clusters(rows / scale, settings.levels, rng)
        levels = []
        for level in range(clusters.max() + 1):
            members = rows[clusters == level]
            parts = _clusters(members / scale, settings.outcomes, rng)
            levels.append(_LevelOutcomes(_means(members, parts), np.bincount(parts) / len(parts)))
        self._scales.append(scale)
        self._centres.append(_means(rows, clusters))
        self._levels.append(levels)
        return clusters

    def _count_moves(self, visited: Array, season: int) -> Array:
        """A level that the history never left moves as the nearest one does that it did leave."""
        before = (season - 1) % self.period
        times = np.arange(season or self.period, len(visited), self.period)
        times = times[(visited[times] >= 0) & (visited[times - 1] >= 0)]
        if not len(times):
            raise InputError(f"too little data: the gaps hide every move into season {season + 1}")
        counts = np.zeros((self.levels(before), self.levels(season)))
        np.add.at(counts, (visited[times - 1], visited[times]), 1)
        was_left = counts.sum(axis=1) > 0
        for level in np.flatnonzero(~was_left).tolist():
            counts[level] = counts[next(other for other in self.nearness(before, level) if was_left[other])]
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))

    def levels(self, season: int) -> int:
        return len(self._levels[season])

    def transitions(self, season: int) -> Array:
        return self._transitions[season]

    def level_of(self, season: int, values: Array) -> Array:
        return np.asarray(self._distances(season, values).argmin(axis=1))

    def nearness(self, season: int, level: int) -> Array:
        return np.asarray(self._distances(season, self._centres[season][[level]])[0].argsort(kind="stable"))

    def _distances(self, season: int, values: Array) -> Array:
        return np.asarray(np.square((values[:, None] - self._centres[season]) / self._scales[season]).sum(axis=2))

    def level_after(self, past: Array, season: int) -> Array:
        """After a gap, the chain goes on from the last row that has none."""
        whole = np.flatnonzero(~np.isnan(past).any(axis=1))
        if not len(whole):
            raise InputError("past: every row has a gap")
        seen = season - (len(past) - whole[-1])
        level = self.level_of(seen % self.period, past[whole[-1:]])[0]
        probabilities = np.eye(self.levels(seen % self.period))[level]
        for later in range(seen + 1, season):
            probabilities = probabilities @ self._transitions[later % self.period]
        return np.asarray(probabilities)

    def stage(self, stage: ProcessStage, season: int, level: int) -> Stage:
        values, probabilities = self._levels[season][level]
        return stage.with_outcomes(list(map(self.series.split, values)), probabilities)

    def outcomes(self) -> list[dict[str, Any]]:
        return [self.series.split(row) for levels in self._levels for level in levels for row in level.values]

    def draw(self, length: int, rng: np.random.Generator) -> Array:
        table = np.empty((length, self.series.size))
        chances = self._shares[0] / self._shares[0].sum()
        for t, (for_level, for_outcome) in enumerate(rng.random((length, 2))):
            level = _drawn(chances, for_level)
            values, probabilities = self._levels[t % self.period][level]
            table[t] = values[_drawn(probabilities, for_outcome)]
            chances = self._transitions[(t + 1) % self.period][level]
        return table

    def title(self) -> str:
        levels = max(map(len, self._levels))
        outcomes = max(len(level.values) for season in self._levels for level in season)
        return f"Markov chain with {counted(levels, 'level')} and up to {counted(outcomes, 'outcome')} in each"

    def describe(self, series: int) -> str:
        centres = np.vstack(self._centres)[:, series]
        return f"levels from {centres.min():.4g} to {centres.max():.4g}"


def _drawn(probabilities: Array, uniform: float) -> int:
    reached = probabilities.cumsum()
    return int(reached.searchsorted(uniform * reached[-1], "right"))


def _clusters(points: Array, most: int, rng: np.random.Generator) -> Array:
    """Each point's cluster by k-means. None is empty, and they are numbered by the sums of their centres."""
    points = points - points.mean(axis=0)
    count = min(most, len(np.unique(points, axis=0)))
    if count == 1:
        return np.zeros(len(points), dtype=int)
    with warnings.catch_warnings(action="ignore"):  # of empty clusters
        fits = [vq(points, kmeans2(points, count, _LLOYD_STEPS, minit="++", rng=rng)[0]) for _ in range(_RESTARTS)]
    # Restarts that find the same clusters differ by rounding, and any of them will do.
    best = min(fits, key=lambda fit: float(np.square(fit[1]).sum()))[0]
    clusters = np.unique(best, return_inverse=True)[1]
    return np.asarray(_means(points, clusters).sum(axis=1).argsort(kind="stable").argsort()[clusters])


def _means(rows: Array, clusters: Array) -> Array:
    return np.array([rows[clusters == cluster].mean(axis=0) for cluster in range(clusters.max() + 1)])
