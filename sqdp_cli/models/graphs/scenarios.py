"""Given scenarios, as batches of outcomes for each stage and node."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.processes.lags import observed
from sqdp_cli.models.stages.layout import Layout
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


class Scenarios(NamedTuple):
    states: Array  # a row for each path, in the user's units
    stages: list[list[Given]]
    is_discounted_by_arcs: bool  # or else a path that ends stands for the chance that nothing follows
    overlap: int | None = None  # for the windows of a history: so many in a row share a row of it
    past: Callable[[int], dict[str, Array]] | None = None  # a window's; any other path has that of the graph's timeline
    dates: Any = None  # a DataFrame with a row for each window and a column for each stage
    left_out: Mapping[str, int] | None = None  # the windows that are not among the paths, by cause


def from_scenarios(graph: Graph, scenarios: Sequence[Any], word: str = "scenario") -> Scenarios:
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
            place = partial(_place, word, f"stage {graph.first_stage + t}" if node is None else graph.nodes[node].label)
            given = Given(node or 0, np.array(list(outcomes)), columns, outcomes.__getitem__, place)
            stage += [given] if node is not None else _by_level(graph, t, given, nodes[given.paths])
        for given in stage:
            nodes[given.paths] = given.node
        stages.append(stage)
    return Scenarios(np.tile(graph.given_state, (len(paths), 1)), stages, False)


def _place(word: str, label: str, path: int) -> str:
    return f"{word} {path + 1}: {label}"


def _visit(graph: Graph, before: int, entries: list[Any], t: int) -> tuple[int | None, Any]:
    """The node is None if the values decide it."""
    possible = graph.arcs[before]
    entry = entries[t]
    number = graph.first_stage + t
    if not possible:
        raise InputError(f"it has {len(entries)} stages, and the model ends after {t}")
    if isinstance(entry, tuple | list) and len(entry) == 2:
        if (node := graph.find(entry[0])) not in possible:
            raise InputError(f"it does not follow the graph: {graph.nodes[node].label} cannot come as stage {number}")
        return node, entry[1]
    if graph.timeline is not None and len(graph.timeline.stage(number).nodes) > 1:
        return None, entry
    if len(possible) > 1:
        raise InputError(f"several nodes can be stage {number}, so give a pair of a node and its outcome")
    return next(iter(possible)), entry


def _by_level(graph: Graph, t: int, given: Given, before: Array) -> Iterator[Given]:
    """Each path goes to the level nearest to its values, or where the process stands still, to the likeliest."""
    timeline = graph.timeline
    assert timeline is not None and timeline.process is not None
    listed = timeline.stage(graph.first_stage + t)
    if not listed.moves:
        return by_node(given, np.array([max(graph.arcs[n], key=graph.arcs[n].__getitem__) for n in before.tolist()]))
    levels = timeline.process.level_of(listed.time, _values_of(timeline.process.series, given))
    return by_node(given, listed.nodes.start + levels)


def _values_of(series: Layout, given: Given) -> Array:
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


def by_node(given: Given, nodes: Array) -> Iterator[Given]:
    for node in np.unique(nodes).tolist():
        yield given.take(nodes == node)._replace(node=node)
