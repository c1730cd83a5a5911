"""The paths of a back-test: each window of a history that starts in the model's first season and has no gap."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.periods import period_of, repeats_every
from sqdp_cli.models.graphs.scenarios import Given, Scenarios, by_node
from sqdp_cli.models.processes.history import History, read_history, table_of
from sqdp_cli.models.processes.lags import SHOCK
from sqdp_cli.models.processes.timeline import ListedStage, Timeline


def from_history(graph: Graph, given: Any, stages: int | None) -> Scenarios:
    """A stage uses up a row if it takes the process, or in a model with none, if it takes any of the values."""
    if (timeline := graph.timeline) is None:
        raise InputError("a back-test needs a model from a list of stages, or from `cycle`; give `scenarios` instead")
    process = timeline.process
    history = read_history(given)
    of_process = history.table if process is None else table_of(given, process.series)
    taken = _names_taken(graph, timeline, history)
    fixed = {place: _fixed_values(graph, place, taken[place]) for place in timeline.places}
    length = stages or len(timeline.places)
    places = [timeline.place(t + 1) for t in range(length if timeline.is_cycle else min(length, len(timeline.places)))]
    rows = np.cumsum(
        [0, *(place.moves if process else bool(taken[place]) for place in places)]
    )  # of each stage, in a window
    period = _period(graph, timeline, taken)
    lags = process.lags if process else 0
    starts = _starts(history.table, len(process.history) % period if process else 0, period, lags, int(rows[-1]))

    states = np.tile(graph.given_state, (len(starts), 1))
    levels = np.zeros(len(starts), dtype=int)
    if process is not None:
        pasts = of_process[starts[:, None] - 1 - np.arange(process.lags)].reshape(len(starts), -1)
        states[:, states.shape[1] - pasts.shape[1] :] = pasts  # they come last in the state
        levels = process.level_of((places[0].season - 1) % process.period, _last_known(of_process, starts))
    by_stage = []
    for t, (place, row) in enumerate(zip(places, rows, strict=False), 1):
        # Where the process stands still, other values come from the row that it last took.
        times = starts + (row if process is None or place.moves else max(row - 1, 0))
        values = {name: np.broadcast_to(value, (len(starts), *np.shape(value))) for name, value in fixed[place].items()}
        if taken[place]:
            observed = history.series.split(history.table[times])
            values |= {name: observed[name] for name in taken[place]}
        if process is not None and place.moves:
            levels = process.level_of(place.season, of_process[times])
        where = partial(_place, times, t)
        batch = Given(0, np.arange(len(starts)), list(values.values()), partial(_row, values), where)
        by_stage.append(list(by_node(batch, place.nodes.start + levels)))
    return Scenarios(states, by_stage, True, overlap=math.ceil((lags + max(rows[-1], 1)) / period))


def _names_taken(graph: Graph, timeline: Timeline, history: History) -> dict[ListedStage, list[str]]:
    taken = {}
    for place in timeline.places:
        standing = timeline.process.series.sizes if timeline.process and not place.moves else ()
        offered = [name for name in history.series.sizes if name not in standing]
        taken[place] = graph.nodes[place.nodes.start].data.takes(offered)
    if unused := set(history.series.sizes).difference(*taken.values()):
        known = {name for node in graph.nodes for name in node.data.random_values if name != SHOCK}
        known.update(timeline.process.series.sizes if timeline.process else ())
        raise InputError(names.unknown("random value", min(unused), sorted(known)))
    return taken


def _fixed_values(graph: Graph, place: ListedStage, taken: list[str]) -> dict[str, Array]:
    node = graph.nodes[place.nodes.start]
    with located(node.label):
        return node.data.values_beside([*taken, SHOCK])


def _period(graph: Graph, timeline: Timeline, taken: dict[ListedStage, list[str]]) -> int:
    """Return the number of rows from one window to the next: those of the stages' seasons and of the process's."""
    process = timeline.process
    using = [
        t for t, place in enumerate(timeline.places[: timeline.turn]) if (place.moves if process else taken[place])
    ]
    objects = [timeline.pattern[t] for t in using]
    if process is None:
        stages = [graph.nodes[timeline.places[t].nodes.start].data for t in using]
        return period_of(objects, timeline.is_cycle, [digest(stage.numbers(stage.discount)) for stage in stages])
    # A chain's first and last stages often differ from the rest for reasons other than the season.
    if not timeline.is_cycle and repeats_every(objects[1:-1], process.period):
        return process.period
    own = period_of(objects, timeline.is_cycle)
    is_seasonal = timeline.is_cycle or own < len(objects) or own % process.period == 0
    return math.lcm(own, process.period) if is_seasonal else process.period


def _starts(table: Array, season: int, period: int, lags: int, length: int) -> Array:
    """The first row of each window."""
    starts = np.arange(season, len(table) - max(length, 1) + 1, period)
    starts = starts[starts >= lags]
    if len(starts):
        has_gap = sliding_window_view(np.isnan(table).sum(axis=1), lags + length).sum(axis=1) > 0
        starts = starts[~has_gap[starts - lags]]
    if not len(starts):
        past = f" after {lags} more for the past" if lags else ""
        raise InputError(
            f"its {len(table):,} rows hold no window of {length:,}{past} that starts in season {season + 1} and has "
            "no gap; give a longer history, or fewer `stages`"
        )
    return starts


def _last_known(table: Array, starts: Array) -> Array:
    """The row before each window, or else its first. A first stage that does not take the process has its level."""
    is_missing = np.isnan(table[starts - 1]) | (starts == 0)[:, None]
    return np.where(is_missing, table[starts], table[starts - 1])


def _row(values: Mapping[str, Array], path: int) -> dict[str, Any]:
    return {name: column[path] for name, column in values.items()}


def _place(rows: Array, stage: int, path: int) -> str:
    return f"history: row {rows[path] + 1}, as stage {stage}"
