"""A CVXPY problem whose Parameters follow a fitted process."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.cvxpy.problem import StageSource, leaves_of
from sqdp_cli.models.processes.base import StochasticProcess
from sqdp_cli.models.processes.history import fits
from sqdp_cli.models.processes.lags import present


def source_under(
    process: StochasticProcess, problem: Any, state: Mapping[str, Any] | None
) -> tuple[StageSource, Array]:
    """With lags, the process's Parameters come in as states, which holds the problem to be convex in them too.

    Also returns whether each series is thereby held at or above zero.
    """
    source = StageSource(problem, state)
    for name, shape in process.series.shapes.items():
        if name not in source.parameters:
            raise InputError(f"the process has the series '{name}': {source.unknown(name)}")
        wanted = source.parameters[name].shape
        if not fits(wanted, shape):
            raise InputError(f"the Parameter '{name}' has shape {wanted}, but a row of its history has shape {shape}")
    if not process.lags:
        return source, np.zeros(process.series.size, dtype=bool)
    is_nonnegative = np.repeat(
        [source.parameters[name].is_nonneg() for name in process.series.sizes], [*process.series.sizes.values()]
    )
    for i in process.negative_series:
        if is_nonnegative[i]:
            raise InputError(
                f"the process can make '{process.series.labels()[i]}' negative; drop `nonneg` from its Parameter"
            )
    sides = [side for pair in (state or {}).values() for side in pair if hasattr(side, "parameters")]
    leaves = leaves_of([problem.objective, *problem.constraints, *sides])
    originals = {leaf.name(): leaf for leaf in leaves if isinstance(leaf, cp.Parameter)}
    as_states = {present(name): (originals[name], None) for name in process.series.sizes}
    try:
        return StageSource(problem, {**(state or {}), **as_states}), is_nonnegative
    except InputError:
        listed = ", ".join(map(repr, process.series.sizes))
        raise InputError(
            f"an Autoregression makes {listed} a state, and the problem is not convex in that and the decisions "
            "together, as when a Parameter multiplies a decision. Fit a MarkovChain to the same history instead"
        ) from None
