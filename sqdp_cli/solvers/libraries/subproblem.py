"""A live subproblem: reuse what earlier solves found, call a library, check, fall back."""

from dataclasses import replace

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.checking import rays
from sqdp_cli.solvers.checking.check import ACCURATE, ACCURATE_IN_CONES, USABLE, certify
from sqdp_cli.solvers.libraries.adapters import ADAPTERS
from sqdp_cli.solvers.libraries.adapters.base import Adapter
from sqdp_cli.solvers.libraries.newton import newton_steps
from sqdp_cli.solvers.libraries.reductions import reduced_form
from sqdp_cli.solvers.libraries.working_set import WorkingSet
from sqdp_cli.solvers.programs.program import (
    INFEASIBLE,
    UNBOUNDED,
    UNSOLVED,
    AffineCuts,
    Answers,
    Batch,
    Program,
    Solution,
    UnsolvedError,
)
from sqdp_cli.solvers.solver import Solver


class Subproblem:
    def __init__(self, program: Program, solver: Solver, affine_cuts: AffineCuts | None = None) -> None:
        self.program = program
        self.affine_cuts = AffineCuts(len(program.cut_columns)) if affine_cuts is None else affine_cuts
        self._solver = solver
        self._libraries = solver.libraries_for(program)
        self._accurate = ACCURATE_IN_CONES if program.cones else ACCURATE
        self._has_cuts: bool | None = None
        self._is_centred = not program.is_linear  # on a reference cut; an LP keeps its rows, and so its basis

    def _start_afresh(self, batch: Batch) -> None:
        program = self.program
        self._has_cuts = len(self.affine_cuts) > 0
        self._form = reduced_form(program, batch, self._has_cuts)
        self._adapters: dict[str, Adapter] = {}
        comfortable = 20 if program.is_linear else int(np.clip(5000 // program.size, 20, 100))
        self._working = WorkingSet(self.affine_cuts, comfortable)

    def solve(self, batch: Batch) -> Solution:
        """Checked solutions of all instances. Raises UnsolvedError for an instance that has none."""
        solution = self._best_answers(batch, doubts=True)
        if solution.error.max() > USABLE:
            self._solver.seconds_left()
            j = int((solution.error > USABLE).argmax())
            raise UnsolvedError(self._verdict(batch.take(slice(j, j + 1))) or UNSOLVED, j)
        return solution

    def _best_answers(self, batch: Batch, doubts: bool) -> Solution:
        """With `doubts`, a library's claim that there is no solution is looked into at once."""
        if self._has_cuts != (len(self.affine_cuts) > 0) or not self._form.holds_for(batch):
            self._start_afresh(batch)
        count = batch.instances
        self._solver.solves += count
        self._working.refresh(count)
        solution = self._ask_in_turn(batch, None, doubts)
        if solution.error.max() <= self._accurate:
            return solution
        if self.program.quadratics and not self.program.cones:
            self._refine(batch, solution)
        if self._has_cuts and not self.program.is_linear and solution.error.max() > 10 * ACCURATE:
            # Centring hurts where some cuts are far steeper than others, as under a large penalty. Try the other way.
            self._is_centred = not self._is_centred
            self._start_afresh(batch)
            self._working.refresh(count)
            solution = self._ask_in_turn(batch, solution, doubts=False)
        return solution

    def _ask_in_turn(self, batch: Batch, solution: Solution | None, doubts: bool) -> Solution:
        """Each library gets the instances that have no accurate answer yet."""
        count = batch.instances
        for attempt, library in enumerate(self._libraries):
            pending = np.arange(count) if solution is None else (solution.error > self._accurate).nonzero()[0]
            if not len(pending):
                break
            if attempt:
                self._solver.fallbacks += len(pending)
            if attempt == 1 and doubts:
                self._solver.missed += len(pending)
            answers = Answers.blank(len(pending), self.program, self.affine_cuts)
            for row, j in enumerate(pending.tolist()):
                one = batch if count == 1 else batch.take(slice(j, j + 1))
                claim = self._ask(library, one, answers, row)
                if doubts and claim in (INFEASIBLE, UNBOUNDED) and (verdict := self._verdict(one)):
                    raise UnsolvedError(verdict, j)
            checked = certify(
                self.program, self.affine_cuts, batch if solution is None else batch.take(pending), answers
            )
            solution = checked if solution is None else _merge(solution, pending, checked)
        assert solution is not None
        return solution

    def _verdict(self, one: Batch) -> str | None:
        """INFEASIBLE or UNBOUNDED, if a ray proves it."""
        solver = self._solver.helper()
        linear_part = [(replace(self.program, quadratics=()), Batch(*one[:5]))] if self.program.quadratics else []
        for constraints in [*linear_part, (self.program, one)]:
            relaxed, batch = rays.elastic(*constraints)
            least = Subproblem(relaxed, solver)._best_answers(batch, doubts=False)
            if rays.proves_infeasible(least.bound, least.point)[0]:
                return INFEASIBLE
        if least.error[0] > USABLE:
            return None
        cone, slopes, batch = rays.recession(self.program, self.affine_cuts, one)
        steepest = Subproblem(cone, solver, slopes)._best_answers(batch, doubts=False)
        if steepest.error[0] <= USABLE and rays.proves_unbounded(cone, slopes, batch, steepest.point[0]):
            return UNBOUNDED
        return None

    def _ask(self, library: str, one: Batch, answers: Answers, row: int) -> str | None:
        """Write a library's answer into `answers`, or return its verdict."""
        form, working, program = self._form, self._working, self.program
        if library not in self._adapters:
            self._adapters[library] = ADAPTERS[library](form)
        while True:
            if self._has_cuts and form.cut_ids is not working.ids:
                form.set_cuts(self.affine_cuts, working.ids, working.heaviest if self._is_centred else None)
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

    def _refine(self, batch: Batch, solution: Solution) -> None:
        """Interior-point multipliers of quadratic constraints have half the digits. Newton steps restore them."""

        def solve_qp(program: Program, vectors: Batch) -> Solution:
            step = Subproblem(program, self._solver.helper(), self.affine_cuts)
            if "kernel" in step._libraries:  # it is exact, and needs no centring
                step._libraries, step._is_centred = ["kernel", step._libraries[0]], False
                if (found := step._best_answers(vectors, doubts=False)).error[0] <= USABLE:
                    return found
                step = Subproblem(program, self._solver.helper(), self.affine_cuts)
            return step._best_answers(vectors, doubts=False)

        for j in np.flatnonzero(solution.error > ACCURATE):
            one = batch.take(slice(j, j + 1))
            for answer in newton_steps(self.program, one, solution.point[j], solution.quadratic_duals[j], solve_qp):
                best = solution.error[j]
                _merge(solution, np.array([j]), certify(self.program, self.affine_cuts, one, answer))
                if solution.error[j] <= ACCURATE or best == solution.error[j] <= USABLE:
                    break


def _merge(solution: Solution, instances: Array, other: Solution) -> Solution:
    """Take over the answers in `other`, which are for these instances, where they are better."""
    better = other.error < solution.error[instances]
    for ours, theirs in zip(solution, other, strict=True):
        ours[instances[better]] = theirs[better]
    return solution
