"""The level bundle method of Lemarechal, Nemirovskii and Nesterov (1995), for a convex function on a bounded set."""

from collections.abc import Iterator
from typing import Literal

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
    lower_bound: Literal["lp", "empty-level-set"] = "lp"

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        certificate = Certificate(f, Hessian.identity(f.feasible.size, 0.0), self.box, context)
        form = self._with_lps if self.lower_bound == "lp" else self._with_empty_level_sets
        yield from form(certificate)

    def _with_lps(self, certificate: Certificate) -> Iterator[Step]:
        """The bound is the model's minimum."""
        x = certificate.start
        while True:
            lowest = certificate.model_minimiser()
            try:
                x = certificate.region.project_on_level_set(x, self._level_of(certificate))
            except UnsolvedError:
                x = lowest  # the level set is too thin for the solvers, and this point is in it
            certificate.add_cut(x)
            yield certificate.step()

    def _with_empty_level_sets(self, certificate: Certificate) -> Iterator[Step]:
        """The bound rises to the level when the level set is empty, and that iteration calls no oracle."""
        x = certificate.start
        certificate.model_minimiser()
        certificate.most_claimed = certificate.lower
        while True:
            level = self._level_of(certificate)
            try:
                x = certificate.region.project_on_level_set(x, level)
                certificate.add_cut(x)
                seems_empty = certificate.is_stuck
            except UnsolvedError:
                seems_empty = True
            if seems_empty:
                # Only the model's checked minimum proves it. If that is under the level, its point is in the set.
                certificate.most_claimed, before = level, certificate.lower
                lowest = certificate.model_minimiser()
                if before < level <= certificate.lower:
                    certificate.is_stuck = False
                else:
                    certificate.add_cut(x := lowest)
            yield certificate.step()

    def _level_of(self, certificate: Certificate) -> float:
        return certificate.lower + self.level * (certificate.best.value - certificate.lower)
