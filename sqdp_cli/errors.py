"""The errors that reach users. Their messages are complete: the command line prints them with no traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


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
