"""Replicas on the workers of a Dask cluster. Each is the result of a task, so Dask frees it when the client goes."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from sqdp_cli.clusters import LOOK_SECONDS, Connection, connect
from sqdp_cli.errors import RunError, StoppedError, TimeLimitError
from sqdp_cli.policies.spreading.replica import Replica
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.versions import code_hash

_LATE_SECONDS = 1.0  # past a time limit, for the workers' last cuts to arrive


@contextmanager
def dask_workers(address: str) -> Iterator["DaskWorkers"]:
    with connect(address, "the policy keeps all that was trained until then") as connection:
        yield DaskWorkers(connection)


class _Handle:
    """A replica stays where it was made. If Dask moves or spills the handle, it arrives empty."""

    def __init__(self, replica: Replica | None = None) -> None:
        self.replica = replica

    def __reduce__(self) -> tuple[type["_Handle"], tuple[()]]:
        return _Handle, ()


def _make(graph: bytes, solver: str, threads: int, expected_code: str) -> _Handle:
    if code_hash() != expected_code:
        raise RunError("the worker has another version of sqdp or of a numerical library")
    return _Handle(Replica(graph, solver, threads))


def _serve(handle: _Handle, request: bytes) -> bytes | None:
    return None if handle.replica is None else handle.replica.serve(request)


class DaskWorkers:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._client = connection.client
        self._replicas: dict[str, tuple[str, Any]] = {}  # by name, the worker's address and the handle's future
        self._recipe: tuple[bytes, str] = (b"", "")

    def start(self, graph: bytes, solver: str) -> None:
        self._recipe = graph, solver
        self._look()

    def names(self, solver: Solver) -> list[str]:
        self._look()
        while not self._replicas:
            solver.seconds_left()
            time.sleep(LOOK_SECONDS / 5)
            self._look()
        return list(self._replicas)

    def _look(self) -> None:
        """Forget the workers that have gone, and give a replica to those that are new."""
        threads = self._connection.threads()
        self._replicas = {name: pair for name, pair in self._replicas.items() if pair[0] in threads}
        for address in sorted(threads.keys() - {address for address, _ in self._replicas.values()}):
            handle = self._submit(address, _make, *self._recipe, threads[address], code_hash())
            self._replicas[handle.key] = address, handle

    def _submit(self, address: str, *call: Any) -> Any:
        with self._connection.in_use(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, workers=[address], pure=False)

    def ask(self, requests: dict[str, bytes], solver: Solver) -> dict[str, bytes]:
        futures = {}
        for name, request in requests.items():
            address, handle = self._replicas[name]
            futures[name] = self._submit(address, _serve, handle, request)
        replies = {name: self._reply(name, future, solver) for name, future in futures.items()}
        for name in replies:
            if replies[name] is None:
                self._replicas.pop(name, None)
        return {name: reply for name, reply in replies.items() if reply is not None}

    def _reply(self, name: str, future: Any, solver: Solver) -> bytes | None:
        """A task that is tied to a dead worker would wait for ever, so this looks whether the worker is still there."""
        address = self._replicas[name][0]
        while True:
            with suppress(TimeoutError):
                return self._result(future, address)
            if address not in self._connection.threads():
                return None
            if time.perf_counter() > solver.deadline + _LATE_SECONDS:
                raise TimeLimitError

    def _result(self, future: Any, address: str) -> bytes | None:
        try:
            reply: bytes | None = future.result(timeout=LOOK_SECONDS / 2)
        except TimeoutError:
            raise
        except Exception as error:
            if address not in self._connection.threads() or isinstance(error, CancelledError):
                return None
            raise StoppedError(f"the worker at {address} failed: {error or type(error).__name__}") from None
        return reply
