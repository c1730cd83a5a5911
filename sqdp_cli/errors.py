"""The errors that reach users. Their messages are complete: the command line prints them with no traceback."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """A config, model, policy or argument that cannot be used. Exit code 2."""


class RunError(RuntimeError):
    """A run that started and cannot go on. Exit code 1."""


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
    package, level, frame = str(Path(__file__).parent), 2, sys._getframe(1)
    while frame.f_code.co_filename.startswith(package) and frame.f_back is not None:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
