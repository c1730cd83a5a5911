"""U-PB, the universal proximal bundle method of Guigues, Liang and Monteiro (2024)."""

import math
from collections.abc import Iterator

from pydantic import Field

from sqdp_cli.core.errors import RunError
from sqdp_cli.core.parameters import Count, NonNegative, Positive
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.cuts.origin import moved_back, origin_for, seen_from
from sqdp_cli.cuts.proximal import ProximalStep
from sqdp_cli.methods.base import Context, DeterministicMethod, Step
from sqdp_cli.methods.bundle.certificates import error_after_prox_step
from sqdp_cli.methods.bundle.trials import Trial, try_point
from sqdp_cli.models.convex import Oracle
from sqdp_cli.solvers.programs.hessian import Hessian


class UniversalBundle(DeterministicMethod):
    """U-PB. `step`, `chi` and `cycle_length` are the paper's lambda_0, chi and N-bar.

    U-PB minimises a sum of which it models one part and keeps the other, the simple part, exact. That part is the
    feasible set, and with `composite` also the quadratic x'(mu)x/2.
    """

    name = "u-pb"
    label = "U-PB"
    stopping_rules = ("target", "residual", "stall")
    step: Positive = 1.0
    chi: NonNegative = Field(0.5, lt=1)
    cycle_length: Count = 20
    composite: bool = False

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        n, mu = f.feasible.size, f.curvature.eigenvalue_range()[0]
        model = CutModel(f.curvature if self.composite else Hessian.identity(n, 0.0))
        start = f.start()
        origin = origin_for(start)
        prox = ProximalStep(model, seen_from(origin, f.feasible), context.solver)
        centre, step = Trial(start, *f(start)), self.step
        while True:
            model.restart(centre.point - origin, centre.value, centre.slope)
            least = math.inf
            for _ in range(self.cycle_length):
                offset, minimum, _, _ = prox(centre.point - origin, step)
                x, aggregate = moved_back(origin, offset, f.feasible), (centre.point - origin - offset) / step
                trial = try_point(f, x, centre, centre.value - minimum)
                proximal = 0.5 * step * float(aggregate.dot(aggregate))
                least = min(least, trial.value + self.chi * proximal)
                yield Step(
                    None, f.best_value, f.best_point, error_after_prox_step(f, mu, x, minimum - proximal, aggregate)
                )
                if least - minimum <= (1 - self.chi) * context.tolerance / 2:
                    centre = trial
                    break
                model.add(trial.point - origin, trial.value, trial.slope)
            else:
                step /= 2
            if step < 1e-30 * self.step:
                raise RunError("no step is short enough, so the function is not convex, or the subgradient is wrong")
