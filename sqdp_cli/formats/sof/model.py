"""Models from StochOptFormat files."""

import re
from pathlib import Path

from sqdp_cli.core import names
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.core.files import read_json
from sqdp_cli.formats.sof import schema
from sqdp_cli.formats.sof.subproblem import Template
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.risk.kinds import AnyRisk
from sqdp_cli.models.stages.stage import TemplateStage

_OTHER_FORMAT = (
    "the format is unknown. A StochOptFormat file starts with '{'. For SMPS, give a stoch file that ends in .sto, or "
    "any stoch file together with its core and time files"
)


def read_sof(path: Path, risk: AnyRisk | None, bound: float | None) -> MultistageModel:
    """A StochOptFormat 1.x file, plain or gzipped."""
    graph = schema.parse(read_json(path, _OTHER_FORMAT), path)
    states, templates, stages = list(graph.root.state_variables), dict[str, Template](), {}
    for name in _in_order(graph, path):
        node = graph.nodes[name]
        if node.subproblem not in templates:
            templates[node.subproblem] = _template(graph, name, states)
        template = templates[node.subproblem]
        stages[name] = TemplateStage(
            template.decisions,
            state=template.outgoing,
            outcomes=[realization.support for realization in node.realizations] or None,
            probabilities=[realization.probability for realization in node.realizations] or None,
            template=template,
        )
    senses = {template.sense for template in templates.values()} - {"feasibility"}
    if len(senses) > 1:
        raise InputError("some subproblems minimise and others maximise")
    model = MultistageModel.graph(
        stages,
        graph.root.successors,
        {name: node.successors for name, node in graph.nodes.items()},
        graph.root.state_variables,
        sense=senses.pop() if senses else "min",
        validation_scenarios=(scenarios := [_scenario(graph, visits) for visits in graph.validation_scenarios]),
        risk=risk,
        bound=bound,
    )
    if graph_of(model).is_chain:
        model.validation_scenarios = [[support for _, support in scenario] for scenario in scenarios]
    return model


def _in_order(graph: schema.PolicyGraph, path: Path) -> list[str]:
    """The nodes as they are reached from the root, so that the order of the file's keys does not matter."""
    order, seen = [""], set()
    for number, name in enumerate(order):
        successors = graph.nodes[name].successors if number else graph.root.successors
        for successor in sorted(successors, key=lambda other: (not successors[other], _natural(other))):
            if successor not in graph.nodes:
                place = f"node '{name}'" if number else "the root"
                raise InputError(f"{place}: {names.unknown('successor', successor, graph.nodes)}")
            if successor not in seen and successors[successor] > 0:
                seen.add(successor)
                order.append(successor)
    others = sorted(set(graph.nodes) - seen, key=_natural)
    listed = {name for node in graph.nodes.values() for name in node.successors} | set(graph.root.successors)
    if stray := [name for name in others if name not in listed]:
        warn(f"{path}: node '{stray[0]}' is no node's successor, so it is never reached and adds nothing to the cost")
    return order[1:] + others


def _natural(name: str) -> list[tuple[str, int]]:
    """Sorts "m2" before "m10"."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name)]


def _template(graph: schema.PolicyGraph, node: str, states: list[str]) -> Template:
    name = graph.nodes[node].subproblem
    if name not in graph.subproblems:
        raise InputError(f"node '{node}': {names.unknown('subproblem', name, graph.subproblems)}")
    with located(f"subproblem '{name}'"):
        if odd := set(states).symmetric_difference(graph.subproblems[name].state_variables):
            raise InputError(f"the state variable '{min(odd)}' must be in the root and in every subproblem")
        return Template(graph.subproblems[name], states)


def _scenario(graph: schema.PolicyGraph, visits: list[schema.Visit]) -> list[tuple[str, dict[str, float]]]:
    scenario = []
    for visit in visits:
        realizations = graph.nodes[visit.node].realizations if visit.node in graph.nodes else []
        only = realizations[0].support if len(realizations) == 1 else {}
        scenario.append((visit.node, only if visit.support is None else visit.support))
    return scenario
