"""Instances that keep a workspace each, so that solving one again after a small change takes few pivots."""

import threading

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel import layout
from sqdp_cli.solvers.kernel.data import ALWAYS, BASIS_PARTS, NEVER, OWN_CUTS, Plan, Workspace
from sqdp_cli.solvers.kernel.host import LANE_WORK, Kernel
from sqdp_cli.solvers.programs.program import Batch

MOST_OWN_CUTS = 32
_MOST_NUMBERS = 1_500_000  # in all these workspaces together
_MOST_INSTANCES = 128
_VECTORS = 16  # of a workspace, each about as long as there are indices
_LARGE_BASIS = 100  # members. Then even two instances are worth two threads


class _Scratch(threading.local):
    """Kernels of one shape share these workspaces, since each use starts afresh."""

    def __init__(self) -> None:
        self.by_shape: dict[tuple[int, ...], Workspace] = {}

    def workspaces_for(self, kernel: Kernel) -> Workspace:
        shape = tuple(part.shape[1] if isinstance(part, np.ndarray) else part for part in kernel.workspaces)
        if shape not in self.by_shape:
            if len(self.by_shape) > 3:
                del self.by_shape[next(iter(self.by_shape))]
            self.by_shape[shape] = kernel.new_workspaces(most_apart(kernel), MOST_OWN_CUTS)
        return self.by_shape[shape]


_SCRATCH = _Scratch()


def most_apart(kernel: Kernel) -> int:
    """Return how many instances may be kept apart at once."""
    own = kernel.workspaces
    numbers = own.inverse.shape[1] + own.slot_rows.shape[1] + _VECTORS * kernel.matrices.indices
    return int(np.clip(_MOST_NUMBERS // numbers, 2, _MOST_INSTANCES))


class Apart:
    """All start from the kernel's home, or with no home, from its last basis. A table holds each one's vectors."""

    def __init__(
        self, kernel: Kernel, states: Array, table: Batch | None = None, constants: Array | None = None
    ) -> None:
        self._kernel = kernel
        self._states = np.ascontiguousarray(states, dtype=float)
        self._outcomes = (
            kernel.outcomes if table is None or constants is None else layout.outcomes_of_table(table, constants)
        )
        self._workspaces = _SCRATCH.workspaces_for(kernel)
        self._restarts = ALWAYS
        self._answers = np.empty((len(states), kernel.width))

    def solve(self, rows: Array, outcomes: Array, tilts: Array | None) -> tuple[Array, int]:
        """Solve the states in these rows, each with its entry of the outcomes. The first call takes all rows."""
        kernel = self._kernel
        is_worth_threads = len(rows) * kernel.matrices.height >= 2 * LANE_WORK or kernel.capacity > _LARGE_BASIS
        threads = min(kernel.threads, len(rows)) if is_worth_threads else 1
        plan = Plan(rows, np.ascontiguousarray(outcomes, np.int64), 1, 0, 0, 1, self._restarts, threads, threads, 0)
        self._restarts = NEVER
        misses = kernel.call(self._workspaces, self._states, self._outcomes, plan, tilts, self._answers)
        # The kernel sorts its cuts by where its solves end.
        kernel.workspaces.visits[0] += self._workspaces.visits[rows].sum(axis=0)
        self._workspaces.visits[rows] = 0
        return self._answers[rows], misses

    def add_cuts(self, rows: Array, slopes: Array, intercepts: Array) -> None:
        """Give each of these instances a cut that the others do not see."""
        counts = np.maximum(self._workspaces.counters[rows, OWN_CUTS], 0)
        width = slopes.shape[1] + 1
        places = counts[:, None] * width + np.arange(width)
        self._workspaces.own_cuts[rows[:, None], places] = np.column_stack([slopes, intercepts])
        self._workspaces.counters[rows, OWN_CUTS] = counts + 1

    def keep_basis(self) -> None:
        """Let the kernel's next solves start where the first instance has ended. It must have no cuts of its own."""
        for name in Workspace._fields[:BASIS_PARTS]:
            getattr(self._kernel.workspaces, name)[0] = getattr(self._workspaces, name)[0]
