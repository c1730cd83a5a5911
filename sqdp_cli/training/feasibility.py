"""Feasibility cuts, and the conflicts behind them.

A stage's least violation is convex in the incoming state, and zero where the stage is feasible. So its tangent at an
infeasible state, kept at or under zero, is a valid row for the nodes before.
"""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.policies.cost_to_go import Conflict, FeasibilityCut
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems, StageError
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import INFEASIBLE, UNSOLVED

_ZERO_SLOPE = 1e-11  # of the largest multiplier
_LEAST_STEEPNESS = 1e-6  # of the violation: a flatter cut is not scaled up
_IN_CONFLICT = 1e-7  # of the largest multiplier
_CUT_OFF = 1e-6  # of its size: a state that is this far past a cut needs no other
_MOST_NAMED, _MOST_STAGES = 12, 8


def cut_off(problems: NodeProblems, before: int, node: int, state: Array, outcomes: Array) -> int:
    """Keep all nodes before this one from a state at which these outcomes of it are infeasible.

    Returns the place in `outcomes` of the most violated one, which gives the cut.
    """
    problem = problems[node]
    least = problem.repeated.least_violation.solve(np.tile(state, (len(outcomes), 1)), outcomes)
    worst = int(least.bound.argmax())
    conflict = _conflict(problem, node, state, int(outcomes[worst]), least, worst)
    if before == ROOT:
        raise _infeasible_model(problems, conflict)

    violation, slope = float(least.bound[worst]), least.slope[worst]
    if not violation > 0:
        raise StageError(problem, conflict.outcome, state, UNSOLVED)
    slope = np.where(np.abs(slope) > _ZERO_SLOPE * np.abs(least.duals[worst]).max(), slope, 0.0)
    steepness = max(np.abs(slope).max(initial=0.0), _LEAST_STEEPNESS * violation)
    cut = FeasibilityCut(slope / steepness, (float(slope @ state) - violation) / steepness, conflict)
    for predecessor in problems.graph.predecessors[node]:
        known = problems.cost_to_go.feasibility_cuts[predecessor]
        if not any(cut.limit >= old.limit and np.array_equal(cut.slope, old.slope) for old in known):
            known.append(cut)
    return worst


def cut_off_all(problems: NodeProblems, node: int, states: Array, is_infeasible: Array) -> None:
    """`is_infeasible` has a row for each state and a column for each outcome. One cut may deal with many states."""
    predecessors = problems.graph.predecessors[node]
    for row in np.flatnonzero(is_infeasible.any(axis=1)):
        state = states[row]
        allowed = _CUT_OFF * (1 + np.abs(state).max(initial=0.0))
        cuts = problems.cost_to_go.feasibility_cuts
        if not all(any(cut.slope @ state > cut.limit + allowed for cut in cuts[before]) for before in predecessors):
            cut_off(problems, predecessors[0], node, state, np.flatnonzero(is_infeasible[row]))


def _conflict(problem: NodeProblem, node: int, state: Array, outcome: int, least: Decisions, row: int) -> Conflict:
    """What has a multiplier in the least violation."""
    data, cuts = problem.stage.data, problem.feasibility_cuts
    duals, given = least.duals[row], data.incoming.size
    smallest = _IN_CONFLICT * np.abs(duals).max()
    causes = [cut.conflict for cut, dual in zip(cuts, duals, strict=False) if dual > smallest and cut.conflict]
    names = data.constraints(data.outcomes[outcome])[0]
    constraints = [name for name, dual in zip(names, duals[len(cuts) :], strict=False) if name and abs(dual) > smallest]

    repeated = problem.repeated.data
    program = repeated.programs[repeated.family_of[outcome]]
    if not program.quadratics:
        pull = (duals[: program.rows.shape[0]] @ program.rows)[given:]
        shown = set(data.variables.shown_labels())
        for label, force in zip(data.variables.labels(), pull, strict=True):
            if abs(force) > smallest and label in shown:
                constraints.append(f"the {'lower' if force > 0 else 'upper'} bound of {label}")
    return Conflict(node, outcome, state.copy(), constraints, causes)


def _infeasible_model(problems: NodeProblems, conflict: Conflict) -> StageError:
    involved, seen = [conflict], {id(conflict)}
    for each in involved:
        involved += [cause for cause in each.causes if id(cause) not in seen]
        seen.update(map(id, each.causes))
    parts = []
    for each in reversed(involved):
        node, constraints = problems.graph.nodes[each.node], each.constraints
        place = f"{node.label}, outcome {each.outcome + 1}" if len(node.data.outcomes) > 1 else node.label
        more = f" and {len(constraints) - _MOST_NAMED} more" if len(constraints) > _MOST_NAMED else ""
        if constraints:
            parts.append(f"at {place}: {', '.join(constraints[:_MOST_NAMED])}{more}")
    parts = list(dict.fromkeys(parts))
    if len(parts) > _MOST_STAGES:
        parts[_MOST_STAGES:] = [f"and at {len(parts) - _MOST_STAGES} more places"]
    origin = next(each for each in reversed(involved) if not each.causes)
    cause = f"In conflict are, {'; '.join(parts)}." if parts else "Look at its cones, and its functions' domains."
    advice = f"No earlier decision avoids this, so the model is infeasible. {cause}"
    return StageError(problems[origin.node], origin.outcome, origin.state, INFEASIBLE, advice)
