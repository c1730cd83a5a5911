"""How large a check of the gap can be for a given effort."""

import math
from typing import NamedTuple

from sqdp_cli.evaluation.sampled_cost import SAMPLES
from sqdp_cli.evaluation.upper_bound import upper_bound_solves
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.effort import CALL_EFFORT, mean_solve_effort, refined_effort, transition_effort

FEWEST_PATHS = 4 * SAMPLES  # a confidence level means little on fewer
_FEWEST_POOLED = 1000  # decisions of all paths, since each shows only one branch
_MOST_PATHS = 4000
_STRATA_EFFORT = 4e-4  # of sorting one stage's branches into strata
_CORNERS_EFFORT = 4e-4  # of finding those of one node
_LAST_PATHS = 2 * SAMPLES  # on a cycle, about so many go on to the end

# Shares of a cycle's weight that a check leaves unreached.
_FOR_AN_ESTIMATE = 0.02
_FOR_A_LIMIT = 1e-3  # times the relative accuracy that is asked for
_IF_CHEAP = 1e-15
_MOST_UNREACHED = 0.02  # with more there is no limit
_CHEAP_STAGES = 400


class Size(NamedTuple):
    paths: int
    stages: float  # infinite for an acyclic graph, whose paths end by themselves
    needed: float = math.inf  # of those, for the accuracy that is asked for; the rest were cheap


class Sizing:
    """With `is_pooled`, a check solves only the branches that go on. It sees less on a path, and so needs more."""

    def __init__(self, policy: CostToGo, is_pooled: bool) -> None:
        self._graph = graph = policy.graph
        self.is_pooled = is_pooled
        self.fewest_paths = max(FEWEST_PATHS, math.ceil(_FEWEST_POOLED / graph.path_length) if is_pooled else 0)
        self.usual_paths = 2 * self.fewest_paths
        self.horizon = Horizon(graph) if graph.is_cyclic else None
        self._transition_effort = transition_effort(graph)  # of all branches
        calls = sum(len(layer.successors) for layer in graph.layers[1:]) / graph.turn
        self._stage_effort = _STRATA_EFFORT + CALL_EFFORT * min(calls, 2 * FEWEST_PATHS)
        decision = solve = mean_solve_effort(graph)
        if policy.pools:
            decision = refined_effort(solve, policy.refining_steps)
            self._transition_effort *= decision / solve
            self._stage_effort *= 2 + policy.refining_steps / 2
        self._visit_effort = decision if is_pooled else self._transition_effort  # of a path's stage

    def effort(self, size: Size, with_limit: bool) -> float:
        stages = self._graph.path_length if self.horizon is None else size.stages
        visits = stages * size.paths
        if self.horizon is not None:
            visits = min(visits, 2 * self.horizon.stages[-1] * size.paths + stages * _LAST_PATHS)
        effort = stages * self._stage_effort + visits * self._visit_effort
        if with_limit and self._graph.is_risk_averse:  # the limit's own paths solve all branches
            effort += stages * self._stage_effort + visits * self._transition_effort
        return float(effort)

    def effort_of_limit(self, paths: int | None = None) -> float:
        """Return the effort of a limit on paths of the usual length. By default there are as many as usual."""
        return self.effort(Size(paths or self.usual_paths, self._graph.path_length), True)

    def sorting_effort(self, stages: int) -> float:
        """Return the part of a check's effort that is no solve."""
        return stages * _STRATA_EFFORT

    def tree_effort(self) -> float:
        """The effort of an exact evaluation."""
        graph = self._graph
        if self.horizon is not None:
            return math.inf
        transitions = sum(
            count * len(graph.nodes[n].data.outcomes) for n, count in graph.copies.items() if graph.arcs[n]
        )
        return min(transitions, 10**100) * self._transition_effort + graph.path_length * self._stage_effort

    def upper_bound_effort(self, policy: CostToGo) -> float:
        return len(self._graph.siblings) * _CORNERS_EFFORT + upper_bound_solves(policy) * self._transition_effort

    def for_estimate(self, effort: float) -> Size:
        """The smallest check, or a larger one for this effort."""
        stages = math.inf
        if self.horizon is not None:
            most = effort / self.effort(Size(SAMPLES, 1), False)
            stages = self.horizon.stages_until(_FOR_AN_ESTIMATE, max(most, 2 * self._graph.turn + 1))
        return Size(max(min(self._paths_for(effort, stages, False), _MOST_PATHS), SAMPLES), stages)

    def for_limit(
        self, effort: float, most_effort: float, accuracy: float, paths: int | None, may_extend: bool
    ) -> Size | None:
        """A check of about this effort, or with these paths. None if no true limit can be had for `most_effort`.

        With `may_extend`, paths that are too dear to follow far enough may leave a little more to their allowance.
        """
        stages = needed = math.inf
        if self.horizon is not None:
            wanted = _FOR_A_LIMIT * accuracy
            needed = self.horizon.stages_until(wanted, most_effort / self.effort(Size(SAMPLES, 1), True))
            stages = max(needed, self.horizon.stages_until(_IF_CHEAP, _CHEAP_STAGES))
            while stages > 1 and self.effort(Size(self.fewest_paths, stages), True) > most_effort:
                stages = int(0.9 * stages)
            if self.horizon.share_after(stages) > (_MOST_UNREACHED if may_extend else wanted):
                return None
        affordable = self._paths_for(most_effort, stages, True)
        paths = min(paths or self.paths_of_limit(effort, stages), affordable)
        return Size(paths, stages, needed) if paths >= self.fewest_paths else None

    def paths_of_limit(self, effort: float, stages: float) -> int:
        return max(min(self._paths_for(effort, stages, True), _MOST_PATHS), self.usual_paths)

    def _paths_for(self, effort: float, stages: float, with_limit: bool) -> int:
        """The most that fit, to a tenth."""
        paths = 0
        while (
            paths < 10**7
            and self.effort(Size(larger := paths + max(SAMPLES, paths // 10), stages), with_limit) <= effort
        ):
            paths = larger
        return paths
