"""The limited-memory proximal bundle method of Kiwiel (1990), with the step rule of de Oliveira and Solodov (2016)."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from sqdp_cli.core.parameters import Count, Fraction, Positive
from sqdp_cli.cuts.bundle_dual import Minimum
from sqdp_cli.cuts.minimiser import Minimiser
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.cuts.origin import moved_back, origin_for, seen_from
from sqdp_cli.methods.base import Context, DeterministicMethod, Step
from sqdp_cli.methods.bundle.certificates import error_after_prox_step
from sqdp_cli.methods.bundle.trials import Trial, try_point
from sqdp_cli.models.convex import Oracle
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import AffineCuts

_LONGEST_STEP = 1e12  # of the first: past this the proximal term is lost in rounding


class ProximalBundle(DeterministicMethod):
    """PBM-1. `step`, `min_step`, `growth` and `descent` are the paper's lambda_0, lambda_min, a and k."""

    name = "proximal-bundle"
    label = "PBM-1"
    stopping_rules = ("target", "residual", "stall")
    step: Positive = 1.0
    min_step: Positive = 1e-6
    growth: Positive = Field(2.0, gt=1)
    descent: Fraction = 0.1
    max_cuts: Count = Field(500, ge=2)

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        n, mu = f.feasible.size, f.curvature.eigenvalue_range()[0]
        model = CutModel(Hessian.identity(n, 0.0))
        start = f.start()
        origin = origin_for(start)
        prox = Minimiser(model.affine_cuts, Hessian.identity(n), seen_from(origin, f.feasible), context.solver)
        centre, step, descents = Trial(start, *f(start)), self.step, 0
        model.add(start - origin, centre.value, centre.slope)
        while True:
            minimum = prox(centre.point - origin, step)
            x, aggregate = moved_back(origin, minimum.point, f.feasible), (centre.point - origin - minimum.point) / step
            modelled = minimum.bound - 0.5 * step * float(aggregate.dot(aggregate))
            predicted = max(centre.value - modelled, 1e-300)
            trial = try_point(f, x, centre, predicted)
            if len(model) >= self.max_cuts:
                _compress(model.affine_cuts, minimum, self.max_cuts - 1)
            model.add(trial.point - origin, trial.value, trial.slope)

            suggested = 2 * step * (1 + (centre.value - trial.value) / predicted)
            if trial.value <= centre.value - self.descent * predicted:
                centre, descents = trial, descents + 1
                step = min(suggested * (self.growth if descents > 5 else 1), 10 * step, _LONGEST_STEP * self.step)
            else:
                step, descents = min(step, max(suggested, step / self.growth, self.min_step)), 0
            yield Step(None, f.best_value, f.best_point, error_after_prox_step(f, mu, x, modelled, aggregate))


def _compress(affine_cuts: AffineCuts, minimum: Minimum, most: int) -> None:
    """Drop the cuts with no weight, then fold the lightest into their aggregate."""
    order = np.argsort(-minimum.weights)
    cuts, weights = minimum.binding[order], minimum.weights[order]
    slopes, intercepts = affine_cuts.slopes[cuts], affine_cuts.intercepts[cuts]
    if len(cuts) > most:
        shares = weights[most - 1 :] / weights[most - 1 :].sum()
        slopes[most - 1], intercepts[most - 1] = shares @ slopes[most - 1 :], shares @ intercepts[most - 1 :]
    affine_cuts.replace(slopes[:most], intercepts[:most])
