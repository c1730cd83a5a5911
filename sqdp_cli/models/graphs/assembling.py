"""From named stages and transition probabilities to a checked graph."""

import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core import building, limits, names
from sqdp_cli.core.arrays import Array, as_numbers
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.processes.joint import ProcessStage
from sqdp_cli.models.processes.timeline import Timeline, markov_name
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage import LinkedStage, Stage, fitted, state_layout
from sqdp_cli.models.stages.stage_data import StageData
from sqdp_cli.models.stages.traps import warn_of_traps

PROBABILITY_ROUNDING = 1e-6  # of a sum of probabilities


class Outline(NamedTuple):
    """As the user gave it."""

    nodes: Any
    start: Any
    successors: Any
    initial_state: Any


def assemble(outline: Outline, sign: float, timeline: Timeline | None) -> Graph:
    with building.seldom_collecting():
        return _assembled(outline, sign, timeline)


def _assembled(outline: Outline, sign: float, timeline: Timeline | None) -> Graph:
    stages = _stages(outline.nodes)
    labels = [f"stage {name}" if name == str(n) else f"node '{name}'" for n, name in enumerate(stages, 1)]
    listed = list(stages.values())
    layouts: dict[int, Layout] = {}
    for label, stage in zip(labels, listed, strict=True):
        if id(stage) not in layouts:
            with located(label):
                layouts[id(stage)] = state_layout(stage)
    outgoing = [layouts[id(stage)] for stage in listed]
    arcs = _arcs(outline, list(stages), labels)
    _agree_on_order(listed, outgoing, arcs)
    opening = next(n for n, probability in arcs[ROOT].items() if probability > 0)
    with located("initial_state"):
        expected = _expected_state(listed[opening], outgoing[opening])
        as_given = _layout_of(outline.initial_state, expected)
        first = _in_order_of(as_given, expected)
        initial_state = first.vector("the value", outline.initial_state)
    incoming = _incoming(arcs, [*outgoing, first], [*labels, "initial_state"])

    checked: dict[tuple[int, Any], StageData] = {}
    shared: dict[Any, Any] = {}
    data, warned = [], set[str]()
    for n, stage in enumerate(listed):
        key = (id(stage), tuple(incoming[n].sizes.items()))
        if key not in checked:
            with located(labels[n]):
                stage = fitted(stage, incoming[n], sign)
            try:
                checked[key] = StageData(stage, labels[n], incoming[n], sign, shared)
            except InputError:
                if n in arcs[ROOT]:
                    _blame_initial_state(stage, labels[n], first, outgoing[n], sign)
                raise
            warn_of_traps(stage, labels[n], checked[key], warned)
        data.append(checked[key])
    positive = [{n: probability for n, probability in sorted(own.items()) if probability > 0} for own in arcs]
    graph = Graph(dict(zip(stages, data, strict=True)), positive, initial_state, sign, timeline)
    if graph.is_listed_in_turn and list(as_given.sizes) != list(first.sizes):
        with suppress(InputError):
            released = StageData(listed[0], labels[0], as_given, sign, {})
            graph.released_fingerprint = graph.fingerprint_with(released, as_given.vector("", outline.initial_state))
    return graph


def stated_sense(nodes: Any) -> str:
    """Return the sense of the first stage that has one. Models minimise if none has."""
    linked = [stage for stage in _stages(nodes).values() if isinstance(stage, LinkedStage)]
    return linked[0].template.sense if linked else "min"


def _name(key: Any) -> str:
    return markov_name(*key) if isinstance(key, tuple) and len(key) == 2 else str(key)


def _stages(nodes: Any) -> dict[str, Stage]:
    if not isinstance(nodes, Mapping) or not 0 < len(nodes) <= limits.NODES:
        raise InputError(f"nodes must map 1 to {limits.NODES:,} names to stages")
    stages = {_name(key): stage for key, stage in nodes.items()}
    if len(stages) < len(nodes):
        raise InputError("two nodes have the same name")
    if any(isinstance(stage, ProcessStage) for stage in stages.values()):
        raise InputError("a fitted process makes its own nodes: give its stages to MultistageModel or to its `cycle`")
    return stages


def _arcs(outline: Outline, known: list[str], labels: list[str]) -> list[dict[int, float]]:
    numbers = {name: n for n, name in enumerate(known)}

    def number(key: Any) -> int:
        if (name := _name(key)) not in numbers:
            raise InputError(names.unknown("node", name, known))
        return numbers[name]

    def checked(given: Any) -> dict[int, float]:
        if not isinstance(given, Mapping):
            raise InputError(
                f"expected a mapping from the names of nodes to probabilities, not a {type(given).__name__}"
            )
        probabilities: Array = as_numbers("a probability", list(given.values()))
        if probabilities.ndim != 1 or probabilities.min(initial=0.0) < 0:
            raise InputError("each probability must be a number that is not negative")
        total = math.fsum(probabilities)
        if total > 1 + PROBABILITY_ROUNDING:
            raise InputError(f"the probabilities sum to {total:.9g}, which is more than 1")
        return dict(zip(map(number, given), (probabilities / max(total, 1.0)).tolist(), strict=True))

    arcs: list[dict[int, float]] = [{} for _ in known]
    if not isinstance(outline.successors, Mapping):
        raise InputError("successors must map the names of nodes to their successors' probabilities")
    for key, given in outline.successors.items():
        with located("successors"):
            n = number(key)
        with located(f"the successors of {labels[n]}"):
            arcs[n] = checked(given)
    with located("start"):
        arcs.append(checked(outline.start))
        if not any(arcs[ROOT].values()):
            raise InputError("no node has a positive probability")
    return arcs


def _agree_on_order(stages: list[Stage], outgoing: list[Layout], arcs: list[dict[int, float]]) -> None:
    """Where paths meet, stages that are read only by name take the order of another with the same states. In place."""
    if max(Counter(n for own in arcs for n in own).values()) == 1:
        return
    is_linked = [isinstance(stage, LinkedStage) for stage in stages]
    is_free = [is_linked[n] and all(is_linked[after] for after in arcs[n]) for n in range(len(stages))]
    orders: dict[frozenset[str], list[str]] = {}
    for n in sorted(range(len(stages)), key=is_free.__getitem__):
        stage, own = stages[n], list(outgoing[n].sizes)
        order = orders.setdefault(frozenset(own), own)
        if isinstance(stage, LinkedStage) and is_free[n] and order != own:
            stages[n] = stage.handing_on(order)
            outgoing[n] = state_layout(stages[n])


def _expected_state(stage: Stage, own_state: Layout) -> Layout:
    """What a first stage takes in: its own state, and all else that it asks for by name."""
    if not isinstance(stage, LinkedStage):
        return own_state
    asked = stage.template.incoming
    return Layout(own_state.sizes | asked.sizes, own_state.shapes | asked.shapes)


def _layout_of(initial_state: Any, own_state: Layout) -> Layout:
    if initial_state is None:
        return Layout({})
    if isinstance(initial_state, Mapping):
        return Layout({str(name): as_numbers(f"'{name}'", value).size for name, value in initial_state.items()})
    return own_state


def _in_order_of(layout: Layout, own_state: Layout) -> Layout:
    """Positional data list the incoming state as the stage lists its own, however the initial state is written."""
    if not set(layout.sizes) <= set(own_state.sizes):
        return layout
    return Layout({name: layout.sizes[name] for name in own_state.sizes if name in layout.sizes}, own_state.shapes)


def _incoming(arcs: list[dict[int, float]], outgoing: list[Layout], labels: list[str]) -> list[Layout]:
    """Each node's incoming state, on which all nodes before it must agree. With none before it, that is its own."""
    sources: dict[int, int] = {}
    keys = [list(layout.sizes.items()) for layout in outgoing]
    for before in [ROOT, *range(len(arcs) - 1)]:
        for n in arcs[before]:
            other = sources.setdefault(n, before)
            if keys[other] != keys[before]:
                states = [f"{labels[each]} has ({', '.join(outgoing[each].labels()[:12])})" for each in (other, before)]
                raise InputError(
                    f"{labels[n]} needs the same state, in the same order, from all sides, but {' and '.join(states)}"
                )
    return [outgoing[sources.get(n, n)] for n in range(len(arcs) - 1)]


def _blame_initial_state(stage: Stage, label: str, given: Layout, own_state: Layout, sign: float) -> None:
    """Raise a plainer error if the stage is sound but for a state that the initial state leaves out."""
    missing = [name for name in own_state.sizes if name not in given.sizes]
    if not missing:
        return
    try:
        StageData(stage, label, Layout(own_state.sizes | given.sizes), sign, {})
    except InputError:
        return
    example = {name: np.zeros(size).tolist() if 1 < size < 5 else 0 for name, size in own_state.sizes.items()}
    raise InputError(
        f"initial_state: there is no value for '{missing[0]}', which {label} takes in; give one, as in {example}"
    ) from None
