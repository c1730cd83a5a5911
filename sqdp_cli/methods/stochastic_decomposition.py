"""Stochastic decomposition (Higle and Sen, 1991), with affine cuts or the paper's quadratic ones: section 7.2."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from sqdp_cli.arrays import Array, GrowingArray
from sqdp_cli.cuts.minimiser import Minimiser
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.errors import RunError
from sqdp_cli.methods.base import Context, Method, Rules, Step, Work
from sqdp_cli.models.convex import ConvexProblem
from sqdp_cli.models.problem import Kind, Problem
from sqdp_cli.models.recourse import RecourseProgram
from sqdp_cli.models.two_stage import recourse_program
from sqdp_cli.parameters import Fraction, Positive
from sqdp_cli.policies.recourse import Recourse
from sqdp_cli.solvers.hessian import Hessian
from sqdp_cli.solvers.program import Pieces, UnsolvedError
from sqdp_cli.solvers.sets import Projector
from sqdp_cli.solvers.solver import Solver


class StochasticDecomposition(Method):
    """Two-stage linear programs from samples. Quadratic cuts need `kappa`; `proximal` weights |x - incumbent|^2/2."""

    name = "stochastic-decomposition"
    label = "Stochastic Decomposition"
    uses_kernel = True
    usual_iterations = 10_000
    cuts: Literal["affine", "quadratic"] = "affine"
    kappa: Positive | None = None
    proximal: Positive | None = None
    descent: Fraction = 0.2

    @model_validator(mode="after")
    def _kappa_is_known(self) -> Self:
        if self.cuts == "quadratic" and self.kappa is None:
            raise ValueError("quadratic cuts need `kappa`, the strong convexity modulus of the expected recourse cost")
        return self

    def kind(self, problem: Problem) -> Kind:
        return "two-stage"

    def rules(self, problem: Problem) -> Rules:
        return ("residual",)

    def check(self, problem: Problem, folder: Path) -> None:
        if isinstance(problem, ConvexProblem):
            raise self.misfit("a two-stage linear model", problem)
        recourse_program(problem)

    def start(self, problem: Problem, context: Context) -> Work:
        return Work(self.iterate(recourse_program(problem), context))

    def iterate(self, program: RecourseProgram, context: Context) -> Iterator[Step]:
        rng = context.rng("training")
        recourse, samples = Recourse(program, context.solver), _Samples(program)
        kappa = self.kappa if self.cuts == "quadratic" and self.kappa else 0.0
        model = _AgeingModel(program, kappa, self.proximal or 0.0, context.solver)
        candidate = incumbent = model.start()
        predicted = 0.0
        while True:
            right_side, technology = program.sample(rng, 1)
            points = np.array([candidate, incumbent])[:, program.first.state]
            duals, constants = recourse.vertices(points, right_side, technology, samples.count + 1)
            samples.add(right_side[0], technology[0], duals, constants)
            model.add(points, *samples.cuts_at(points), recourse.floor(right_side[0], technology[0]))

            at_candidate, estimate = model(candidate), model(incumbent)
            if at_candidate - estimate < self.descent * predicted:
                incumbent, estimate = candidate, at_candidate
                model.promote_candidate(incumbent)
            candidate = model.minimiser(incumbent)
            predicted = min(model(candidate) - estimate, 0.0)
            unit = program.cost_unit
            yield Step(point=incumbent * program.units, residual=-predicted * unit, estimate=estimate * unit)


class _Samples:
    """All samples so far, and the dual vertices found: h(x, sample) >= constant + dual'(r - T x) for each vertex."""

    def __init__(self, program: RecourseProgram) -> None:
        rows = len(program.second.inequalities)
        self._right_sides, self._technologies = GrowingArray(rows), GrowingArray(rows, len(program.first.state))
        self._is_fixed = True  # the technology matrix, so far
        self._vertices, self._seen = Pieces(rows), set[bytes]()
        self.count = 0

    def add(self, right_side: Array, technology: Array, duals: Array, constants: Array) -> None:
        self.count += 1
        self._right_sides.append(right_side)
        if self._is_fixed and self.count > 1 and (technology != self._technologies.rows[0]).any():
            self._is_fixed = False
            self._technologies.replace(np.repeat(self._technologies.rows, self.count - 1, axis=0))
        if self.count == 1 or not self._is_fixed:
            self._technologies.append(technology)
        for dual, constant in zip(duals, constants, strict=True):
            key = (dual + 0.0).astype(np.float32).tobytes()
            if key not in self._seen:
                self._seen.add(key)
                self._vertices.add(dual, constant)

    def cuts_at(self, points: Array) -> tuple[Array, Array]:
        """At each point, the mean over the samples of each one's best vertex: its value, and its slope."""
        technologies, values, slopes = self._technologies.rows, [], []
        for point in points:
            heights = self._vertices.at(self._right_sides.rows - technologies @ point)
            best = heights.argmax(axis=1)
            duals = self._vertices.slopes[best]
            values.append(heights[np.arange(self.count), best].sum())
            slopes.append(
                duals.sum(axis=0) @ technologies[0] if self._is_fixed else np.tensordot(duals, technologies, 2)
            )
        return np.array(values) / self.count, -np.array(slopes) / self.count


class _AgeingModel:
    """The first stage's cost plus cuts on the sample mean of the recourse cost.

    A cut made from j samples counts after k as j/k of itself, plus each later sample's floor over k. The curvature
    that it loses is put back around the incumbent, as a proximal term, so that all cuts share one curvature and the
    master problem is a QP. Left around the cut's own point, that term would in time exceed the recourse cost.
    """

    def __init__(self, program: RecourseProgram, kappa: float, proximal: float, solver: Solver) -> None:
        self._program, self._solver = program, solver
        bends = program.units**2 / program.cost_unit  # of the identity in the user's units
        self._proximal = proximal * bends
        size, states = program.first.feasible.size, len(program.first.state)
        # A row a cut: j, and j times its affine part's slope and intercept, less the floors. Row 0 is the floor alone.
        self._sums = GrowingArray(states + 2)
        self._sums.replace(np.zeros((2, states + 2)))
        self._samples, self._floor_sum, self._incumbent_cut = 0, 0.0, 1
        self._model = CutModel(Hessian(kappa * bends[program.first.state]))
        self._master_pieces = Pieces(size)
        self._metric = self._model.curvature.placed(program.first.state, size) + Hessian(self._proximal)
        self._minimise = Minimiser(self._master_pieces, self._metric, program.first.feasible, solver)

    def __call__(self, x: Array) -> float:
        return float(
            self._program.first.constant + self._program.first.cost @ x + self._model(x[self._program.first.state])
        )

    def start(self) -> Array:
        """The feasible point nearest to the middle of the bounds."""
        feasible = self._program.first.feasible
        nearest = np.clip(0.0, feasible.lower, feasible.upper)
        sides = [np.where(np.isfinite(side), side, nearest) for side in (feasible.lower, feasible.upper)]
        try:
            return np.asarray(Projector(feasible, self._solver)(np.mean(sides, axis=0)[None])[0])
        except UnsolvedError as error:
            raise RunError(f"the first stage is {error.verdict}") from None

    def add(self, points: Array, values: Array, slopes: Array, floor: float) -> None:
        """After a new sample: a cut at the candidate, which is the first point, and the incumbent's cut made afresh."""
        self._samples, self._floor_sum = self._samples + 1, self._floor_sum + floor
        self._sums.append(0.0)
        for row, point, value, slope in zip((-1, self._incumbent_cut), points, values, slopes, strict=True):
            affine_slope, intercept = self._model.affine_part(point, value, slope)
            self._sums.rows[row] = self._samples * np.array([1, *affine_slope, intercept])
            self._sums.rows[row, -1] -= self._floor_sum
        self._age(points[1])

    def promote_candidate(self, candidate: Array) -> None:
        self._incumbent_cut = len(self._sums.rows) - 1
        if not self._model.curvature.is_zero:
            self._age(candidate[self._program.first.state])

    def _age(self, incumbent: Array) -> None:
        means = self._sums.rows / self._samples
        lost, (slope, intercept) = 1 - means[:, 0], self._model.affine_part(incumbent, 0.0, 0 * incumbent)
        intercepts = means[:, -1] + lost * intercept + self._floor_sum / self._samples
        self._model.pieces.replace(means[:, 1:-1] + lost[:, None] * slope, intercepts)

    def minimiser(self, incumbent: Array) -> Array:
        pieces = self._model.pieces
        slopes = (self._program.first.cost - self._proximal * incumbent)[None].repeat(len(pieces), axis=0)
        slopes[:, self._program.first.state] += pieces.slopes
        self._master_pieces.replace(slopes, pieces.intercepts)
        try:
            return self._minimise().point
        except UnsolvedError as error:
            raise RunError(f"the master problem is {error.verdict}: bound the first stage, or set `proximal`") from None
