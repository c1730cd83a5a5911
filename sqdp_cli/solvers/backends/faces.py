"""The third back end, for an instance whose rows hold it at the edge of a cone's domain."""

import numpy as np

from sqdp_cli.solvers.backends.base import Instances, is_settled
from sqdp_cli.solvers.backends.family import Family
from sqdp_cli.solvers.checking.tolerances import NEAR_FACE, ON_FACE, USABLE
from sqdp_cli.solvers.libraries.faces import Reduced, on_faces, rotated
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program
from sqdp_cli.solvers.solver import Solver


class Faces:
    """The faces give a decision that is truly feasible. They give a bound only if they hold at every state."""

    def __init__(self, data: Parametric, solver: Solver, curvature: Hessian | None, affine_cuts: AffineCuts) -> None:
        self._data = data
        self._solver = solver
        self._cut_model = curvature, affine_cuts
        self._at_every_state: dict[int, Reduced] = {}  # by outcome

    def fill(self, decisions: Decisions, pending: Instances) -> Instances:
        for i, (row, outcome) in enumerate(zip(pending.rows.tolist(), pending.outcomes.tolist(), strict=True)):
            instance, f = pending.take([i]), self._data.family_of[outcome]
            program = self._data.programs[f]
            if not program.cones:
                continue
            if outcome not in self._at_every_state:
                one = self._data.tables[f].take(self._data.member_of[[outcome]])
                self._at_every_state[outcome] = on_faces(rotated(program, one), ON_FACE, self._solve_linear)
            always = self._at_every_state[outcome]
            if len(always.program.cones) < len(program.cones) and (found := self._solve(always, instance)) is not None:
                decisions.put([row], found)
                if is_settled(found)[0]:
                    continue
            here = self._at_the_state(always, instance)
            if here.program is not always.program and (found := self._solve(here, instance)) is not None:
                has_bound = decisions.error[row] <= USABLE
                bound = np.where(has_bound, decisions.bound[[row]], -np.inf)
                decisions.put([row], found._replace(bound=bound, slope=decisions.slope[[row]]))
        return pending.take(~is_settled(decisions)[pending.rows])

    def _at_the_state(self, always: Reduced, instance: Instances) -> Reduced:
        lower, upper = always.one.lower.copy(), always.one.upper.copy()
        lower[:, : self._data.given] = upper[:, : self._data.given] = instance.states
        return on_faces(
            always._replace(one=always.one._replace(lower=lower, upper=upper)), NEAR_FACE, self._solve_linear
        )

    def _solve(self, reduced: Reduced, instance: Instances) -> Decisions | None:
        """Return a usable answer, with its multipliers in the order of the stage's rows."""
        constant = self._data.constants[instance.outcomes]
        data = Parametric(self._data.given, [reduced.program], [reduced.one], [[0]], constant)
        tilts = None if instance.tilts is None else instance.tilts[instance.outcomes]
        alone = instance._replace(outcomes=np.zeros(1, dtype=int), tilts=tilts)
        found = Family(data, (0,), self._solver.helper(), *self._cut_model).solve(alone)
        if found.error[0] > USABLE or not found.is_feasible:
            return None
        duals = np.zeros((1, self._data.row_count))
        duals[:, : data.row_count] = reduced.first_duals(found.duals)
        return found._replace(duals=duals)

    def _solve_linear(self, program: Program, one: Batch) -> Decisions:
        return Subproblem(program, self._solver.helper()).attempt(one)
