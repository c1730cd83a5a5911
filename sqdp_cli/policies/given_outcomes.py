"""The outcomes of a move as numbers for a solver, whether the stage lists them or not. All is in scaled units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core.arrays import NO_BOUND, Array
from sqdp_cli.core.errors import located
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.scenarios import Given
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.models.stages.stage_data import Outcome
from sqdp_cli.models.stages.vector_map import VectorMap, signature
from sqdp_cli.policies.contract import Move
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import Batch

_LARGEST = NO_BOUND / 1000  # of a value; a larger one may stand for no limit, which the checks of an outcome know


class Realised(NamedTuple):
    """Each instance has one of the stage's outcomes. With a table, its row there replaces that outcome's vectors."""

    stage: ScaledStage
    outcomes: Array
    table: Batch | None = None
    constants: Array = np.zeros(0)
    # Each instance's values, and by value, row and entry of the incoming state, the change of that coefficient.
    on_state: tuple[Array, Array] | None = None

    @property
    def is_uniform(self) -> bool:
        """Say whether all instances have the same outcome."""
        has_one_table = self.on_state is None and (self.table is None or self.table.instances == 1)
        return has_one_table and not np.ptp(self.outcomes) and bool((self.constants == self.constants[:1]).all())

    def solved_by(self, solve: Callable[[Batch], Decisions], states: Array, first_row: int = 0) -> Decisions:
        """Solve the table. A coefficient of the incoming state only moves a limit, and adds to the slope."""
        assert self.table is not None
        if self.on_state is None:
            return solve(self.table)
        used = np.einsum("ik,krs,is->ir", *self.on_state, states, optimize=len(states) > 1)
        decisions = solve(
            self.table._replace(row_lower=self.table.row_lower - used, row_upper=self.table.row_upper - used)
        )
        duals = decisions.duals[:, first_row:][:, : used.shape[1]]
        decisions.slope[:] += np.einsum("ik,krs,ir->is", *self.on_state, duals, optimize=len(states) > 1)
        return decisions


class Realiser:
    """A realiser keeps what it has set up, so that later outcomes of the same form are mapped straight to vectors."""

    def __init__(self, graph: Graph) -> None:
        self._nodes = graph.nodes
        self._patterns: dict[tuple[Any, ...], _Pattern | None] = {}  # by stage and form

    def __call__(self, move: Move) -> Realised:
        stage, given = self._nodes[move.node].stage, move.outcomes
        assert given is not None
        if not isinstance(given, Given):
            if stage.data.probabilities[given].all():
                return Realised(stage, given)
            # An outcome that cannot happen is in no node's problem.
            return Realised(stage.with_only([stage.data.listed[j] for j in given]), np.arange(len(given)))
        if given.columns is not None and (pattern := self._pattern(given, given.columns)) is not None:
            realised = pattern.realised(_side_by_side(given.columns, len(given.paths)))
            if realised is not None:
                return realised
        return self.checked(given)

    def checked(self, given: Given) -> Realised:
        """Make each of the given outcomes whole, as a listed one is."""
        shared: dict[Any, Any] = {}
        outcomes = [self._checked(given, path, shared) for path in given.paths.tolist()]
        return Realised(self._nodes[given.node].stage.with_only(outcomes), np.arange(len(outcomes)))

    def _pattern(self, given: Given, columns: list[Array]) -> "_Pattern | None":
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


def _side_by_side(columns: list[Array], count: int) -> Array:
    return np.concatenate([np.zeros((count, 0)), *(column.reshape(count, -1) for column in columns)], axis=1)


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

    def realised(self, values: Array) -> Realised | None:
        """Return the outcomes with these rows of values, or None if one needs an outcome's own checks."""
        if (tables := self._tables(values)) is None:
            return None
        on_state = None if self._on_state is None else (values - self._first_values, self._on_state)
        return Realised(self.stage, np.zeros(len(values), dtype=int), *tables, on_state)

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
