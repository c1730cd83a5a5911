"""How a model's build tells a command what it is doing, so that the command can show progress or stop it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Callable[[str], None]) -> Iterator[None]:
    """The watcher hears each report that is made inside, and may raise an error to end the build."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report(activity: str) -> None:
    if (watcher := _watcher.get()) is not None:
        watcher(activity)
