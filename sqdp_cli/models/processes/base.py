"""What a model needs of a fitted process. Seasons and levels count from 0."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.parameters import Count, Parameters, Seed, validate
from sqdp_cli.models.processes.history import History, table_of
from sqdp_cli.models.stages.stage import LinkedStage, Noise, Stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_OUTCOMES = 10_000
_MOST_SHOWN = 8  # series in a summary
_PLOTTED_TURNS = 50  # at least, of the fresh history beside the real one


class _Sampling(Parameters):
    length: Count = Field(le=10**8)
    seed: Seed


class FittedProcess(Noise):
    """A fitted process as users see it. All else is in its `StochasticProcess`."""

    def __init__(self, process: StochasticProcess) -> None:
        if not isinstance(process, StochasticProcess):
            raise InputError(f"make it with {type(self).__name__}.fit(history)")
        self._process = process

    def __repr__(self) -> str:
        return self._process.summary()

    def sample(self, length: int | None = None, *, seed: int = 0) -> dict[str, Array]:
        """Draw a fresh history, for tests out of sample. Like any history, it starts in the first season.

        Args:
            length: The number of rows. The default is that of the history that was fitted.
            seed: The seed of the draws, 0 by default.

        Returns:
            A mapping from the names to arrays, with time on the first axis.

        Raises:
            InputError: An argument is out of range.

        Example:
            >>> process.sample(240, seed=1)["inflow"].shape
            (240,)
        """
        process = self._process
        given = validate(_Sampling, {"length": len(process.history) if length is None else length, "seed": seed})
        return process.series.split(process.draw(given.length, np.random.default_rng(given.seed)))

    def plot(self, path: str | Path | None = None) -> Figure:
        """Draw each series' seasonal mean, spread and autocorrelation, of the history and of the process.

        Args:
            path: A picture file to write. By default none is written.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: The file's suffix names no format of pictures.
            OSError: The file cannot be written.

        Example:
            >>> figure = process.plot("fit.png")
        """
        from sqdp_cli.models.processes.plotting import against_history

        process = self._process
        fresh = process.draw(max(5 * len(process.history), _PLOTTED_TURNS * process.period), np.random.default_rng(0))
        figure = against_history(process.series.labels(), process.period, process.history, fresh)
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            try:
                figure.savefig(path, dpi=150)
            except ValueError as error:
                raise InputError(f"{path}: {error}") from None
        return figure


def stochastic_process_of(fitted: FittedProcess) -> StochasticProcess:
    return fitted._process


@dataclass(frozen=True, eq=False, kw_only=True)
class ProcessStage(LinkedStage):
    """A stage that gets its outcomes from its season, once it has a place in a model."""

    process: StochasticProcess
    is_nonnegative: Array  # for each series, whether its Parameter says so

    def with_outcomes(self, outcomes: list[dict[str, Any]], probabilities: Array | None = None) -> LinkedStage:
        return LinkedStage(
            self.variables,
            state=self.state,
            outcomes=outcomes,
            probabilities=probabilities,
            discount=self.discount,
            template=self.template,
        )


class StochasticProcess(ABC):
    """A process remembers its past by lags, which become states, or by a level, which becomes a node."""

    lags = 0
    negative_series: Collection[int] = ()  # those whose lags have been seen to lead under zero

    def __init__(self, history: History, period: int) -> None:
        self.series = history.series
        self.history = history.table
        self.period = period
        self.next_season = len(history.table) % period
        for label, column in zip(self.series.labels(), history.table.T, strict=True):
            known = column[~np.isnan(column)]
            if len(known) > 1 and known.min() == known.max():
                raise InputError(
                    f"'{label}' is {known[0]:g} throughout, so there is nothing to fit: leave it out of the history, "
                    "and make it a constant of the stage"
                )

    def in_season(self, season: int) -> Array:
        return self.history[season :: self.period]

    def read_past(self, past: Any) -> Array:
        """A user's last values as a table, with the oldest row first."""
        with located("past"):
            return table_of(past, self.series)

    def summary(self) -> str:
        seasons = (
            "" if self.period == 1 else f" in {self.period} seasons, of which number {self.next_season + 1} is next"
        )
        lines = [self.title(), f"fitted to {len(self.history):,} rows{seasons}"]
        for i, label in enumerate(self.series.labels()[:_MOST_SHOWN]):
            column = self.history[:, i]
            lines.append(
                f"  {label}: mean {np.nanmean(column):.4g}, spread {np.nanstd(column):.4g}, {self.describe(i)}"
            )
        if self.series.size > _MOST_SHOWN:
            lines.append(f"  and {self.series.size - _MOST_SHOWN} more series")
        return "\n".join(lines)

    def levels(self, season: int) -> int:
        return 1

    def transitions(self, season: int) -> Array:
        """From the levels of the season before to those of this one."""
        return np.ones((1, 1))

    def level_of(self, season: int, values: Array) -> Array:
        """For each row of values, the nearest level."""
        return np.zeros(len(values), dtype=int)

    def nearness(self, season: int, level: int) -> Array:
        """All levels of the season, from the nearest to this one to the furthest."""
        return np.zeros(1, dtype=int)

    def level_after(self, past: Array, season: int) -> Array:
        """The probabilities of the levels at the end of this past, which the season follows."""
        return np.ones(1)

    def state_after(self, past: Array, season: int) -> dict[str, Array]:
        """The states that the process adds, at the end of this past."""
        return {}

    def waiting(self, stage: Stage) -> Stage:
        """A stage that does not take the process, which stands still meanwhile."""
        return stage

    @abstractmethod
    def stage(self, stage: ProcessStage, season: int, level: int) -> Stage:
        """The stage with the outcomes of one node."""

    @abstractmethod
    def outcomes(self) -> list[dict[str, Any]]:
        """List the outcomes of all nodes, if there are no lags."""

    @abstractmethod
    def draw(self, length: int, rng: np.random.Generator) -> Array:
        """A table that starts in the first season."""

    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def describe(self, series: int) -> str: ...
