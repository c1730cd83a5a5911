"""From what a user observes (a stage, a state, a past and perhaps an outcome) to nodes and their incoming state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.names import counted
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.processes.lags import PAST, observed
from sqdp_cli.models.processes.timeline import ListedStage, Timeline
from sqdp_cli.models.stages.layout import Layout


class Situation(NamedTuple):
    nodes: dict[int, float]  # with their probabilities
    state: Array  # in the user's units, with the lags of an autoregression at its end


def situation(graph: Graph, stage: Any, state: Any, past: Any, outcome: Any = None) -> Situation:
    timeline = graph.timeline
    if timeline is None or timeline.process is None:
        if past is not None:
            raise InputError("`past` is for a model whose stages take an Autoregression or a MarkovChain")
        node = graph.find(stage)
        return Situation({node: 1.0}, _own_state(graph, node, state, node in graph.arcs[ROOT]))
    is_number = isinstance(stage, int | np.integer) and not isinstance(stage, bool)
    named = None if is_number else graph.find(stage)
    place = timeline.place(stage) if named is None else timeline.place_of(named)
    is_first = stage == 1 if is_number else place is timeline.places[0]
    table = None if past is None else timeline.process.read_past(past)
    is_seen = place.moves and isinstance(outcome, Mapping)
    own = _own_state(graph, place.nodes.start, state, is_first)
    try:
        nodes = (
            {named: 1.0} if named is not None else _levels(graph, place, is_first, table, outcome if is_seen else None)
        )
        if not timeline.process.lags:
            return Situation(nodes, own)
        lags = graph.given_state[len(own) :] if is_first and table is None else _lags(timeline, place, table, is_seen)
    except InputError as error:
        raise InputError(f"{f'stage {stage}' if named is None else graph.nodes[named].label}: {error}") from None
    return Situation(nodes, np.concatenate([own, lags]))


def start_of(graph: Graph, initial_state: Any, past: Any) -> tuple[Array, dict[int, float]]:
    """The state and the first nodes of the model, with these in place of its own."""
    has_process = graph.timeline is not None and graph.timeline.process is not None
    with located("initial_state" if past is None else "the start"):
        found = situation(graph, 1 if has_process else graph.first_node.name, initial_state, past)
    return found.state, found.nodes if has_process else graph.arcs[ROOT]


def own_layout(graph: Graph, node: int) -> Layout:
    """Return the layout of the incoming state that the user gives."""
    return graph.nodes[node].data.incoming.without(PAST)


def _own_state(graph: Graph, node: int, state: Any, is_first: bool) -> Array:
    layout = own_layout(graph, node)
    if state is None and is_first:
        return graph.given_state[: layout.size]
    try:
        if isinstance(state, Mapping) and (missing := layout.sizes.keys() - state.keys()):
            raise InputError(f"state: there is no value for '{min(missing)}'")
        if state is None and layout.size:
            raise InputError("give the incoming state")
        return layout.vector("state", state)
    except InputError as error:
        raise InputError(f"{graph.nodes[node].label}: {error}") from None


def _levels(graph: Graph, place: ListedStage, is_first: bool, past: Array | None, seen: Any) -> dict[int, float]:
    timeline = graph.timeline
    assert timeline is not None and timeline.process is not None
    if len(place.nodes) == 1:
        return {place.nodes.start: 1.0}
    if seen is not None:
        values = observed(timeline.process.series, seen)
        return {place.nodes[timeline.process.level_of(place.season, values[None])[0]]: 1.0}
    if past is not None:
        return timeline.arriving(place, past)
    if is_first:
        return graph.arcs[ROOT]
    raise InputError("the level of the Markov chain is unknown; give its last value as `past`")


def _lags(timeline: Timeline, place: ListedStage, past: Array | None, is_seen: bool) -> Array:
    """Once the present value is seen, the oldest lag has no effect."""
    process = timeline.process
    assert process is not None
    table = np.zeros((0, process.series.size)) if past is None else past
    if len(table) < process.lags - is_seen:
        raise InputError(
            f"give the process's last {counted(process.lags - is_seen, 'value')} as `past`, with the oldest first"
        )
    if len(table) < process.lags:
        table = np.vstack([np.zeros(process.series.size), table])
    return process.state_after(table, place.season)[PAST]
