"""What users can ask of any fitted process."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.parameters import Count, Parameters, Seed, validate
from sqdp_cli.models.processes.base import SeasonalProcess
from sqdp_cli.models.processes.history import HistoryLike, observations
from sqdp_cli.models.stages.stage import Noise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED_TURNS = 50  # at least, of the fresh history beside the real one


class _Sampling(Parameters):
    length: Count = Field(le=10**8)
    seed: Seed


class _Forecasting(Parameters):
    stages: Count = Field(le=limits.SIMULATED_STAGES)


class FittedProcess(Noise):
    """A fitted process as users see it. All else is in its `SeasonalProcess`."""

    def __init__(self, law: SeasonalProcess) -> None:
        if not isinstance(law, SeasonalProcess):
            raise InputError(f"make it with {type(self).__name__}.fit(history)")
        self._process = law

    def __repr__(self) -> str:
        return self._process.summary()

    @property
    def period(self) -> int:
        """The number of seasons."""
        return self._process.period

    @property
    def next_season(self) -> int:
        """The season of the next stage. Seasons count from 0, which is that of the history's first row."""
        return self._process.now % self._process.period

    def forecast(self, stages: int) -> dict[str, Array]:
        """Give the means of the next stages, as seen from where the process stands.

        Args:
            stages: The number of stages.

        Returns:
            A mapping from the names to arrays, with time on the first axis.

        Raises:
            InputError: The number is out of range.

        Example:
            >>> process.forecast(8)["inflow"].shape
            (8,)
        """
        return self._process.series.split(self._process.forecast(validate(_Forecasting, {"stages": stages}).stages))

    def after(self, history: HistoryLike) -> Self:
        """Give the same fit, standing at the end of later data. A model that takes it starts there.

        Args:
            history: Values of all the series. Those with dates are placed by them, and may overlap the fitted ones or
                leave a gap. Those without go on from the last row, unless they begin with the whole fitted history.

        Returns:
            A new process. This one stays as it is.

        Raises:
            InputError: A series is missing or malformed, or the dates have another step.

        Example:
            >>> today = process.after({"inflow": [47.5, 48.0]})
        """
        return type(self)(self._process.after(observations(history)))

    def with_mean(self, curve: HistoryLike) -> Self:
        """Move the means of the coming stages to a curve, such as forward prices. Spreads and persistence stay.

        Args:
            curve: For some or all of the series, the means of the next stages, in the form of a history. Those with
                dates are placed by them. For NaN, and past the end, the fit's own means hold.

        Returns:
            A new process. This one stays as it is.

        Raises:
            InputError: A name is unknown, the values are malformed, or their dates are all in the past.

        Example:
            >>> print(process.with_mean({"inflow": [60, 55]}).forecast(2)["inflow"])
            [60. 55.]
        """
        with located("curve"):
            return type(self)(self._process.with_mean(observations(curve)))

    def sample(self, length: int | None = None, *, seed: int = 0) -> dict[str, Array]:
        """Draw a fresh history, for tests out of sample. It starts in the first season, and has the fit's own means.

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
        history = process.history[np.unique(process.ticks, return_index=True)[1]]
        figure = against_history(process.series.labels(), process.period, history, fresh)
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            try:
                figure.savefig(path, dpi=150)
            except ValueError as error:
                raise InputError(f"{path}: {error}") from None
        return figure


def seasonal_process_of(fitted: FittedProcess) -> SeasonalProcess:
    return fitted._process
