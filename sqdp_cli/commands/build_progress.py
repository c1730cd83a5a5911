"""Progress and the time limit while a command builds its model."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from sqdp_cli.core import building, interrupts
from sqdp_cli.core.errors import RunError

SHORT_BUILD = 2.0  # seconds. Up to here a build is not shown, stopped or charged to the time limit
_LINE_SECONDS = 5.0


class _OutOfTime(BaseException):
    """This exception passes through the user's function, whatever errors that catches."""


@contextmanager
def watched_build(quiet: bool = False, time_limit: float | None = None) -> Iterator[None]:
    started = time.monotonic()
    line_due = SHORT_BUILD

    def watch(activity: str) -> None:
        nonlocal line_due
        interrupts.raise_if_signalled()
        seconds = time.monotonic() - started
        if time_limit is not None and seconds > max(time_limit, SHORT_BUILD):
            raise _OutOfTime(activity)
        if seconds >= line_due and not quiet:
            print(f"  building the model, {seconds:.0f} s: {activity}", file=sys.stderr, flush=True)
            line_due = seconds + _LINE_SECONDS

    try:
        with building.watched(watch):
            yield
    except _OutOfTime as stop:
        raise RunError(f"the time limit of {time_limit:g} s passed before the model was built, while {stop}") from None
