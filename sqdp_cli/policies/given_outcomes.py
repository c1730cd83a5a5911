"""The policy's decisions in outcomes that the stages do not list, in batches. All is in scaled units."""

from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.arrays import NO_BOUND, Array
from sqdp_cli.errors import located
from sqdp_cli.models.graphs.scenarios import Given
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.models.stages.stage_data import Outcome
from sqdp_cli.models.stages.vector_map import VectorMap, signature
from sqdp_cli.policies.node_problem import NodeProblem, NodeProblems
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import Batch

_LARGEST = NO_BOUND / 1000  # of a value; a larger one may stand for no limit, which the checks of an outcome know


class Decided(NamedTuple):
    problem: NodeProblem
    outcomes: Array  # for each instance, one of the problem's with the same matrices
    decisions: Decisions


class _Pattern:
    """Outcomes of one stage whose vectors are affine in their values. The first of them lends its matrices."""

    def __init__(self, stage: ScaledStage, outcome: Outcome, vectors: VectorMap, values: Array) -> None:
        self.stage = stage.with_only([outcome])
        self._least = np.maximum(vectors.least, -_LARGEST)
        self._most = np.minimum(vectors.most, _LARGEST)
        self._table = self.stage.program.tables[0]
        self._constant = vectors.constant * (stage.data.sign / stage.cost_unit)
        self._linear = self._constant[-1, :-1] + self._constant[:-1, -1]

        def with_state(bounds: Array, side: float) -> Array:
            free = np.zeros((*bounds.shape[:2], stage.data.incoming.size))
            free[-1] = side
            return np.asarray(np.concatenate([free, bounds], axis=2) / stage.units)

        b_ub = vectors.b_ub.copy()
        has_no_limit = np.isposinf(b_ub[-1])
        b_ub[:, has_no_limit] = 0.0
        b_ub[-1, has_no_limit] = 1.0  # as in the outcome, whose row there is empty
        no_limit = np.zeros(b_ub.shape)
        no_limit[-1] = -np.inf
        row_units = self.stage.constraint_units[0][: len(outcome.row_upper)]
        parts = {
            "cost": vectors.cost * (stage.data.sign * stage.units / stage.cost_unit),
            "lower": with_state(vectors.lower, -np.inf),
            "upper": with_state(vectors.upper, np.inf),
            "row_lower": np.hstack([vectors.b_eq, no_limit]) / row_units,
            "row_upper": np.hstack([vectors.b_eq, b_ub]) / row_units,
        }
        # The vectors that no value moves stay as the outcome's checks have left them.
        self._moved = {
            key: (part[:-1].reshape(len(part) - 1, -1), part[-1]) for key, part in parts.items() if part[:-1].any()
        }
        self._first_values = values
        self._on_state = None
        if vectors.on_state is not None:
            has_limit = np.append(np.ones(vectors.b_eq.shape[1]), ~has_no_limit)
            self._on_state = vectors.on_state * (has_limit / row_units)[:, None] * stage.incoming_units

    def decide(self, problem: NodeProblem, states: Array, values: Array) -> Decisions | None:
        """A coefficient of the incoming state only moves a limit. None if a row needs an outcome's own checks."""
        if (tables := self._tables(values)) is None:
            return None
        table, constants = tables
        if self._on_state is None:
            return problem.decide_with(states, table, constants)
        changes = values - self._first_values
        used = np.einsum("ik,krs,is->ir", changes, self._on_state, states, optimize=len(states) > 1)
        table = table._replace(row_lower=table.row_lower - used, row_upper=table.row_upper - used)
        decisions = problem.decide_with(states, table, constants)
        duals = decisions.duals[:, len(problem.feasibility_cuts) :][:, : used.shape[1]]
        decisions.slope[:] += np.einsum("ik,krs,ir->is", changes, self._on_state, duals, optimize=len(states) > 1)
        return decisions

    def _tables(self, values: Array) -> tuple[Batch, Array] | None:
        """The vectors and the constants for each row of values."""
        if values.shape[1] != len(self._least) or not ((values >= self._least) & (values <= self._most)).all():
            return None
        moved = {}
        for key, (slopes, offsets) in self._moved.items():
            vectors = values.dot(slopes).reshape(len(values), *offsets.shape) + offsets
            moved[key] = vectors.max(axis=1) if key == "lower" else vectors.min(axis=1) if key == "upper" else vectors
        table = self._table._replace(**moved)
        if ("lower" in moved or "upper" in moved) and (table.lower > table.upper).any():
            return None
        form = self._constant
        return table, np.vecdot(values.dot(form[:-1, :-1]) + self._linear, values) + form[-1, -1]


class GivenOutcomes:
    """It keeps what it has set up, so that later outcomes of the same form cost little more than their solve."""

    def __init__(self, problems: NodeProblems) -> None:
        self.problems = problems
        self._nodes = problems.graph.nodes
        self._patterns: dict[tuple[Any, ...], _Pattern | None] = {}  # by stage and form
        self._live: dict[tuple[int, _Pattern], NodeProblem] = {}

    def decide(self, given: Given, states: Array) -> Decided:
        """Each of the given paths has a row of the states."""
        if given.columns is not None and (pattern := self._pattern(given, given.columns)) is not None:
            if (problem := self._live.get((given.node, pattern))) is None:
                problem = self._live[given.node, pattern] = self._problem(given.node, pattern.stage)
            if (decisions := pattern.decide(problem, states, _side_by_side(given.columns, len(states)))) is not None:
                return Decided(problem, np.zeros(len(states), dtype=int), decisions)
        shared: dict[Any, Any] = {}
        checked = [self._checked(given, path, shared) for path in given.paths.tolist()]
        problem = self._problem(given.node, self._nodes[given.node].stage.with_only(checked))
        each = np.arange(len(states))
        return Decided(problem, each, problem.decide(states, each))

    def decide_listed(self, node: int, outcome: int, state: Array) -> Decided:
        """One that cannot happen is in no node's problem, and is solved as if it were given."""
        stage = self._nodes[node].stage
        if stage.data.probabilities[outcome] > 0:
            problem = self.problems[node]
        else:
            problem = self._problem(node, stage.with_only([stage.data.listed[outcome]]))
            outcome = 0
        return Decided(problem, np.array([outcome]), problem.decide(state[None], outcome))

    def _pattern(self, given: Given, columns: list[Array]) -> _Pattern | None:
        stage = self._nodes[given.node].stage
        first = given.outcome(given.paths[0])
        key = (stage, signature(first), *(column.shape[1:] for column in columns))
        if key not in self._patterns:
            if not all((np.abs(column[0]) <= _LARGEST).all() for column in columns):
                return None
            outcome = self._checked(given, given.paths[0], {})
            vectors = stage.data.vector_map(first, outcome)
            values = _side_by_side(columns, len(given.paths))[0]
            self._patterns[key] = None if vectors is None else _Pattern(stage, outcome, vectors, values)
        return self._patterns[key]

    def _checked(self, given: Given, path: int, shared: dict[Any, Any]) -> Outcome:
        with located(given.place(path)):
            return self._nodes[given.node].data.outcome(given.outcome(path), shared)

    def _problem(self, node: int, stage: ScaledStage) -> NodeProblem:
        return NodeProblem(self.problems.cost_to_go, node, self.problems.solver, stage)


def _side_by_side(columns: list[Array], count: int) -> Array:
    return np.concatenate([np.zeros((count, 0)), *(column.reshape(count, -1) for column in columns)], axis=1)
