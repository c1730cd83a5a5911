"""The multipliers of a stage's constraints, by name and in the user's units."""

from typing import Any

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.policies.contract import Decided


class Multipliers(dict[str, Any]):
    """The mapping lists each entry, as "balance[2]". The name "balance" gives them all in the constraint's shape."""

    def __missing__(self, name: str) -> Array:
        entries = self._entries(name)
        if not entries:
            raise KeyError(name)
        leading = np.shape(next(iter(entries.values())))
        whole: Any = np.full((*leading, *np.max(list(entries), axis=0) + 1), np.nan)
        for place, values in entries.items():
            whole[..., *place] = values
        return np.asarray(whole)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or bool(self._entries(name))

    def get(self, name: str, default: Any = None, /) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def _entries(self, name: object) -> dict[tuple[int, ...], Any]:
        found = {}
        for label, values in self.items():
            own, _, place = label.removesuffix("]").rpartition("[")
            if own == name and all(map(str.isdigit, place.split(","))):
                found[tuple(int(number) - 1 for number in place.split(","))] = values
        return found


def multipliers_of(decided: Decided, rows: Array) -> dict[str, Array]:
    """Return by constraint how the stage's value changes with its right-hand side, in these rows of the decisions."""
    stage, outcomes, decisions = decided
    assert outcomes is not None
    found: dict[str, Array] = {}
    families = stage.program.family_of[outcomes[rows]]
    for f in np.unique(families).tolist():
        names, signs = stage.data.constraints(stage.outcomes[stage.program.members[f][0]])
        duals = decisions.duals[rows[families == f], : len(names)]
        values = duals * (-stage.value_unit * signs / stage.constraint_units[f][: len(names)]) + 0.0
        for name, column in zip(names, values.T, strict=True):
            if name:
                total = found.setdefault(name, np.full(len(rows), np.nan))
                total[families == f] = np.nan_to_num(total[families == f]) + column  # a constraint's two sides add up
    return found
