"""Signals and a closed terminal, as the command line meets them. The library installs no handler."""

import errno
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from typing import Any, TextIO, cast

_SIGNALS = [member for member in signal.Signals if member.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@dataclass
class _State:
    was_signalled: bool = False
    is_saving: bool = False


_state = _State()


@contextmanager
def handled() -> Iterator[None]:
    """The first of Ctrl-C, SIGTERM and SIGHUP raises KeyboardInterrupt. Later ones leave the saving alone."""
    with ExitStack() as stack:
        stack.callback(setattr, _state, "was_signalled", False)
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):  # nohup ignores SIGHUP
                    stack.callback(signal.signal, number, signal.signal(number, _interrupt))
        stack.enter_context(redirect_stdout(cast(TextIO, _Output(sys.stdout))))
        stack.enter_context(redirect_stderr(cast(TextIO, _Output(sys.stderr))))
        stack.callback(sys.stdout.flush)
        yield


def _interrupt(number: int, frame: object) -> None:
    is_first = not _state.was_signalled
    _state.was_signalled = True
    if is_first and not _state.is_saving:
        raise KeyboardInterrupt


@contextmanager
def postponed() -> Iterator[None]:
    """A signal that comes inside takes effect at the end."""
    was_saving = _state.is_saving
    was_signalled = _state.was_signalled
    _state.is_saving = True
    try:
        yield
    finally:
        _state.is_saving = was_saving
    if not was_saving and not was_signalled:
        raise_if_signalled()


def was_signalled() -> bool:
    return _state.was_signalled


def raise_if_signalled() -> None:
    """For work that still goes on after a signal, as when a user's function has caught the interrupt."""
    if _state.was_signalled:
        raise KeyboardInterrupt


class _Output:
    """A stream that drops its text once the terminal or pipe is closed, so that the work is not lost with it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EPIPE, errno.EINVAL):  # the last is a closed pipe on Windows
                raise
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, self._stream.fileno())
            os.close(nowhere)
