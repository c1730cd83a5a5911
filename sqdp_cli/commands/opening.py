"""The MODEL argument of `sqdp solve` and `sqdp simulate`."""

from pathlib import Path

from sqdp_cli.errors import InputError
from sqdp_cli.models.multistage import MultistageModel
from sqdp_cli.models.problem import Problem
from sqdp_cli.problems.base import Recipe
from sqdp_cli.problems.external import FileProblem, PythonProblem


def open_model(model: str) -> tuple[str, Recipe, Path, Problem]:
    """A name for the results, the recipe with the folder that it is relative to, and the problem."""
    path = Path(model)
    if path.suffix == ".py":
        raise InputError(f"{model}: name the function that returns the problem, as in {model}:build")
    name, function = path.name.lstrip(".").split(".")[0] or "model", path.name.partition(".py:")[2]
    recipe = PythonProblem(factory=path.name) if function else FileProblem(path=path.name)
    if function not in ("", "build"):
        name += f"_{function}"
    return name, recipe, path.parent, recipe.build(path.parent)


def as_multistage(model: str, problem: Problem) -> MultistageModel:
    if not isinstance(problem, MultistageModel):
        raise InputError(f"{model}: only multistage models have policies")
    return problem
