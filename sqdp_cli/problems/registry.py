"""The problems that a config can name."""

from sqdp_cli.problems.assembly import Assembly
from sqdp_cli.problems.base import Recipe
from sqdp_cli.problems.external import FileProblem, PythonProblem
from sqdp_cli.problems.nonsmooth import BadGuy, ChainedCB3, MaxQuad, MxHilb, RandMaxQuad, ThreeParabolas, TiltedNorm
from sqdp_cli.problems.river import River
from sqdp_cli.problems.stochastic import LinearControl, SimplexQP

_DETERMINISTIC: list[type[Recipe]] = [BadGuy, ChainedCB3, MaxQuad, MxHilb, RandMaxQuad, TiltedNorm, ThreeParabolas]
_STOCHASTIC: list[type[Recipe]] = [SimplexQP, LinearControl, River, Assembly]
_EXTERNAL: list[type[Recipe]] = [FileProblem, PythonProblem]
PROBLEMS = {recipe.name: recipe for recipe in _DETERMINISTIC + _STOCHASTIC + _EXTERNAL}
