"""The first cut of each node. Until a node has one, its optimal value bounds nothing."""

from typing import TYPE_CHECKING

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.errors import RunError
from sqdp_cli.policies.training.feasibility import cut_off

if TYPE_CHECKING:
    from sqdp_cli.policies.training.trainer import Trainer

_MOST_SETBACKS = 2000  # feasibility cuts in the search for one first cut


def give_first_cuts(trainer: "Trainer", node: int, state: Array) -> bool:
    """Give one to all that follow the node, depth first. Returns False if this state had to be cut off."""
    is_bare = trainer.cost_to_go.is_bare
    waiting = [(node, state)]
    setbacks = 0
    while waiting:
        if setbacks >= _MOST_SETBACKS:
            raise RunError(f"{setbacks} feasibility cuts found no state that leaves the later stages feasible")
        node, state = waiting[-1]
        bare = next(filter(is_bare, trainer.graph.arcs[node]), None)
        if bare is None and len(waiting) == 1:
            return True
        if bare is None:
            trainer.add_cut(*waiting.pop())
            setbacks += is_bare(node)
        elif not np.isnan(trainer.memory.solve(bare, state, 0).bound[0]):
            waiting.append((bare, trainer.memory.decide(bare, state, 0)[0]))
        else:
            cut_off(trainer.problems, node, bare, state, np.zeros(1, dtype=int))
            waiting.pop()
            setbacks += 1
    return False
