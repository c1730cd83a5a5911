"""The one multistage model inside: a graph of nodes, as a minimisation. A chain of stages is the plain case."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array, Matrix
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.layers import Layers, NodeStates, Transition, linked
from sqdp_cli.models.processes.timeline import Timeline, markov_name
from sqdp_cli.models.risk.kinds import AnyRisk
from sqdp_cli.models.risk.measure import measure_of
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.models.stages.stage_data import StageData
from sqdp_cli.models.units import fit_units

ROOT = -1  # what comes before the first nodes. Lists by node that cover it too have it last
LONGEST_HORIZON = 1e6  # the discounted number of stages

Sampler = Callable[[np.random.Generator, int], Sequence[Mapping[str, Any]]]  # draws so many outcomes of a node


@dataclass(frozen=True, eq=False)
class Node:
    name: str
    label: str  # in messages
    data: StageData
    stage: ScaledStage


class Graph:
    """`arcs` has each node's successors with their positive probabilities, and then the root's."""

    def __init__(
        self,
        stages: Mapping[str, StageData],
        arcs: list[dict[int, float]],
        initial_state: Array,
        sign: float,
        timeline: Timeline | None = None,
    ) -> None:
        self.arcs, self.sign, self.given_state = arcs, sign, initial_state
        self.is_listed_in_turn = [list(each) for each in arcs] == [*([n] for n in range(1, len(stages))), [], [0]]
        self.risk: AnyRisk | None = None
        self.bound: float | None = None  # the user's, on the cost after any node, scaled
        self.samplers: dict[str, Sampler] = {}  # by name, for the nodes whose listed outcomes are only a sample
        self.released_fingerprint: str | None = None  # in version 1 of policies, the initial state's keys had an order
        self.timeline = timeline  # of a model that was given as a list of stages
        scaled = self._scale(list(stages.values()))
        self.nodes = [
            Node(name, f"stage {name}" if name == str(number) else f"node '{name}'", data, scaled[data])
            for number, (name, data) in enumerate(stages.items(), 1)
        ]
        self.widest_state = max(len(initial_state), *(len(data.state) for data in scaled))
        self._connect()
        self.first_stage = 1  # the number of the stage at which paths start
        self.stage_numbers = self.depths  # of the nodes; they stay if the graph is restarted

    def _connect(self) -> None:
        self.initial_state = self.given_state / self.first_node.stage.incoming_units
        self.transitions = self._transitions()
        self.depths = self._depths()
        self.order, self.is_cyclic = self._in_order()
        self.is_chain = not self.is_cyclic and len(self.order) == len(self.nodes) and max(map(len, self.arcs)) == 1
        if self.is_cyclic:
            self._check_discounting()

    @property
    def first_node(self) -> Node:
        """One of those that can come first. They all take in the same state."""
        return self.nodes[next(iter(self.arcs[ROOT]))]

    def at_root(self, count: int) -> NodeStates:
        """Return the start of so many paths."""
        states = np.zeros((count, self.widest_state))
        states[:, : len(self.initial_state)] = self.initial_state
        return NodeStates(np.full(count, ROOT), states)

    def restarted(self, initial_state: Array, start: dict[int, float], first_stage: int | None = None) -> Graph:
        """Return the graph from other first nodes and another initial state, which is in the user's units."""
        graph = copy.copy(self)
        for name, member in vars(Graph).items():
            if isinstance(member, cached_property):
                vars(graph).pop(name, None)
        graph.given_state = initial_state
        graph.arcs = [*self.arcs[:ROOT], start]
        graph.first_stage = first_stage or self.first_stage
        graph.is_listed_in_turn = self.is_listed_in_turn and list(start) == [0]
        graph._connect()
        return graph.with_risk(self.risk)

    def _scale(self, stages: list[StageData]) -> dict[StageData, ScaledStage]:
        distinct = {data: number for number, data in enumerate(dict.fromkeys(stages))}
        numbers = [distinct[data] for data in stages]
        moves = [(before, after) for before, own in enumerate(self.arcs[:ROOT]) for after in own]
        firsts = list(self.arcs[ROOT])
        if self.timeline is not None:  # observed values may lead to any level, whether or not an arc does
            moves += self.timeline.links()
            firsts += self.timeline.stages[0].nodes
        links = {(numbers[before], numbers[after]) for before, after in moves}
        programs = [data.parametric(data.outcomes) for data in distinct]
        units, self.cost_unit = fit_units(programs, links, [numbers[n] for n in firsts], self.given_state)
        return {
            data: ScaledStage(data, data.outcomes, programs[i], units[i], self.cost_unit)
            for data, i in distinct.items()
        }

    def _transitions(self) -> list[Transition | None]:
        branches: dict[tuple[int, ...], tuple[Array, Array, Array, Array, Array]] = {}
        transitions: list[Transition | None] = []
        for arcs in self.arcs:
            if not arcs:
                transitions.append(None)
                continue
            successors = tuple(arcs)
            if successors not in branches:
                stages = [self.nodes[n].data for n in successors]
                counts = np.array([len(stage.outcomes) for stage in stages])
                branches[successors] = (
                    counts,
                    np.repeat(successors, counts),
                    np.concatenate([np.arange(count) for count in counts]),
                    np.concatenate([stage.probabilities for stage in stages]),
                    np.repeat([stage.discount for stage in stages], counts),
                )
            counts, nodes, outcomes, probabilities, discounts = branches[successors]
            going_on = math.fsum(arcs.values())
            shares = np.repeat(np.array(list(arcs.values())) / going_on, counts)
            transitions.append(
                Transition(successors, nodes, outcomes, shares * probabilities, going_on * discounts, None)
            )
        return transitions

    def _depths(self) -> dict[int, int]:
        """The first stage at which each node can be reached, counted from 1. Other nodes are left out."""
        depths, waiting = {ROOT: 0}, [ROOT]
        for node in waiting:
            for successor in self.arcs[node]:
                if successor not in depths:
                    depths[successor] = depths[node] + 1
                    waiting.append(successor)
        del depths[ROOT]
        return depths

    def _in_order(self) -> tuple[list[int], bool]:
        """The nodes that can be reached, each before its successors if there is no cycle; and whether there is one."""
        try:
            return list(TopologicalSorter({n: self.arcs[n] for n in self.depths}).static_order())[::-1], False
        except CycleError:
            return list(self.depths), True

    def _check_discounting(self) -> None:
        try:
            horizons = self.discounted_sums(np.ones(len(self.nodes)))
        except RuntimeError:
            horizons = np.full(len(self.nodes), np.inf)
        if not ((horizons > -1e-9) & (horizons < LONGEST_HORIZON)).all():
            raise InputError(
                "the graph has a cycle that is not discounted, so its cost has no limit: on each cycle, the "
                "probabilities of some node's successors must sum to less than 1"
            )

    def discounted_sums(self, values: Array) -> Array:
        """For each node and the root, the expected discounted sum of these values over all nodes that follow it."""
        reached = [*self.depths, ROOT]
        rows = np.repeat(reached, [len(self.arcs[n]) for n in reached]) % len(self.arcs)
        columns = [successor for n in reached for successor in self.arcs[n]]
        weights = [p * self.nodes[successor].data.discount for n in reached for successor, p in self.arcs[n].items()]
        step: Matrix = sparse.csc_array((weights, (rows, columns)), shape=(len(self.arcs),) * 2)
        return np.asarray(
            splu(sparse.eye_array(len(self.arcs), format="csc") - step).solve(step @ np.append(values, 0))
        )

    def with_risk(self, risk: AnyRisk | None) -> Graph:
        """The root keeps the expectation."""
        graph = copy.copy(self)
        for name in ("layers", "siblings", "is_risk_averse"):
            vars(graph).pop(name, None)
        graph.risk = risk
        graph.transitions = self._transitions()
        if risk is None:
            return graph
        with located("risk: nodes"):
            named = [n for key in risk.nodes or () for n in self._in_all_turns(key)]
        measure = measure_of(risk, self.cost_unit)
        for n in range(len(self.nodes)) if risk.nodes is None else named:
            if (transition := graph.transitions[n]) is not None:
                graph.transitions[n] = replace(transition, measure=measure)
        return graph

    def _in_all_turns(self, key: Any) -> list[int]:
        """A stage of a cycle's list has nodes in each turn that it takes for the seasons to come round."""
        if self.timeline is None or not isinstance(key, int | np.integer) or not 1 <= key <= self.timeline.turn:
            return self.all_of(key)
        return [n for listed in self.timeline.stages[key - 1 :: self.timeline.turn] for n in listed.nodes]

    def chain(self) -> list[tuple[Node, float]]:
        """The nodes of a chain in turn, each with the probability of the arc that leads to it."""
        return [(self.nodes[n], self.arcs[before][n]) for before, n in pairwise([ROOT, *self.order])]

    def transition(self, node: int) -> Transition:
        """The transition of a node that something follows."""
        transition = self.transitions[node]
        assert transition is not None
        return transition

    @cached_property
    def siblings(self) -> dict[int, list[tuple[int, Transition]]]:
        """For each node that has a transition, the nodes with the same successors and their transitions."""
        groups: dict[tuple[int, ...], list[tuple[int, Transition]]] = {}
        for n in self.order:
            if (transition := self.transitions[n]) is not None:
                groups.setdefault(transition.successors, []).append((n, transition))
        return {n: group for group in groups.values() for n, _ in group}

    @cached_property
    def layers(self) -> Layers:
        """Without a cycle, a layer's successors are all in later layers."""
        if self.is_cyclic:
            groups = sorted(
                linked(list(self.siblings), self.arcs), key=lambda group: min(map(self.depths.__getitem__, group))
            )
        else:
            alike: dict[int, list[int]] = {}
            for n in self.siblings:
                alike.setdefault(self._heights[n], []).append(n)
            groups = [group for height in sorted(alike, reverse=True) for group in linked(alike[height], self.arcs)]
        return Layers([[ROOT], *groups], self.transitions)

    @cached_property
    def is_risk_averse(self) -> bool:
        return any(transition is not None and transition.measure is not None for transition in self.transitions)

    @cached_property
    def predecessors(self) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in self.nodes]
        for n, arcs in enumerate(self.arcs[:ROOT]):
            for successor in arcs:
                found[successor].append(n)
        return found

    @cached_property
    def copies(self) -> dict[int, int]:
        """How often each node of an acyclic graph is entered in the scenario tree."""
        entered = dict.fromkeys(self.order, 0) | dict.fromkeys(self.arcs[ROOT], 1)
        for n in self.order:
            left = entered[n] * len(self.nodes[n].data.outcomes)
            for successor in self.arcs[n]:
                entered[successor] += left
        return entered

    @cached_property
    def tree_size(self) -> float:
        """The number of nodes in the scenario tree."""
        if self.is_cyclic:
            return math.inf
        return sum(count * len(self.nodes[n].data.outcomes) for n, count in self.copies.items())

    @cached_property
    def path_length(self) -> float:
        """The most stages of a path; with a cycle, their mean number."""
        if self.is_cyclic:
            return max(float(self.discounted_sums(np.ones(len(self.nodes)))[ROOT]), 1.0)
        return self._heights[ROOT]

    @cached_property
    def turn(self) -> int:
        """The number of stages that it takes to reach every node of a cycle, or the end of any other graph."""
        return max(self.depths.values()) if self.is_cyclic else self._heights[ROOT]

    @cached_property
    def _heights(self) -> dict[int, int]:
        """The most stages that follow each node of an acyclic graph."""
        heights: dict[int, int] = {}
        for n in [*reversed(self.order), ROOT]:
            heights[n] = max((1 + heights[successor] for successor in self.arcs[n]), default=0)
        return heights

    @cached_property
    def survival(self) -> list[float]:
        """For each node, the probability that a forward pass goes on. Only on a cycle does it end at random."""
        chances = [1.0] * len(self.transitions)
        for n in self.siblings if self.is_cyclic else ():
            chances[n] = min(float(self.transition(n).expectation.sum()), 1.0)
        return chances

    def all_of(self, key: Any) -> list[int]:
        """The nodes that a user means by a node's name, a stage's number, or a Markov chain's (stage, state)."""
        if isinstance(key, tuple | list) and len(key) == 2:
            key = markov_name(*key)
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            if str(key) in self._by_name:
                return [self._by_name[str(key)]]
            if self.timeline is not None:
                return list(self.timeline.stage(int(key)).nodes)
            if found := [n for n, number in self.stage_numbers.items() if number == key]:
                return found
        if not isinstance(key, str):
            raise InputError(
                f"stage must be a whole number from 1 to {max(self.stage_numbers.values())}, or a node's name, "
                f"not {key!r}"
            )
        if key not in self._by_name:
            raise InputError(names.unknown("node", key, self._by_name))
        return [self._by_name[key]]

    def find(self, key: Any) -> int:
        found = self.all_of(key)
        if len(found) > 1:
            raise InputError(f"stage {key} has {len(found)} nodes: name one, such as '{self.nodes[found[0]].name}'")
        return found[0]

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {node.name: n for n, node in enumerate(self.nodes)}

    @cached_property
    def fingerprint(self) -> str:
        """Changes with any number of the model but its risk, and with no name, order of keys or encoding."""
        return self.fingerprint_with(self.nodes[0].data, self.given_state)

    def fingerprint_with(self, first: StageData, initial_state: Array) -> str:
        stages = [first, *(node.data for node in self.nodes[1:])]
        if self.is_listed_in_turn:
            discounts = [self.arcs[n - 1][n] * stage.discount for n, stage in enumerate(stages)]
            return digest((self.sign, initial_state, list(map(StageData.numbers, stages, discounts)))).hex()
        arcs = [(np.array(list(own)), np.array(list(own.values()))) for own in self.arcs]
        return digest((self.sign, initial_state, [stage.numbers(stage.discount) for stage in stages], arcs)).hex()


def count_in_words(count: float) -> str:
    if count == math.inf:
        return "endlessly many"
    return f"{count:,}" if count < 10**12 else f"about 1e{round(math.log10(count))}"
