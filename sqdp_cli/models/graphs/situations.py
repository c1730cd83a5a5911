"""From what a user observes (a stage, a state, a past and perhaps an outcome) to nodes and their incoming state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.processes.history import with_gaps
from sqdp_cli.models.processes.joint import Pasts, WrongSeasonError
from sqdp_cli.models.processes.lags import PAST, observed
from sqdp_cli.models.processes.timeline import ListedStage, Timeline
from sqdp_cli.models.stages.layout import Layout


class Situation(NamedTuple):
    nodes: dict[int, float]  # with their probabilities
    state: Array  # in the user's units, with the lags of an autoregression at its end


def situation(graph: Graph, stage: Any, state: Any, past: Any, outcome: Any = None) -> Situation:
    return _situation(graph, stage, state, _pasts(graph, stage, past), past is not None, outcome)


def starting_at(graph: Graph, stage: Any, state: Any, past: Any) -> Graph:
    """Return the graph from this stage on. A chain whose past is not given is known only by the end of its history."""
    number = _number_of(graph, stage)
    pasts = _pasts(graph, stage, past)
    timeline = graph.timeline
    if timeline is not None and timeline.process is not None:
        time = timeline.stage(number).time
        pairs = zip(timeline.process.parts, pasts, strict=True)
        pasts = [with_gaps(part.past, time) if own is None and not part.lags else own for part, own in pairs]
    nodes, given_state = _situation(graph, stage, state, pasts, past is not None, None)
    started = graph.restarted(given_state, nodes, number)
    started.timeline = timeline and replace(timeline, pasts=pasts)
    return started


def with_start(graph: Graph, initial_state: Any, past: Any) -> Graph:
    """Return the graph with these in place of its own initial state and past."""
    with located("initial_state" if past is None else "the start"):
        if graph.timeline is not None:
            return starting_at(graph, graph.first_stage, initial_state, past)
        return graph.restarted(situation(graph, graph.first_node.name, initial_state, past).state, graph.arcs[ROOT])


def own_layout(graph: Graph, node: int) -> Layout:
    """Return the layout of the incoming state that the user gives."""
    return graph.nodes[node].data.incoming.without(PAST)


def _is_number(stage: Any) -> bool:
    return isinstance(stage, int | np.integer) and not isinstance(stage, bool)


def _label(graph: Graph, stage: Any) -> str:
    return f"stage {stage}" if _is_number(stage) else graph.nodes[graph.find(stage)].label


def _number_of(graph: Graph, stage: Any) -> int:
    """A node's number is that of the first stage at which it can be reached."""
    if graph.timeline is None:
        return graph.stage_numbers.get(graph.find(stage), 1)
    return int(stage) if _is_number(stage) else graph.timeline.number_of(graph.find(stage))


def _is_first(graph: Graph, timeline: Timeline, stage: Any) -> bool:
    if _is_number(stage):
        return bool(stage == graph.first_stage)
    return graph.find(stage) in timeline.stage(graph.first_stage).nodes


def _pasts(graph: Graph, stage: Any, past: Any) -> Pasts:
    """In the first stage, a process that the past leaves out has the model's own."""
    timeline = graph.timeline
    if timeline is None or timeline.process is None:
        if past is not None:
            raise InputError("`past` is for a model whose stages take an Autoregression or a MarkovChain")
        return []
    listed = timeline.stage(_number_of(graph, stage))
    given: Pasts = [None] * len(timeline.pasts)
    try:
        given = given if past is None else timeline.process.pasts_before(past, listed.time)
    except WrongSeasonError as error:
        times = np.array([each.time for each in timeline.stages])
        fitting = 1 + np.flatnonzero((times - listed.time - error.late) % error.period == 0)
        advice = f"It leads up to stage {fitting[0]}" if len(fitting) else "It leads up to no stage of the model"
        raise InputError(f"{_label(graph, stage)}: {error}. {advice}") from None
    if not _is_first(graph, timeline, stage):
        return given
    return [own if table is None else table for table, own in zip(given, timeline.pasts, strict=True)]


def _situation(graph: Graph, stage: Any, state: Any, pasts: Pasts, is_new_past: bool, outcome: Any) -> Situation:
    timeline = graph.timeline
    if timeline is None or timeline.process is None:
        node = graph.find(stage)
        return Situation({node: 1.0}, _own_state(graph, node, state, node in graph.arcs[ROOT]))
    listed = timeline.stage(_number_of(graph, stage))
    is_first = _is_first(graph, timeline, stage)
    is_seen = listed.moves and isinstance(outcome, Mapping)
    own = _own_state(graph, listed.nodes.start, state, is_first)
    with located(_label(graph, stage)):
        if not _is_number(stage):
            nodes = {graph.find(stage): 1.0}
        elif is_first and not is_new_past and not is_seen:
            nodes = graph.arcs[ROOT]
        else:
            nodes = _levels(timeline, listed, pasts, outcome if is_seen else None)
        return Situation(nodes, np.concatenate([own, timeline.process.lags_after(pasts, listed.time, is_seen)]))


def _own_state(graph: Graph, node: int, state: Any, is_first: bool) -> Array:
    layout = own_layout(graph, node)
    if state is None and is_first:
        return graph.given_state[: layout.size]
    with located(graph.nodes[node].label):
        if state is None and layout.size:
            raise InputError(f"give the incoming state, which has {', '.join(map(repr, layout.sizes))}")
        vector = layout.vector("state", state)
        if isinstance(state, Mapping) and (missing := layout.sizes.keys() - state.keys()):
            raise InputError(f"state: there is no value for '{min(missing)}'")
        return vector


def _levels(timeline: Timeline, listed: ListedStage, pasts: Pasts, seen: Any) -> dict[int, float]:
    assert timeline.process is not None
    if len(listed.nodes) == 1:
        return {listed.nodes.start: 1.0}
    if seen is None:
        return timeline.arriving(listed, pasts)
    values = observed(timeline.process.series, seen)
    return {listed.nodes[timeline.process.level_of(listed.time, values[None])[0]]: 1.0}
