"""A CVXPY problem whose Parameters follow fitted processes."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp

from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.cvxpy.problem import StageSource, leaves_of
from sqdp_cli.models.processes.base import SeasonalProcess
from sqdp_cli.models.processes.history import fits
from sqdp_cli.models.processes.lags import present


def source_under(
    parts: Sequence[SeasonalProcess], problem: Any, state: Mapping[str, Any] | None
) -> tuple[StageSource, frozenset[str]]:
    """The Parameters of a process with lags come in as states, which holds the problem to be convex in them too.

    The names of the series that are thereby held at or above zero come second.
    """
    source = StageSource(problem, state)
    for name, shape in (each for part in parts for each in part.series.shapes.items()):
        if name not in source.parameters:
            raise InputError(f"the process has the series '{name}': {source.unknown(name)}")
        wanted = source.parameters[name].shape
        if not fits(wanted, shape):
            raise InputError(f"the Parameter '{name}' has shape {wanted}, but a row of its history has shape {shape}")
    lagged = [name for part in parts if part.lags for name in part.series.sizes]
    if not lagged:
        return source, frozenset()
    nonnegative = frozenset(name for name in lagged if source.parameters[name].is_nonneg())
    for part in parts:
        owners = [name for name, size in part.series.sizes.items() for _ in range(size)]
        for i in part.negative_series:
            if owners[i] in nonnegative:
                raise InputError(
                    f"the process can make '{part.series.labels()[i]}' negative; drop `nonneg` from its Parameter"
                )
    sides = [side for pair in (state or {}).values() for side in pair if hasattr(side, "parameters")]
    leaves = leaves_of([problem.objective, *problem.constraints, *sides])
    originals = {leaf.name(): leaf for leaf in leaves if isinstance(leaf, cp.Parameter)}
    as_states = {present(name): (originals[name], None) for name in lagged}
    try:
        return StageSource(problem, {**(state or {}), **as_states}), nonnegative
    except InputError:
        listed = ", ".join(map(repr, lagged))
        raise InputError(
            f"an Autoregression makes {listed} a state, and the problem is not convex in that and the decisions "
            "together, as when a Parameter multiplies a decision. Fit a MarkovChain to the same history instead"
        ) from None
