"""Models from StochOptFormat files."""

from pathlib import Path

from sqdp_cli import names
from sqdp_cli.errors import InputError, located
from sqdp_cli.files import read_json
from sqdp_cli.formats import sof_schema as schema
from sqdp_cli.formats.sof_subproblem import Template
from sqdp_cli.models.multistage import MultistageModel
from sqdp_cli.models.stage import TemplateStage


def read_model(path: str | Path) -> MultistageModel:
    """Read a StochOptFormat 1.x file, plain or gzipped, whose policy graph is a chain."""
    with located(path):
        graph = schema.parse(read_json(Path(path)))
        chain, states = _chain(graph), list(graph.root.state_variables)
        templates: dict[str, Template] = {}
        stages = []
        for name, discount in chain.items():
            node = graph.nodes[name]
            if node.subproblem not in templates:
                templates[node.subproblem] = _template(graph, name, states)
            template = templates[node.subproblem]
            stage = TemplateStage(
                template.decisions,
                state=template.outgoing,
                outcomes=[realization.support for realization in node.realizations] or None,
                probabilities=[realization.probability for realization in node.realizations] or None,
                discount=discount,
                template=template,
            )
            stages.append(stage)
        senses = {template.sense for template in templates.values()} - {"feasibility"}
        if len(senses) > 1:
            raise InputError("some subproblems minimise and others maximise")
        scenarios = [
            _scenario(graph, list(chain), number, visits) for number, visits in enumerate(graph.validation_scenarios, 1)
        ]
        sense = senses.pop() if senses else "min"
        return MultistageModel(stages, graph.root.state_variables, sense=sense, validation_scenarios=scenarios)


def _chain(graph: schema.PolicyGraph) -> dict[str, float]:
    """The nodes in order, each with the probability of going on to it, which discounts its cost."""
    chain: dict[str, float] = {}
    place, successors = "the root", graph.root.successors
    while reached := {name: probability for name, probability in successors.items() if probability > 0}:
        if len(reached) > 1:
            raise InputError(
                f"{place} has {len(reached)} successors: Markov and branching graphs are not supported, only chains"
            )
        ((name, probability),) = reached.items()
        if name not in graph.nodes:
            raise InputError(f"{place}: {names.unknown('successor', name, graph.nodes)}")
        if name in chain:
            raise InputError(f"{place} leads back to node '{name}': cyclic graphs are not supported, only chains")
        chain[name] = probability
        place, successors = f"node '{name}'", graph.nodes[name].successors
    if stray := [name for name in graph.nodes if name not in chain]:
        raise InputError(f"node '{stray[0]}' cannot be reached from the root")
    return chain


def _template(graph: schema.PolicyGraph, node: str, states: list[str]) -> Template:
    name = graph.nodes[node].subproblem
    if name not in graph.subproblems:
        raise InputError(f"node '{node}': {names.unknown('subproblem', name, graph.subproblems)}")
    with located(f"subproblem '{name}'"):
        if odd := set(states).symmetric_difference(graph.subproblems[name].state_variables):
            raise InputError(f"the state variable '{min(odd)}' must be in the root and in every subproblem")
        return Template(graph.subproblems[name], states)


def _scenario(
    graph: schema.PolicyGraph, chain: list[str], number: int, visits: list[schema.Visit]
) -> list[dict[str, float]]:
    if [visit.node for visit in visits] != chain[: len(visits)] or not visits:
        raise InputError(f"validation scenario {number} does not follow the chain of nodes")
    supports = []
    for visit in visits:
        realizations = graph.nodes[visit.node].realizations
        only = realizations[0].support if len(realizations) == 1 else {}
        supports.append(only if visit.support is None else visit.support)
    return supports
