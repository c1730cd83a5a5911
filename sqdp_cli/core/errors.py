"""The errors that reach users. Their messages are complete: the command line prints them with no traceback."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """A config, model, policy or argument cannot be used. This is a `ValueError`, and gives the exit code 2.

    Example:
        >>> from sqdp_cli import InputError, Risk
        >>> try:
        ...     Risk(weight=2, tail=0.1)
        ... except InputError as error:
        ...     print(error)
        risk: weight must be from 0 to 1, not 2
    """


class RunError(RuntimeError):
    """A run or a decision has started and cannot go on. This is a `RuntimeError`, and gives the exit code 1.

    Example:
        >>> from sqdp_cli import MultistageModel, RunError, Stage, train
        >>> stage = Stage(["x"], upper=5, A_eq=[[1]], b_eq=1)
        >>> try:
        ...     train(MultistageModel([stage])).policy.decide(1, outcome={"b_eq": 9})
        ... except RunError as error:
        ...     print("infeasible" in str(error))
        True
    """

    def __reduce__(self) -> tuple[type["RunError"], tuple[str]]:
        """A private subclass may hold a whole stage, so another process gets the public error."""
        return RunError, (str(self),)


class StoppedError(RunError):
    """A callback or a lost cluster has ended the run. What the run has found so far still holds."""


class TimeLimitError(Exception):
    """The run's deadline passed inside a solve. The driver turns this into the status `time_limit`."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file, key or stage in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def warn(message: str) -> None:
    """A Python warning that points at the user's own line."""
    package = str(Path(__file__).parents[1])
    frame = sys._getframe(1)
    level = 2
    while frame.f_code.co_filename.startswith(package) and frame.f_back is not None:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
