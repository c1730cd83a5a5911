"""A two-stage SMPS problem as a model with a sampler."""

import numpy as np
from scipy import sparse

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array, dense
from sqdp_cli.formats.smps.draws import Draws
from sqdp_cli.formats.smps.stage import PeriodTemplate, right_sides
from sqdp_cli.formats.smps.stoch import Source, Stoch
from sqdp_cli.models.risk.kinds import AnyRisk
from sqdp_cli.models.stages.stage import Stage
from sqdp_cli.models.two_stage import TwoStageModel, recourse_program


def suits_decomposition(stoch: Stoch, templates: list[PeriodTemplate], risk: AnyRisk | None) -> bool:
    """Stochastic decomposition needs two linear periods, a first one that is not random, and fixed recourse."""
    if len(templates) > 2 or stoch.scenarios or risk is not None:
        return False
    first, second = templates
    if first.hessian is not None or second.hessian is not None:
        return False
    columns = len(first.variable_names)
    if columns * (columns + len(first.signs) + len(second.signs)) > limits.NUMBERS:  # the model keeps these dense
        return False
    if any(entry.kind in ("cost", "objective rhs") for entry in stoch.entries):
        return False
    if (second.random_columns >= second.incoming_size).any() or any(source.period == 0 for source in stoch.sources):
        return False
    return all(np.isfinite(list(values.values())).all() for source in stoch.sources for values in source.realisations)


def sampled_model(sources: list[Source], first: PeriodTemplate, second: PeriodTemplate, sense: str) -> TwoStageModel:
    sign = 1.0 if sense == "min" else -1.0
    opening = first.data({})
    opening |= {"cost": sign * opening["cost"], "constant": sign * opening["constant"]}
    sampler = _Sampler(sources, second)
    model = TwoStageModel(
        Stage(first.variable_names, state=first.state_names, **opening),
        recourse_cost=sign * second.vectors["cost"][second.incoming_size :],
        recourse_matrix=sampler.rows[:, second.incoming_size :],
        sampler=sampler,
        technology=sampler.technology,
        inequalities=np.arange(sampler.rows.shape[0]) >= second.equalities,
        recourse_lower=second.vectors["lower"],  # infinite where it is random
        recourse_upper=second.vectors["upper"],
    )
    recourse_program(model).sign = sign
    return model


class _Sampler:
    """The second period's right-hand sides, with its technology matrices if those are random.

    A random bound is one more row, with a random right-hand side.
    """

    def __init__(self, sources: list[Source], period: PeriodTemplate) -> None:
        self._draws = Draws(sources)
        entries = self._draws.entries
        draw_of = {entry: d for d, entry in enumerate(entries)}
        data = period.data(period.in_core())

        self._bound_draws = [d for d, entry in enumerate(entries) if entry.kind in ("lower", "upper")]
        self._bound_signs = np.array([1.0 if entries[d].kind == "upper" else -1.0 for d in self._bound_draws])
        bounded = [period.column_position[entries[d].column] for d in self._bound_draws]
        axes = sparse.eye_array(len(data["cost"]), format="csr")
        bound_rows = sparse.diags_array(self._bound_signs) @ axes[bounded]
        self.rows = sparse.vstack([data["A_eq"], data["A_ub"], bound_rows], format="csr")
        self.technology = dense(self.rows[:, : period.incoming_size])
        self._period = period
        self._order = np.array([draw_of[entry] for entry in period.random.values()], dtype=int)

    def __call__(self, rng: np.random.Generator, count: int) -> Array | tuple[Array, Array]:
        period = self._period
        drawn = self._draws(rng, count)

        def vectors(kind: str) -> Array:
            rows, draws = period.places[kind]
            values = np.tile(period.vectors[kind], (count if len(rows) else 1, 1))
            values[:, rows] = drawn[: len(values), self._order[draws]]
            return values

        sides = np.empty((count, self.rows.shape[0]))
        sides[:, : len(period.signs)] = right_sides(period.row_types, period.signs, vectors("rhs"), vectors("range"))
        sides[:, len(period.signs) :] = self._bound_signs * drawn[:, self._bound_draws]
        rows, draws = period.places["matrix"]
        if not len(rows):
            return sides
        technologies = np.tile(self.technology, (count, 1, 1))
        technologies[:, rows, period.random_columns] = period.signs[rows] * drawn[:, self._order[draws]]
        return sides, technologies
