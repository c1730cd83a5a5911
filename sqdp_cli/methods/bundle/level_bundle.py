"""The level bundle method of Lemarechal, Nemirovskii and Nesterov (1995), for a convex function on a bounded set."""

from collections.abc import Iterator

from sqdp_cli.core.parameters import Fraction, Positive
from sqdp_cli.methods.base import Context, DeterministicMethod, Step
from sqdp_cli.methods.bundle.certificates import Certificate
from sqdp_cli.models.convex import Oracle
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import UnsolvedError


class LevelBundle(DeterministicMethod):
    """Projects on a level set of the model. `level` is the paper's lambda; `box` bounds an unbounded problem."""

    name = "level-bundle"
    label = "LVL"
    stopping_rules = ("gap", "target", "stall")
    usual_iterations = 10_000
    level: Fraction = 0.5
    box: Positive | None = None

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        certificate = Certificate(f, Hessian.identity(f.feasible.size, 0.0), self.box, context)
        x = certificate.start
        while True:
            lowest = certificate.model_minimiser()
            level = certificate.lower + self.level * (f.best_value - certificate.lower)
            try:
                x = certificate.region.project_on_level_set(x, level)
            except UnsolvedError:
                x = lowest  # the level set is too thin for the solvers, and this point is in it
            certificate.add_cut(x)
            yield certificate.step()
