"""What a repeated problem asks of a back end."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.checking.tolerances import ACCURATE_IN_CONES, USABLE
from sqdp_cli.solvers.programs.parametric import Decisions

_STEEPEST = 1e5  # Clarabel cannot solve with a cut that is steeper than this,
_STEEPEST_A_VALUE = 1e3  # plus this multiple of its value


class Instances(NamedTuple):
    """Each instance has a row in the decisions, a state and an outcome. The tilts and the box hold for all."""

    rows: Array
    states: Array
    outcomes: Array
    tilts: Array | None
    box: float | None

    def take(self, chosen: Array | list[int]) -> Instances:
        return Instances(self.rows[chosen], self.states[chosen], self.outcomes[chosen], self.tilts, self.box)


class Backend(Protocol):
    def fill(self, decisions: Decisions, pending: Instances) -> Instances:
        """Write checked answers into the decisions, and return the instances that the next back end should try."""


def gives_a_cut(decisions: Decisions) -> Array:
    """Return for each instance with cones whether its bound and its slope can be used, or it is infeasible."""
    steepness = np.abs(decisions.slope).max(axis=1, initial=0.0)
    is_too_steep = steepness > _STEEPEST + _STEEPEST_A_VALUE * np.abs(decisions.bound)
    return np.asarray((decisions.error <= USABLE) & (decisions.bound != -np.inf) & ~is_too_steep)


def is_settled(decisions: Decisions) -> Array:
    return np.asarray(gives_a_cut(decisions) & (decisions.error <= ACCURATE_IN_CONES))
