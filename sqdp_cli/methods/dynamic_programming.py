"""SDDP and SQDP: section 5 of the paper. They differ only in the cuts' curvature."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.errors import located
from sqdp_cli.methods.base import Context, MultistageMethod, Rules, Step, Work
from sqdp_cli.models.multistage import Chain, MultistageModel, chain_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.parameters import NonNegative
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.curvature import check_justified, cut_curvatures
from sqdp_cli.policies.stage_problem import Decisions, StageError
from sqdp_cli.solvers.program import UNBOUNDED
from sqdp_cli.solvers.solver import Solver

_SMALL_TREE = 5000  # nodes
_BOXES = [10.0**power for power in range(13)]
_REMEMBERED_NUMBERS = 200_000  # a stage


class SDDP(MultistageMethod):
    """Stochastic dual dynamic programming, with affine cuts."""

    name = "sddp"
    label = "SDDP"
    trains_policy = True

    def rules(self, problem: Problem) -> Rules:
        assert isinstance(problem, MultistageModel)
        if chain_of(problem).nodes <= _SMALL_TREE:
            return ("exact", "target", "stall", "statistical")
        return ("stall", "target", "exact", "statistical")

    def curvature_kind(self) -> str | float:
        return 0.0

    def check_chain(self, chain: Chain) -> None:
        kind = self.curvature_kind()
        if not isinstance(kind, str) and kind > 0:
            with located("curvature"):
                check_justified(chain, kind)

    def start(self, problem: MultistageModel, context: Context) -> Work:
        chain = chain_of(problem)
        future = context.policy or CostToGo(chain, list(map(CutModel, cut_curvatures(chain, self.curvature_kind()))))
        return Work(self.iterate(future, context), policy=future)

    def iterate(self, future: CostToGo, context: Context) -> Iterator[Step]:
        chain, stages = future.chain, future.chain.stages
        rng, solve = context.rng("training", future.iterations), _Passes(future, context.solver)
        lower, is_idle = -np.inf, False
        while True:
            states, path_cost = [chain.initial_state], 0.0
            for t, outcome in enumerate(chain.sample_paths(rng, 1)[0].tolist()):
                variables, cost = solve.one_outcome(t, states[t], outcome, afresh=is_idle)
                states.append(variables[stages[t].state])
                path_cost += chain.discounts[t] * cost

            added = [solve.add_cut(t, states[t]) for t in range(len(stages) - 1, 0, -1)]
            is_idle = not any(added)

            first, weights = solve.all_outcomes(0, states[0]), stages[0].discount * stages[0].probabilities
            lower = max(lower, float(weights @ first.bound))
            future.iterations += 1
            yield Step(lower, point=first.variables, estimate=float(path_cost))


class SQDP(SDDP):
    """The paper's method, with quadratic cuts. `curvature` is `matrix`, `scalar` (the paper's alpha_t) or a number."""

    name = "sqdp"
    label = "SQDP"
    curvature: Literal["matrix", "scalar"] | NonNegative = "matrix"

    def curvature_kind(self) -> str | float:
        return self.curvature


class _Passes:
    """The stage problems during training. An answer is remembered until its stage gains a cut."""

    def __init__(self, future: CostToGo, solver: Solver) -> None:
        self._models, self._problems = future.models, future.stage_problems(solver)
        self._known: list[dict[tuple[bytes, int | None], Decisions]] = [{} for _ in self._problems]

    def add_cut(self, t: int, state: Array) -> bool:
        """The cut of stage t's expected value at this incoming state: theta and beta of the backward pass."""
        stage, decisions = self._problems[t].stage, self.all_outcomes(t, state)
        weights = stage.discount * stage.probabilities
        added = self._models[t - 1].add_if_higher(state, float(weights @ decisions.bound), weights @ decisions.slope)
        if added:
            self._known[t - 1].clear()
        return added

    def one_outcome(self, t: int, state: Array, outcome: int, afresh: bool = False) -> tuple[Array, float]:
        """Warm starts keep to one of several tied decisions. `afresh` takes the one that the saved policy will take."""
        problem, is_last = self._problems[t], t == len(self._models)
        if afresh and problem.may_tie:
            decisions, row = problem.solve_afresh(state, problem.stage.outcomes[outcome]), 0
        elif is_last or (state.tobytes(), None) in self._known[t]:  # the backward pass needs all of the last stage
            decisions, row = self.all_outcomes(t, state), outcome
        else:
            decisions, row = self._solve(t, state, outcome), 0
        return decisions.variables[row], decisions.cost[row]

    def all_outcomes(self, t: int, state: Array) -> Decisions:
        return self._solve(t, state, None)

    def _solve(self, t: int, state: Array, outcome: int | None) -> Decisions:
        problem, known, key = self._problems[t], self._known[t], (state.tobytes(), outcome)
        if key not in known:
            count = len(problem.stage.outcomes)
            if len(known) * count * problem.stage.variables.size > _REMEMBERED_NUMBERS:
                known.clear()
            known[key] = self._solve_bounded(t, state, np.arange(count) if outcome is None else np.array([outcome]))
        return known[key]

    def _solve_bounded(self, t: int, state: Array, outcomes: Array) -> Decisions:
        """With no bound on the cost-to-go, early cuts may let the state run away. Then cut where it runs to."""
        problem, boxes = self._problems[t], iter(np.repeat(_BOXES, 2 + len(self._problems[t].stage.state)))
        while True:
            try:
                return problem.solve(state[None], outcomes)
            except StageError as error:
                if error.verdict != UNBOUNDED or t == len(self._models) or (box := next(boxes, None)) is None:
                    raise
                runaway = error
            try:
                far = problem.solve(state[None], np.array([runaway.outcome]), box * (1 + np.abs(state).max(initial=0)))
            except StageError as error:
                if error.verdict == UNBOUNDED:
                    raise runaway from None
                continue
            self._cut_along(t + 1, far.variables[0, problem.stage.state])

    def _cut_along(self, t: int, state: Array) -> None:
        """A cut at this state, after the later stages have the first cuts that make it valid."""
        if t < len(self._models):
            self._cut_along(t + 1, self.one_outcome(t, state, 0)[0][self._problems[t].stage.state])
        self.add_cut(t, state)
