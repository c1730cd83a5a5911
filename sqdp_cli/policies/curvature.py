"""The curvature P_t of each stage's cuts, derived from the model. docs/curvature.md has the argument."""

import numpy as np
from scipy import sparse

from sqdp_cli.arrays import Matrix, stack
from sqdp_cli.cuts.curvature import remaining_curvature, weighted_sum
from sqdp_cli.errors import InputError
from sqdp_cli.models.multistage import Chain
from sqdp_cli.models.stage_data import StageData
from sqdp_cli.solvers.hessian import Hessian


def cut_curvatures(chain: Chain, kind: str | float) -> list[Hessian]:
    """For each stage but the last, the curvature of the cuts in its outgoing state."""
    later = chain.stages[1:]
    if kind == "matrix":
        return _matrices(later)
    if isinstance(kind, str):
        return [Hessian.identity(stage.incoming.size, _alpha(stage)) for stage in later]
    return [Hessian.identity(stage.incoming.size, kind) for stage in later]


def check_justified(chain: Chain, alpha: float) -> None:
    """Refuse a multiple of the identity that exceeds the paper's alpha_t at some stage."""
    limits = {stage.number: _alpha(stage) for stage in chain.stages[1:] if stage.incoming.size}
    if limits and alpha > (largest := min(limits.values())) * (1 + 1e-9):
        raise InputError(
            f"{alpha:g} is more than the model justifies at stage {min(limits, key=limits.__getitem__)}, so cuts "
            f"could exceed the cost-to-go; the largest valid value is {largest:.10g}"
        )


def _alpha(stage: StageData) -> float:
    """The paper's alpha_t: the mean of the largest alpha that leaves an outcome's cost less alpha |x|^2 / 2 convex."""
    alpha = 0.0
    for family in stage.families:
        hessian = stage.outcomes[family[0]].hessian
        left = remaining_curvature(hessian, np.zeros((0, hessian.size)), stage.incoming.size)
        smallest, largest = left.eigenvalue_range()
        floor = left.diagonal.min(initial=largest)
        alpha += stage.probabilities[family].sum() * max(floor, smallest - 1e-13 * largest)
    return float(stage.discount * alpha)


def _matrices(stages: list[StageData]) -> list[Hessian]:
    """Backward from the last stage: what is left of the stage cost plus the next curvature, on the equalities."""
    found: list[Hessian] = []
    for stage in reversed(stages):
        states = stage.incoming.size
        future = found[-1].placed(states + stage.state, states + stage.variables.size) if found else None
        parts = []
        for family in stage.families:
            hessian = stage.outcomes[family[0]].hessian
            parts.append(
                remaining_curvature(hessian + future if future else hessian, _equalities(stage, family), states)
            )
        found.append(
            weighted_sum(parts, [stage.discount * stage.probabilities[family].sum() for family in stage.families])
        )
    return found[::-1]


def _equalities(stage: StageData, family: list[int]) -> Matrix:
    """The rows, and the variables, that every outcome of the family pins."""
    outcomes = [stage.outcomes[j] for j in family]
    rows = np.flatnonzero(np.all([outcome.row_lower == outcome.row_upper for outcome in outcomes], axis=0))
    pinned = np.flatnonzero(np.all([outcome.lower == outcome.upper for outcome in outcomes], axis=0))
    if not len(pinned):
        return outcomes[0].rows[rows]
    axes = sparse.eye_array(outcomes[0].hessian.size, format="csr")[stage.incoming.size + pinned]
    return stack([outcomes[0].rows[rows], axes])
