"""Ways to get through many runs: here or in worker processes. They give the same results, and so does `cluster`."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeAlias

from sqdp_cli.experiments.checkpoints import Checkpoints
from sqdp_cli.experiments.execution import Outcome, execute
from sqdp_cli.experiments.plan import Run
from sqdp_cli.experiments.repeats import Race
from sqdp_cli.runs.result import Record, Result

Task: TypeAlias = tuple[Run | Race, Path]  # with its log, which a race leaves alone
Watcher: TypeAlias = Callable[[int, Record | None], None]  # hears of a task's start, and then of its progress
Finished: TypeAlias = Generator[tuple[int, Outcome], None, None]
Scheduler: TypeAlias = Callable[[list[Task], Watcher], Finished]


def here(tasks: list[Task], watch: Watcher, checkpoints: Checkpoints | None = None) -> Finished:
    for number, (run, log) in enumerate(tasks):
        watch(number, None)
        yield number, execute(run, log, partial(watch, number), checkpoints)


def in_processes(jobs: int, tasks: list[Task], watch: Watcher) -> Finished:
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
                if isinstance(message, Result | list):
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
