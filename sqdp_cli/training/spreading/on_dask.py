"""Replicas in Dask actors. Dask never moves, spills or rebuilds an actor, and frees it when the client goes."""

import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from sqdp_cli.core.clusters import LOOK_SECONDS, Connection, connect, raise_if_late
from sqdp_cli.core.errors import RunError, StoppedError, TimeLimitError
from sqdp_cli.core.versions import code_hash
from sqdp_cli.solvers.solver import Solver
from sqdp_cli.training.spreading.replica import Replica

_LOST = "Worker holding Actor was lost"  # Dask has no class for this error


@contextmanager
def dask_workers(address: str, time_limit: float | None) -> Iterator["DaskWorkers"]:
    with connect(address, "the policy keeps all that was trained until then", time_limit) as connection:
        yield DaskWorkers(connection)


class _Server:
    """The actor on a worker. The model comes with the first request, since it may be too large for a task."""

    def __init__(self, expected_code: str, threads: int) -> None:
        if code_hash() != expected_code:
            raise RunError("the worker has another version of sqdp or of a numerical library")
        self._threads = threads

    def begin(self, graph: bytes, solver: str, request: bytes) -> bytes:
        self._replica = Replica(graph, solver, self._threads)
        return self.serve(request)

    def serve(self, request: bytes) -> bytes:
        return self._replica.serve(request)


@dataclass
class _Remote:
    """The coordinator's record of one actor."""

    address: str
    future: Any
    actor: Any = None  # until the first request
    owes_reply: bool = False

    def is_alive(self, threads: dict[str, int]) -> bool:
        """The address alone does not tell, for a restarted worker may have its old one."""
        return self.address in threads and self.future.status in ("pending", "finished")


class DaskWorkers:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._remotes: dict[str, _Remote] = {}

    def start(self, graph: bytes, solver: str) -> None:
        self._recipe = graph, solver

    def names(self, solver: Solver) -> list[str]:
        while not (threads := self._connection.threads(solver.deadline)):
            time.sleep(min(LOOK_SECONDS / 5, solver.seconds_left()))
        # A replica that never replied may have missed cuts, so a new one takes its place.
        kept = {name: each for name, each in self._remotes.items() if each.is_alive(threads) and not each.owes_reply}
        for address in sorted(threads.keys() - {each.address for each in kept.values()}):
            future = self._connection.submit(_Server, code_hash(), threads[address], workers=[address], actor=True)
            kept[future.key] = _Remote(address, future)
        self._remotes = kept
        return list(kept)

    def ask(self, requests: dict[str, bytes], solver: Solver) -> dict[str, bytes]:
        for name in requests:
            self._remotes[name].owes_reply = True
        calls = {}
        for name, request in requests.items():
            with self._talking_to(name) as remote:
                calls[name] = self._send(remote, request, solver)
        replies = {}
        for name, call in calls.items():
            with self._talking_to(name) as remote:
                replies[name] = self._result(remote, call, solver)
                remote.owes_reply = False
        return replies

    def _send(self, remote: _Remote, request: bytes, solver: Solver) -> Any:
        if remote.actor is not None:
            return remote.actor.serve(request)
        remote.actor = self._result(remote, remote.future, solver)
        return remote.actor.begin(*self._recipe, request)

    def _result(self, remote: _Remote, future: Any, solver: Solver) -> Any:
        """Wait for a result, and keep looking whether the worker is there: a call to a dead one may never end."""
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=LOOK_SECONDS / 2)
            if not remote.is_alive(self._connection.threads(solver.deadline)):
                raise ConnectionError
            raise_if_late(solver.deadline)

    @contextmanager
    def _talking_to(self, name: str) -> Iterator[_Remote]:
        """A lost worker ends only the block. Any other error of a worker ends the run."""
        remote = self._remotes[name]
        # An actor binds itself to the current client, which would otherwise be the user's own.
        with self._connection.in_use(), self._connection.client.as_current():
            try:
                yield remote
            except (StoppedError, TimeLimitError):
                raise
            except Exception as error:
                if not isinstance(error, OSError | CancelledError) and _LOST not in str(error):
                    reason = str(error) or type(error).__name__
                    raise StoppedError(f"the worker at {remote.address} failed: {reason}") from None
