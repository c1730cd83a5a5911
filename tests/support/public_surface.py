"""All that a program may rely on, as plain data. tests/stored/ holds this for each release."""

import csv
import dataclasses
import inspect
import json
from pathlib import Path

import typer

import sqdp_cli
from sqdp_cli.cli import app
from sqdp_cli.commands.run import load_experiments


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in parameters
    ]


def signatures():
    found = {}
    for name in sqdp_cli.__all__:
        member = getattr(sqdp_cli, name)
        if inspect.isclass(member) and issubclass(member, Exception):
            continue
        found[name] = signature(member)
        if inspect.isclass(member):
            routines = inspect.getmembers(member, inspect.isroutine)
            found |= {f"{name}.{key}": signature(routine) for key, routine in routines if not key.startswith("_")}
    return found


def attributes():
    stage = sqdp_cli.Stage(["x"], state="x", cost={"x": 1}, lower=0, upper=1)
    model = sqdp_cli.MultistageModel([stage, stage])
    training = sqdp_cli.train(model)
    two_stage = sqdp_cli.TwoStageModel(
        stage, recourse_cost=[1], recourse_matrix=[[1]], technology=[[1]], sampler=lambda rng, n: rng.random((n, 1))
    )
    problem = sqdp_cli.ConvexProblem(lambda x: (x @ x, 2 * x), [1.0])
    objects = [stage, model, two_stage, problem, training, training.policy.simulate(2)]
    found = {f"{type(each).__name__}.{key}" for each in objects for key in dir(each) if not key.startswith("_")}
    found |= {f"Training.history.{key}" for key in training.history[0]}
    found |= {f"minimize.{key}" for key in sqdp_cli.minimize(problem.fun, [1.0], mu=2)}
    return found | {f"Ball.{field.name}" for field in dataclasses.fields(sqdp_cli.Ball)}


def flags():
    commands = typer.main.get_command(app).commands
    return {f"{name} {flag}" for name, command in commands.items() for each in command.params for flag in each.opts}


def config_keys(schema, place=""):
    """Keys and choices, each under the name of its section, problem or method."""
    if isinstance(schema, list):
        return {key for part in schema for key in config_keys(part, place)}
    if not isinstance(schema, dict):
        return set()
    found = {f"{place}={choice}" for choice in schema.get("enum", [])}
    properties = schema.get("properties", {})
    place = properties.get("name", {}).get("const", place)
    for key, part in (properties | schema.get("$defs", {})).items():
        found |= {f"{place}.{key}"} if key in properties else set()
        found |= config_keys(part, f"{place}.{key}" if key in properties else key)
    return found | config_keys([schema.get("anyOf"), schema.get("items")], place)


def plan(config):
    """Return the number of runs that a config file asks for, and their labels."""
    (experiment,) = load_experiments([str(config)], [], None)
    return {"runs": len(experiment.runs), "labels": list(dict.fromkeys(run.label for run in experiment.runs))}


def surface(sqdp):
    """`sqdp` runs a command in the current folder, which is empty."""
    sqdp("init")
    sqdp("run", "two_cuts", "--out", "out", "--quiet")
    with Path("out/runs.csv").open(encoding="utf-8") as file:
        columns = next(csv.reader(file))
    return {
        "signatures": signatures(),
        "names": sorted(sqdp_cli.__all__),
        "attributes": sorted(attributes()),
        "flags": sorted(flags()),
        "config keys": sorted(config_keys(json.loads(Path("sqdp.schema.json").read_text(encoding="utf-8")))),
        "runs.csv": columns,
    }
