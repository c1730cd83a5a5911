"""A stage as the methods read it: checked arrays for each outcome, as a minimisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.arrays import Array, Matrix, as_bounds, as_matrix, as_numbers, as_vector, dense, stack
from sqdp_cli.errors import InputError, located
from sqdp_cli.models.digest import digest
from sqdp_cli.models.layout import Layout
from sqdp_cli.models.stage import Stage
from sqdp_cli.solvers.hessian import Hessian


class Quadratic(NamedTuple):
    """v'(hessian)v/2 + linear'v <= upper."""

    hessian: Hessian
    linear: Array
    upper: float


class Outcome(NamedTuple):
    """Checked data of a minimisation. Outcomes with equal matrices hold the same objects."""

    hessian: Hessian
    cost: Array
    constant: float
    lower: Array
    upper: Array
    rows: Matrix
    row_lower: Array
    row_upper: Array
    quadratics: tuple[Quadratic, ...]


class StageData:
    """A stage after its checks, as a minimisation."""

    def __init__(self, stage: Stage, number: int, incoming: Layout, sign: float, shared: dict[Any, Any]) -> None:
        self.number, self.incoming = number, incoming
        self._stage, self._sign = stage, sign
        with located(f"stage {number}"):
            if not isinstance(stage, Stage):
                raise InputError(f"expected a Stage, not a {type(stage).__name__}")
            self.variables = Layout.of(stage.variables)
            state = [stage.state] if isinstance(stage.state, str) else list(stage.state)
            blocks, self.state = self.variables.select(state)
            self.outgoing = Layout(dict(zip(stage._state_names(), blocks.sizes.values(), strict=True)))
            self._all = self.variables.after(incoming)
            self.discount = float(as_vector("discount", stage.discount, 1)[0])
            if self.discount <= 0:
                raise InputError("discount must be positive")
            outcomes = [{}] if stage.outcomes is None else list(stage.outcomes)
            self.probabilities = _probabilities(stage.probabilities, len(outcomes))
        self.listed = []
        for j, outcome in enumerate(outcomes, 1):
            with located(f"stage {number}, outcome {j}"):
                self.listed.append(self.outcome(outcome, shared))
        # An outcome that cannot happen must not fail a run. A stand-in keeps the others' numbers.
        likeliest = self.listed[self.probabilities.argmax()]
        self.outcomes = [own if p > 0 else likeliest for own, p in zip(self.listed, self.probabilities, strict=True)]

    @cached_property
    def families(self) -> list[list[int]]:
        """The outcomes grouped by their matrices. A family's subproblems are solved together."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for j, outcome in enumerate(self.outcomes):
            key = (id(outcome.hessian), id(outcome.rows), *(id(quadratic.hessian) for quadratic in outcome.quadratics))
            groups.setdefault(key, []).append(j)
        return list(groups.values())

    def spelled_out(self) -> Stage:
        """The same stage in the user's sense, with every outcome's data whole and as dense arrays."""

        def data(outcome: Outcome) -> dict[str, Any]:
            rows, equal = dense(outcome.rows), np.isfinite(outcome.row_lower)
            return {
                "cost": self._sign * outcome.cost,
                "hessian": self._sign * outcome.hessian.dense(),
                "constant": self._sign * outcome.constant,
                "lower": outcome.lower.copy(),
                "upper": outcome.upper.copy(),
                "A_eq": rows[equal],
                "b_eq": outcome.row_upper[equal],
                "A_ub": rows[~equal],
                "b_ub": outcome.row_upper[~equal],
                "quadratic_constraints": [(q.hessian.dense(), q.linear.copy(), q.upper) for q in outcome.quadratics],
            }

        outcomes, weights = list(map(data, self.listed)), self.probabilities.copy()
        return Stage(
            self.variables.sizes,
            state=self._stage.state,
            outcomes=outcomes,
            probabilities=weights,
            discount=self.discount,
        )

    def outcome(self, given: Mapping[str, Any], shared: dict[Any, Any]) -> Outcome:
        """Check an outcome's data. `shared` remembers matrices, so that each is converted and stored once."""
        if not isinstance(given, Mapping):
            raise InputError(f"an outcome must be a mapping such as {{'b_eq': ...}}, not a {type(given).__name__}")
        data, layout = self._stage._data(given), self._all

        def once(convert: Callable[[], Any], kind: str, *sources: Any) -> Any:
            key = (kind, tuple(layout.sizes.items()), *map(id, sources))
            if key not in shared:
                converted = convert()
                shared[key] = sources, shared.setdefault(digest(converted), converted)  # keeps the ids in use
            return shared[key][1]

        def quadratic(k: int, constraint: Any) -> Quadratic:
            with located(f"quadratic constraint {k}"):
                if not isinstance(constraint, list | tuple) or len(constraint) != 3:
                    raise InputError("expected (Q, q, r)")
                hessian = once(lambda: layout.hessian("Q", constraint[0]), "convex", constraint[0])
                return Quadratic(hessian, layout.vector("q", constraint[1]), float(as_vector("r", constraint[2], 1)[0]))

        for matrix, limit in (("A_eq", "b_eq"), ("A_ub", "b_ub")):
            if (data[matrix] is None) != (data[limit] is None):
                raise InputError(f"{matrix} and {limit} must be given together")
        equal = once(lambda: layout.matrix("A_eq", data["A_eq"]), "rows", data["A_eq"])
        capped = once(lambda: layout.matrix("A_ub", data["A_ub"]), "rows", data["A_ub"])
        b_eq = as_vector("b_eq", 0 if data["b_eq"] is None else data["b_eq"], equal.shape[0])
        b_ub = as_vector("b_ub", 0 if data["b_ub"] is None else data["b_ub"], capped.shape[0])
        lower = self.variables.vector("lower", data["lower"], missing=-np.inf)
        upper = self.variables.vector("upper", data["upper"], missing=np.inf)
        return Outcome(
            once(lambda: layout.hessian("hessian", data["hessian"], self._sign), "cost", data["hessian"]),
            self._sign * layout.vector("cost", data["cost"]),
            self._sign * float(as_vector("constant", data["constant"], 1)[0]),
            *as_bounds(lower, upper, self.variables.size),
            once(lambda: as_matrix("rows", stack([equal, capped]), layout.size), "stacked", equal, capped),
            np.concatenate([b_eq, np.full(len(b_ub), -np.inf)]),
            np.concatenate([b_eq, b_ub]),
            tuple(quadratic(k, constraint) for k, constraint in enumerate(data["quadratic_constraints"], 1)),
        )


def _probabilities(given: Any, count: int) -> Array:
    if count == 0:
        raise InputError("outcomes is empty; leave it out for a stage with no randomness")
    if given is None:
        return np.full(count, 1 / count)
    probabilities = as_vector("probabilities", np.atleast_1d(as_numbers("probabilities", given)), count)
    if probabilities.min() < 0:
        raise InputError(f"outcome {probabilities.argmin() + 1} has the negative probability {probabilities.min():g}")
    if abs(probabilities.sum() - 1) > 1e-6:
        raise InputError(f"the probabilities of outcomes 1 to {count} sum to {probabilities.sum():.9g}, not to 1")
    return np.asarray(probabilities / probabilities.sum())
