"""Three ways to get through many runs: here, in worker processes, or on a Dask cluster. All give the same results."""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeAlias

from sqdp_cli.errors import InputError, RunError
from sqdp_cli.experiments.execution import execute
from sqdp_cli.experiments.plan import Run, hash_files
from sqdp_cli.experiments.provenance import code_hash
from sqdp_cli.runs.result import Record, Result

Task: TypeAlias = tuple[Run, Path]  # a run and its log
Watcher: TypeAlias = Callable[[int, Record | None], None]  # hears of a task's start, and then of its progress
Finished: TypeAlias = Generator[tuple[int, Result], None, None]
Scheduler: TypeAlias = Callable[[list[Task], Watcher], Finished]


@contextmanager
def scheduler(jobs: int, address: str | None) -> Iterator[Scheduler]:
    if address is None:
        yield _here if jobs == 1 else partial(_in_processes, jobs)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its extra `dask`") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
    with client:
        yield partial(_on_cluster, client)


def _here(tasks: list[Task], watch: Watcher) -> Finished:
    for number, (run, log) in enumerate(tasks):
        watch(number, None)
        yield number, execute(run, log, partial(watch, number))


def _in_processes(jobs: int, tasks: list[Task], watch: Watcher) -> Finished:
    """A worker that dies fails its own run only, and is replaced."""
    waiting = deque(enumerate(tasks))
    workers: dict[Any, Any] = {}
    busy: dict[Any, int] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                pipe = next((pipe for pipe in workers if pipe not in busy), None)
                if pipe is None:
                    pipe, worker = _start_worker()
                    workers[pipe] = worker
                busy[pipe], task = waiting.popleft()
                watch(busy[pipe], None)
                with suppress(OSError):  # a dead worker shows when its pipe is read
                    pipe.send(task)
            pipes: list[Any] = wait(list(busy))
            for ready in pipes:
                try:
                    message = ready.recv()
                except (EOFError, OSError):
                    worker = workers.pop(ready)
                    worker.join()
                    message = Result("failed", reason=f"its worker process died with exit code {worker.exitcode}")
                if isinstance(message, OSError):
                    raise message
                if isinstance(message, Result):
                    yield busy.pop(ready), message
                else:
                    watch(busy[ready], message)
    finally:
        for worker in workers.values():
            worker.kill()
            worker.join()


def _start_worker() -> tuple[Connection, Any]:
    """The worker inherits that Ctrl-C is ignored, from its first import on: this process decides what it means."""
    spawning = multiprocessing.get_context("spawn")
    ours, theirs = spawning.Pipe()
    worker = spawning.Process(target=_work, args=(theirs,))
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        worker.start()
    finally:
        signal.signal(signal.SIGINT, handler)
    theirs.close()
    return ours, worker


def _work(pipe: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            run, log = pipe.recv()
            try:
                pipe.send(execute(run, log, pipe.send))
            except OSError as error:
                pipe.send(error)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _on_cluster(client: Any, tasks: list[Task], watch: Watcher) -> Finished:
    from distributed import as_completed

    futures = {client.submit(_work_remotely, [run], code_hash(), pure=False): i for i, (run, _) in enumerate(tasks)}
    for future in as_completed(futures, loop=client.loop):
        number = futures.pop(future)
        try:
            result = future.result()
        except Exception as error:
            result = Result("failed", reason=f"on the cluster: {error}")
        yield number, result


def _work_remotely(wrapped: list[Run], expected_code: str) -> Result:
    """The worker may share no disk with the results folder, so the log travels back with the result."""
    (run,) = wrapped
    if code_hash() != expected_code:
        raise RunError("the worker has another version of sqdp or of a numerical library")
    if hash_files(run.recipe.files(run.folder)) + hash_files(run.method.files(run.folder)) != run.files_hash:
        raise RunError("the worker's copy of a model or Python file differs")
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        result = execute(run, log, lambda record: None)
        result.attachments[".csv"] = log.read_text(encoding="utf-8")
    return result
