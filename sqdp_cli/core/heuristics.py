"""The heuristics of training and of the gap. Each can be switched off, so that `make bench` can show its worth."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum


class Heuristic(Enum):
    MANY_PATHS = "A round takes several paths"
    STRATIFIED_DRAWS = "The paths of a round divide the outcomes among them"
    RISK_ADJUSTED_DRAWS = "Paths lean towards the branches that the risk measure weighs"
    CONTINUED_PATHS = "On a cycle, paths go on from the last round"
    PROPOSED_STATES = "Training cuts where a check found the largest residuals"
    SWEEPS = "One or two states are swept on a grid"
    SHIFTS = "On a cycle, a sweep shifts its cuts"
    SWEEP_PAUSES = "Sweeps that gain little grow rarer"
    PRUNING = "Sweeps drop the cuts that are nowhere the highest"
    REMEMBERED_SOLVES = "A single path reuses the answers of earlier ones"
    LEVEL_STEPS = "Two stages are trained by the level method"
    FREE_CUTS = "Level steps take cuts from known dual solutions"
    INCUMBENT = "On a flat optimum, the policy keeps the best decision that level steps have tried"
    COSTLY_PATHS = "Some pooled paths lean towards costly outcomes"
    SECOND_SOLVES = "An outcome is solved again after a free cut, before it leaves its dual"
    LEAST_COSTS = "A pool starts with the least cost of its stage"
    MEAN_DECISIONS = "A pooled decision that does not settle is the mean of its solves"
    NOVEL_STRATA = "A check gives more strata to unusual states"
    WEIGHT_CLASSES = "No stratum mixes heavy and light branches"
    NODE_STRATA = "No stratum mixes nodes"
    UPPER_BOUND = "One or two states get a deterministic upper bound"
    INTERPOLATION = "That bound shares its solves across a layer"
    RARE_CHECKS = "Checks are rare while they cannot end the run"

    @property
    def is_on(self) -> bool:
        return self not in _SWITCHED_OFF


_SWITCHED_OFF: set[Heuristic] = set()


@contextmanager
def switched_off(*heuristics: Heuristic) -> Iterator[None]:
    """Run a block without these heuristics, in this process."""
    added = set(heuristics) - _SWITCHED_OFF
    _SWITCHED_OFF.update(added)
    try:
        yield
    finally:
        _SWITCHED_OFF.difference_update(added)
