"""Rounding noise, which is shown as zero. It is judged beside the model's other numbers, whatever their units."""

import math
from collections.abc import Iterable

from sqdp_cli.runs.result import Result

_NOISE = 1e-12


def largest(values: Iterable[float | None]) -> float:
    return max((abs(value) for value in values if value is not None and math.isfinite(value)), default=0.0)


def denoised(value: float, scale: float) -> float:
    return 0.0 if abs(value) <= _NOISE * scale else value


def cost_scale(result: Result) -> float:
    """The size of a run's final costs. Earlier ones are no guide: a bad start can cost 1e40."""
    return largest([result.lower_bound, result.upper_bound, result.estimated_cost, result.true_cost, result.optimum])


def shown_gap(result: Result) -> float | None:
    """The policy's gap, or that between the bounds of a method with no policy."""
    gap = result.gap
    lower, upper = result.lower_bound, result.upper_bound
    if gap is None and result.policy_bound is None and lower is not None and upper is not None:
        gap = upper - lower
    if gap is None:
        return None
    if result.gap_kind != "sampled":  # only sampling makes a gap truly negative
        gap = max(gap, 0.0)
    return denoised(gap, cost_scale(result))
