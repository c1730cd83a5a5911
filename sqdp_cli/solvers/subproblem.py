"""A live subproblem: reuse what earlier solves found, call a library, check, fall back."""

from dataclasses import replace

import numpy as np

from sqdp_cli.arrays import Array, stack
from sqdp_cli.solvers.adapters import ADAPTERS
from sqdp_cli.solvers.adapters.base import Adapter
from sqdp_cli.solvers.adapters.highs import Highs
from sqdp_cli.solvers.check import ACCURATE, USABLE, certify
from sqdp_cli.solvers.dual_simplex import BasisPool
from sqdp_cli.solvers.hessian import Hessian
from sqdp_cli.solvers.lp_file import describe
from sqdp_cli.solvers.program import (
    INFEASIBLE,
    UNBOUNDED,
    UNSOLVED,
    Answers,
    Batch,
    Pieces,
    Program,
    Solution,
    UnsolvedError,
)
from sqdp_cli.solvers.reductions import reduced_form
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.solvers.working_set import WorkingSet


class Subproblem:
    def __init__(self, program: Program, solver: Solver, pieces: Pieces | None = None) -> None:
        self.program = program
        self.pieces = Pieces(len(program.cut_columns)) if pieces is None else pieces
        self._solver = solver
        self._libraries = solver.libraries_for(program)
        self._has_cuts: bool | None = None
        self._is_centred = not program.is_linear  # on a reference cut; an LP keeps its rows, and so its basis

    def _start_afresh(self, batch: Batch) -> None:
        program = self.program
        self._has_cuts = len(self.pieces) > 0
        self._form = reduced_form(program, batch, self._has_cuts)
        self._adapters: dict[str, Adapter] = {}
        comfortable = 20 if program.is_linear else int(np.clip(5000 // program.size, 20, 100))
        self._working = WorkingSet(self.pieces, comfortable)
        self._bases: BasisPool | None = None

    def solve(self, batch: Batch) -> Solution:
        """Checked solutions of all instances. Raises UnsolvedError for the first that has none."""
        if self._has_cuts != (len(self.pieces) > 0) or not self._form.holds_for(batch):
            self._start_afresh(batch)
        count = batch.instances
        self._solver.solves += count
        self._working.refresh(count)
        verdicts: dict[int, list[str]] = {}
        solution = self._ask_in_turn(batch, self._from_kept_bases(batch), verdicts)
        if solution.error.max() <= ACCURATE:
            return solution
        if self.program.quadratics:
            self._refine(batch, solution)
        if self._has_cuts and not self.program.is_linear and solution.error.max() > 10 * ACCURATE:
            # Centring hurts where some cuts are far steeper than others, as under a large penalty. Try the other way.
            self._is_centred = not self._is_centred
            self._start_afresh(batch)
            self._working.refresh(count)
            solution = self._ask_in_turn(batch, solution, verdicts)
        if solution.error.max() > USABLE:
            self._solver.seconds_left()
            j = int((solution.error > USABLE).argmax())
            one = batch.take(slice(j, j + 1))
            raise UnsolvedError(self._verdict(one, verdicts.get(j, [])), j, describe(self.program, self.pieces, one))
        return solution

    def _ask_in_turn(self, batch: Batch, solution: Solution | None, verdicts: dict[int, list[str]]) -> Solution:
        """Each library gets the instances that have no accurate answer yet."""
        count = batch.instances
        for attempt, library in enumerate(self._libraries):
            pending = np.arange(count) if solution is None else (solution.error > ACCURATE).nonzero()[0]
            if not len(pending):
                break
            self._solver.fallbacks += len(pending) if attempt else 0
            answers = Answers.blank(len(pending), self.program, self.pieces)
            for row, j in enumerate(pending.tolist()):
                if verdict := self._ask(library, batch if count == 1 else batch.take(slice(j, j + 1)), answers, row):
                    verdicts.setdefault(j, []).append(verdict)
            checked = certify(self.program, self.pieces, batch if solution is None else batch.take(pending), answers)
            solution = checked if solution is None else _merge(solution, pending, checked)
        assert solution is not None
        return solution

    def _verdict(self, one: Batch, claims: list[str]) -> str:
        """Libraries misreport badly scaled programs, so their claims are tested where that is possible."""
        program = self.program
        if INFEASIBLE in claims and (one.cost.any() or len(self.pieces) or not program.hessian.is_zero):
            constraints = replace(program, hessian=Hessian.identity(program.size, 0.0))
            try:
                Subproblem(constraints, Solver(deadline=self._solver.deadline)).solve(one._replace(cost=0 * one.cost))
            except UnsolvedError as error:
                return error.verdict
        elif INFEASIBLE in claims:
            return INFEASIBLE
        return UNBOUNDED if UNBOUNDED in claims and np.isinf(one.upper - one.lower).any() else UNSOLVED

    def _ask(self, library: str, one: Batch, answers: Answers, row: int) -> str | None:
        """Write a library's answer into `answers`, or return its verdict."""
        form, working, program = self._form, self._working, self.program
        if library not in self._adapters:
            self._adapters[library] = ADAPTERS[library](form)
        while True:
            if self._has_cuts and form.cut_ids is not working.ids:
                form.set_cuts(self.pieces, working.ids, working.heaviest if self._is_centred else None)
            reply = self._adapters[library].solve(form.instance(one), self._solver.seconds_left())
            if isinstance(reply, str):
                if reply == UNBOUNDED and working.include_all():
                    continue
                return reply
            point = form.point(one, reply.point)
            if not working.include_violated(point[program.cut_index]):
                break
        answers.point[row] = point
        answers.row_duals[row] = form.row_duals(one, point, reply.row_duals)
        answers.quadratic_duals[row] = reply.quadratic_duals
        if self._has_cuts:
            weights = reply.row_duals[form.fixed_rows :]
            answers.cut_weights[row, working.ids] = weights
            working.note_use(weights)
        return None

    def _from_kept_bases(self, batch: Batch) -> Solution | None:
        """LPs that differ only in their row limits start from earlier bases, all at once. HiGHS gives the first."""
        if not (self._solver.is_auto and BasisPool.suits(self.program, batch)):
            return None
        self._solver.seconds_left()
        if self._bases is None or not self._bases.holds_for(batch):
            first, answer = batch.take(slice(1)), Answers.blank(1, self.program, self.pieces)
            if self._ask("highs", first, answer, 0):
                return None
            highs = self._adapters["highs"]
            assert isinstance(highs, Highs)
            self._bases = BasisPool(self.program, self.pieces, batch)
            self._bases.adopt(first, answer.point[0], highs.basic_variables(), self._working.ids)
        solution = certify(self.program, self.pieces, batch, self._bases.solve(batch))
        if np.count_nonzero(solution.error > ACCURATE) > len(solution.error) // 2:
            self._bases = None
        return solution

    def _refine(self, batch: Batch, solution: Solution) -> None:
        """Interior-point multipliers of quadratic constraints have half the digits. Newton steps restore them."""
        for j in np.flatnonzero((solution.error > ACCURATE) & (solution.error < np.inf)):
            one, point, duals = batch.take(slice(j, j + 1)), solution.point[j], solution.quadratic_duals[j]
            for _ in range(3):
                try:
                    answer = self._newton_step(one, point, duals)
                except UnsolvedError:
                    break
                if (
                    _merge(solution, np.array([j]), certify(self.program, self.pieces, one, answer)).error[j]
                    <= ACCURATE
                ):
                    break
                point, duals = answer.point[0], np.maximum(answer.quadratic_duals[0], 0.0)

    def _newton_step(self, one: Batch, point: Array, duals: Array) -> Answers:
        """The QP with the Lagrangian's Hessian and the quadratic constraints linearised at the point."""
        program = self.program
        hessian = program.hessian
        for quadratic, dual in zip(program.quadratics, duals, strict=True):
            if dual > 1e-9 * duals.max():
                hessian += quadratic.scaled(dual)
        bends = np.array([quadratic.times(point) for quadratic in program.quadratics])
        linearised = Program(hessian, stack([program.rows, bends + one.quadratic_linear[0]]), program.cut_columns)
        vectors = Batch(
            one.cost - hessian.times(point) + program.hessian.times(point),
            one.lower,
            one.upper,
            np.hstack([one.row_lower, np.full((1, len(duals)), -np.inf)]),
            np.hstack([one.row_upper, one.quadratic_upper + 0.5 * bends @ point]),
        )
        step = Subproblem(linearised, Solver(deadline=self._solver.deadline), self.pieces).solve(vectors)
        rows = program.rows.shape[0]
        return Answers(step.point, step.row_duals[:, :rows], step.row_duals[:, rows:], step.cut_weights)


def _merge(solution: Solution, instances: Array, other: Solution) -> Solution:
    """Take over the answers in `other`, which are for these instances, where they are better."""
    better = other.error < solution.error[instances]
    for ours, theirs in zip(solution, other, strict=True):
        ours[instances[better]] = theirs[better]
    return solution
