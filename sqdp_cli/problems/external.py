"""Problems from the user's own files."""

from pathlib import Path

from pydantic import ConfigDict

from sqdp_cli.errors import InputError
from sqdp_cli.formats.sof import read_model
from sqdp_cli.formats.user_code import Factory, explain
from sqdp_cli.models.multistage import MultistageModel
from sqdp_cli.models.problem import Problem
from sqdp_cli.problems.base import Recipe


class FileProblem(Recipe):
    """A StochOptFormat 1.x file, plain or gzipped."""

    name = "file"
    path: str

    def build(self, folder: Path) -> MultistageModel:
        return read_model(self.files(folder)[0])

    def files(self, folder: Path) -> list[Path]:
        return [folder / self.path.replace("\\", "/")]


class PythonProblem(Factory, Recipe):
    """The problem that a function of yours returns: `factory: model.py:build`. Other keys are its arguments."""

    name = "python"
    has_state = True
    model_config = ConfigDict(extra="allow")

    def build(self, folder: Path) -> Problem:
        function = self.function(folder)
        try:
            problem = function(**self.arguments)
        except (Exception, SystemExit) as error:
            raise InputError(explain(error) or str(error)) from None
        if not isinstance(problem, Problem):
            kinds = "ConvexProblem, MultistageModel or TwoStageModel"
            raise InputError(f"{self.factory} returned a {type(problem).__name__}, not a {kinds}")
        return problem
