"""What the solver layer asks of a library."""

from abc import ABC, abstractmethod

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.libraries.form import Form, Instance
from sqdp_cli.solvers.programs.program import UNSOLVED, Claim, Program


class RefusedError(Exception):
    """A library returned an error, as it may for a huge entry."""


class Adapter(ABC):
    """A library's live model of one form. The form's cuts may change between solves."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.loaded_cuts: Array | None = None

    @staticmethod
    def accepts(program: Program) -> bool:
        return program.is_polyhedral

    def solve(self, instance: Instance, seconds: float) -> Claim | str:
        """The library's answer, or its verdict: INFEASIBLE, UNBOUNDED or UNSOLVED."""
        try:
            if self.loaded_cuts is not self.form.cut_ids:
                self.load(instance)
                self.loaded_cuts = self.form.cut_ids
            return self.run(instance, seconds)
        except RefusedError:
            self.loaded_cuts = None
            return UNSOLVED

    def start_like(self, earlier: "Adapter") -> None:  # noqa: B027
        """Start where the adapter of a program with fewer rows has ended, if the library can."""

    @abstractmethod
    def load(self, instance: Instance) -> None:
        """Take over the form's matrices."""

    @abstractmethod
    def run(self, instance: Instance, seconds: float) -> Claim | str:
        """Solve for these vectors, starting from the last solve where the library can."""
