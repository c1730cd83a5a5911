"""Runs on a Dask cluster, as the command sees them. `cluster_worker` is the other side."""

import logging
import queue
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from sqdp_cli.errors import InputError, RunError
from sqdp_cli.experiments import cluster_worker
from sqdp_cli.experiments.provenance import code_hash
from sqdp_cli.experiments.schedulers import Finished, Scheduler, Task, Watcher
from sqdp_cli.runs.result import Result

_ANSWER_SECONDS = 10
_LOOK_SECONDS = 1.0


@contextmanager
def cluster(address: str) -> Iterator[Scheduler]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its extra `dask`") from None
    with _without_logs():
        try:
            client = Client(address, timeout=_ANSWER_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
        try:
            yield partial(_on_cluster, client, address)
        finally:
            with suppress(OSError):
                client.close(timeout=_ANSWER_SECONDS)


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask's client logs a traceback for each broken connection. The command says what happened in a line."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


def _on_cluster(client: Any, address: str, tasks: list[Task], watch: Watcher) -> Finished:
    command = uuid.uuid4().hex
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    numbers = {}
    try:
        for number, (run, _) in enumerate(tasks):
            with _connected(client, address):
                # In a list, so that Dask does not look into the dataclass.
                future = client.submit(cluster_worker.work, [run], command, code_hash(), pure=False)
            numbers[future] = number
            future.add_done_callback(done.put)
        while numbers:
            future = _next_done(client, address, done)
            with _connected(client, address):
                result = _result(future)
            yield numbers.pop(future), result
    finally:
        with suppress(RunError), _connected(client, address):
            client.cancel(list(numbers))
            client.run(cluster_worker.end_processes, command, on_error="ignore", callback_timeout=_ANSWER_SECONDS)


@contextmanager
def _connected(client: Any, address: str) -> Iterator[None]:
    lost = RunError(f"lost the scheduler at {address}; finished runs are saved, and --resume runs the rest")
    if client.status != "running":
        raise lost
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError):
            raise
        raise lost from None


def _next_done(client: Any, address: str, done: "queue.SimpleQueue[Any]") -> Any:
    had_workers = True
    while True:
        with suppress(queue.Empty):
            return done.get(timeout=_LOOK_SECONDS)
        with _connected(client, address):
            has_workers = bool(client.nthreads())
        if had_workers and not has_workers:
            print(f"note: the scheduler at {address} has no worker; waiting for one", file=sys.stderr, flush=True)
        had_workers = has_workers


def _result(future: Any) -> Result:
    try:
        result: Result = future.result()
    except Exception as error:
        if future.client.status != "running":
            raise
        return Result("failed", reason=f"on the cluster: {error}")
    return result
