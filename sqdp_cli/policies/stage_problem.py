"""A stage's subproblems: its cost plus the cut model of its future, for given incoming states and outcomes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.errors import RunError
from sqdp_cli.models.stage_data import Outcome, StageData
from sqdp_cli.solvers.program import INFEASIBLE, UNBOUNDED, Batch, Program, UnsolvedError
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.solvers.subproblem import Subproblem

_BATCH_NUMBERS = 100_000  # keeps a batch's arrays in the processor's cache
_ADVICE = {
    INFEASIBLE: "Every state that the stage before can reach must leave this stage feasible (relatively complete "
    "recourse). Add slack variables with a penalty, or constrain the earlier decisions.",
    UNBOUNDED: "A variable can probably improve the cost without end. Check the signs of the costs, or add bounds.",
}
_SCALING_ADVICE = "The data probably span too many orders of magnitude. Rescale variables and costs."


class Decisions(NamedTuple):
    """A row an instance."""

    variables: Array
    cost: Array  # of this stage alone
    bound: Array  # a lower bound on the cost plus the model of the future
    slope: Array  # that bound's gradient in the incoming state


class StageError(RunError):
    def __init__(self, stage: StageData, outcome: int | None, state: Array, cause: UnsolvedError) -> None:
        entries = [f"{name} = {value:.10g}" for name, value in zip(stage.incoming.labels()[:12], state, strict=False)]
        shown = ", ".join(entries) + (", ..." if len(state) > 12 else "")
        super().__init__(
            f"stage {stage.number}, {'the given outcome' if outcome is None else f'outcome {outcome + 1}'} is "
            f"{cause.verdict} for the incoming state ({shown}). {_ADVICE.get(cause.verdict, _SCALING_ADVICE)}"
        )
        self.stage, self.outcome, self.state, self.verdict = stage, outcome, state, cause.verdict
        legend = [f"\\ z{j} is {name!r}\n" for j, name in enumerate(stage.variables.labels(), 1)]
        self.description = "".join([f"\\ Incoming state: {state.tolist()}\n", *legend, cause.description])


class Family:
    """Outcomes that share their matrices, and so one live subproblem."""

    def __init__(self, stage: StageData, outcomes: list[Outcome], future: CutModel | None, solver: Solver) -> None:
        self._k = k = stage.incoming.size
        first, self._state = outcomes[0], stage.state
        self._hessian, self._quadratics = first.hessian, [quadratic.hessian for quadratic in first.quadratics]
        self._state_rows = first.rows[:, :k]
        self._has_state_rows = abs(self._state_rows).sum() > 0
        self._is_linear = first.hessian.is_zero and not first.quadratics

        def shared(values: list[Array]) -> Array:
            stacked = np.array(values)
            return stacked[:1] if (stacked == stacked[0]).all() else stacked

        # Costs and quadratic terms here are still over (incoming state, variables).
        self._data = Batch(
            shared([outcome.cost for outcome in outcomes]),
            shared([outcome.lower for outcome in outcomes]),
            shared([outcome.upper for outcome in outcomes]),
            shared([outcome.row_lower for outcome in outcomes]),
            shared([outcome.row_upper for outcome in outcomes]),
            shared([np.array([q.linear for q in o.quadratics]).reshape(-1, first.hessian.size) for o in outcomes]),
            shared([np.array([q.upper for q in o.quadratics]) for o in outcomes]),
        )
        self._constants = np.array([outcome.constant for outcome in outcomes])
        hessian = first.hessian.trailing(k)
        self._couples = not hessian.is_zero and not first.hessian.is_diagonal
        if future is not None:
            hessian += future.curvature.placed(stage.state, hessian.size)
        quadratics = tuple(quadratic.trailing(k) for quadratic in self._quadratics)
        program = Program(hessian, first.rows[:, k:], stage.state, quadratics, makes_cuts=True)
        self._subproblem = Subproblem(program, solver, None if future is None else future.pieces)

    def solve(self, states: Array, members: Array, box: float | None = None) -> Decisions:
        """`states` has one row, or one for each member. `box` limits the size of the outgoing state."""
        k, data = self._k, self._data if len(self._constants) == 1 else self._data.take(members)
        # With the state fixed, each function of v = (state, z) is its expansion around (state, 0).
        v = np.zeros((len(members), self._hessian.size))
        v[:, :k] = states
        offset = np.vecdot(v[:, :k], data.cost[:, :k]) + self._constants[members]
        cost, (lower, upper, row_lower, row_upper) = data.cost[:, k:], data[1:5]
        if not self._is_linear:
            bend = self._hessian.times(v)
            offset += 0.5 * np.vecdot(v, bend)
            cost = cost + bend[:, k:] if self._couples else cost
        if self._has_state_rows:
            used = states @ self._state_rows.T
            row_lower, row_upper = row_lower - used, row_upper - used
        if box is not None:
            lower, upper = lower.copy(), upper.copy()
            centre = np.clip(0.0, lower[:, self._state], upper[:, self._state])
            lower[:, self._state] = np.maximum(lower[:, self._state], centre - box)
            upper[:, self._state] = np.minimum(upper[:, self._state], centre + box)
        batch = Batch(cost, lower, upper, row_lower, row_upper)
        if self._quadratics:
            bends = np.stack([quadratic.times(v) for quadratic in self._quadratics], axis=1)
            room = data.quadratic_upper - np.vecdot(v[:, None], 0.5 * bends + data.quadratic_linear)
            batch = batch._replace(quadratic_linear=(bends + data.quadratic_linear)[:, :, k:], quadratic_upper=room)

        solution = self._subproblem.solve(batch)

        v[:, k:] = solution.point
        stage_cost = np.vecdot(v, data.cost) + self._constants[members]
        slope = data.cost[:, :k] + np.zeros((len(v), 1))
        if not self._is_linear:
            bend = self._hessian.times(v)
            stage_cost += 0.5 * np.vecdot(v, bend)
            slope += bend[:, :k]
        if self._has_state_rows:
            slope += solution.row_duals @ self._state_rows
        for i, quadratic in enumerate(self._quadratics):
            slope += solution.quadratic_duals[:, i, None] * (quadratic.times(v) + data.quadratic_linear[:, i])[:, :k]
        return Decisions(v[:, k:], stage_cost, solution.bound + offset, slope)


class StageProblem:
    def __init__(self, stage: StageData, future: CutModel | None, solver: Solver) -> None:
        self.stage, self._future, self._solver = stage, future, solver
        self._families: dict[int, Family] = {}
        self._family_of, self._member_of = np.zeros((2, len(stage.outcomes)), dtype=int)
        for number, family in enumerate(stage.families):
            self._family_of[family], self._member_of[family] = number, range(len(family))

    def solve(self, states: Array, outcomes: Array, box: float | None = None) -> Decisions:
        """`states` has one row, or one for each of the outcomes."""
        count, stage = len(outcomes), self.stage
        most = max(_BATCH_NUMBERS // (stage.variables.size + len(self._future or ())), 100)
        if count == 1 or (len(stage.families) == 1 and count <= most):
            return self._solve_in_family(states, outcomes, box)
        decisions = Decisions(
            np.empty((count, stage.variables.size)),
            np.empty(count),
            np.empty(count),
            np.empty((count, states.shape[1])),
        )
        groups: dict[int, list[int]] = {}
        for row, number in enumerate(self._family_of[outcomes].tolist()):
            groups.setdefault(number, []).append(row)
        for group in groups.values():
            for start in range(0, len(group), most):
                rows = group[start : start + most] if len(group) > 1 else slice(group[0], group[0] + 1)
                part = self._solve_in_family(states if len(states) == 1 else states[rows], outcomes[rows], box)
                for whole, piece in zip(decisions, part, strict=True):
                    whole[rows] = piece
        return decisions

    def solve_afresh(self, state: Array, outcome: Outcome) -> Decisions:
        """For any outcome, and with no warm start, so that a tie is broken the same way whatever came before."""
        try:
            return Family(self.stage, [outcome], self._future, self._solver).solve(state[None], np.zeros(1, dtype=int))
        except UnsolvedError as error:
            number = next((j for j, own in enumerate(self.stage.listed) if own is outcome), None)
            raise StageError(self.stage, number, state, error) from None

    @cached_property
    def may_tie(self) -> bool:
        """Whether several outgoing states can be best under the cuts, though they differ in their true cost."""
        if self._future is None or not len(self.stage.state) or self._future.curvature.is_definite:
            return False
        columns = self.stage.incoming.size + self.stage.state
        return not all(outcome.hessian.diagonal[columns].all() for outcome in self.stage.outcomes)

    def _solve_in_family(self, states: Array, outcomes: Array, box: float | None) -> Decisions:
        number = int(self._family_of[outcomes[0]])
        if number not in self._families:
            members = [self.stage.outcomes[j] for j in self.stage.families[number]]
            self._families[number] = Family(self.stage, members, self._future, self._solver)
        try:
            return self._families[number].solve(states, self._member_of[outcomes], box)
        except UnsolvedError as error:
            state = states[min(error.instance, len(states) - 1)]
            raise StageError(self.stage, int(outcomes[error.instance]), state, error) from None
