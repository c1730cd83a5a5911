"""Kelley's cutting-plane method and QCSC: Algorithms 1 and 3 of the paper. They differ only in the cuts' curvature."""

from collections.abc import Iterator

from sqdp_cli.core.parameters import NonNegative, Positive
from sqdp_cli.methods.base import Context, DeterministicMethod, Step
from sqdp_cli.methods.bundle.certificates import Certificate
from sqdp_cli.models.convex import Oracle
from sqdp_cli.solvers.programs.hessian import Hessian


class Kelley(DeterministicMethod):
    """Kelley's method, with affine cuts. `box` bounds a problem whose own set is unbounded."""

    name = "kelley"
    label = "Kelley"
    stopping_rules = ("gap", "target", "stall")
    usual_iterations = 10_000
    box: Positive | None = None

    def curvature(self, f: Oracle) -> Hessian:
        return Hessian.identity(f.feasible.size, 0.0)

    def iterate(self, f: Oracle, context: Context) -> Iterator[Step]:
        certificate = Certificate(f, self.curvature(f), self.box, context)
        while True:
            x = certificate.model_minimiser()
            certificate.add_cut(x)
            yield certificate.step()


class QCSC(Kelley):
    """The paper's method, with quadratic cuts. `mu` replaces the problem's modulus; `box` bounds the search."""

    name = "qcsc"
    label = "QCSC"
    mu: NonNegative | None = None

    def default_label(self) -> str:
        return self.label if self.mu is None else f"{self.label} (mu = {self.mu:g})"

    def curvature(self, f: Oracle) -> Hessian:
        return f.curvature if self.mu is None else Hessian.identity(f.feasible.size, self.mu)
