"""With no bound on the cost-to-go, early cuts may let a state run away. Then training cuts on its way there."""

from collections.abc import Callable, Iterator

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.policies.contract import Decided, Move
from sqdp_cli.policies.node_problem import NodeProblems, StageError
from sqdp_cli.solvers.checking.tolerances import FAR
from sqdp_cli.solvers.programs.parametric import Decisions, Parametric
from sqdp_cli.solvers.programs.program import UNBOUNDED, UNSOLVED

_BOXES = [10.0**power for power in range(13)]  # half-widths, as multiples of the incoming state's size


class RunawayGuard:
    """`explore(node, state)` trains on a path that starts at this outgoing state."""

    def __init__(self, problems: NodeProblems, explore: Callable[[int, Array], None]) -> None:
        self._problems = problems
        self.graph = problems.graph
        self._explore = explore
        self._boxes: dict[int, Iterator[float]] = {}
        stages = [node.stage for node in problems.graph.nodes]
        is_far = {stage: _has_far_bounds(stage.program) for stage in set(stages)}
        self._has_far_bounds = [is_far[stage] for stage in stages]

    def decide(self, move: Move, states: Array) -> Decided:
        """Decide as the policy does, on the paths of training."""
        assert isinstance(move.outcomes, np.ndarray)
        return Decided(self.graph.nodes[move.node].stage, move.outcomes, self.solve(move.node, states, move.outcomes))

    def solve(
        self, node: int, states: Array, outcomes: Array | int | None = None, by: Callable[[], Decisions] | None = None
    ) -> Decisions:
        """Solve the given outcomes for the policy's decisions, or all for their tangents; or call `by` for that."""
        while True:
            problem = self._problems[node]
            breaks_ties = outcomes is not None and problem.ties.may_change_state
            try:
                decisions = by() if by else (problem.decide if breaks_ties else problem.solve)(states, outcomes)
            except StageError as error:
                has_cones = bool(problem.stage.program.programs[0].cones)  # then it can run away along no ray
                may_run = error.verdict == UNBOUNDED or self._has_far_bounds[node] or has_cones
                if not (may_run and self._cut_in_a_box(node, error.state, error.outcome)):
                    raise
                continue
            if not self._has_far_bounds[node] or not decisions.is_feasible:
                return decisions
            sizes = np.abs(decisions.variables[:, problem.state]).max(axis=1)
            state, outcome = problem.instance(states, outcomes, int(sizes.argmax()))
            if sizes.max() < FAR * _size(state) or not self._cut_in_a_box(node, state, outcome):
                return decisions

    def _cut_in_a_box(self, node: int, state: Array, outcome: int) -> bool:
        """The box grows from call to call. Returns False once that cannot help."""
        problem = self._problems[node]
        if problem.model is None or self._problems.graph.is_cyclic:
            return False
        for box in self._boxes.setdefault(node, iter(np.repeat(_BOXES, 2 + len(problem.state)).tolist())):
            try:
                far = problem.solve(state[None], outcome, box * _size(state))
            except StageError as error:
                if error.verdict == UNBOUNDED:
                    return False
                continue
            if far.is_feasible:
                try:
                    self._explore(node, far.variables[0].take(problem.state))
                except StageError as error:
                    if error.verdict == UNSOLVED and box >= FAR:  # it has outrun the solvers' digits
                        return False
                    raise
                return True
        return False


def _size(state: Array) -> float:
    return float(1 + np.abs(state).max(initial=0))


def _has_far_bounds(data: Parametric) -> bool:
    columns = data.programs[0].cut_columns
    limits = [np.abs(side[:, columns]) for table in data.tables for side in (table.lower, table.upper)]
    limits += [np.abs(side) for table in data.tables for side in (table.row_lower, table.row_upper)]
    return bool(len(columns)) and any(((sizes >= FAR) & (sizes < np.inf)).any() for sizes in limits)
