"""Stochastic decomposition (Higle and Sen, 1991), regularised, or with the two kinds of cut of section 7.2."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.core.parameters import Fraction, NonNegative, Positive
from sqdp_cli.evaluation.recourse import Recourse
from sqdp_cli.methods.base import Context, Method, Rules, Step, Work
from sqdp_cli.methods.decomposition.ageing import AgeingModel
from sqdp_cli.methods.decomposition.bundle import Bundle
from sqdp_cli.methods.decomposition.excess import ExcessMeter
from sqdp_cli.methods.decomposition.samples import Samples
from sqdp_cli.models.convex import ConvexProblem
from sqdp_cli.models.problem import KindName, Problem
from sqdp_cli.models.recourse import RecourseProgram
from sqdp_cli.models.two_stage import recourse_program
from sqdp_cli.solvers.checking.tolerances import FAR
from sqdp_cli.solvers.programs.program import UnsolvedError
from sqdp_cli.solvers.programs.sets import Projector
from sqdp_cli.solvers.solver import Solver

_State = tuple[Array, float, float]  # the incumbent, its mean cost under the cuts, and the gain that they predict
_RUNAWAY = 1e14  # units
_GROWTH = 0.005  # of the sample between two steps. A cut takes time for every pair of a sample and a vertex


class StochasticDecomposition(Method):
    """Two-stage linear programs from samples. Quadratic cuts need `kappa`; `proximal` fixes the weight that adapts."""

    name = "stochastic-decomposition"
    label = "Stochastic Decomposition"
    uses_kernel = True
    usual_iterations = 10_000
    cuts: Literal["affine", "quadratic"] = "affine"
    kappa: Positive | None = None
    proximal: NonNegative | None = None
    descent: Fraction = 0.2

    @model_validator(mode="after")
    def _kappa_is_known(self) -> Self:
        if self.cuts == "quadratic" and self.kappa is None:
            raise ValueError("quadratic cuts need `kappa`, the strong convexity modulus of the expected recourse cost")
        return self

    def kind(self, problem: Problem) -> KindName:
        return "two-stage"

    def rules(self, problem: Problem) -> Rules:
        return ("excess", "residual")

    def check(self, problem: Problem, folder: Path) -> None:
        if isinstance(problem, ConvexProblem):
            raise self.misfit("a two-stage linear model", problem)
        recourse_program(problem)

    def start(self, problem: Problem, context: Context) -> Work:
        return Work(self.iterate(recourse_program(problem), context))

    def iterate(self, program: RecourseProgram, context: Context) -> Iterator[Step]:
        recourse = Recourse(program, context.solver)
        samples, start = Samples(program, recourse, context.rng("training")), _middle(program, context.solver)
        model: Bundle | AgeingModel
        if self.cuts == "affine" and self.proximal is None:
            model = Bundle(samples, program.first.feasible, context.solver)
            states = self._regularised(model, samples, start)
        else:
            kappa = self.kappa if self.cuts == "quadratic" and self.kappa else 0.0
            model = AgeingModel(program, kappa, self.proximal or 0.0, context.solver)
            states = self._classic(model, samples, start, recourse)
        meter = ExcessMeter(samples, recourse, model, context.rng("checking"))
        unit = program.cost_unit
        for incumbent, estimate, predicted in states:
            meter.incumbents.append(incumbent)
            if np.abs(incumbent).max() > _RUNAWAY:
                raise RunError("the decision grows without end, so the problem seems unbounded: bound the first stage")
            point = incumbent * program.units
            yield Step(point=point, residual=predicted * unit, estimate=estimate * unit, meter=meter)

    def _classic(self, model: AgeingModel, samples: Samples, start: Array, recourse: Recourse) -> Iterator[_State]:
        candidate, incumbent, predicted = start, start, 0.0
        while True:
            right_side, technology = samples.draw(candidate, incumbent)
            points = np.array([candidate, incumbent])[:, recourse.program.first.state]
            values, slopes = (total / samples.count for total in samples.recourse_sums(points))
            model.add(points, values, slopes, recourse.lower_limit(right_side[0], technology[0]))

            at_candidate, estimate = model(candidate), model(incumbent)
            if estimate - at_candidate > self.descent * predicted:
                incumbent, estimate = candidate, at_candidate
                model.promote_candidate(incumbent)
            candidate = model.minimiser(incumbent)
            predicted = max(estimate - model(candidate), 0.0)
            yield incumbent, estimate, predicted

    def _regularised(self, model: Bundle, samples: Samples, start: Array) -> Iterator[_State]:
        candidate, incumbent, predicted = start, start, 0.0
        while True:
            samples.draw(candidate, incumbent)
            at_candidate, estimate = model.cut_at(candidate, incumbent)
            gain = estimate - at_candidate
            if gain > self.descent * predicted:
                incumbent, estimate = candidate, at_candidate
            model.adapt(gain, predicted, incumbent)
            candidate = model.minimiser(incumbent)
            predicted = max(estimate - model(candidate), 0.0)
            yield incumbent, estimate, predicted

            for _ in range(int(_GROWTH * samples.count)):
                samples.draw(candidate, incumbent)
                yield incumbent, estimate, predicted


def _middle(program: RecourseProgram, solver: Solver) -> Array:
    """The feasible point nearest to the middle of the first stage's bounds."""
    feasible = program.first.feasible
    nearest = np.clip(0.0, feasible.lower, feasible.upper)
    sides = [np.where(np.abs(side) < FAR, side, nearest) for side in (feasible.lower, feasible.upper)]
    try:
        return np.asarray(Projector(feasible, solver)(np.mean(sides, axis=0)[None])[0])
    except UnsolvedError as error:
        raise RunError(f"the first stage is {error.verdict}") from None
