"""The problems that a config can name."""

from sqdp_cli.problems.assembly import Assembly
from sqdp_cli.problems.base import Recipe
from sqdp_cli.problems.external import FileProblem, PythonProblem
from sqdp_cli.problems.nonsmooth import BadGuy, ChainedCB3, MaxQuad, MxHilb, RandMaxQuad, ThreeParabolas, TiltedNorm
from sqdp_cli.problems.river import River
from sqdp_cli.problems.stochastic import LinearControl, SimplexQP

_RECIPES: list[type[Recipe]] = [
    BadGuy,
    ChainedCB3,
    MaxQuad,
    MxHilb,
    RandMaxQuad,
    TiltedNorm,
    ThreeParabolas,
    SimplexQP,
    LinearControl,
    River,
    Assembly,
    FileProblem,
    PythonProblem,
]
PROBLEMS = {recipe.name: recipe for recipe in _RECIPES}
