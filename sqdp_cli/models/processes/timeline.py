"""From a user's list of stages to nodes, and back: which season and which nodes a stage's number stands for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.names import counted
from sqdp_cli.models.processes.base import ProcessStage, StochasticProcess
from sqdp_cli.models.stages.stage import Stage, state_layout


class ListedStage(NamedTuple):
    """One stage of the list."""

    nodes: range  # one for each level
    season: int  # the next one of the process
    moves: bool  # whether the stage takes the process, and so sees that season


@dataclass(frozen=True)
class Timeline:
    places: list[ListedStage]
    is_cycle: bool
    process: StochasticProcess | None
    pattern: list[int]  # for each stage of the user's list, the first position of the same object

    @property
    def turn(self) -> int:
        """The length of the user's list. A cycle repeats it until the seasons come round too."""
        return len(self.pattern)

    def links(self) -> list[tuple[int, int]]:
        """Return pairs of nodes that are enough to connect each level of a stage with each level of the next."""
        pairs = []
        for before, after in pairwise(self.places + self.places[: self.is_cycle]):
            pairs += [(node, after.nodes.start) for node in before.nodes]
            pairs += [(before.nodes.start, node) for node in after.nodes]
        return pairs

    def place(self, stage: int) -> ListedStage:
        """Stages count from 1, and go on round a cycle."""
        if stage < 1 or (stage > len(self.places) and not self.is_cycle):
            end = "on" if self.is_cycle else f"to {len(self.places)}"
            raise InputError(f"stage must be a whole number from 1 {end}, or a node's name, not {stage}")
        return self.places[(stage - 1) % len(self.places)]

    def place_of(self, node: int) -> ListedStage:
        return next(place for place in self.places if node in place.nodes)

    def season_seen(self, place: ListedStage) -> int:
        """Return the season whose levels a stage's nodes stand for."""
        assert self.process is not None
        return (place.season - (not place.moves)) % self.process.period

    def arriving(self, place: ListedStage, past: Array) -> dict[int, float]:
        """The probabilities of a stage's nodes after this past."""
        assert self.process is not None
        chances = self.process.level_after(past, place.season) @ self.transitions(place)
        return {node: chance for node, chance in zip(place.nodes, chances.tolist(), strict=True) if chance > 0}

    def transitions(self, place: ListedStage) -> Array:
        """Into the stage, from the one before."""
        return self.process.transitions(place.season) if self.process and place.moves else np.eye(len(place.nodes))


class Unrolled(NamedTuple):
    """The arguments of a graph."""

    nodes: dict[str, Stage]
    start: dict[str, float]
    successors: dict[str, dict[str, float]]
    initial_state: Any


def unroll(stages: Any, initial_state: Any, past: Any, discount: float | None) -> tuple[Unrolled, Timeline]:
    """With a `discount`, the first stage follows the last. A turn is repeated until the seasons come round too."""
    if not isinstance(stages, Sequence) or not 0 < len(stages) <= limits.STAGES:
        raise InputError(f"a model needs a list of 1 to {limits.STAGES:,} stages")
    process = _only_process(stages)
    if process is None and past is not None:
        raise InputError("`past` is for a model whose stages take an Autoregression or a MarkovChain")
    moves = sum(isinstance(stage, ProcessStage) for stage in stages)
    turns = 1 if process is None or discount is None else process.period // math.gcd(moves, process.period)
    listed = list(stages) * turns
    positions: dict[int, int] = {}
    pattern = [positions.setdefault(id(stage), t) for t, stage in enumerate(stages)]
    timeline = Timeline(_places(listed, process), discount is not None, process, pattern)
    names = [
        str(t) if len(place.nodes) == 1 else markov_name(t, level + 1)
        for t, place in enumerate(timeline.places, 1)
        for level in range(len(place.nodes))
    ]
    successors: dict[str, dict[str, float]] = {}
    for t, (before, after) in enumerate(pairwise(timeline.places + timeline.places[: timeline.is_cycle]), 1):
        factor = discount if discount is not None and t % len(stages) == 0 else 1.0
        for node, row in zip(before.nodes, (factor * timeline.transitions(after)).tolist(), strict=True):
            successors[names[node]] = {names[n]: p for n, p in zip(after.nodes, row, strict=True) if p > 0}
    start = {0: 1.0}
    if process is not None:
        known = process.history if past is None else process.read_past(past)
        if len(known) < process.lags:
            raise InputError(f"past: give the process's last {counted(process.lags, 'value')}, with the oldest first")
        start = timeline.arriving(timeline.places[0], known)
        if added := process.state_after(known, process.next_season):
            initial_state = _by_name(initial_state, listed[0]) | added
    nodes = dict(zip(names, _stages_of_nodes(listed, timeline), strict=True))
    return Unrolled(nodes, {names[n]: p for n, p in start.items()}, successors, initial_state), timeline


def markov_name(stage: Any, state: Any) -> str:
    return f"t{stage}_m{state}"


def _only_process(stages: Sequence[Any]) -> StochasticProcess | None:
    processes = {id(stage.process): stage.process for stage in stages if isinstance(stage, ProcessStage)}
    if len(processes) > 1:
        raise InputError(
            "the stages take different processes; fit one to all the series, and give that one object to each stage"
        )
    return next(iter(processes.values()), None)


def _places(stages: list[Any], process: StochasticProcess | None) -> list[ListedStage]:
    places: list[ListedStage] = []
    season = process.next_season if process else 0
    for stage in stages:
        moves = isinstance(stage, ProcessStage)
        levels = process.levels((season - (not moves)) % process.period) if process else 1
        first = places[-1].nodes.stop if places else 0
        if first + levels > limits.NODES:
            raise InputError(f"the model would have more than {limits.NODES:,} nodes; use fewer stages or levels")
        places.append(ListedStage(range(first, first + levels), season, moves))
        season = (season + moves) % process.period if process else 0
    return places


def _stages_of_nodes(stages: list[Any], timeline: Timeline) -> list[Stage]:
    """A stage that comes again in the same season is the same object, so that it is checked and set up once."""
    if (process := timeline.process) is None:
        return stages
    made: dict[tuple[int, int | None], list[Stage]] = {}
    found = []
    for t, (stage, place) in enumerate(zip(stages, timeline.places, strict=True), 1):
        key = (id(stage), place.season if place.moves else None)
        if key not in made:
            with located(f"stage {t}"):
                levels = range(len(place.nodes))
                made[key] = (
                    [process.stage(stage, place.season, k) for k in levels] if place.moves else [process.waiting(stage)]
                )
        found += made[key] if place.moves else made[key] * len(place.nodes)
    return found


def _by_name(initial_state: Any, first: Stage) -> dict[str, Any]:
    if isinstance(initial_state, Mapping | None):
        return dict(initial_state or {})
    with located("initial_state"):
        layout = state_layout(first)
        return layout.split(layout.vector("the value", initial_state))
