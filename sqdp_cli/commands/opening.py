"""The MODEL argument of `sqdp solve` and the other commands that take one."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sqdp_cli.core import names
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.parameters import validate
from sqdp_cli.experiments.yaml_reader import parse_yaml
from sqdp_cli.models.graphs.multistage import MultistageModel, with_risk
from sqdp_cli.models.problem import Problem
from sqdp_cli.models.risk.kinds import AnyRisk, entry_of
from sqdp_cli.models.two_stage import TwoStageModel
from sqdp_cli.problems.base import Recipe
from sqdp_cli.problems.external import FileProblem, PythonProblem


class Source(NamedTuple):
    """MODEL, and the options that say how to make it."""

    model: str
    core: Path | None
    time: Path | None
    outcomes: int | None
    settings: list[str]  # KEY=VALUE, for a function


def open_model(
    source: Source, risk: AnyRisk | None = None, bound: float | None = None
) -> tuple[str, Recipe, Path, Problem]:
    """A name for the results, the recipe with the folder that it is relative to, and the problem."""
    model, core, time, outcomes, settings = source
    path = Path(model)
    if path.suffix == ".py":
        raise InputError(f"{model}: name the function that returns the problem, as in {model}:build")
    name, function = path.name.lstrip(".").split(".")[0] or "model", path.name.partition(".py:")[2]
    if function not in ("", "build"):
        name += f"_{function}"
    recipe: Recipe
    if not function:
        if settings:
            raise InputError("--set gives arguments to a function, as in model.py:build, and a file takes none")
        files = {"path": path.name, "core": _seen_from(path.parent, core), "time": _seen_from(path.parent, time)}
        recipe = validate(FileProblem, {**files, "outcomes": outcomes, "risk": risk and entry_of(risk), "bound": bound})
        return name, recipe, path.parent, recipe.build(path.parent)
    if core is not None or time is not None or outcomes is not None:
        raise InputError("--core, --time and --outcomes are for SMPS files, not for a model in Python")
    if bound is not None:
        raise InputError("--bound is for files; give a model in Python its `bound` in MultistageModel.graph")
    recipe = PythonProblem(factory=path.name, **dict(map(_argument, settings)))
    problem = recipe.build(path.parent)
    if risk is not None:
        if not isinstance(problem, MultistageModel):
            raise InputError(f"{model}: only multistage models take a risk measure")
        problem = with_risk(problem, replace(risk, nodes=problem.risk.nodes if problem.risk else None))
    return name, recipe, path.parent, problem


def _argument(setting: str) -> tuple[str, Any]:
    """The value is read as in a config."""
    key, equals, text = setting.partition("=")
    with located(f"--set {setting}"):
        if not equals or not key.strip().isidentifier():
            raise InputError("expected KEY=VALUE with an argument of the function, such as months=60")
        if names.find(key.strip(), ("name", "factory")):
            raise InputError("`name` and `factory` say which problem it is; give the argument another name")
        return key.strip(), parse_yaml(text)


def _seen_from(folder: Path, file: Path | None) -> str | None:
    if file is None:
        return None
    return file.name if file.parent == folder else str(file.absolute())


def as_multistage(model: str, problem: Problem) -> MultistageModel:
    if isinstance(problem, TwoStageModel):
        raise InputError(
            f"{model}: only multistage models have policies. This is a sampled two-stage model, whose answer is one "
            "first-stage decision: `sqdp solve` saves that, and estimates its cost on --samples fresh samples"
        )
    if not isinstance(problem, MultistageModel):
        raise InputError(f"{model}: only multistage models have policies")
    return problem
