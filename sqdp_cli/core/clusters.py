"""A connection to a Dask scheduler, whose troubles are told in one line each."""

import logging
import math
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from sqdp_cli.core.errors import InputError, StoppedError, TimeLimitError

LOOK_SECONDS = 1.0  # between two looks at the workers, while a result is awaited
_ANSWER_SECONDS = 10  # for the scheduler to accept a connection
_LATE_SECONDS = 1.0  # past a time limit or Ctrl-C, for the last answers to arrive
_LOGGING_PACKAGES = ("distributed", "tornado", "asyncio")


@dataclass
class _Call:
    """Unpickling this object calls the function, and gives its result."""

    function: Callable[..., object]
    arguments: tuple[object, ...]

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self.function, self.arguments


class Connection:
    def __init__(self, client: Any, address: str, consolation: str) -> None:
        self.client = client
        self._address = address
        self._lost = f"lost the scheduler at {address}; {consolation}"
        self._had_workers = True

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Whatever Dask raises once the scheduler is gone becomes one error."""
        if self.client.status != "running":
            raise StoppedError(self._lost)
        try:
            yield
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, OSError):
                raise
            raise StoppedError(self._lost) from None

    def submit(self, function: Callable[..., object], *arguments: object, **options: object) -> Any:
        """Return the future of a call on a worker. The scheduler sees only bytes, so it does not need sqdp."""
        call = pickle.dumps(_Call(function, arguments))
        with self.in_use():
            return self.client.submit(pickle.loads, call, pure=False, **options)

    def threads(self, deadline: float = math.inf) -> dict[str, int]:
        """Return each worker's threads by its address. Say so when there is no worker, for the caller will wait."""
        with self.in_use():
            asking = _in_background(self.client.nthreads)
            while not wait([asking], LOOK_SECONDS / 4).done:
                raise_if_late(deadline)
            threads: dict[str, int] = asking.result()
        if self._had_workers and not threads:
            print(f"note: the scheduler at {self._address} has no worker; waiting for one", file=sys.stderr, flush=True)
        self._had_workers = bool(threads)
        return threads


def raise_if_late(deadline: float) -> None:
    """Give up on the cluster shortly after a deadline, which is on the clock of `time.perf_counter`."""
    if time.perf_counter() > deadline + _LATE_SECONDS:
        raise TimeLimitError


@contextmanager
def connect(address: str, consolation: str, time_limit: float | None = None) -> Iterator[Connection]:
    """Connect within the time limit. The `consolation` says what is left if the scheduler is lost."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install this package with its extra `dask`") from None
    seconds = min(_ANSWER_SECONDS, time_limit or math.inf) + _LATE_SECONDS
    with _without_logs():
        opening = _in_background(lambda: Client(address, timeout=_ANSWER_SECONDS, set_as_default=False))
        try:
            yield Connection(_client(opening, address, seconds), address, consolation)
        finally:
            tidy_up(lambda: opening.result().close())


def _client(opening: Future[Any], address: str, seconds: float) -> Any:
    try:
        return opening.result(seconds)
    except (OSError, ValueError) as error:
        reason = str(error) or f"no answer in {seconds:g} s"
        raise InputError(f"scheduler {address}: cannot connect: {reason}") from None


def tidy_up(call: Callable[[], object]) -> None:
    """Wait a moment for a call whose outcome does not matter. If the cluster is slow, the call goes on alone."""
    wait([_in_background(call)], _LATE_SECONDS)


def _in_background(call: Callable[[], object]) -> Future[Any]:
    """Start a call that the caller may abandon, since Dask's timeouts do not cover a peer that is frozen."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # Python would wait at its exit for an executor's thread
    return outcome


@contextmanager
def _without_logs() -> Iterator[None]:
    """Drop the traceback that Dask's client logs for each broken connection."""

    def drop(record: logging.LogRecord) -> bool:  # each connection has its own, so they may end in any order
        return False

    names = [name for name in list(logging.root.manager.loggerDict) if name.split(".")[0] in _LOGGING_PACKAGES]
    with ExitStack() as stack:
        for logger in map(logging.getLogger, names):
            logger.addFilter(drop)
            stack.callback(logger.removeFilter, drop)
        yield
