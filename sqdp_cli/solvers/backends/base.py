"""What a repeated problem asks of a back end."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.programs.parametric import Decisions


class Instances(NamedTuple):
    """Each instance has a row in the decisions, a state and an outcome. The costs and the box hold for all."""

    rows: Array
    states: Array
    outcomes: Array
    costs: Array | None
    box: float | None

    def take(self, chosen: Array | list[int]) -> Instances:
        return Instances(self.rows[chosen], self.states[chosen], self.outcomes[chosen], self.costs, self.box)


class Backend(Protocol):
    def fill(self, decisions: Decisions, pending: Instances) -> Instances:
        """Write checked answers into the decisions, and return the instances that the next back end should try."""
