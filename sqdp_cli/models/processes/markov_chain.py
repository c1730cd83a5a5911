"""A periodic Markov chain, whose levels are clusters of each season's values."""

from __future__ import annotations

import warnings
from typing import cast

import numpy as np
from pydantic import Field
from scipy.cluster.vq import kmeans2, vq

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.names import counted
from sqdp_cli.core.parameters import Count, Parameters, Seed, validate
from sqdp_cli.models.processes.base import MOST_OUTCOMES, Outcomes, SeasonalProcess
from sqdp_cli.models.processes.fitted import FittedProcess
from sqdp_cli.models.processes.history import History, HistoryLike, has_gap, history_of, observations, rows_by_season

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
        law: What `fit` has found.

    Attributes:
        transitions: For each season, the matrix of the probabilities of the moves into it. It has a row for each level
            of the season before.
        centres: For each season, the means of its levels, with a row for each level and a column for each series.
        period: The number of seasons.
        next_season: The season of the next stage. Seasons count from 0, which is that of the history's first row.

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
                with the oldest row first, and that row is the first season. NaN is a gap. With an index of dates, the
                seasons follow the calendar, and a missing date is a gap too.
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
        return cls(_Chain(history_of(observations(history), given.period), given))

    @property
    def transitions(self) -> list[Array]:
        return [self._process.transitions(season).copy() for season in range(self.period)]

    @property
    def centres(self) -> list[Array]:
        return [centres.copy() for centres in cast(_Chain, self._process)._centres]


class _Chain(SeasonalProcess):
    def __init__(self, history: History, settings: _Settings) -> None:
        super().__init__(history, settings.period)
        rng = np.random.default_rng(settings.seed)
        self._scales: list[Array] = []  # by season, as are the next two
        self._centres: list[Array] = []
        self._levels: list[list[Outcomes]] = []
        visited = np.full(len(self.history), -1)  # the level at each time
        is_whole = ~has_gap(self.history)
        by_season = [times[is_whole[times]] for times in rows_by_season(self.ticks, self.period)]
        for season, times in enumerate(by_season):
            if len(times) < _ROWS_A_LEVEL * settings.levels:
                raise InputError(
                    f"too little data: season {season + 1} has {len(times)} rows with no gap, and {settings.levels} "
                    f"levels need {_ROWS_A_LEVEL * settings.levels}; give a longer history, fewer `levels` or a "
                    "shorter `period`"
                )
            visited[times] = self._fit_season(self.history[times], settings, rng)
        self._transitions = [self._count_moves(visited, times, season) for season, times in enumerate(by_season)]
        self._shares = np.bincount(visited[by_season[0]])

    def _fit_season(self, rows: Array, settings: _Settings, rng: np.random.Generator) -> Array:
        """Add the season's levels, and return the level of each row."""
        is_constant = rows.min(axis=0) == rows.max(axis=0)
        scale = np.where(is_constant, np.inf, rows.std(axis=0))
        clusters = _clusters(rows / scale, settings.levels, rng)
        levels = []
        for level in range(clusters.max() + 1):
            members = rows[clusters == level]
            parts = _clusters(members / scale, settings.outcomes, rng)
            levels.append(Outcomes(_means(members, parts), np.bincount(parts) / len(parts)))
        self._scales.append(scale)
        self._centres.append(_means(rows, clusters))
        self._levels.append(levels)
        return clusters

    def _count_moves(self, visited: Array, times: Array, season: int) -> Array:
        """A level that the history never left moves as the nearest one does that it did leave."""
        before = (season - 1) % self.period
        times = times[(visited[times - 1] >= 0) & (self.ticks[times - 1] == self.ticks[times] - 1)]
        if not len(times):
            raise InputError(f"too little data: the gaps hide every move into season {season + 1}")
        counts = np.zeros((self.levels(before), self.levels(season)))
        np.add.at(counts, (visited[times - 1], visited[times]), 1)
        was_left = counts.sum(axis=1) > 0
        for level in np.flatnonzero(~was_left).tolist():
            counts[level] = counts[np.where(was_left, self.distances(before, level), np.inf).argmin()]
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))

    def levels(self, tick: int) -> int:
        return len(self._levels[tick % self.period])

    def transitions(self, tick: int) -> Array:
        return self._transitions[tick % self.period]

    def level_of(self, tick: int, values: Array) -> Array:
        return np.asarray(self._distances(tick % self.period, values - self.shifts(tick)).argmin(axis=1))

    def distances(self, tick: int, level: int) -> Array:
        season = tick % self.period
        return np.asarray(self._distances(season, self._centres[season][[level]])[0])

    def _distances(self, season: int, values: Array) -> Array:
        return np.asarray(np.square((values[:, None] - self._centres[season]) / self._scales[season]).sum(axis=2))

    def level_after(self, past: Array, tick: int) -> Array:
        """After a gap, the chain goes on from the last row that has none."""
        whole = np.flatnonzero(~has_gap(past))
        if not len(whole):
            raise InputError("past: every row has a gap")
        seen = tick - (len(past) - int(whole[-1]))
        probabilities = np.eye(self.levels(seen))[self.level_of(seen, past[whole[-1:]])[0]]
        for later in range(seen + 1, tick):
            probabilities = probabilities @ self.transitions(later)
        return np.asarray(probabilities)

    def outcomes(self, tick: int, level: int) -> Outcomes:
        values, probabilities = self._levels[tick % self.period][level]
        return Outcomes(values + self.shifts(tick), probabilities)

    def forecast(self, stages: int) -> Array:
        probabilities = self.level_after(self.past, self.now)
        means = self.shifts(self.now + np.arange(stages))
        for tick, row in enumerate(means, self.now):
            probabilities = probabilities @ self.transitions(tick)
            row += probabilities @ self._centres[tick % self.period]
        return means

    def lowest(self, stages: int) -> Array:
        ticks = self.now + np.arange(stages)
        by_season = np.array([np.vstack([level.values for level in levels]).min(axis=0) for levels in self._levels])
        return np.asarray(by_season[ticks % self.period] + self.shifts(ticks))

    def draw(self, length: int, rng: np.random.Generator) -> Array:
        table = np.empty((length, self.series.size))
        chances = self._shares / self._shares.sum()
        for t, (for_level, for_outcome) in enumerate(rng.random((length, 2))):
            level = _drawn(chances, for_level)
            values, probabilities = self._levels[t % self.period][level]
            assert probabilities is not None
            table[t] = values[_drawn(probabilities, for_outcome)]
            chances = self.transitions(t + 1)[level]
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
