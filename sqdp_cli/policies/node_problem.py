"""A node's subproblems: its cost plus the cut model of its future, for given incoming states and outcomes."""

from collections.abc import Callable

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.cuts.model import CutModel
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.effort import CALL_EFFORT, Effort, refined_effort, solve_effort
from sqdp_cli.policies.pooled_future import PooledFuture, refined_decisions
from sqdp_cli.policies.ties import Ties, restart_of
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import UNBOUNDED, UNSOLVED, Batch, UnsolvedError
from sqdp_cli.solvers.refining import Cases, Refiner
from sqdp_cli.solvers.repeated import RepeatedProblem
from sqdp_cli.solvers.solver import Solver

_ADVICE = {
    UNBOUNDED: "A variable can probably improve the cost without end. Check the signs of the costs, or add bounds.",
    UNSOLVED: "Its numbers span too many orders of magnitude in any units: look for huge or tiny coefficients.",
}


def in_words(label: str, stage: ScaledStage, outcome: int, state: Array, verdict: str) -> str:
    """Say which instance of a stage has this verdict."""
    named = zip(stage.data.incoming.labels()[:12], state * stage.incoming_units, strict=False)
    shown = ", ".join(f"{name} = {value:.10g}" for name, value in named) + (", ..." if len(state) > 12 else "")
    which = f"outcome {outcome + 1}" if stage.outcomes is stage.data.outcomes else "the given outcome"
    where = f" for the incoming state ({shown})" if len(state) else ""
    return f"{label}, {which} is {verdict}{where}."


class StageError(RunError):
    def __init__(
        self, problem: "NodeProblem", outcome: int, state: Array, verdict: str, advice: str | None = None
    ) -> None:
        self.state = state
        self.outcome = outcome
        self.verdict = verdict
        self._problem = problem
        self._given_state = state * problem.stage.incoming_units
        advice = _ADVICE.get(verdict, "") if advice is None else advice
        super().__init__(f"{in_words(problem.label, problem.stage, outcome, state, verdict)} {advice}".strip())

    @property
    def description(self) -> str:
        """The subproblem in the LP file format."""
        legend = [f"\\ z{j} is {name!r}\n" for j, name in enumerate(self._problem.stage.data.variables.labels(), 1)]
        text = self._problem.in_users_units(self.outcome).describe(self._given_state, 0)
        return "".join([f"\\ Incoming state: {self._given_state.tolist()}\n", *legend, text])


class NodeProblem:
    """In scaled units. With `stage` it has the outcomes of that one, in place of those that the node lists."""

    def __init__(
        self,
        cost_to_go: CostToGo,
        node: int,
        solver: Solver,
        stage: ScaledStage | None = None,
        effort: Effort | None = None,
        is_training: bool = False,
        program: Parametric | None = None,
    ) -> None:
        self._spent = effort or Effort()
        self._cost_to_go = cost_to_go
        self._node = node
        self._is_training = is_training
        self.label = cost_to_go.graph.nodes[node].label
        self.stage = stage = stage or cost_to_go.graph.nodes[node].stage
        self.model = cost_to_go.models[node]
        self.feasibility_cuts = list(cost_to_go.feasibility_cuts[node])
        self.outcomes = len(self.stage.program.constants)
        self.incoming_size = self.stage.program.given
        self.state = stage.data.state  # the columns of the outgoing state
        self._effort = solve_effort(self.stage.program)
        self.repeated = self._repeated(program or self.stage.program, self.model, np.ones(len(self.state)), solver)
        self.refiner = Refiner(self.repeated)
        self.ties = Ties(self.repeated.data, self.model)

    def _repeated(self, program: Parametric, model: CutModel | None, units: Array, solver: Solver) -> RepeatedProblem:
        # Training's own choice among near ties matters to nobody, and its cuts change too often for a fixed basis.
        restart = None if self._is_training else restart_of(self._cost_to_go.graph, self._node, program)
        if self.feasibility_cuts:
            rows = np.zeros((len(self.feasibility_cuts), program.programs[0].size))
            rows[:, program.given + self.state] = [cut.slope / units for cut in self.feasibility_cuts]
            limits = np.array([cut.limit for cut in self.feasibility_cuts])
            program = program.with_rows(rows, limits)
            restart = restart and restart._replace(vectors=restart.vectors.after_rows(limits))
        if model is None:
            return RepeatedProblem(program, solver, restart=restart)
        return RepeatedProblem(program, solver, model.curvature, model.affine_cuts, restart)

    def future(self) -> PooledFuture | None:
        """Return what follows the node as the pools know it, if they cover all of that."""
        graph, pools = self._cost_to_go.graph, self._cost_to_go.pools
        successors = graph.arcs[self._node]
        if not self.model or not all(n in pools and pools[n].covers_all for n in successors):
            return None
        return PooledFuture(graph.transition(self._node), [pools[n] for n in successors], self.repeated.solver.threads)

    def solve(self, states: Array, outcomes: Array | int | None = None, box: float | None = None) -> Decisions:
        """For bounds and slopes. Each state goes with its own outcome, or with no `outcomes`, with all of them."""
        return self._solve(states, outcomes, None, box)

    def decide(self, states: Array, outcomes: Array | int | None = None) -> Decisions:
        """The policy's decisions, with ties broken by its one rule."""
        if self._is_training:
            return self._solve(states, outcomes, self.ties.tilts(), None)
        if (future := self.future()) is not None:
            return self._decide_by_pools(self._cases(states, outcomes), future)
        decisions = self._solve(states, outcomes, self.ties.tilts(), None)
        return self._with_incumbent(decisions, lambda: self._cases(states, outcomes))

    def _with_incumbent(self, decisions: Decisions, cases: Callable[[], Cases]) -> Decisions:
        incumbent = self._cost_to_go.incumbent
        if incumbent is not None and incumbent.node == self._node and self.model is not None:
            incumbent.replace_in(decisions, self.repeated.data, cases(), self.model)
        return decisions

    def values(self, state: Array) -> Decisions:
        """Solve all outcomes for the best bounds and slopes that the policy knows."""
        future = self.future()
        return self.solve(state[None]) if future is None else self._decide_by_pools(self._cases(state[None]), future)

    def _cases(self, states: Array, outcomes: Array | int | None = None) -> Cases:
        if outcomes is not None:
            return Cases(states, np.atleast_1d(outcomes))
        return Cases(np.repeat(states, self.outcomes, axis=0), np.tile(np.arange(self.outcomes), len(states)))

    def _decide_by_pools(self, cases: Cases, future: PooledFuture) -> Decisions:
        assert self.model is not None
        steps = self._cost_to_go.refining_steps
        decisions = self.repeated.data.blank_decisions(len(cases.states))
        for start in range(0, len(cases.states), self.refiner.most_instances):
            rows = slice(start, start + self.refiner.most_instances)
            some = cases.take(rows)
            self._spent.seconds += (1 + steps) * CALL_EFFORT + refined_effort(self._effort, steps) * len(some.states)
            refinement = self.refiner.start(some, self.ties.tilts(some.table and some.table.cost))
            try:
                found = refined_decisions(refinement, self.repeated.data, some.outcomes, future, self.model, steps)
            except UnsolvedError as error:
                raise StageError(
                    self, some.outcomes[error.instance], some.states[error.instance], error.verdict
                ) from None
            decisions.put(rows, found)
        return decisions.with_feasibility()

    def decide_with(self, states: Array, table: Batch, constants: Array) -> Decisions:
        """Decide in a problem with one outcome, whose vectors each state replaces by its row of the table."""
        if self.feasibility_cuts:
            table = table.after_rows(np.array([cut.limit for cut in self.feasibility_cuts]))
        cases = Cases(states, np.zeros(len(states), dtype=int), table, constants)
        if (future := self.future()) is not None:
            return self._decide_by_pools(cases, future)
        try:
            decisions = cases.solved_by(self.repeated, self.ties.tilts(table.cost))
        except UnsolvedError as error:
            raise StageError(self, 0, states[error.instance], error.verdict) from None
        return self._with_incumbent(decisions, lambda: cases)

    def _solve(self, states: Array, outcomes: Array | int | None, tilts: Array | None, box: float | None) -> Decisions:
        self._spent.seconds += CALL_EFFORT + self._effort * len(states) * (self.outcomes if outcomes is None else 1)
        try:
            return self.repeated.solve(states, outcomes, tilts, box)
        except UnsolvedError as error:
            state, outcome = self.instance(states, outcomes, error.instance)
            raise StageError(self, outcome, state, error.verdict) from None

    def instance(self, states: Array, outcomes: Array | int | None, row: int) -> tuple[Array, int]:
        """The state and the outcome of one row of the decisions."""
        if outcomes is None:
            return states[row // self.outcomes], row % self.outcomes
        return states[row], int(np.atleast_1d(outcomes)[row])

    def in_users_units(self, outcome: int) -> RepeatedProblem:
        stage = self.stage
        program = stage.data.parametric([stage.outcomes[outcome]])
        model = None if self.model is None else self.model.rescaled(1 / stage.state_units, stage.cost_unit)
        return self._repeated(program, model, stage.state_units, Solver("highs"))


class NodeProblems:
    """Each node's problem is set up when it is first needed, and again when its rows or its curvature change."""

    def __init__(
        self,
        cost_to_go: CostToGo,
        solver: Solver,
        effort: Effort | None = None,
        is_training: bool = False,
        program_of: Callable[[ScaledStage], Parametric] = lambda stage: stage.program,
    ) -> None:
        self._is_training = is_training
        self._program_of = program_of
        self.effort = effort or Effort()
        self.cost_to_go = cost_to_go
        self.graph = cost_to_go.graph
        self.solver = solver
        self._live: list[NodeProblem | None] = [None] * len(cost_to_go.models)

    def __getitem__(self, node: int) -> NodeProblem:
        problem = self._live[node]
        if (
            problem is None
            or problem.model is not self.cost_to_go.models[node]
            or len(problem.feasibility_cuts) != len(self.cost_to_go.feasibility_cuts[node])
        ):
            program = self._program_of(self.graph.nodes[node].stage)
            problem = self._live[node] = NodeProblem(
                self.cost_to_go, node, self.solver, None, self.effort, self._is_training, program
            )
        return problem

    def revision(self, node: int) -> object:
        """A value that changes whenever the node's problem does."""
        model = self.cost_to_go.models[node]
        if model is None:
            return None
        cuts = model.affine_cuts
        return cuts, cuts.epoch, len(cuts.intercepts), len(self.cost_to_go.feasibility_cuts[node])
