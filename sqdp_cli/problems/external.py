"""Problems from the user's own files."""

from pathlib import Path

from pydantic import ConfigDict

from sqdp_cli.core.errors import InputError
from sqdp_cli.core.parameters import Count, Number
from sqdp_cli.formats.python.user_code import Factory, explain
from sqdp_cli.formats.reading import read_model
from sqdp_cli.formats.smps.files import smps_files
from sqdp_cli.models.problem import Problem
from sqdp_cli.models.risk.kinds import RiskEntry
from sqdp_cli.problems.base import Recipe


class FileProblem(Recipe):
    """A StochOptFormat or SMPS file, plain or compressed. `risk` has weight and tail, entropic or chi_squared."""

    name = "file"
    path: str
    risk: RiskEntry | None = None
    bound: Number | None = None
    core: str | None = None
    time: str | None = None
    outcomes: Count | None = None

    def build(self, folder: Path) -> Problem:
        risk = None if self.risk is None else self.risk.risk()
        path, core, time = self._paths(folder)
        return read_model(path, risk=risk, bound=self.bound, core=core, time=time, outcomes=self.outcomes)

    def files(self, folder: Path) -> list[Path]:
        path, core, time = self._paths(folder)
        return list(smps_files(path, core, time) or [path])

    def _paths(self, folder: Path) -> tuple[Path, Path | None, Path | None]:
        def within(path: str) -> Path:
            return folder / path.replace("\\", "/")

        return within(self.path), within(self.core) if self.core else None, within(self.time) if self.time else None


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
