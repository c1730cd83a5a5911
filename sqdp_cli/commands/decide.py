"""`sqdp decide`: one decision of a saved policy."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.api.deciding import decided_by
from sqdp_cli.api.policy import policy_of
from sqdp_cli.commands.build_progress import watched_build
from sqdp_cli.commands.opening import Source, as_multistage, open_model
from sqdp_cli.core import names
from sqdp_cli.core.arrays import Array, as_numbers
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.models.processes.lags import SHOCK
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.policies import policy_file


class Question(NamedTuple):
    """What the user has observed, as typed."""

    stage: str | None
    state: list[str]
    outcome: list[str]
    histories: list[Path]
    dayfirst: bool | None
    decimal: str | None


def decide(source: Source, saved: Path, trusts: bool, question: Question, as_json: bool) -> None:
    state = _by_name("--state", question.state) or None
    outcome = _outcome(question.outcome)
    with watched_build():
        graph = graph_of(as_multistage(source.model, open_model(source)[3]))
    policy = policy_of(policy_file.load(saved, graph, adopts_risk=True, trusts=trusts))
    stage: int | str = graph.first_stage if question.stage is None else question.stage
    if isinstance(stage, str) and stage.lstrip("-").isdecimal():
        stage = int(stage)
    with located("--stage"):
        nodes = graph.all_of(stage)
    if not isinstance(outcome, int):
        outcome = _completed(graph, nodes, outcome or {})
    n, (scaled, _, decisions) = decided_by(policy, stage, state, outcome, _past(graph, question))

    data = scaled.data
    variables = decisions.variables[0] * scaled.variable_units + 0.0
    slopes = decisions.slope[0] * (scaled.value_unit / scaled.incoming_units) + 0.0
    cost = graph.sign * graph.cost_unit * float(decisions.cost[0]) + 0.0
    name = graph.nodes[n].name
    if as_json:
        answer = {"stage": stage, "node": name, "decision": _listed(data.variables, variables), "stage_cost": cost}
        print(json.dumps(answer | {"marginal_values": _listed(data.incoming, slopes)}, indent=1))
        return
    word = "cost" if graph.sign > 0 else "value"
    where = graph.nodes[n].label if stage == name or str(stage) == name else f"stage {stage}, at node '{name}'"
    lines = [f"Decision in {where}:", *_rows(data.variables, variables, scaled.variable_units)]
    lines.append(f"The stage's own {word}: {_shown(cost, graph.cost_unit)}")
    if marginal := _rows(data.incoming, slopes, np.abs(scaled.value_unit) / scaled.incoming_units):
        lines += [
            f"Marginal values, as the change of the {word} from here on with a unit more of each state:",
            *marginal,
        ]
    print("\n".join(lines))


def _by_name(flag: str, settings: list[str]) -> dict[str, Array]:
    values: dict[str, Array] = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        with located(f"{flag} {setting}"):
            if not equals or not name:
                raise InputError("expected NAME=VALUE, such as stored=80 or stored=[80,35]")
            if name in values:
                raise InputError(f"'{name}' is given twice")
            try:
                parsed = json.loads(text) if text.startswith("[[") else list(map(float, text.strip("[]").split(",")))
            except ValueError:
                raise InputError("the value must be a number, or a list such as [80,35]") from None
            numbers = as_numbers("the value", parsed)
            values[name] = numbers.reshape(()) if numbers.size == 1 else numbers
    return values


def _outcome(settings: list[str]) -> int | dict[str, Array] | None:
    return int(settings[0]) if len(settings) == 1 and settings[0].isdecimal() else _by_name("--outcome", settings)


def _completed(graph: Graph, nodes: list[int], given: dict[str, Array]) -> dict[str, Array] | None:
    """All that is random in the stage must be given. What its outcomes have in common may be left out."""
    listed = [graph.nodes[n].data.random_values for n in nodes]
    values = {name: [own[name] for own in listed if name in own] for name in listed[0]}
    fixed = {name: own[0][0] for name, own in values.items() if all((each == own[0][0]).all() for each in own)}
    random = [name for name in values if name not in fixed and name != SHOCK]
    if SHOCK in values and graph.timeline and graph.timeline.process:
        random = [*graph.timeline.process.lags.series.sizes, *random]
        fixed.pop(SHOCK, None)
    missing = [name for name in random if name not in given]
    if missing and set(given) <= {*random, *fixed}:
        raise InputError(f"--outcome: there is no value for '{missing[0]}'; give it as --outcome {missing[0]}=VALUE")
    if missing:
        raise InputError(f"--outcome: {names.unknown('random value', min(set(given) - {*random, *fixed}), random)}")
    return fixed | given if given else None


def _past(graph: Graph, question: Question) -> dict[str, Any] | None:
    if not question.histories:
        return None
    if graph.timeline is None or graph.timeline.process is None:
        raise InputError("--history is for a model whose stages take an Autoregression or a MarkovChain")
    from sqdp_cli.formats.histories.matching import history_for

    history = history_for(graph, question.histories, question.dayfirst, question.decimal)
    return {name: values for name, values in history.items() if name in graph.timeline.process.series.sizes} or history


def _listed(layout: Layout, values: Array) -> dict[str, Any]:
    return {name: np.asarray(block).tolist() for name, block in layout.split(values).items()}


def _rows(layout: Layout, values: Array, units: Array) -> list[str]:
    shown = layout.shown_labels()
    width = max(map(len, shown), default=0)
    entries = dict(zip(layout.labels(), map(_shown, values, units), strict=True))
    return [f"  {label:<{width}}  {entries[label]}" for label in shown]


def _shown(value: float, unit: float) -> str:
    """What is only a solver's rounding shows as 0."""
    return f"{value if abs(value) > 1e-9 * unit else 0:.6g}"
