"""What a config's `problem` entry is: parameters that can build a problem."""

from pathlib import Path
from typing import ClassVar

from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.parameters import Parameters
from sqdp_cli.models.problem import Problem


class Recipe(Parameters):
    """The first line of a subclass's docstring is what `sqdp list` shows."""

    name: ClassVar[str]
    has_state: ClassVar[bool] = False  # then no two runs share what it builds

    def build(self, folder: Path) -> Problem:
        """`folder` is where relative paths start."""
        raise NotImplementedError

    def files(self, folder: Path) -> list[Path]:
        """The files that the built problem depends on."""
        return []


def check_size(variables: int, numbers: int) -> None:
    if variables > limits.VARIABLES:
        raise InputError(f"{variables:,} variables are past the limit of {limits.VARIABLES:,}")
    if numbers > limits.NUMBERS:
        raise InputError(f"the data would hold {numbers:,} numbers, past the limit of {limits.NUMBERS:,}")
