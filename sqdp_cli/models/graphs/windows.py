"""The paths of a back-test: each window of a history that starts in the model's first season and has no gap."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.periods import period_of, repeats_every
from sqdp_cli.models.graphs.scenarios import Given, Scenarios, by_node
from sqdp_cli.models.processes.alignment import Windows, leading_part, windows_of
from sqdp_cli.models.processes.dates import shown
from sqdp_cli.models.processes.history import History, observations, of_series
from sqdp_cli.models.processes.joint import JointProcess
from sqdp_cli.models.processes.lags import SHOCK
from sqdp_cli.models.processes.timeline import ListedStage, Timeline


def from_history(graph: Graph, given: Any, stages: int | None) -> Scenarios:
    """A stage uses up a row if it takes the process, or in a model with none, if it takes any of the values."""
    if (timeline := graph.timeline) is None:
        raise InputError("a back-test needs a model from a list of stages, or from `cycle`; give `scenarios` instead")
    process = timeline.process
    observed = observations(given)
    if process is not None:
        own = of_series(observed, process.series)
        observed = own | {name: values for name, values in observed.items() if name not in own}
    taken = _names_taken(graph, timeline, list(observed))
    uses_row = {listed: listed.moves if process else bool(taken[listed]) for listed in timeline.stages}
    path = _stages_of_a_path(timeline, graph.first_stage, stages)
    fixed = {listed: _fixed_values(graph, listed, taken[listed]) for listed in path}
    steps = np.cumsum([0, *map(uses_row.get, path)])  # before each stage of a window
    time = sum(map(uses_row.__getitem__, timeline.stages[: timeline.stages.index(path[0])]))
    period = _period(graph, timeline, uses_row)
    windows = windows_of(observed, process, time, period, int(steps[-1]))
    history, starts = windows.history, windows.rows[:, 0]

    states = np.tile(graph.given_state, (len(starts), 1))
    levels = np.zeros(len(starts), dtype=int)
    if process is not None:
        values_of_process = history.table[:, : process.series.size]
        lags = _lags(process, values_of_process, starts)
        states[:, states.shape[1] - lags.shape[1] :] = lags  # they come last in the state
        levels = process.level_of(path[0].time - 1, _last_known(values_of_process, starts))
    # A stage that uses up no row reads the one that was last used.
    rows = windows.rows[:, (steps[1:] - 1).clip(min=0)]
    by_stage = []
    for number, (listed, times) in enumerate(zip(path, rows.T, strict=True), graph.first_stage):
        values = {name: np.broadcast_to(own, (len(starts), *np.shape(own))) for name, own in fixed[listed].items()}
        if taken[listed]:
            seen = history.series.split(history.table[times])
            values |= {name: seen[name] for name in taken[listed]}
        if process is not None and listed.moves:
            levels = process.level_of(listed.time, values_of_process[times])
        where = partial(_where, history, times, number)
        batch = Given(0, np.arange(len(starts)), list(values.values()), partial(_row, values), where)
        by_stage.append(list(by_node(batch, listed.nodes.start + levels)))
    spacing = math.lcm(period, process.period if process else 1)
    overlap = math.ceil(((process.lags.order if process else 0) + max(steps[-1], 1)) / spacing)
    past = partial(_past, process, windows)
    return Scenarios(states, by_stage, True, overlap, past, _dates(history, rows, graph.first_stage), windows.left_out)


def random_names(graph: Graph) -> list[str]:
    """List the names whose values a back-test needs, or may take, from its history."""
    known = {name for node in graph.nodes for name in node.data.random_values if name != SHOCK}
    return sorted(known.union(graph.timeline.process.series.sizes if graph.timeline and graph.timeline.process else ()))


def _stages_of_a_path(timeline: Timeline, first: int, asked: int | None) -> list[ListedStage]:
    if timeline.repeats_from is not None:
        length = asked or len(timeline.stages) - timeline.repeats_from
    else:
        length = min(asked or len(timeline.stages), len(timeline.stages) - first + 1)
    return [timeline.stage(number) for number in range(first, first + length)]


def _names_taken(graph: Graph, timeline: Timeline, given: Sequence[str]) -> dict[ListedStage, list[str]]:
    taken = {}
    for listed in timeline.stages:
        standing = timeline.process.series.sizes if timeline.process and not listed.moves else ()
        taken[listed] = graph.nodes[listed.nodes.start].data.takes([name for name in given if name not in standing])
    if unused := set(given).difference(*taken.values()):
        raise InputError(names.unknown("random value", min(unused), random_names(graph)))
    return taken


def _fixed_values(graph: Graph, listed: ListedStage, taken: list[str]) -> dict[str, Array]:
    node = graph.nodes[listed.nodes.start]
    with located(node.label):
        return node.data.values_beside([*taken, SHOCK])


def _period(graph: Graph, timeline: Timeline, uses_row: dict[ListedStage, bool]) -> int:
    """Return the number of rows after which the seasons of the stages and of the leading process come round."""
    using = [t for t, listed in enumerate(timeline.stages[: timeline.turn]) if uses_row[listed]]
    objects = [timeline.pattern[t] for t in using]
    if timeline.process is None:
        stages = [graph.nodes[timeline.stages[t].nodes.start].data for t in using]
        return period_of(objects, timeline.is_cycle, [digest(stage.numbers(stage.discount)) for stage in stages])
    seasons = leading_part(timeline.process).period
    # A chain's first and last stages often differ from the rest for reasons other than the season.
    if not timeline.is_cycle and repeats_every(objects[1:-1], seasons):
        return seasons
    own = period_of(objects, timeline.is_cycle)
    is_seasonal = timeline.is_cycle or own < len(objects) or own % seasons == 0
    return math.lcm(own, seasons) if is_seasonal else seasons


def _lags(process: JointProcess, table: Array, starts: Array) -> Array:
    pairs = zip(process.parts, process.columns, strict=True)
    blocks = [table[starts[:, None] - 1 - np.arange(part.lags), columns] for part, columns in pairs if part.lags]
    return process.lags.state(blocks).reshape(len(starts), process.lags.size)


def _last_known(table: Array, starts: Array) -> Array:
    """The row before each window, or else its first. A first stage that does not take the process has its level."""
    is_missing = np.isnan(table[starts - 1]) | (starts == 0)[:, None]
    return np.where(is_missing, table[starts], table[starts - 1])


def _past(process: JointProcess | None, windows: Windows, path: int) -> dict[str, Array]:
    return {} if process is None else process.series.split(windows.history.table[: windows.rows[path, 0]])


def _dates(history: History, rows: Array, first_stage: int) -> Any:
    if history.dates is None:
        return None
    import pandas as pd

    return pd.DataFrame({number: history.dates[times] for number, times in enumerate(rows.T, first_stage)})


def _row(values: Mapping[str, Array], path: int) -> dict[str, Any]:
    return {name: column[path] for name, column in values.items()}


def _where(history: History, rows: Array, stage: int, path: int) -> str:
    row = f"row {rows[path] + 1}" if history.dates is None else f"the row of {shown(history.dates[rows[path]])}"
    return f"history: {row}, as stage {stage}"
