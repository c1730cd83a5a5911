"""A multistage model as a StochOptFormat 1.0 document."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.formats.sof.stage_writer import Json, Names, StageWriter, StateKey, state_keys
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.graphs.scenarios import from_scenarios
from sqdp_cli.models.risk.kinds import in_words
from sqdp_cli.models.stages.stage_data import Outcome, StageData

_ROUNDING = 1e-12  # of a sum of probabilities


@dataclass(eq=False)
class _Part:
    """Some outcomes of a stage, which one subproblem can hold. Those of validation scenarios come last."""

    listed: list[int] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    share: float = 0.0  # of the stage's probability
    name: str = ""
    supports: list[dict[str, float]] = field(default_factory=list)


class GraphWriter:
    """`omissions` says what the `document` lacks of the model.

    No random variable can stand in a Hessian, or make a limit infinite. A node whose outcomes differ in that way is
    written as several nodes, and the arcs into it are shared out among them.
    """

    def __init__(self, model: MultistageModel) -> None:
        self._graph = graph = graph_of(model)
        self.omissions = list(_omissions(graph))
        self._nodes = sorted(graph.depths)  # any other is never reached
        self._digest = cache(digest)
        self._sizes = _sizes(graph)
        self._states = _state_labels([graph.nodes[n].data for n in self._nodes])
        stages = {n: (graph.nodes[n].data, float(self._sizes[ROOT] / self._sizes[n])) for n in self._nodes}
        parts = {stage: self._parts_of(stage[0]) for stage in dict.fromkeys(stages.values())}
        self._parts = {n: parts[stage] for n, stage in stages.items()}
        self._names = self._node_names()
        try:
            scenarios = self._visits(model.validation_scenarios)
        except InputError as error:
            scenarios = []
            self.omissions.append(f"the validation scenarios are left out: {error}")

        subproblems = {}
        for n, (data, weight) in stages.items():
            for part in self._parts[n].values():
                if not part.name:
                    with located(graph.nodes[n].label):
                        writer = StageWriter(data, part.outcomes, part.listed, self._states, weight)
                    part.name, part.supports = self._names[n, part], writer.supports
                    subproblems[part.name] = writer.subproblem
        start = dict(zip(state_keys(graph.first_node.data.incoming), graph.given_state.tolist(), strict=True))
        self.document: Json = {
            "version": {"major": 1, "minor": 0},
            "root": {
                "state_variables": {label: start.get(key, 0.0) for key, label in self._states.items()},
                "successors": self._successors(ROOT),
            },
            "nodes": {name: self._node(n, part) for (n, part), name in self._names.items()},
            "subproblems": subproblems,
        }
        if scenarios:
            self.document["validation_scenarios"] = [
                [{"node": self._names[n, part], "support": part.supports[j]} for n, part, j in visits]
                for visits in scenarios
            ]

    def _form(self, outcome: Outcome) -> tuple[Any, ...]:
        hessians = [outcome.hessian, *(quadratic.hessian for quadratic in outcome.quadratics)]
        are_finite = [np.isfinite(limits).tobytes() for limits in (outcome.lower, outcome.upper, outcome.row_lower)]
        return *map(self._digest, hessians), *are_finite, outcome.cones

    def _parts_of(self, data: StageData) -> dict[tuple[Any, ...], _Part]:
        parts: dict[tuple[Any, ...], _Part] = {}
        for j in np.flatnonzero(data.probabilities).tolist():
            part = parts.setdefault(self._form(data.outcomes[j]), _Part())
            part.listed.append(j)
            part.outcomes.append(data.outcomes[j])
        for part in parts.values():
            part.share = math.fsum(data.probabilities[part.listed]) / math.fsum(data.probabilities)
        return parts

    def _node_names(self) -> dict[tuple[int, _Part], str]:
        names = Names()
        own = {n: names.new(self._graph.nodes[n].name) for n in self._nodes}
        return {
            (n, part): own[n] if len(self._parts[n]) == 1 else names.new(f"{own[n]}_{number}")
            for n in self._nodes
            for number, part in enumerate(self._parts[n].values(), 1)
        }

    def _visits(self, scenarios: Any) -> list[list[tuple[int, _Part, int]]]:
        """Add the scenarios' outcomes to their parts. Returns each visit's node, part, and place in that part."""
        graph = self._graph
        if len(scenarios) and graph.timeline is not None and graph.timeline.process is not None:
            raise InputError("they give the values of a fitted process, and the file holds only its noise")
        visits: list[list[tuple[int, _Part, int]]] = [[] for _ in scenarios]
        shared: dict[Any, Any] = {}
        for stage in from_scenarios(graph, scenarios).stages:
            for given in stage:
                for path in given.paths.tolist():
                    with located(given.place(path)):
                        outcome = graph.nodes[given.node].data.outcome(given.outcome(path), shared)
                        if (part := self._parts[given.node].get(self._form(outcome))) is None:
                            raise InputError("no outcome of the stage has this Hessian and these finite limits")
                    visits[path].append((given.node, part, len(part.outcomes)))
                    part.outcomes.append(outcome)
        return visits

    def _node(self, n: int, part: _Part) -> Json:
        node: Json = {"subproblem": part.name}
        if part.supports[0]:
            probabilities = self._graph.nodes[n].data.probabilities[part.listed]
            pairs = zip((probabilities / probabilities.sum()).tolist(), part.supports, strict=False)
            node["realizations"] = [{"probability": p, "support": support} for p, support in pairs]
        if successors := self._successors(n):
            node["successors"] = successors
        return node

    def _successors(self, n: int) -> dict[str, float]:
        """The format has no discount of a stage, so that becomes part of the arcs that lead to it."""
        found: dict[str, float] = {}
        for successor, arc in self._graph.arcs[n].items():
            weight = arc * self._graph.nodes[successor].data.discount * float(self._sizes[successor] / self._sizes[n])
            found |= {
                self._names[successor, part]: min(weight * part.share, 1.0) for part in self._parts[successor].values()
            }
        return found


def _sizes(graph: Graph) -> Array:
    """Return a number for each node and the root. An arc is multiplied by its end's over its start's.

    They are all 1, unless a discount above 1 would make some probabilities sum to more than 1. Then each node's cost
    is multiplied by the root's number over its own, which leaves the optimum as it is.
    """
    for n in [ROOT, *graph.depths]:
        if graph.arcs[n] and graph.transition(n).expectation.sum() > 1 + _ROUNDING:
            return 1 + graph.discounted_sums(np.ones(len(graph.nodes)))
    return np.ones(len(graph.arcs))


def _state_labels(stages: list[StageData]) -> dict[StateKey, str]:
    names = Names()
    labels: dict[StateKey, str] = {}
    for data in dict.fromkeys(stages):
        for layout in (data.outgoing, data.incoming):
            for key, label in zip(state_keys(layout), layout.labels(), strict=True):
                if key not in labels:
                    labels[key] = names.new(label)
    return labels


def _omissions(graph: Graph) -> Iterator[str]:
    if graph.is_risk_averse:
        yield f"the format holds no risk measure, so {in_words(graph.risk)} is left out, and the file is risk-neutral"
    if graph.bound is not None:
        bound = graph.sign * graph.bound * graph.cost_unit + 0.0
        yield f"the format holds no `bound`, so give the bound {bound:.15g} again when you read the file"
    if graph.samplers:
        yield "the format lists every outcome, so the file holds only the model's sample of its distributions"
