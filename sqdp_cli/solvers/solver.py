"""A run's choice of library, with its counters and its deadline."""

import math
import time
from dataclasses import dataclass

from sqdp_cli.core.errors import TimeLimitError
from sqdp_cli.solvers.libraries.adapters import ADAPTERS
from sqdp_cli.solvers.programs.program import Program

SOLVERS = {
    "auto": "our own warm-started solvers where they pay, else the library that suits the subproblem",
    "highs": "simplex for LPs, active set for QPs",
    "osqp": "operator splitting",
    "daqp": "dual active set for small dense QPs",
    "clarabel": "interior point; takes all quadratic constraints and cones, whichever solver is named",
}
_DENSE_VARIABLES = 1000
_SMALL = 200  # variables: up to here the kernel is the best second choice


@dataclass
class Solver:
    name: str = "auto"
    deadline: float = math.inf  # on the clock of time.perf_counter
    threads: int = 1
    has_kernel: bool = False  # whether the run may load it; a deterministic one never does
    solves: int = 0
    fallbacks: int = 0  # answers that went on to another solver
    missed: int = 0  # solves that the first choice did not settle

    @property
    def is_auto(self) -> bool:
        return self.name == "auto"

    def helper(self) -> "Solver":
        """For the further programs that settle a hard one. They are not counted."""
        return Solver(deadline=self.deadline, has_kernel=self.has_kernel)

    def seconds_left(self) -> float:
        left = self.deadline - time.perf_counter()
        if left <= 0:
            raise TimeLimitError
        return left

    def libraries_for(self, program: Program) -> list[str]:
        """The libraries to try, in order."""
        if program.cones:
            return ["clarabel", "heavy-clarabel", "stretched-clarabel", "heaviest-clarabel"]
        if program.is_linear:
            order = ["highs", "clarabel", "daqp"]
        elif program.size <= _DENSE_VARIABLES:
            order = ["daqp", "clarabel", "highs", "osqp"]
        else:
            order = ["clarabel", "osqp", "highs", "daqp"]
        if self.has_kernel:
            order.insert(len(order) if program.size > _SMALL else 1, "kernel")
        if not self.is_auto:
            order = [self.name, *(name for name in order if name != self.name)]
        return [name for name in order if ADAPTERS[name].accepts(program)]
