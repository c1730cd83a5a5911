"""The `outcomes` of a stage that lists several sources of noise: fitted processes, and lists of outcomes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.models.processes.base import Outcomes, SeasonalProcess
from sqdp_cli.models.processes.crossing import crossed
from sqdp_cli.models.processes.fitted import FittedProcess, seasonal_process_of
from sqdp_cli.models.processes.joint import ListedNoise
from sqdp_cli.models.stages.snapshot import snapshot
from sqdp_cli.models.stages.stage_data import checked_probabilities
from sqdp_cli.models.stages.vector_map import flattened, signature


class Mix(NamedTuple):
    parts: list[SeasonalProcess]
    noises: list[ListedNoise]

    def crossed_lists(self, most: int | None) -> tuple[list[dict[Any, Any]], Array | None]:
        choices, probabilities = crossed([noise.numbers for noise in self.noises], most, [0])
        outcomes = [
            {key: value for noise, j in zip(self.noises, choice, strict=True) for key, value in noise.listed[j].items()}
            for choice in choices
        ]
        return outcomes, probabilities

    def examples(self) -> list[dict[Any, Any]]:
        """Return outcomes in which all values of each source come up, but for those of the processes with lags."""
        sources = [_all_outcomes(part) for part in self.parts if not part.lags]
        sources += [noise.listed for noise in self.noises]
        return [
            {key: value for own in sources for key, value in own[j % len(own)].items()}
            for j in range(max(map(len, sources), default=1))
        ]


def is_mix(outcomes: Sequence[Any]) -> bool:
    return any(isinstance(entry, FittedProcess) or _is_list_of_outcomes(entry) for entry in outcomes)


def mix_of(entries: Sequence[Any], probabilities: Any) -> Mix:
    """The probabilities are for the one list of outcomes among the entries."""
    if probabilities is not None and sum(map(_is_list_of_outcomes, entries)) != 1:
        raise InputError(
            "a fitted process has its own probabilities; leave `probabilities` out, unless they are for the one list "
            "of outcomes beside it"
        )
    mix = Mix([], [])
    owners: dict[str, int] = {}
    for number, entry in enumerate(entries, 1):
        if isinstance(entry, FittedProcess):
            mix.parts.append(seasonal_process_of(entry))
            own = list(mix.parts[-1].series.sizes)
        elif _is_list_of_outcomes(entry):
            with located(f"outcomes: entry {number}"):
                mix.noises.append(_noise(snapshot(entry, {}), probabilities))
            own = [str(key) for outcome in entry for key in outcome]
        else:
            raise InputError(
                f"outcomes: entry {number} must be a fitted process or a list of mappings, as in "
                "[inflow, independent({'outage': [0, 5]})]"
            )
        for name in own:
            if owners.setdefault(name, number) != number:
                raise InputError(f"outcomes: entries {owners[name]} and {number} both set '{name}'; keep it in one")
    return mix


def _is_list_of_outcomes(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) > 0 and all(isinstance(each, Mapping) for each in entry)


def _noise(listed: Sequence[Mapping[Any, Any]], probabilities: Any) -> ListedNoise:
    """Equal outcomes become one, which leaves more room for the others."""
    chances = checked_probabilities(probabilities, len(listed))
    table = np.arange(len(listed), dtype=float)[:, None]
    if len({str(signature(outcome)) for outcome in listed}) == 1 and (columns := flattened(listed)):
        table = np.hstack([column.reshape(len(listed), -1) for column in columns]).astype(float)
    distinct, firsts, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return ListedNoise([listed[j] for j in firsts], Outcomes(distinct, np.bincount(which.ravel(), chances)))


def _all_outcomes(part: SeasonalProcess) -> list[Mapping[Any, Any]]:
    ticks = [*range(part.period), *range(part.now, part.now + part.lead)]
    tables = [part.outcomes(tick, level).values for tick in ticks for level in range(part.levels(tick))]
    return [part.series.split(row) for table in tables for row in table]
