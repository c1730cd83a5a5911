"""A two-stage SMPS problem as a model with a sampler."""

import numpy as np
from scipy import sparse

from sqdp_cli import limits
from sqdp_cli.arrays import Array, dense
from sqdp_cli.formats.smps.stage import PeriodTemplate, right_sides
from sqdp_cli.formats.smps.stoch import Source, Stoch
from sqdp_cli.models.graphs.risk import Risk
from sqdp_cli.models.stages.stage import Stage
from sqdp_cli.models.two_stage import TwoStageModel, recourse_program


def why_not_sampled(stoch: Stoch, templates: list[PeriodTemplate], risk: Risk | None) -> str | None:
    if len(templates) > 2:
        return f"only a problem with two periods can be sampled, and this one has {len(templates)}"
    if stoch.scenarios:
        return "SCENARIOS are never sampled"
    if risk is not None:
        return "a sampled problem takes no risk measure"
    first, second = templates
    if first.hessian is not None or second.hessian is not None:
        return "a sampled problem needs a linear objective"
    columns = len(first.variable_names)
    if columns * (columns + len(first.signs) + len(second.signs)) > limits.NUMBERS:  # the model keeps these dense
        return f"its matrices would hold more numbers than the limit of {limits.NUMBERS:,}"
    for source in stoch.sources:
        if source.period == 0:
            return f"a sampled problem needs a first period that is not random, unlike line {source.line.number}"
        for entry in source.entries:
            said = f"'{entry.label}' is random in line {stoch.entries[entry].number}"
            in_recourse = entry.kind == "matrix" and second.column_position[entry.column] >= second.incoming_size
            if in_recourse or entry.kind == "cost":
                return f"a sampled problem needs fixed recourse, but {said}"
            if entry.kind == "objective rhs":
                return f"a sampled problem needs a fixed constant in its objective, but {said}"
            if any(np.isinf(realisation.get(entry, 0.0)) for realisation in source.realisations):
                return f"a sampled problem needs finite random limits, but {said} and can be infinite"
    return None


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


class _Draws:
    """Values of all random entries, a row a sample, with no loop over the sources."""

    def __init__(self, sources: list[Source]) -> None:
        discrete = [source for source in sources if source.distribution == "DISCRETE"]
        continuous = [source for source in sources if source.distribution != "DISCRETE"]
        self.entries = [entry for source in discrete + continuous for entry in source.entries]

        # Source s has its thresholds between s and s + 1, so that one search serves all sources.
        thresholds: list[float] = []
        table: list[float] = []
        owners, offsets, last_picks = [], [], []
        for s, source in enumerate(discrete):
            possible = [j for j, probability in enumerate(source.probabilities) if probability > 0]
            for entry, usual in source.realisations[0].items():
                owners.append(s)
                offsets.append(len(table) - len(thresholds))
                table += [source.realisations[j].get(entry, usual) for j in possible]
            thresholds += [*(s + np.minimum(np.cumsum(source.probabilities)[possible[:-1]], 1.0)), s + 1.0]
            last_picks.append(len(thresholds) - 1)
        self._thresholds, self._table = np.array(thresholds), np.array(table)
        self._owners, self._offsets = np.array(owners, dtype=int), np.array(offsets, dtype=int)
        self._last_picks = np.array(last_picks, dtype=int)

        self._is_normal = np.array([source.distribution == "NORMAL" for source in continuous], dtype=bool)
        self._continuous_owners = np.array([s for s, each in enumerate(continuous) for _ in each.entries], dtype=int)
        self._at_zero = np.array([value for each in continuous for value in each.realisations[0].values()])
        self._at_one = np.array([value for each in continuous for value in each.realisations[1].values()])

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        sources = len(self._last_picks)
        picks = self._thresholds.searchsorted(rng.random((count, sources)) + np.arange(sources), "right")
        picks = np.minimum(picks, self._last_picks)  # the sum above can round up to s + 1
        discrete: Array = self._table[picks[:, self._owners] + self._offsets]
        if not len(self._is_normal):
            return discrete
        shape = (count, len(self._is_normal))
        standard = np.where(self._is_normal, rng.standard_normal(shape), rng.random(shape))
        continuous = self._at_zero + (self._at_one - self._at_zero) * standard[:, self._continuous_owners]
        return np.hstack([discrete, continuous])


class _Sampler:
    """The second period's right-hand sides, with its technology matrices if those are random.

    A random bound is one more row, with a random right-hand side.
    """

    def __init__(self, sources: list[Source], period: PeriodTemplate) -> None:
        self._draws = _Draws(sources)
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
