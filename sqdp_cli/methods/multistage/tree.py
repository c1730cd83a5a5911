"""The extensive form: one program with a copy of a node's variables at every node of the scenario tree."""

from typing import NamedTuple

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.models.graphs.graph import ROOT, Graph, count_in_words
from sqdp_cli.models.graphs.layers import Transition
from sqdp_cli.solvers.programs.builder import Builder
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import Batch

_MOST_QUADRATIC_NUMBERS = 20_000_000  # each quadratic constraint holds dense vectors over all variables


def check_tree_size(graph: Graph) -> None:
    if graph.is_cyclic:
        raise InputError("the graph has a cycle, so its tree has no end and there is no extensive form; use sqdp")
    variables = quadratics = 0
    for n, entered in graph.copies.items():
        data = graph.nodes[n].data
        variables += entered * len(data.outcomes) * data.variables.size
        for outcome in data.outcomes:
            quadratics += entered * (len(outcome.quadratics) + (graph.is_risk_averse and not outcome.hessian.is_zero))
    size = f"the tree has {count_in_words(graph.tree_size)} nodes and {count_in_words(variables)} variables"
    if variables > limits.EXTENSIVE_FORM_VARIABLES:
        raise InputError(f"{size}, past the extensive form's limit of {limits.EXTENSIVE_FORM_VARIABLES:,}; use sqdp")
    if quadratics * variables > _MOST_QUADRATIC_NUMBERS:
        raise InputError(
            f"{size}, with {quadratics:,} quadratic constraints: too many for the extensive form; use sqdp"
        )


class _Copies(NamedTuple):
    """Each copy of a node in the tree has a row here."""

    states: Array  # the columns of the outgoing state
    reach: Array  # the discounted probability
    futures: Array  # under risk, the column of the value of all that follows


class TreeProgram:
    """In scaled units. Under risk each copy has a variable for its value, and the root minimises the mean of those."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._builder, self._has_values = graph, Builder(), graph.is_risk_averse
        self.constant = 0.0
        self.openings: list[tuple[Array, Array]] = []  # the columns of each first decision, and its units
        start = self._builder.variables(1, graph.initial_state, graph.initial_state)
        arriving = {ROOT: [_Copies(start, np.ones(1), np.zeros((1, 0), dtype=int))]}
        for node in [ROOT, *graph.order]:
            if (transition := graph.transitions[node]) is None:
                continue
            parents = _Copies(*map(np.concatenate, zip(*arriving.pop(node), strict=True)))
            values = [
                self._add_branch(transition, branch, parents, node == ROOT, arriving)
                for branch in range(len(transition.nodes))
            ]
            if self._has_values and node == ROOT:
                self._builder.objectives.append((np.hstack(values), np.ones(1), None, transition.expectation))
            elif self._has_values:
                self._add_measure(transition, np.hstack(values), parents.futures)
        self.program, self.batch = self._builder.finished()

    def _add_branch(
        self, transition: Transition, branch: int, parents: _Copies, is_first: bool, arriving: dict[int, list[_Copies]]
    ) -> Array:
        """A copy of the branch's outcome after each parent. Returns the columns of their values, under risk."""
        builder, n, outcome, copies = (
            self._builder,
            int(transition.nodes[branch]),
            transition.outcomes[branch],
            len(parents.reach),
        )
        data = self._graph.nodes[n].stage.program
        program = data.programs[data.family_of[outcome]]
        one = Batch(*(part[0] for part in data.tables[data.family_of[outcome]].take(data.member_of[[outcome]])))
        own = builder.variables(copies, one.lower[data.given :], one.upper[data.given :])
        columns, reach = np.hstack([parents.states, own]), parents.reach * transition.expectation[branch]
        if is_first:
            self.openings.append((own[0], self._graph.nodes[n].stage.variable_units))
        plain = program.plain_rows
        builder.rows(columns, program.rows[:plain], one.row_lower[:plain], one.row_upper[:plain])
        if program.cones:
            builder.conic.append((columns, program.rows[plain:], one.row_upper[plain:], program.cones))
        for bend, linear, room in zip(program.quadratics, one.quadratic_linear, one.quadratic_upper, strict=False):
            builder.quadratics.append((columns, bend, linear, room))

        values = futures = np.zeros((copies, 0), dtype=int)
        if self._has_values:
            values, futures = builder.free(copies), builder.free(copies) if self._graph.arcs[n] else futures
            linear = np.concatenate([one.cost, np.ones(futures.shape[1]), [-1.0]])
            self._add_epigraph(np.hstack([columns, futures, values]), program.hessian, linear, -data.constants[outcome])
        else:
            builder.objectives.append((columns, reach, program.hessian, one.cost))
            self.constant += float(reach.sum() * data.constants[outcome])
        arriving.setdefault(n, []).append(_Copies(columns[:, program.cut_columns], reach, futures))
        return values

    def _add_epigraph(self, columns: Array, hessian: Hessian, linear: Array, limit: float) -> None:
        if hessian.is_zero:
            self._builder.at_most(columns, linear, limit)
        else:
            bend = hessian.placed(np.arange(hessian.size), len(linear))
            self._builder.quadratics.append((columns, bend, linear, limit))

    def _add_measure(self, transition: Transition, values: Array, futures: Array) -> None:
        """Hold each of the futures at or above the measure of its row of the values."""
        if transition.measure is None:
            self._builder.at_most(np.hstack([values, futures]), np.append(transition.expectation, -1.0))
        else:
            transition.measure.add_epigraph(
                self._builder, transition.probabilities, transition.discounts, values, futures
            )
