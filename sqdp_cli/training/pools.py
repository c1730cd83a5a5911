"""How a training sets up the policy's pools, fills them with solves, and keeps them and the cuts within bounds."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.effort import CALL_EFFORT, refined_effort, solve_effort
from sqdp_cli.policies.node_pool import NodePool
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems, StageError
from sqdp_cli.policies.outcome_shifts import shifts_of
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import UnsolvedError
from sqdp_cli.solvers.refining import KeptBases
from sqdp_cli.training.feasibility import cut_off_all
from sqdp_cli.training.trainer import Trainer

# The next three limits hold until training has taken so many paths, and from there on grow with the square root.
_PATHS = 4000
_TERMS = 5e5  # in the search of one pool at one state
_NUMBERS = 5.5e6  # in all pools
_CUTS = 400  # of a node
_FEWEST_DUALS = 64  # of a group
_KEPT_SHARE = 0.7  # of the cuts, when there are too many
_ACTIVE = 1e-9  # of its height: a cut that is this near the highest is in use


def give_pools(policy: CostToGo) -> bool:
    """Give a pool to each node that has none. Return False, and give none, if some cannot carry its curvature."""
    graph = policy.graph
    new: dict[int, NodePool] = {}
    for n in (n for n in graph.order if n not in policy.pools):
        is_curved = any(not policy.model(before).curvature.is_zero for before in graph.predecessors[n])
        if (pool := NodePool.of(graph.nodes[n].stage, policy.models[n], is_curved)) is None:
            return False
        new[n] = pool
    policy.pools |= new
    if Heuristic.LEAST_COSTS.is_on and not graph.is_cyclic:
        _add_least_costs(policy, new)
    return True


def _add_least_costs(policy: CostToGo, pools: dict[int, NodePool]) -> None:
    """The dual solution zero bounds a stage by its variables' bounds alone. It keeps early cuts from falling far."""
    graph = policy.graph
    least = np.full(len(graph.nodes), -np.inf)
    for n in reversed(graph.order):
        shifts = shifts_of(graph.nodes[n].stage)
        data = shifts.program
        costs = np.empty(len(data.constants))
        for members, table in zip(data.members, data.tables, strict=True):
            cheapest = np.where(table.cost > 0, table.lower, np.where(table.cost < 0, table.upper, 0.0))
            costs[members] = np.vecdot(table.cost, cheapest)
        costs += data.constants
        if (transition := graph.transitions[n]) is not None:
            costs += transition.expectation @ least[transition.nodes]
        least[n] = costs.min()
        if n in pools and pools[n].curvatures is None and np.isfinite(least[n]):
            rows = np.zeros((len(shifts.firsts), pools[n].duals.rows.shape[2]))
            rows[:, 0] = costs[shifts.firsts]
            pools[n].duals.add(np.arange(len(rows)), rows)


def _outgoing(problem: NodeProblem, solved: Decisions) -> Array:
    return np.asarray(solved.variables[solved.cost < np.inf][:, problem.state])


class PoolFiller:
    """Solves leave their duals in the node's pool. Between two of them comes a free cut at the outgoing state."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._policy = trainer.cost_to_go
        solver, self._effort = trainer.problems.solver, trainer.problems.effort
        self._problems = NodeProblems(self._policy, solver, self._effort, True, lambda stage: shifts_of(stage).program)
        self._last_use: dict[int, Array] = {}  # of each node's cuts
        self._lasting: dict[int, int] = {}  # so many came first. The pool does not know them, so they stay

    def solve_in_turn(self, node: int, states: Array, turns: Sequence[Array], repeats: int) -> list[list[Decisions]]:
        """Solve the states so many times with each array of outcomes in turn, and return each turn's decisions.

        Only the last of the repeats leaves its dual. A state that is infeasible for some outcome is cut off.
        """
        repeats = 1 if self._problems[node].model is None else repeats  # a last stage gains no cut in between
        most = self._problems[node].refiner.most_instances if self._problems[node].repeated.kernel else len(states)
        if len(states) <= most:
            found = self._solve_some(node, states, turns, repeats)
        else:
            data = self._problems[node].repeated.data
            found = [data.blank_decisions(len(states)) for _ in range(len(turns) * repeats)]
            for rows in np.array_split(np.arange(len(states)), math.ceil(len(states) / most)):
                parts = self._solve_some(node, states[rows], [outcomes[rows] for outcomes in turns], repeats)
                for decisions, part in zip(found, parts, strict=True):
                    decisions.put(rows, part._replace(duals=np.zeros((len(rows), 1))))
            found = [decisions.with_feasibility() for decisions in found]
        return [found[start : start + repeats] for start in range(0, len(found), repeats)]

    def _solve_some(self, node: int, states: Array, turns: Sequence[Array], repeats: int) -> list[Decisions]:
        problem, pool = self._problems[node], self._policy.pools[node]
        pool.duals.most = self._most_duals(pool)
        bases = KeptBases(problem.repeated, states)
        solve = solve_effort(problem.stage.program)
        steps = len(turns) * repeats
        self._effort.seconds += 3 * CALL_EFFORT * steps + refined_effort(solve, steps) * len(states)

        def attempt(outcomes: Array) -> Decisions:
            try:
                return bases.solve(outcomes)
            except UnsolvedError as error:
                raise StageError(problem, outcomes[error.instance], states[error.instance], error.verdict) from None

        found: list[Decisions] = []
        is_infeasible = np.zeros((len(states), problem.outcomes), dtype=bool)
        for outcomes in turns:
            for _ in range(repeats):
                if found:
                    self.cut_from_pools(node, _outgoing(problem, found[-1]))
                found.append(self._trainer.guard.solve(node, states, outcomes, partial(attempt, outcomes)))
                is_infeasible[np.arange(len(states)), outcomes] |= np.isnan(found[-1].bound)
            pool.add(states, outcomes, found[-1], len(problem.feasibility_cuts))
        bases.close()
        if problem.model is not None:
            self.note_use(node, _outgoing(problem, found[-1]))
        if is_infeasible.any():
            cut_off_all(self._trainer.problems, node, states, is_infeasible)
        return found

    def cut_from_pools(self, node: int, points: Array) -> None:
        if len(points) and (future := self._problems[node].future()) is not None:
            self._policy.model(node).tighten_all(points, *future.tangents(points, notes_use=True))

    def note_use(self, node: int, points: Array) -> None:
        """Mark the cuts that are active at these outgoing states."""
        heights = self._policy.model(node).affine_cuts.at(points)
        tops = heights.max(axis=1, keepdims=True)
        self._uses(node)[(heights >= tops - _ACTIVE * np.abs(tops)).any(axis=0)] = self._policy.iterations

    def _uses(self, node: int) -> Array:
        count = len(self._policy.model(node))
        self._lasting.setdefault(node, count)
        known = self._last_use.get(node, np.zeros(0))[:count]
        self._last_use[node] = np.append(known, np.full(count - len(known), self._policy.iterations))
        return self._last_use[node]

    def _growth(self) -> float:
        return math.sqrt(max(self._effort.paths / _PATHS, 1.0))

    def _most_duals(self, pool: NodePool) -> int:
        """Return how many a group keeps. Both the time of a search and the size of the policy's file set a limit."""
        shifts, groups = pool.shifts, len(pool.duals.counts)
        terms = groups * shifts.program.given + len(shifts.groups) * (1 + shifts.priced)
        numbers = len(self._policy.pools) * groups * pool.duals.rows.shape[2]
        return max(int(self._growth() * min(_TERMS / terms, _NUMBERS / numbers)), _FEWEST_DUALS)

    def drop_idle(self) -> None:
        """The cuts are only a cache of the pools, so those that have long been idle go."""
        growth = self._growth()
        for node, lasting in self._lasting.items():
            cuts = self._policy.model(node).affine_cuts
            if len(cuts) - lasting > growth * _CUTS and self._problems[node].future() is not None:
                uses = self._uses(node)
                recent = np.argsort(uses[lasting:], kind="stable")[-int(_KEPT_SHARE * growth * _CUTS) :]
                kept = np.append(np.arange(lasting), lasting + np.sort(recent))
                cuts.replace(cuts.slopes[kept], cuts.intercepts[kept])
                self._last_use[node] = uses[kept]
