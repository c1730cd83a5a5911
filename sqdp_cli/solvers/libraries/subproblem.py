"""A live subproblem: reuse what earlier solves found, call a library, check, fall back."""

from dataclasses import replace

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.checking import rays
from sqdp_cli.solvers.checking.check import certify
from sqdp_cli.solvers.checking.tolerances import ACCURATE, ACCURATE_IN_CONES, ON_FACE, USABLE
from sqdp_cli.solvers.libraries import faces
from sqdp_cli.solvers.libraries.adapters import ADAPTERS
from sqdp_cli.solvers.libraries.adapters.base import Adapter
from sqdp_cli.solvers.libraries.adapters.batched_clarabel import BatchedClarabel
from sqdp_cli.solvers.libraries.newton import newton_steps
from sqdp_cli.solvers.libraries.reductions import NullSpaceForm, ScaledForm
from sqdp_cli.solvers.libraries.working_set import WorkingSet
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import (
    INFEASIBLE,
    UNBOUNDED,
    UNSOLVED,
    AffineCuts,
    Batch,
    Claim,
    Program,
    UnsolvedError,
)
from sqdp_cli.solvers.solver import Solver

_FEW_CUTS = 10  # in the working set of a batch with cones: fifty would double the time of a solve


class Subproblem:
    """With `seeks_proofs`, a subproblem finds out why an instance has no solution. The proofs' programs do not."""

    def __init__(
        self, program: Program, solver: Solver, affine_cuts: AffineCuts | None = None, seeks_proofs: bool = True
    ) -> None:
        self.program = program
        self.affine_cuts = AffineCuts(len(program.cut_columns)) if affine_cuts is None else affine_cuts
        self._solver = solver
        self._seeks_proofs = seeks_proofs
        self._libraries = solver.libraries_for(program)
        self._is_batched = program.makes_cuts and BatchedClarabel.accepts(program)
        self._accurate = ACCURATE_IN_CONES if program.cones else ACCURATE
        self._has_cuts: bool | None = None
        self._is_centred = not program.is_linear  # on a reference cut; an LP keeps its rows, and so its basis
        self._adapters: dict[str, Adapter] = {}
        self._earlier: dict[str, Adapter] = {}

    def start_like(self, earlier: "Subproblem") -> None:
        """Let the libraries start from their answers to a subproblem with no cuts, whose rows begin this one's."""
        self._earlier = dict(earlier._adapters)

    def solve(self, batch: Batch) -> Decisions:
        """Return checked solutions of all instances. Raises UnsolvedError for an instance that has none."""
        found = self.attempt(batch)
        if self.program.cones:
            found = self._with_faces(batch, found)
        raise_unless_solved(found)
        return found

    def attempt(self, batch: Batch, breaks_ties: bool = False) -> Decisions:
        """Return the best answers, whatever their errors. Raises UnsolvedError for an unbounded instance."""
        if self._has_cuts != (len(self.affine_cuts) > 0) or not self._form.holds_for(batch):
            self._start_afresh(batch)
        self._solver.solves += batch.instances
        self._working.refresh(batch.instances)
        found = self._ask_together(batch, breaks_ties) if self._is_batched else None
        found = self._ask_in_turn(batch, found, is_first_round=True)
        if found.error.max() <= self._accurate:
            return found.with_feasibility()
        if self.program.quadratics and not self.program.cones:
            self._refine(batch, found)
        if self._has_cuts and found.error.max() > (USABLE if self.program.is_linear else 10 * ACCURATE):
            # A kept model loses digits as cuts of all sizes come and go. And centring hurts where some cuts are far
            # steeper than others, as under a large penalty. So start again, and in a QP try the other way.
            self._is_centred = not self._is_centred and not self.program.is_linear
            self._start_afresh(batch)
            self._working.refresh(batch.instances)
            self._ask_in_turn(batch, found, is_first_round=False)
        for j in np.flatnonzero(found.error > USABLE).tolist():
            if self._is_infeasible(batch, j):
                found.mark_infeasible([j])
        return found.with_feasibility()

    def _start_afresh(self, batch: Batch) -> None:
        program = self.program
        self._has_cuts = len(self.affine_cuts) > 0
        self._form = NullSpaceForm.if_it_pays(program, batch, self._has_cuts) or ScaledForm(program, self._has_cuts)
        self._adapters = {}
        self._batched: BatchedClarabel | None = None
        comfortable_size = 20 if program.is_linear else int(np.clip(5000 // program.size, 20, 100))
        self._working = WorkingSet(self.affine_cuts, _FEW_CUTS if self._is_batched else comfortable_size)

    def _ask_together(self, batch: Batch, breaks_ties: bool) -> Decisions:
        """Solve all instances on one working set, and those again that violate a cut outside it."""
        form, working = self._form, self._working
        assert isinstance(form, ScaledForm)
        self._batched = self._batched or BatchedClarabel(form)
        claim, pending = Claim.blank(batch.instances, self.program, self.affine_cuts), np.arange(batch.instances)
        while len(pending):
            self._follow_working_set()
            in_form = self._batched.solve_all(
                form.instances(batch.take(pending), len(pending)), self._solver, breaks_ties
            )
            claim.point[pending] = points = form.point(batch, in_form.point)
            claim.row_duals[pending] = form.row_duals(batch, points, in_form.row_duals)
            claim.cut_weights[pending[:, None], working.ids] = in_form.row_duals[:, form.fixed_rows :]
            pending = pending[working.include_violated_by_any(points[:, self.program.cut_index])]
        if self._has_cuts:
            working.note_use_by_all(claim.cut_weights[:, working.ids])
        return certify(self.program, self.affine_cuts, batch, claim)

    def _follow_working_set(self) -> None:
        working = self._working
        if self._has_cuts and self._form.cut_ids is not working.ids:
            self._form.set_cuts(self.affine_cuts, working.ids, working.heaviest if self._is_centred else None)

    def _ask_in_turn(self, batch: Batch, best: Decisions | None, is_first_round: bool) -> Decisions:
        """Each library gets the instances that have no accurate answer yet."""
        count = batch.instances
        for place, library in enumerate(self._libraries, self._is_batched):
            pending = np.arange(count) if best is None else (best.error > self._accurate).nonzero()[0]
            if not len(pending):
                break
            self._solver.fallbacks += len(pending) if place else 0
            self._solver.missed += len(pending) if place == 1 and is_first_round else 0
            claim, infeasible = Claim.blank(len(pending), self.program, self.affine_cuts), []
            for row, j in enumerate(pending.tolist()):
                verdict = self._ask(library, batch if count == 1 else batch.take(slice(j, j + 1)), claim, row)
                if is_first_round and verdict in (INFEASIBLE, UNBOUNDED) and self._is_infeasible(batch, j):
                    infeasible.append(row)
            checked = certify(self.program, self.affine_cuts, batch if best is None else batch.take(pending), claim)
            if infeasible:
                checked.mark_infeasible(infeasible)
            best = checked if best is None else _keep_better(best, pending, checked)
        assert best is not None
        return best

    def _ask(self, library: str, one: Batch, claim: Claim, row: int) -> str | None:
        """Write a library's answer into this row of the claim, or return its verdict."""
        form, working = self._form, self._working
        if library not in self._adapters:
            self._adapters[library] = ADAPTERS[library](form)
            if library in self._earlier:
                self._adapters[library].start_like(self._earlier.pop(library))
        while True:
            self._follow_working_set()
            in_form = self._adapters[library].solve(form.instance(one), self._solver.seconds_left())
            if isinstance(in_form, str):
                if in_form == UNBOUNDED and working.include_all():
                    continue
                return in_form
            point = form.point(one, in_form.point)
            if not working.include_violated(point[self.program.cut_index]):
                break
        claim.point[row] = point
        claim.row_duals[row] = form.row_duals(one, point, in_form.row_duals)
        claim.quadratic_duals[row] = in_form.quadratic_duals
        if self._has_cuts:
            claim.cut_weights[row, working.ids] = weights = in_form.row_duals[form.fixed_rows :]
            working.note_use(weights)
        return None

    def _is_infeasible(self, batch: Batch, j: int) -> bool:
        """Return whether a ray proves instance j infeasible. Raises UnsolvedError if one proves it unbounded."""
        if not self._seeks_proofs:
            return False
        one = batch.take(slice(j, j + 1))
        linear_part = [(replace(self.program, quadratics=()), Batch(*one[:5]))] if self.program.quadratics else []
        for constraints in [*linear_part, (self.program, one)]:
            relaxed, vectors = rays.elastic(*constraints)
            least = self._helper(relaxed).attempt(vectors)
            if rays.proves_infeasible(least.bound, least.variables)[0]:
                return True
        if least.error[0] <= USABLE and self._is_unbounded(one, least.variables[0, : self.program.size]):
            raise UnsolvedError(UNBOUNDED, j)
        return False

    def _is_unbounded(self, one: Batch, point: Array) -> bool:
        """The point is feasible. A logarithm is unbounded along no ray, until its cone is taken away."""
        program = self.program
        if program.cones:
            turned = faces.rotated(program, one)
            if (opened := faces.without_open_cones(turned, self.affine_cuts, point, self._solve_linear)) is not turned:
                program, one, _ = opened
        cone, slopes, vectors = rays.recession(program, self.affine_cuts, one)
        steepest = self._helper(cone, slopes).attempt(vectors)
        return steepest.error[0] <= USABLE and rays.proves_unbounded(cone, slopes, vectors, steepest.variables[0])

    def _with_faces(self, batch: Batch, found: Decisions) -> Decisions:
        """An instance at the edge of a cone's domain has no accurate answer, but the same one on the face has."""
        for j in np.flatnonzero(found.error > self._accurate).tolist():
            turned = faces.rotated(self.program, batch.take([j]))
            if (reduced := faces.on_faces(turned, ON_FACE, self._solve_linear)) is not turned:
                on_face = self._helper(reduced.program, self.affine_cuts).attempt(reduced.one)
                _keep_better(found, np.array([j]), on_face._replace(duals=reduced.first_duals(on_face.duals)))
        return found.with_feasibility()

    def _solve_linear(self, program: Program, one: Batch) -> Decisions:
        return self._helper(program).attempt(one)

    def _helper(self, program: Program, affine_cuts: AffineCuts | None = None) -> "Subproblem":
        return Subproblem(program, self._solver.helper(), affine_cuts, seeks_proofs=False)

    def _refine(self, batch: Batch, found: Decisions) -> None:
        """Interior-point multipliers of quadratic constraints have half the digits. Newton steps restore them."""
        for j in np.flatnonzero(found.error > ACCURATE):
            one, duals = batch.take(slice(j, j + 1)), found.duals[j, self.program.rows.shape[0] :]
            for claim in newton_steps(self.program, one, found.variables[j], duals, self._solve_step):
                before = found.error[j]
                _keep_better(found, np.array([j]), certify(self.program, self.affine_cuts, one, claim))
                if found.error[j] <= ACCURATE or before == found.error[j] <= USABLE:
                    break

    def _solve_step(self, program: Program, one: Batch) -> Decisions:
        step = self._helper(program, self.affine_cuts)
        if "kernel" in step._libraries:  # it is exact, and needs no centring
            step._libraries = ["kernel", step._libraries[0]]
            step._is_centred = False
            if (found := step.attempt(one)).error[0] <= USABLE:
                return found
        return self._helper(program, self.affine_cuts).attempt(one)


def raise_unless_solved(found: Decisions) -> None:
    if not found.is_feasible or found.error.max() > USABLE:
        j = int(((found.error > USABLE) | (found.cost == np.inf)).argmax())
        raise UnsolvedError(UNSOLVED if found.error[j] > USABLE else INFEASIBLE, j)


def _keep_better(best: Decisions, rows: Array, other: Decisions) -> Decisions:
    """Take over the answers in `other`, which are for these rows, where they are better."""
    is_better = other.error < best.error[rows]
    best.put(rows[is_better], other, is_better)
    return best
