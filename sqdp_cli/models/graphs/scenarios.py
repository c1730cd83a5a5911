"""Given paths, from scenarios or from the windows of a history, as batches of outcomes for each stage and node."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sqdp_cli import names
from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError, located
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.processes.history import read_history, table_of
from sqdp_cli.models.processes.lags import observed
from sqdp_cli.models.processes.timeline import Place, Timeline
from sqdp_cli.models.stages.vector_map import flattened, signature


class Given(NamedTuple):
    """Outcomes of one node that have the same signature."""

    node: int
    paths: Array
    columns: list[Array] | None  # their values, flattened
    outcome: Callable[[int], Mapping[str, Any]]  # of a path
    place: Callable[[int], str]  # of a path, in messages

    def take(self, chosen: Array) -> "Given":
        columns = None if self.columns is None else [column[chosen] for column in self.columns]
        return self._replace(paths=self.paths[chosen], columns=columns)


class GivenPaths(NamedTuple):
    states: Array  # a row for each path, in the user's units
    stages: list[list[Given]]
    is_discounted_by_arcs: bool  # or else a path that ends stands for the chance that nothing follows


def from_scenarios(graph: Graph, scenarios: Sequence[Any], word: str = "scenario") -> GivenPaths:
    """An entry needs no node where only one can follow, or where a fitted chain tells it from the values."""
    paths = []
    for number, scenario in enumerate(scenarios, 1):
        if isinstance(scenario, Mapping) or not isinstance(scenario, Iterable):
            raise InputError(f"{word} {number}: it must be a list, with an outcome for each stage")
        paths.append(list(scenario))
        if not paths[-1]:
            raise InputError(f"{word} {number}: it has no stage")
    nodes = np.full(len(paths), ROOT)
    stages = []
    for t in range(max(map(len, paths), default=0)):
        batches: dict[tuple[int | None, Any], dict[int, Any]] = {}
        for path, (entries, before) in enumerate(zip(paths, nodes.tolist(), strict=True)):
            if t < len(entries):
                try:
                    node, outcome = _visit(graph, before, entries, t)
                except InputError as error:
                    raise InputError(f"{word} {path + 1}: {error}") from None
                form = signature(outcome) if isinstance(outcome, Mapping) else None
                batches.setdefault((node, form), {})[path] = outcome
        stage: list[Given] = []
        for (node, form), outcomes in batches.items():
            columns = None if form is None else flattened(list(outcomes.values()))
            place = partial(_place, word, f"stage {t + 1}" if node is None else graph.nodes[node].label)
            given = Given(node or 0, np.array(list(outcomes)), columns, outcomes.__getitem__, place)
            stage += [given] if node is not None else _by_level(graph, t, given, nodes[given.paths])
        for given in stage:
            nodes[given.paths] = given.node
        stages.append(stage)
    return GivenPaths(np.tile(graph.given_state, (len(paths), 1)), stages, False)


def _place(word: str, label: str, path: int) -> str:
    return f"{word} {path + 1}: {label}"


def _visit(graph: Graph, before: int, entries: list[Any], t: int) -> tuple[int | None, Any]:
    """The node is None if the values decide it."""
    possible = graph.arcs[before]
    entry = entries[t]
    if not possible:
        raise InputError(f"it has {len(entries)} stages, and the model ends after {t}")
    if isinstance(entry, tuple | list) and len(entry) == 2:
        if (node := graph.find(entry[0])) not in possible:
            raise InputError(f"it does not follow the graph: {graph.nodes[node].label} cannot come as stage {t + 1}")
        return node, entry[1]
    if graph.timeline is not None and len(graph.timeline.place(t + 1).nodes) > 1:
        return None, entry
    if len(possible) > 1:
        raise InputError(f"several nodes can be stage {t + 1}, so give a pair of a node and its outcome")
    return next(iter(possible)), entry


def _by_level(graph: Graph, t: int, given: Given, before: Array) -> Iterator[Given]:
    assert graph.timeline is not None
    place = graph.timeline.place(t + 1)
    values = _values_of_process(graph.timeline, given) if place.moves else None
    return _split(given, _nodes_after(graph, place, before, values))


def _values_of_process(timeline: Timeline, given: Given) -> Array:
    assert timeline.law is not None
    series = timeline.law.series

    def checked(path: int) -> Array:
        with located(given.place(path)):
            return observed(series, given.outcome(path))

    checked(given.paths[0])
    if given.columns is not None and len(given.columns) == len(first := given.outcome(given.paths[0])):
        by_name = dict(zip(map(str, first), given.columns, strict=True))
        values = np.hstack([by_name[name].reshape(len(given.paths), -1, order="F") for name in series.sizes])
        if np.isfinite(values).all():
            return values
    return np.array(list(map(checked, given.paths)))


def _nodes_after(graph: Graph, place: Place, before: Array, values: Array | None) -> Array:
    """The level nearest to the values. Where the process stands still, it is the likeliest successor."""
    assert graph.timeline is not None
    if values is not None and graph.timeline.law is not None:
        return place.nodes.start + graph.timeline.law.level_of(place.season, values)
    return np.array([max(graph.arcs[n], key=graph.arcs[n].__getitem__) for n in before.tolist()])


def _split(given: Given, nodes: Array) -> Iterator[Given]:
    for node in np.unique(nodes).tolist():
        yield given.take(nodes == node)._replace(node=node)


def from_history(graph: Graph, given: Any, stages: int | None) -> GivenPaths:
    """A path for each window that starts in the model's first season, has its past, and has no gap."""
    if (timeline := graph.timeline) is None:
        raise InputError("a back-test needs a model from a list of stages, or from `cycle`; give `scenarios` instead")
    law = timeline.law
    history = read_history(given)
    length = stages or len(timeline.places)
    places = [timeline.place(t + 1) for t in range(length if timeline.is_cycle else min(length, len(timeline.places)))]
    of_process = None if law is None else table_of(given, law.series)
    taken = {place: graph.nodes[place.nodes.start].data.takes(history.series.sizes) for place in timeline.places}
    if unused := set(history.series.sizes).difference(*taken.values()):
        known = {name for node in graph.nodes for name in node.data.random_values if name[0] != "("}
        raise InputError(
            names.unknown("random value", min(unused), sorted(known.union(law.series.sizes if law else ())))
        )
    rows = np.cumsum([0, *(law is None or place.moves for place in places)])  # of each stage, in a window
    lags = 0 if law is None else law.lags
    starts = _windows(history.table, places[0].season, timeline.period, lags, int(rows[-1]))

    states = np.tile(graph.given_state, (len(starts), 1))
    if law is not None and of_process is not None and lags:
        # They come last in the state, with the latest first.
        states[:, -lags * law.series.size :] = of_process[starts[:, None] - 1 - np.arange(lags)].reshape(
            len(starts), -1
        )
    nodes = np.full(len(starts), ROOT)
    if law is not None and of_process is not None and not places[0].moves:
        nodes = _levels_before(timeline, of_process, starts)
    by_stage = []
    for t, (place, row) in enumerate(zip(places, rows, strict=False)):
        is_timed = law is None or place.moves
        values = history.series.split(history.table[starts + row]) if is_timed else {}
        values = {name: values[name] for name in taken[place] if is_timed}
        if t or (nodes == ROOT).any():
            nodes = _nodes_after(
                graph, place, nodes, of_process[starts + row] if of_process is not None and is_timed else None
            )
        where = partial(_row_place, starts + row, t + 1)
        batch = Given(0, np.arange(len(starts)), list(values.values()), partial(_row, values), where)
        by_stage.append(list(_split(batch, nodes)))
    return GivenPaths(states, by_stage, True)


def _windows(table: Array, season: int, period: int, lags: int, length: int) -> Array:
    """The first row of each."""
    starts = np.arange(season, len(table) - length + 1, period)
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


def _levels_before(timeline: Timeline, table: Array, starts: Array) -> Array:
    """The first stage's nodes, if it does not see the process: those of the last values, or else of the first."""
    first = timeline.places[0]
    before = np.where(np.isnan(table[starts - 1]) | (starts == 0)[:, None], table[starts], table[starts - 1])
    assert timeline.law is not None
    return first.nodes.start + timeline.law.level_of(timeline.season_seen(first), before)


def _row(values: Mapping[str, Array], path: int) -> dict[str, Any]:
    return {name: column[path] for name, column in values.items()}


def _row_place(rows: Array, stage: int, path: int) -> str:
    return f"history: row {rows[path] + 1}, as stage {stage}"
