"""From a user's list of stages to nodes, and back: which time and which nodes a stage's number stands for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.models.processes.joint import JointProcess, Pasts, ProcessStage
from sqdp_cli.models.processes.lags import PAST
from sqdp_cli.models.stages.stage import Stage, state_layout


class ListedStage(NamedTuple):
    """One stage of the list."""

    nodes: range  # one for each level
    time: int  # the number of steps that the process has made before the stage
    moves: bool  # whether the stage takes the process, and so sees its next step

    @property
    def time_seen(self) -> int:
        """The time whose levels the nodes stand for."""
        return self.time - (not self.moves)


@dataclass(frozen=True)
class Timeline:
    stages: list[ListedStage]
    repeats_from: int | None  # on a cycle, the position of the stage that follows the last
    process: JointProcess | None
    pattern: list[int]  # for each stage of the user's list, the first position of the same object
    pasts: Pasts  # of the process's parts, before the stage at which the model starts

    @property
    def is_cycle(self) -> bool:
        return self.repeats_from is not None

    @property
    def turn(self) -> int:
        """The length of the user's list. A cycle repeats it until the seasons come round too."""
        return len(self.pattern)

    def in_pairs(self) -> list[tuple[ListedStage, ListedStage]]:
        """Return each stage with the one that follows it."""
        return list(pairwise(self.stages + ([] if self.repeats_from is None else [self.stages[self.repeats_from]])))

    def links(self) -> list[tuple[int, int]]:
        """Return pairs of nodes that are enough to connect each level of a stage with each level of the next."""
        pairs = []
        for before, after in self.in_pairs():
            pairs += [(node, after.nodes.start) for node in before.nodes]
            pairs += [(before.nodes.start, node) for node in after.nodes]
        return pairs

    def stage(self, number: int) -> ListedStage:
        """Stages count from 1, and go on round a cycle."""
        if 1 <= number <= len(self.stages):
            return self.stages[number - 1]
        if number < 1 or self.repeats_from is None:
            end = "on" if self.is_cycle else f"to {len(self.stages)}"
            raise InputError(f"stage must be a whole number from 1 {end}, or a node's name, not {number}")
        return self.stages[self.repeats_from + (number - 1 - len(self.stages)) % (len(self.stages) - self.repeats_from)]

    def number_of(self, node: int) -> int:
        return next(number for number, listed in enumerate(self.stages, 1) if node in listed.nodes)

    def arriving(self, listed: ListedStage, pasts: Pasts) -> dict[int, float]:
        """Return the probabilities of a stage's nodes after these pasts."""
        assert self.process is not None
        chances = self.process.level_after(pasts, listed.time) @ self.transitions(listed)
        return {node: chance for node, chance in zip(listed.nodes, chances.tolist(), strict=True) if chance > 0}

    def transitions(self, listed: ListedStage) -> Array:
        """Return the probabilities of the moves into the stage from the one before."""
        return self.process.transitions(listed.time) if self.process and listed.moves else np.eye(len(listed.nodes))

    def past(self) -> dict[str, Array]:
        """Return by name the values of the process before the model starts, with the oldest first."""
        return {} if self.process is None else self.process.by_name(self.pasts)


class Unrolled(NamedTuple):
    """The arguments of a graph."""

    nodes: dict[str, Stage]
    start: dict[str, float]
    successors: dict[str, dict[str, float]]
    initial_state: Any


def unroll(stages: Any, initial_state: Any, past: Any, discount: float | None) -> tuple[Unrolled, Timeline]:
    """With a `discount`, the list is a turn of a cycle.

    That is repeated until a curve has ended, and then until the seasons come round too.
    """
    if not isinstance(stages, Sequence) or not 0 < len(stages) <= limits.STAGES:
        raise InputError(f"a model needs a list of 1 to {limits.STAGES:,} stages")
    process = _process_of(stages, past)
    first_turns, turns = 0, 1
    if process is not None and discount is not None:
        moves = sum(isinstance(stage, ProcessStage) for stage in stages)
        first_turns, turns = math.ceil(process.lead / moves), process.period // math.gcd(moves, process.period)
        if (first_turns + turns) * len(stages) > limits.NODES:
            raise InputError(f"the seasons come round only after {turns * len(stages):,} stages, which is too many")
    repeated = list(stages) * (first_turns + turns)
    positions: dict[int, int] = {}
    timeline = Timeline(
        _listed(repeated, process),
        None if discount is None else first_turns * len(stages),
        process,
        [positions.setdefault(id(stage), t) for t, stage in enumerate(stages)],
        [part.past for part in process.parts] if process else [],
    )
    names = [
        str(t) if len(listed.nodes) == 1 else markov_name(t, level + 1)
        for t, listed in enumerate(timeline.stages, 1)
        for level in range(len(listed.nodes))
    ]
    successors: dict[str, dict[str, float]] = {}
    for t, (before, after) in enumerate(timeline.in_pairs(), 1):
        factor = discount if discount is not None and t % len(stages) == 0 else 1.0
        for node, row in zip(before.nodes, (factor * timeline.transitions(after)).tolist(), strict=True):
            successors[names[node]] = {names[n]: p for n, p in zip(after.nodes, row, strict=True) if p > 0}
    start = {0: 1.0}
    if process is not None:
        start = timeline.arriving(timeline.stages[0], timeline.pasts)
        with located("past"):
            lags = process.lags_after(timeline.pasts, 0)
        if len(lags):
            initial_state = _by_name(initial_state, stages[0]) | {PAST: lags}
    nodes = dict(zip(names, _stages_of_nodes(repeated, timeline), strict=True))
    return Unrolled(nodes, {names[n]: p for n, p in start.items()}, successors, initial_state), timeline


def markov_name(stage: Any, state: Any) -> str:
    return f"t{stage}_m{state}"


def _process_of(stages: Sequence[Any], past: Any) -> JointProcess | None:
    taking = [stage for stage in stages if isinstance(stage, ProcessStage)]
    if not taking:
        if past is not None:
            raise InputError("`past` is for a model whose stages take an Autoregression or a MarkovChain")
        return None
    if len({frozenset(map(id, stage.parts)) for stage in taking}) > 1:
        raise InputError(
            "the stages take different processes; give the same objects to each stage that takes any, in one list"
        )
    fitted = JointProcess(taking[0].parts)
    if past is None:
        return fitted
    process = fitted.starting_after(past)
    is_moved = any((new.now - old.now) % old.period for new, old in zip(process.parts, fitted.parts, strict=True))
    if is_moved and len(set(map(id, taking[1:-1]))) > 1:
        warn(
            "the past ends in another season than the fitted history, so the first stage is in another one too. If "
            "your stages stand for seasons, turn the list to match, or use the model's `starting_at`"
        )
    return process


def _listed(stages: list[Any], process: JointProcess | None) -> list[ListedStage]:
    found: list[ListedStage] = []
    time = 0
    for stage in stages:
        moves = isinstance(stage, ProcessStage)
        levels = process.levels(time - (not moves)) if process else 1
        first = found[-1].nodes.stop if found else 0
        if first + levels > limits.NODES:
            raise InputError(f"the model would have more than {limits.NODES:,} nodes; use fewer stages or levels")
        found.append(ListedStage(range(first, first + levels), time, moves))
        time += moves
    return found


def _stages_of_nodes(stages: list[Any], timeline: Timeline) -> list[Stage]:
    """A stage that comes again in the same season is the same object, so that it is checked and set up once."""
    if (process := timeline.process) is None:
        return stages
    made: dict[tuple[int, int | None], list[Stage]] = {}
    found = []
    for t, (stage, (nodes, time, moves)) in enumerate(zip(stages, timeline.stages, strict=True), 1):
        key = (id(stage), process.phase(time) if moves else None)
        if key not in made:
            with located(f"stage {t}"):
                levels = range(len(nodes))
                made[key] = [process.stage(stage, time, k) for k in levels] if moves else [process.waiting(stage)]
        found += made[key] if moves else made[key] * len(nodes)
    return found


def _by_name(initial_state: Any, first: Stage) -> dict[str, Any]:
    if isinstance(initial_state, Mapping | None):
        return dict(initial_state or {})
    with located("initial_state"):
        layout = state_layout(first)
        return layout.split(layout.vector("the value", initial_state))
