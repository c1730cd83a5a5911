"""Runs on a Dask cluster, as the command sees them. `cluster_worker` is the other side."""

import queue
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from sqdp_cli.core.clusters import LOOK_SECONDS, Connection, connect, tidy_up
from sqdp_cli.core.versions import code_hash
from sqdp_cli.experiments import cluster_worker
from sqdp_cli.experiments.execution import Outcome
from sqdp_cli.experiments.schedulers import Finished, Scheduler, Task, Watcher
from sqdp_cli.runs.result import Result


@contextmanager
def cluster(address: str) -> Iterator[Scheduler]:
    with connect(address, "finished runs are saved, and --resume runs the rest") as connection:
        yield partial(_on_cluster, connection)


def _on_cluster(connection: Connection, tasks: list[Task], watch: Watcher) -> Finished:
    command = uuid.uuid4().hex
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    numbers = {}
    try:
        for number, (run, _) in enumerate(tasks):
            future = connection.submit(cluster_worker.work, run, command, code_hash())
            numbers[future] = number
            future.add_done_callback(done.put)
        while numbers:
            future = _next_done(connection, done)
            with connection.in_use():
                result = _result(future)
            yield numbers.pop(future), result
    finally:
        tidy_up(partial(_end, connection.client, list(numbers), command))


def _end(client: Any, unfinished: list[Any], command: str) -> None:
    client.cancel(unfinished)
    client.run(cluster_worker.end_processes, command, on_error="ignore")


def _next_done(connection: Connection, done: "queue.SimpleQueue[Any]") -> Any:
    while True:
        with suppress(queue.Empty):
            return done.get(timeout=LOOK_SECONDS)
        connection.threads()


def _result(future: Any) -> Outcome:
    try:
        result: Outcome = future.result()
    except Exception as error:
        if future.client.status != "running":
            raise
        return Result("failed", reason=f"on the cluster: {error}")
    return result
