"""A stage in the model's own units, in which all solving and checking is done."""

from __future__ import annotations

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.stages.stage_data import Outcome, StageData
from sqdp_cli.models.units import in_units
from sqdp_cli.solvers.programs.parametric import Parametric


class ScaledStage:
    """A value in the user's units is the scaled one times its unit."""

    def __init__(
        self, data: StageData, outcomes: list[Outcome], unscaled: Parametric, units: Array, cost_unit: float
    ) -> None:
        self.data = data
        self.outcomes = outcomes
        self.units = units
        self.cost_unit = cost_unit
        self.value_unit = data.sign * cost_unit * data.discount  # of the stage's value, as `Policy.value` gives it
        self.program, self.constraint_units = in_units(unscaled, units, cost_unit)
        self.incoming_units, self.variable_units = units[: data.incoming.size], units[data.incoming.size :]
        self.state_units = self.variable_units[data.state]

    def with_only(self, outcomes: list[Outcome]) -> ScaledStage:
        """Make the same stage for these outcomes, which it need not list."""
        return ScaledStage(self.data, outcomes, self.data.parametric(outcomes), self.units, self.cost_unit)
