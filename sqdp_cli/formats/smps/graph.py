"""The nodes of an SMPS problem whose outcomes are listed."""

import itertools
import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.formats.smps.draws import Draws
from sqdp_cli.formats.smps.stage import PeriodTemplate
from sqdp_cli.formats.smps.stoch import Scenario, Stoch, Values
from sqdp_cli.models.graphs.graph import Sampler
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.risk.kinds import AnyRisk

_CORE = "in core"  # no scenario has a space in its name


@dataclass(eq=False)
class _Node:
    """Probabilities are weights here, which need not sum to 1."""

    suffix: str  # tells it from the other nodes of its period
    outcomes: list[Values] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    successors: dict["_Node", float] = field(default_factory=dict)


def listed_model(
    stoch: Stoch, templates: list[PeriodTemplate], sense: str, risk: AnyRisk | None, bound: float | None
) -> MultistageModel:
    root = _Node("")
    layers = _tree(root, stoch.scenarios, len(templates)) if stoch.scenarios else _lattice(root, stoch, len(templates))
    names = {
        node: f"{number}_{node.suffix}" if len(layer) > 1 else str(number)
        for number, layer in enumerate(layers, 1)
        for node in layer
    }

    def arcs(node: _Node) -> dict[str, float]:
        shares = _shares(list(node.successors.values()))
        return {names[successor]: share for successor, share in zip(node.successors, shares, strict=True)}

    stages = {}
    samplers: dict[str, Sampler] = {}
    for period, (template, layer) in enumerate(zip(templates, layers, strict=True)):
        in_core = template.in_core()
        for node in layer:
            outcomes = [in_core | {entry.label: value for entry, value in changes.items()} for changes in node.outcomes]
            stages[names[node]] = template.stage(outcomes, _shares(node.weights))
            if period in stoch.sampled:
                samplers[names[node]] = partial(_fresh_outcomes, outcomes[0], Draws(stoch.sampled[period]))
    successors = {name: arcs(node) for node, name in names.items()}
    model = MultistageModel.graph(stages, arcs(root), successors, sense=sense, risk=risk, bound=bound)
    graph_of(model).samplers = samplers
    return model


def _fresh_outcomes(
    listed: dict[str, float], draws: Draws, rng: np.random.Generator, count: int
) -> list[dict[str, float]]:
    """Draw outcomes that keep what the node remembers, which any of its listed outcomes has."""
    labels = [entry.label for entry in draws.entries]
    return [listed | dict(zip(labels, row, strict=True)) for row in draws(rng, count).tolist()]


def why_not_listed(stoch: Stoch, templates: list[PeriodTemplate]) -> str | None:
    """A message that starts with the file and the line."""
    for source in stoch.sources:
        if source.distribution != "DISCRETE":
            return (
                f"{source.line.place}: {source.name} is continuous and known before its period, so it cannot be listed"
            )
    spans = [(source, source.last_period) for source in stoch.sources]
    scenarios = list(stoch.scenarios.values())
    outcomes = numbers = 0
    for t, template in enumerate(templates):
        in_play = [source for source, last in spans if source.period <= t <= last]
        branched = [scenario for scenario in scenarios if scenario.period <= t]
        count = math.prod(len(source.probabilities) for source in in_play)
        if t and branched:
            count = len(branched)
        # Sources that nodes remember, here or in the period before, multiply the arcs between those nodes.
        remembered = [source for source, last in spans if source.period < last and source.period <= t <= last + 1]
        outcomes += max(count, math.prod(len(source.probabilities) for source in remembered))
        numbers += count * template.numbers_per_outcome() + len(scenarios)
        lines = [source.line for source in remembered + in_play] + [scenario.line for scenario in branched]
        if lines and outcomes > limits.SMPS_OUTCOMES:
            return f"{lines[-1].place}: the periods have more outcomes than the limit of {limits.SMPS_OUTCOMES:,}"
        if lines and numbers > limits.NUMBERS:
            return f"{lines[-1].place}: the outcomes would hold more numbers than the limit of {limits.NUMBERS:,}"
    return None


def _shares(weights: list[float]) -> list[float]:
    total = math.fsum(weights)
    return [weight / total for weight in weights]


def _of_period(values: Values, period: int) -> Values:
    return {entry: value for entry, value in values.items() if entry.period == period}


def _lattice(root: _Node, stoch: Stoch, periods: int) -> list[list[_Node]]:
    """A chain, unless a source is known before the last period that needs it. Then nodes remember its realisation."""
    sources = stoch.sources
    last = [source.last_period for source in sources]

    def draws(chosen: list[int]) -> list[tuple[dict[int, int], float]]:
        """Each way to pick a realisation of these sources, with its probability."""
        found = []
        for picks in itertools.product(*(range(len(sources[s].probabilities)) for s in chosen)):
            picked = dict(zip(chosen, picks, strict=True))
            found.append((picked, math.prod(sources[s].probabilities[pick] for s, pick in picked.items())))
        return found

    def values(picked: dict[int, int], period: int) -> Values:
        found: Values = {}
        for s, pick in picked.items():
            found |= sources[s].realisations[0] | sources[s].realisations[pick]
        return _of_period(found, period)

    layers = []
    before: dict[tuple[tuple[int, int], ...], _Node] = {(): root}
    for t in range(periods):
        new = [s for s, source in enumerate(sources) if source.period == t]
        passing = draws([s for s in new if last[s] == t])
        lasting = draws([s for s in new if last[s] > t])
        layer: dict[tuple[tuple[int, int], ...], _Node] = {}
        for remembered, parent in before.items():
            kept = {s: pick for s, pick in remembered if last[s] >= t}
            for picked, probability in lasting:
                if probability == 0:
                    continue
                known = kept | picked
                key = tuple(known.items())
                if key not in layer:
                    outcomes = [values(known | drawn, t) for drawn, _ in passing]
                    suffix = "_".join(str(pick + 1) for pick in known.values())
                    layer[key] = _Node(suffix, outcomes, [weight for _, weight in passing])
                parent.successors[layer[key]] = probability
        layers.append(list(layer.values()))
        before = layer
    return layers


def _tree(root: _Node, scenarios: dict[str, Scenario], periods: int) -> list[list[_Node]]:
    """Scenarios that part only in the last period are the outcomes of one node."""
    # A path has, for each period, the scenario that it is shared with and the values there.
    core_path: list[tuple[str, Values]] = [(_CORE, {}) for _ in range(periods)]
    paths: dict[str, list[tuple[str, Values]]] = {}
    openings: dict[frozenset[object], str] = {frozenset(): _CORE}
    layers: list[dict[str, _Node]] = [{} for _ in range(periods)]
    for name, scenario in scenarios.items():
        path = paths[name] = list(core_path if scenario.parent is None else paths[scenario.parent])
        for t in range(scenario.period, periods):
            path[t] = (name, path[t][1] | _of_period(scenario.changes, t))
        # Files often let all scenarios branch in the first period. With the same data there, they share its decision.
        opening = path[0][1]
        differences = frozenset((entry, value) for entry, value in opening.items() if value != entry.in_core)
        path[0] = (openings.setdefault(differences, name), opening)
        if scenario.probability > 0:
            _add_path(root, layers, path, scenario.probability)
    return [list(layer.values()) for layer in layers]


def _add_path(root: _Node, layers: list[dict[str, _Node]], path: list[tuple[str, Values]], probability: float) -> None:
    parent = root
    for layer, (owner, values) in zip(layers, path, strict=True):
        if layer is layers[-1]:
            node = layer.setdefault(parent.suffix, _Node(parent.suffix))
            node.outcomes.append(values)
            node.weights.append(probability)
        else:
            node = layer.setdefault(owner, _Node(owner, [values], [1.0]))
        parent.successors[node] = parent.successors.get(node, 0.0) + probability
        parent = node
