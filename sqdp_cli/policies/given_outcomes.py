"""Outcomes that a stage does not list, mapped straight into a warm solver. All is in scaled units."""

import numpy as np

from sqdp_cli.core.arrays import NO_BOUND, Array
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.models.stages.stage_data import Outcome
from sqdp_cli.models.stages.vector_map import VectorMap
from sqdp_cli.policies.node_problem import NodeProblem
from sqdp_cli.solvers.programs.parametric import Decisions
from sqdp_cli.solvers.programs.program import Batch

LARGEST = NO_BOUND / 1000  # of a value; a larger one may stand for no limit, which the checks of an outcome know


class Pattern:
    """Outcomes of one stage whose vectors are affine in their values. The first of them lends its matrices."""

    def __init__(self, stage: ScaledStage, outcome: Outcome, vectors: VectorMap, values: Array) -> None:
        self.stage = stage.with_only([outcome])
        self._least = np.maximum(vectors.least, -LARGEST)
        self._most = np.minimum(vectors.most, LARGEST)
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
