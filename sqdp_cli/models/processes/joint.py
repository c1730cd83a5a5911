"""All the fitted processes of a model as one. Its time counts the steps since the model's start.

The levels of its chains cross into nodes, and the lags of its autoregressions join in one hidden state.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.models.processes.base import Outcomes, SeasonalProcess
from sqdp_cli.models.processes.crossing import crossed
from sqdp_cli.models.processes.dates import Dates, on_the_clock, shown
from sqdp_cli.models.processes.history import History, observations, with_gaps
from sqdp_cli.models.processes.lags import SHOCK, Lags, with_lags
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage import LinkedStage, Stage

Pasts: TypeAlias = list[Array | None]  # for each part its rows before some time, if they are known
_SAME_STEP = 0.02  # relative


class ListedNoise(NamedTuple):
    """Outcomes that depend on nothing else."""

    listed: list[Mapping[Any, Any]]
    numbers: Outcomes


@dataclass(frozen=True, eq=False, kw_only=True)
class ProcessStage(LinkedStage):
    """A stage that gets its outcomes from its season, once it has a place in a model."""

    parts: list[SeasonalProcess]
    noises: list[ListedNoise]
    max_outcomes: int | None
    nonnegative: frozenset[str]  # the series with lags whose Parameters say so

    def with_outcomes(self, outcomes: list[dict[Any, Any]], probabilities: Array | None) -> LinkedStage:
        return LinkedStage(
            self.variables,
            state=self.state,
            outcomes=outcomes,
            probabilities=probabilities,
            discount=self.discount,
            template=self.template,
        )


class WrongSeasonError(InputError):
    """A past with dates does not lead up to its stage, but to one so many steps later."""

    late: int
    period: int


class JointProcess:
    """The parts are independent of each other. Those with dates all stand where the latest one does."""

    def __init__(self, parts: Sequence[SeasonalProcess]) -> None:
        _check_steps(parts)
        latest = _latest([part.last_date for part in parts])
        self.parts = [max(part, _standing_after(part, latest), key=lambda own: own.now) for part in parts]
        _warn_of_passed_curves(parts, self.parts)
        self.series = _side_by_side([part.series for part in parts])
        self.period = math.lcm(*(part.period for part in parts))
        self.lead = max(part.lead for part in self.parts)
        self._lagged = [part for part in self.parts if part.lags]
        orders = [part.lags for part in self._lagged for _ in range(part.series.size)]
        self.lags = Lags(_side_by_side([part.series for part in self._lagged]), np.array(orders, dtype=int))
        ends = np.cumsum([part.series.size for part in parts]).tolist()
        self.columns = [slice(end - part.series.size, end) for part, end in zip(parts, ends, strict=True)]

    def phase(self, time: int) -> int:
        """Return the first time that has the same outcomes as this one."""
        return time if time < self.lead else self.lead + (time - self.lead) % self.period

    def levels(self, time: int) -> int:
        return math.prod(self._levels(time))

    def _levels(self, time: int) -> list[int]:
        return [part.levels(part.now + time) for part in self.parts]

    def transitions(self, time: int) -> Array:
        """Return the probabilities of the moves from the levels of the time before to those of this one."""
        return reduce(np.kron, [part.transitions(part.now + time) for part in self.parts])

    def level_of(self, time: int, values: Array) -> Array:
        """Return the nearest level for each row of values."""
        pairs = zip(self.parts, self.columns, strict=True)
        levels = [part.level_of(part.now + time, values[:, columns]) for part, columns in pairs]
        return np.asarray(np.ravel_multi_index(levels, self._levels(time)))

    def nearness(self, time: int, level: int) -> Array:
        """Return all levels of the time, from the nearest to this one to the furthest."""
        pairs = zip(self.parts, np.unravel_index(level, self._levels(time)), strict=True)
        distances = reduce(np.add.outer, [part.distances(part.now + time, int(own)) for part, own in pairs])
        return np.asarray(distances.ravel().argsort(kind="stable"))

    def level_after(self, pasts: Pasts, time: int) -> Array:
        """Return the probabilities of the levels at the end of these pasts, which the time follows."""
        chances = []
        for part, past in zip(self.parts, pasts, strict=True):
            tick = part.now + time
            if past is not None:
                chances.append(part.level_after(past, tick))
            elif (count := part.levels(tick - 1)) == 1 or part.levels(tick) == 1:
                chances.append(np.full(count, 1 / count))
            else:
                raise InputError(
                    f"the level of {self._called(part, 'Markov chain')} is unknown; give its last value as `past`"
                )
        return reduce(np.kron, chances)

    def lags_after(self, pasts: Pasts, time: int, is_seen: bool = False) -> Array:
        """Return the hidden state. Once the present value is seen, the oldest lag has no effect."""
        blocks = []
        for part, past in zip(self.parts, pasts, strict=True):
            if part.lags:
                table = np.zeros((0, part.series.size)) if past is None else past
                if len(table) < part.lags - is_seen:
                    values = names.counted(part.lags - is_seen, "value")
                    raise InputError(
                        f"give {self._called(part, 'process')}'s last {values} as `past`, with the oldest first"
                    )
                if len(table) < part.lags:
                    table = np.vstack([np.zeros(part.series.size), table])
                blocks.append(part.lags_after(table, part.now + time))
        return self.lags.state(blocks)

    def _called(self, part: SeasonalProcess, kind: str) -> str:
        return f"the {kind}" if len(self.parts) == 1 else f"the {', '.join(part.series.sizes)} {kind}"

    def stage(self, stage: ProcessStage, time: int, level: int) -> Stage:
        """Return the stage with the outcomes of one node."""
        levels = np.unravel_index(level, self._levels(time))
        own = [part.outcomes(part.now + time, int(k)) for part, k in zip(self.parts, levels, strict=True)]
        seed = [level, *((part.now + time) % part.period for part in self.parts)]
        choices, probabilities = crossed(own + [noise.numbers for noise in stage.noises], stage.max_outcomes, seed)
        outcomes = []
        for choice in choices:
            rows = [(part, each.values[j]) for part, each, j in zip(self.parts, own, choice, strict=False)]
            outcome: dict[Any, Any] = {}
            if self._lagged:
                outcome[SHOCK] = np.concatenate([row for part, row in rows if part.lags])
            for part, row in rows:
                outcome |= {} if part.lags else part.series.split(row)
            for noise, j in zip(stage.noises, choice[len(own) :], strict=True):
                outcome |= noise.listed[j]
            outcomes.append(outcome)
        if not self._lagged:
            return stage.with_outcomes(outcomes, probabilities)
        step = self.lags.step([part.forecast_at(part.now + time) for part in self._lagged])
        return with_lags(stage, self.lags, step, outcomes, probabilities, stage.nonnegative)

    def waiting(self, stage: Stage) -> Stage:
        """Return a stage that does not take the process, which stands still meanwhile."""
        return with_lags(stage, self.lags, None, stage.outcomes, stage.probabilities) if self._lagged else stage

    def by_name(self, pasts: Pasts) -> dict[str, Array]:
        pairs = [(part, past) for part, past in zip(self.parts, pasts, strict=True) if past is not None]
        return {name: values for part, past in pairs for name, values in part.series.split(past).items()}

    def starting_after(self, past: Any) -> JointProcess:
        """Return the process at the end of this past. One with no dates keeps the first season."""
        histories = self._read(past)
        last_dates = self._last_dates(histories)
        parts = []
        for part, history, last in zip(self.parts, histories, last_dates, strict=True):
            part = _standing_after(part, _latest(last_dates))
            if history is not None:
                missing = 0 if last is None else part.now - history.next_tick
                part = part.standing(part.now, with_gaps(history.table, missing), part.last_date)
            parts.append(part)
        return JointProcess(parts)

    def pasts_before(self, past: Any, time: int) -> Pasts:
        """Read a user's past. One with dates must end just before this time, or whole periods from there."""
        histories = self._read(past)
        last_dates = self._last_dates(histories)
        latest = _latest(last_dates)
        pasts: Pasts = []
        for part, history, last in zip(self.parts, histories, last_dates, strict=True):
            if history is None or last is None:
                pasts.append(None if history is None else history.table)
            else:
                pasts.append(with_gaps(history.table, _coming_tick(part, latest, time) - history.next_tick))
        return pasts

    def _last_dates(self, histories: Sequence[History | None]) -> list[Dates | None]:
        """Dates count only for a part that was fitted with some."""
        pairs = zip(self.parts, histories, strict=True)
        return [own.dates[-1:] if own and own.dates is not None and part.calendar else None for part, own in pairs]

    def _read(self, past: Any) -> list[History | None]:
        """A part may be left out, unless that may be a slip of the pen."""
        with located("past"):
            observed = observations(past)
            has_others = not set(observed) <= set(self.series.sizes)
            return [
                part.read(observed) if has_others or set(observed) & set(part.series.sizes) else None
                for part in self.parts
            ]


def _coming_tick(part: SeasonalProcess, last: Dates, time: int) -> int:
    """Return the tick after this date, which must be in the season of this time."""
    assert part.calendar is not None
    wanted = (part.now + time) % part.period
    ticks = [int(part.calendar.ticks(last)[0]) + 1, part.calendar.tick_after(last)]
    for tick in ticks:
        if tick % part.period == wanted:
            return tick
    late = (ticks[0] - wanted + part.period // 2) % part.period - part.period // 2
    error = WrongSeasonError(
        f"the past ends in the wrong season: its last row, of {shown(last[0])}, is {names.counted(abs(late), 'step')} "
        f"of {part.calendar.step_in_words()} too {'late' if late > 0 else 'early'} for the row before this stage"
    )
    error.late, error.period = late, part.period
    raise error


def _check_steps(parts: Sequence[SeasonalProcess]) -> None:
    dated = [(next(iter(part.series.sizes)), part.calendar) for part in parts if part.calendar is not None]
    for name, calendar in dated[1:]:
        first_name, first = dated[0]
        if abs(calendar.step / first.step - 1) > _SAME_STEP or calendar.weekdays != first.weekdays:
            raise InputError(
                f"a stage moves all its processes on by one row, but '{first_name}' has steps of "
                f"{first.step_in_words()} and '{name}' of {calendar.step_in_words()}; bring both to one step"
            )


def _warn_of_passed_curves(given: Sequence[SeasonalProcess], moved: Sequence[SeasonalProcess]) -> None:
    for before, after in zip(given, moved, strict=True):
        if before.has_undated_curve and before.lead and after.now > before.now:
            warn(
                f"the curve of '{next(iter(before.series.sizes))}' has no dates, so it starts where that history ends, "
                f"{names.counted(after.now - before.now, 'step')} before the model does; give the curve its dates"
            )


def _latest(last_dates: Sequence[Dates | None]) -> Dates | None:
    known = [dates for dates in last_dates if dates is not None]
    if all(dates.tz is not None for dates in known):
        return max(known, key=lambda dates: dates[0], default=None)
    return max(known, key=lambda dates: on_the_clock(dates)[0])


def _standing_after(part: SeasonalProcess, last: Dates | None) -> SeasonalProcess:
    """Return the part after this date. What lies between its own end and that is a gap."""
    if part.calendar is None or last is None:
        return part
    missing = int(part.calendar.ticks(last)[0]) + 1 - part.now
    return part.standing(part.now + missing, with_gaps(part.past, missing)[: max(len(part.past) + missing, 0)], last)


def _side_by_side(layouts: Sequence[Layout]) -> Layout:
    sizes = {name: size for layout in layouts for name, size in layout.sizes.items()}
    return Layout(sizes, {name: shape for layout in layouts for name, shape in layout.shapes.items()})
