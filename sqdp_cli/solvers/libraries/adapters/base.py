"""What the solver layer asks of a library."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.solvers.libraries.form import Form, Instance
from sqdp_cli.solvers.programs.program import Program


class Reply(NamedTuple):
    """Unchecked. Multipliers follow the form's rows and are positive where an upper limit binds."""

    point: Array
    row_duals: Array
    quadratic_duals: Array = np.zeros(0)


class Adapter(ABC):
    """A library's live model of one form. The form's cuts may change between solves."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.loaded_cuts: Array | None = None

    @staticmethod
    def accepts(program: Program) -> bool:
        return program.is_polyhedral

    def solve(self, instance: Instance, seconds: float) -> Reply | str:
        """The library's answer, or its verdict: INFEASIBLE, UNBOUNDED or UNSOLVED."""
        if self.loaded_cuts is not self.form.cut_ids:
            self.load(instance)
            self.loaded_cuts = self.form.cut_ids
        return self.run(instance, seconds)

    @abstractmethod
    def load(self, instance: Instance) -> None:
        """Take over the form's matrices."""

    @abstractmethod
    def run(self, instance: Instance, seconds: float) -> Reply | str:
        """Solve for these vectors, starting from the last solve where the library can."""
