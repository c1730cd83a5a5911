"""Multistage stochastic programs: a finite chain of stages with independent, finitely many outcomes."""

import itertools
import operator
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sqdp_cli import limits, names
from sqdp_cli.arrays import Array, as_numbers
from sqdp_cli.errors import InputError, located
from sqdp_cli.models.digest import digest
from sqdp_cli.models.layout import Layout
from sqdp_cli.models.stage import Stage
from sqdp_cli.models.stage_data import StageData


class MultistageModel:
    """Optimise the expected sum of the stages' costs. `sense` is "min" or "max".

    `initial_state` maps names to values, or is a vector for the first stage's own state variables. Each validation
    scenario lists one outcome a stage, in the form of `Stage.outcomes`, and may end early.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        initial_state: Any = None,
        *,
        sense: str = "min",
        validation_scenarios: Sequence[Sequence[Mapping[str, Any]]] = (),
    ) -> None:
        self.sense = names.resolve("sense", sense, ("min", "max"))
        if not isinstance(stages, Sequence) or not 0 < len(stages) <= limits.STAGES:
            raise InputError(f"a model needs a list of 1 to {limits.STAGES:,} stages")
        with located("initial_state"):
            incoming, state = _initial_state(initial_state, stages[0])
        self.validation_scenarios = validation_scenarios
        self._chain = Chain(stages, incoming, state, 1.0 if self.sense == "min" else -1.0)
        for number, scenario in enumerate(validation_scenarios, 1):
            if not 0 < len(scenario) <= len(stages):
                raise InputError(
                    f"validation scenario {number} has {len(scenario)} stages, and the model {len(stages)}"
                )


def chain_of(model: MultistageModel) -> "Chain":
    """The checked form of a model, which is no part of its public face."""
    return model._chain


class Chain:
    """A checked model, as a minimisation: `sign` turns its values back into the user's sense."""

    def __init__(self, stages: Sequence[Stage], incoming: Layout, initial_state: Array, sign: float) -> None:
        self.initial_state, self.sign = initial_state, sign
        self.stages: list[StageData] = []
        shared: dict[Any, Any] = {}
        for number, stage in enumerate(stages, 1):
            self.stages.append(StageData(stage, number, incoming, sign, shared))
            incoming = self.stages[-1].outgoing
        self.discounts = np.cumprod([stage.discount for stage in self.stages])
        self._thresholds = [np.cumsum(stage.probabilities)[:-1] for stage in self.stages]

    @cached_property
    def nodes_by_stage(self) -> list[int]:
        return list(itertools.accumulate((len(stage.outcomes) for stage in self.stages), operator.mul))

    @property
    def nodes(self) -> int:
        return sum(self.nodes_by_stage)

    def sample_paths(self, rng: np.random.Generator, count: int) -> Array:
        """An outcome's index for each path and stage."""
        draws = rng.random((count, len(self.stages)))
        return np.array([edges.searchsorted(draws[:, t], "right") for t, edges in enumerate(self._thresholds)]).T

    @cached_property
    def fingerprint(self) -> str:
        """Changes with any number of the model, and with no name, order of keys or encoding of its file."""
        stages = [(stage.state, stage.discount, stage.probabilities, stage.outcomes) for stage in self.stages]
        return digest((self.sign, self.initial_state, stages)).hex()


def count_in_words(count: int) -> str:
    return f"{count:,}" if count < 10**12 else f"about 1e{round(count.bit_length() * 0.30103)}"


def _initial_state(given: Any, first: Stage) -> tuple[Layout, Array]:
    if given is None:
        return Layout({}), np.zeros(0)
    if isinstance(given, Mapping):
        layout = Layout({str(name): as_numbers(f"'{name}'", value).size for name, value in given.items()})
    else:
        state = getattr(first, "state", ())
        layout = Layout.of(getattr(first, "variables", ())).select([state] if isinstance(state, str) else state)[0]
    return layout, layout.vector("the value", given)
