"""How a model's build tells a command what it is doing, so that the command can show progress or stop it."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_OBJECTS_A_COLLECTION = 50_000
_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Callable[[str], None]) -> Iterator[None]:
    """The watcher hears each report that is made inside, and may raise an error to end the build."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """A build makes many objects and little garbage, and Python would spend a tenth of its time looking for that."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _OBJECTS_A_COLLECTION:  # the collector is off, or rests already
        yield
        return
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def report(activity: str) -> None:
    if (watcher := _watcher.get()) is not None:
        watcher(activity)
