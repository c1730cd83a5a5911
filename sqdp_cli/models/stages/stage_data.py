"""A stage as the methods read it: checked arrays for each outcome, as a minimisation."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core import building, names
from sqdp_cli.core.arrays import Array, Matrix, as_bounds, as_numbers, as_vector, dense, rescaled, stack, weighted_mean
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.digest import digest
from sqdp_cli.models.stages.layout import Layout
from sqdp_cli.models.stages.stage import (
    LinkedStage,
    Stage,
    TemplateStage,
    state_layout,
    state_variables,
    variable_layout,
)
from sqdp_cli.models.stages.vector_map import VectorMap, flattened, map_of_keys, names_of, signature
from sqdp_cli.solvers.programs.cones import Cone
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import Batch, Program

KEYS_WITH_BLOCKS = ("cost", "hessian", "lower", "upper", "A_eq", "A_ub")
_MATRIX_KEYS = ("hessian", "A_eq", "A_ub", "quadratic_constraints")
RANDOM_KEYS = (*KEYS_WITH_BLOCKS, "b_eq", "b_ub", "constant", "quadratic_constraints")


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
    cones: tuple[Cone, ...]  # of the last rows


class StageData:
    """A stage after its checks, as a minimisation."""

    def __init__(self, stage: Stage, label: str, incoming: Layout, sign: float, shared: dict[Any, Any]) -> None:
        self.incoming = incoming
        self.sign = sign
        self._stage = stage
        template = stage.template if isinstance(stage, TemplateStage) else None
        self._named_rows = None if template is None else (template.constraint_names, template.constraint_signs)
        with located(label):
            self.outgoing = state_layout(stage)
            self.variables = variable_layout(stage)
            self.state = self.variables.select(state_variables(stage))[1]
            self.columns = self.variables.after(incoming)
            self.discount = float(as_vector("discount", stage.discount, 1)[0])
            if self.discount <= 0:
                raise InputError("discount must be positive")
            if not isinstance(stage.outcomes, Iterable | None):
                raise InputError("outcomes must be a list of mappings; a fitted process needs Stage.from_cvxpy")
            outcomes = [{}] if stage.outcomes is None else list(stage.outcomes)
            self.probabilities = checked_probabilities(stage.probabilities, len(outcomes))
        self.listed = []
        for j, outcome in enumerate(outcomes, 1):
            building.report(f"checking {label}, outcome {j}")
            with located(f"{label}, outcome {j}"):
                self.listed.append(self.outcome(outcome, shared))
        # An outcome that cannot happen must not fail a run. A stand-in keeps the others' numbers.
        likeliest = self.listed[self.probabilities.argmax()]
        self.outcomes = [each if p > 0 else likeliest for each, p in zip(self.listed, self.probabilities, strict=True)]

    @cached_property
    def families(self) -> list[list[int]]:
        return _families(self.outcomes)

    @cached_property
    def _digest(self) -> bytes:
        # With no cone, it must be what released policy files hold.
        return digest([(*each[:-1], *(repr(cone) for cone in each.cones)) for each in self.outcomes])

    def numbers(self, discount: float) -> tuple[Any, ...]:
        """What a model's fingerprint is made of."""
        return self.state, discount, self.probabilities, self._digest

    @cached_property
    def random_values(self) -> dict[str, Array]:
        """The numbers and vectors that all outcomes give, by name and with a row for each."""
        outcomes = list(self._stage.outcomes or [{}])
        common = [key for key in outcomes[0] if all(key in each for each in outcomes)]
        found: dict[str, Array] = {}
        for key in common:
            parts = [{key: each[key]} for each in outcomes]
            if len(set(map(signature, parts))) == 1 and (columns := flattened(parts)) is not None:
                found |= dict(zip(names_of(parts[0]), columns, strict=True))
        return {name: values for name, values in found.items() if name.partition(".")[0] not in _MATRIX_KEYS}

    def mean_values(self) -> dict[str, Array] | None:
        """Return the means of the values that a template's outcomes set. Return None if they set anything else."""
        named = {name for each in self._stage.outcomes or [] for name in names_of(each)}
        if not isinstance(self._stage, TemplateStage) or named != self.random_values.keys():
            return None
        return {name: weighted_mean(values, self.probabilities) for name, values in self.random_values.items()}

    def values_beside(self, taken: Collection[str]) -> dict[str, Array]:
        """What all outcomes set alike, apart from the taken keys. Any other key that they set is an error."""
        found = {}
        for name in dict.fromkeys(name for each in self._stage.outcomes or [] for name in names_of(each)):
            if name not in taken:
                values = self.random_values.get(name)
                if values is None or (values != values[0]).any():
                    raise InputError(f"'{name}' is random, so the history needs its values too")
                found[name] = values[0]
        return found

    def takes(self, keys: Collection[str]) -> list[str]:
        """List the keys, among these, that an outcome of this stage may have."""
        if isinstance(self._stage, LinkedStage):
            return self._stage.template.takes(keys)
        return [key for key in keys if key in self.random_values]

    def vector_map(self, given: Mapping[str, Any], outcome: Outcome) -> VectorMap | None:
        """For outcomes with the signature of the given one, which has been checked, if they share its matrices."""
        if isinstance(self._stage, TemplateStage):
            return self._stage.template.vector_map(given) if isinstance(self._stage, LinkedStage) else None
        is_equality = np.isfinite(outcome.row_lower)
        vectors = {
            "cost": self.sign * outcome.cost,
            "constant": np.array([self.sign * outcome.constant]),
            "lower": outcome.lower,
            "upper": outcome.upper,
            "b_eq": outcome.row_upper[is_equality],
            "b_ub": outcome.row_upper[~is_equality],
        }
        return map_of_keys(given, vectors, {"cost": self.columns, "lower": self.variables, "upper": self.variables})

    def parametric(self, outcomes: list[Outcome]) -> Parametric:
        """Over v = (incoming state, variables), in the user's units."""
        families = _families(outcomes)
        programs = [self._program(outcomes[family[0]]) for family in families]
        tables = [self._vectors([outcomes[j] for j in family]) for family in families]
        constants = np.array([outcome.constant for outcome in outcomes])
        return Parametric(self.incoming.size, programs, tables, families, constants)

    def _program(self, outcome: Outcome) -> Program:
        hessians = tuple(quadratic.hessian for quadratic in outcome.quadratics)
        return Program(outcome.hessian, outcome.rows, self.incoming.size + self.state, hessians, cones=outcome.cones)

    def _vectors(self, family: list[Outcome]) -> Batch:
        no_bound = np.full(self.incoming.size, np.inf)
        shape = (len(family[0].quadratics), self.columns.size)
        return Batch(
            _table([each.cost for each in family]),
            _table([np.concatenate([-no_bound, each.lower]) for each in family]),
            _table([np.concatenate([no_bound, each.upper]) for each in family]),
            _table([each.row_lower for each in family]),
            _table([each.row_upper for each in family]),
            _table([np.array([q.linear for q in each.quadratics]).reshape(shape) for each in family]),
            _table([np.array([q.upper for q in each.quadratics]) for each in family]),
        )

    def constraints(self, outcome: Outcome) -> tuple[list[str], Array]:
        """A name for each row and quadratic constraint, and -1 for those that the user wrote the other way round."""
        if self._named_rows is not None:
            named, signs = self._named_rows
            unnamed = sum(cone.size for cone in outcome.cones)
            plain = len(outcome.row_upper) - unnamed
            return named[:plain] + [""] * unnamed + named[plain:], np.insert(signs, plain, np.ones(unnamed))
        equalities = int(np.isfinite(outcome.row_lower).sum())
        inequalities = len(outcome.row_lower) - equalities
        counts = {"A_eq": equalities, "A_ub": inequalities, "quadratic_constraints": len(outcome.quadratics)}
        listed = [f"{key}[{i + 1}]" for key, count in counts.items() for i in range(count)]
        return listed, np.ones(len(listed))

    def spelled_out(self, reached_with: float = 1.0) -> Stage:
        """Return the stage in the user's sense, with every outcome's data whole and as dense arrays."""
        if self.listed[0].cones:
            raise InputError("only sddp, sqdp and extensive-form take a stage with cones")

        def data(outcome: Outcome) -> dict[str, Any]:
            rows = dense(outcome.rows)
            equal = np.isfinite(outcome.row_lower)
            return {
                "cost": self.sign * outcome.cost,
                "hessian": self.sign * outcome.hessian.dense(),
                "constant": self.sign * outcome.constant,
                "lower": outcome.lower.copy(),
                "upper": outcome.upper.copy(),
                "A_eq": rows[equal],
                "b_eq": outcome.row_upper[equal],
                "A_ub": rows[~equal],
                "b_ub": outcome.row_upper[~equal],
                "quadratic_constraints": [(q.hessian.dense(), q.linear.copy(), q.upper) for q in outcome.quadratics],
            }

        return Stage(
            self.variables.sizes,
            state=self._stage.state,
            outcomes=list(map(data, self.listed)),
            probabilities=self.probabilities,
            discount=reached_with * self.discount,
        )

    def outcome(self, given: Mapping[str, Any], shared: dict[Any, Any]) -> Outcome:
        """Check an outcome's data. `shared` remembers matrices, so that each is converted and stored once."""
        if not isinstance(given, Mapping):
            example = "from names to values" if isinstance(self._stage, TemplateStage) else "such as {'b_eq': ...}"
            raise InputError(f"an outcome must be a mapping {example}, and not of the type {type(given).__name__}")
        data = self._whole(given)
        layout = self.columns

        def once(convert: Callable[[], Any], kind: str, *sources: Any) -> Any:
            key = (kind, layout.key, *map(id, sources))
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
        b_ub = as_vector("b_ub", 0 if data["b_ub"] is None else data["b_ub"], capped.shape[0], infinite=True)
        if (has_no_limit := np.isinf(b_ub)).any():
            if b_ub.min() == -np.inf:
                raise InputError("b_ub contains -inf, which no decision can meet")
            # Such a row becomes 0 <= 1. It keeps its place among the multipliers, and no solver meets an infinity.
            whole = capped
            kind = f"rows but {np.flatnonzero(has_no_limit).tolist()}"
            capped = once(lambda: rescaled(whole, ~has_no_limit, np.ones(layout.size)), kind, whole)
            b_ub[has_no_limit] = 1.0
        lower = self.variables.vector("lower", data["lower"], missing=-np.inf)
        upper = self.variables.vector("upper", data["upper"], missing=np.inf)
        hessian_name = "the objective's Hessian" if isinstance(self._stage, TemplateStage) else "hessian"
        return Outcome(
            once(lambda: layout.hessian(hessian_name, data["hessian"], self.sign), "cost", data["hessian"]),
            self.sign * layout.vector("cost", data["cost"]),
            self.sign * float(as_vector("constant", data["constant"], 1)[0]),
            *as_bounds(lower, upper, self.variables.size),
            once(lambda: stack([equal, capped]), "stacked", equal, capped),
            np.concatenate([b_eq, np.full(len(b_ub), -np.inf)]),
            np.concatenate([b_eq, b_ub]),
            tuple(quadratic(k, constraint) for k, constraint in enumerate(data["quadratic_constraints"], 1)),
            data.get("cones", ()),
        )

    def _whole(self, outcome: Mapping[str, Any]) -> dict[str, Any]:
        """All the data of one outcome."""
        if isinstance(self._stage, TemplateStage):
            return self._stage.template.data(outcome)
        data = {key: outcome.get(key, getattr(self._stage, key)) for key in RANDOM_KEYS}
        for given, block in outcome.items():
            key, dot, name = str(given).partition(".")
            if key not in RANDOM_KEYS:
                raise InputError(names.unknown("key", key, RANDOM_KEYS))
            if dot and key not in KEYS_WITH_BLOCKS:
                raise InputError(f"'{given}': only {', '.join(KEYS_WITH_BLOCKS)} have blocks by name")
            if dot:
                layout = self.variables if key in ("lower", "upper") else self.columns
                data[key] = layout.with_block(key, data[key], name, block, self.sign)
        return data


def _families(outcomes: list[Outcome]) -> list[list[int]]:
    """Group the outcomes by their matrices and cones."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for j, outcome in enumerate(outcomes):
        matrices = (outcome.hessian, outcome.rows, *(quadratic.hessian for quadratic in outcome.quadratics))
        groups.setdefault((outcome.cones, *map(id, matrices)), []).append(j)
    return list(groups.values())


def _table(vectors: list[Array]) -> Array:
    """A row an outcome, or one row if all are the same."""
    stacked = np.array(vectors)
    return stacked[:1].copy() if len(stacked) > 1 and (stacked == stacked[0]).all() else stacked


def checked_probabilities(given: Any, count: int) -> Array:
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
