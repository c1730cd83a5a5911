"""How far solves have lately raised the pools. A gap tends to sit in a few nodes and outcomes, and solves go there."""

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.heuristics import Heuristic

_MEMORY = 0.7  # of a node's tallies, after as many solves as it has outcomes
_NODE_POWER, _OUTCOME_POWER = 0.7, 2.0  # of a rise, in its share of the solves
_LEAST_CHANCE = 1e-6  # of an outcome, beside 1 for the mean one


class Rises:
    def __init__(self) -> None:
        self._tallies: dict[int, Array] = {}  # the sum and the number of each outcome's rises
        self._claims: dict[int, float] = {}  # of the nodes, on the solves
        self._all_claims = 0.0

    def note(self, node: int, outcome_count: int, outcomes: Array, rises: Array) -> None:
        """A first bound rises without limit, and is left out."""
        tally = self._tallies.setdefault(node, np.zeros((2, outcome_count)))
        tally *= _MEMORY ** (len(outcomes) / outcome_count)
        is_finite = np.isfinite(rises)
        tally[0] += np.bincount(outcomes[is_finite], rises[is_finite], outcome_count)
        tally[1] += np.bincount(outcomes[is_finite], minlength=outcome_count)
        claim = _mean(tally) ** _NODE_POWER
        self._all_claims += claim - self._claims.get(node, 0.0)
        self._claims[node] = claim

    def share(self, node: int) -> float:
        """Return the node's share of the solves, as a multiple of the mean node's."""
        claim = self._claims.get(node)
        if claim is None or self._all_claims <= 0 or not Heuristic.AIMED_SOLVES.is_on:
            return 1.0
        return claim * len(self._claims) / max(self._all_claims, claim)

    def chances(self, node: int, outcome_count: int) -> Array:
        """Return a weight for drawing each outcome. One that has seldom been solved counts as a mean one."""
        tally = self._tallies.get(node)
        if tally is None or (mean := _mean(tally)) <= 0 or not Heuristic.AIMED_SOLVES.is_on:
            return np.ones(outcome_count)
        sums, counts = tally
        return np.asarray(((sums / mean + 1) / (counts + 1)) ** _OUTCOME_POWER + _LEAST_CHANCE)


def _mean(tally: Array) -> float:
    total, count = tally.sum(axis=1)
    return float(total / count) if count else 0.0
