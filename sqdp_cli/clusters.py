"""A connection to a Dask scheduler, whose troubles are told in one line each."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sqdp_cli.errors import InputError, StoppedError

ANSWER_SECONDS = 10
LOOK_SECONDS = 1.0  # between two looks at the workers, while a result is awaited
_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")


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

    def threads(self) -> dict[str, int]:
        """By the workers' addresses. It says so when there are none, for the caller will wait."""
        with self.in_use():
            threads: dict[str, int] = self.client.nthreads()
        if self._had_workers and not threads:
            print(f"note: the scheduler at {self._address} has no worker; waiting for one", file=sys.stderr, flush=True)
        self._had_workers = bool(threads)
        return threads


@contextmanager
def connect(address: str, consolation: str) -> Iterator[Connection]:
    """`consolation` says what is left if the scheduler is lost."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install this package with its extra `dask`") from None
    with _without_logs():
        try:
            client = Client(address, timeout=ANSWER_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"scheduler {address}: cannot connect: {error}") from None
        try:
            yield Connection(client, address, consolation)
        finally:
            with suppress(OSError):
                client.close(timeout=ANSWER_SECONDS)


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask's client logs a traceback for each broken connection."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield
