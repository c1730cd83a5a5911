"""The level bundle method of Lemarechal, Nemirovskii and Nesterov (1995), for a convex function on a bounded set."""

import math
from collections.abc import Iterator

from sqdp_cli.cuts.minimiser import project_on_level_set
from sqdp_cli.methods.base import Context, DeterministicMethod, Step
from sqdp_cli.methods.certificates import Enclosure, GuardedModel
from sqdp_cli.models.convex import Oracle
from sqdp_cli.parameters import Fraction, Positive
from sqdp_cli.solvers.hessian import Hessian
from sqdp_cli.solvers.program import UnsolvedError


class LevelBundle(DeterministicMethod):
    """Projects on a level set of the model. `level` is the paper's lambda; `box` bounds an unbounded problem."""

    name = "level-bundle"
    label = "LVL"
    stopping_rules = ("gap", "target", "stall")
    usual_iterations = 10_000
    level: Fraction = 0.5
    box: Positive | None = None

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        x, model = f.start(), GuardedModel(Hessian.identity(f.feasible.size, 0.0))
        region = Enclosure(f, model, x, self.box, context.solver)
        model.add_if_higher(x, *f(x))
        lower = -math.inf
        while True:
            lowest = region.model_minimum()
            lower, upper = max(lower, lowest.bound), f.best_value
            try:
                x = project_on_level_set(x, model, lower + self.level * (upper - lower), region.set, context.solver)
            except UnsolvedError:
                x = lowest.point  # the level set is too thin for the solvers, and this point is in it
            stuck = not model.add_if_higher(x, *f(x)) and f.best_value == upper
            yield region.step(f, lower, stuck)
