"""Threads that share a batch.

Waking a thread that sleeps can take as long as a whole batch. So each spins for a moment before it waits on its queue,
until a signal tells it that there is work and that Python's lock is free. Only the queues matter for the result.
"""

import os
import threading
import time
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np

from sqdp_cli.core import machine
from sqdp_cli.core.arrays import Array

_SPINS = 4_000_000  # about two milliseconds
_MOST_LOST = 0.25  # seconds. A brief stall must not count
_TIME_ALONE = 1.5  # seconds


def new_signal() -> Array:
    """A signal is a counter with a cache line to itself."""
    return np.zeros(16, dtype=np.int64)


class _Worker:
    """A worker's thread ends when the worker is dropped, as it is when the thread that it helps has ended."""

    def __init__(self, start: Array, spin: Callable[..., None]) -> None:
        self.jobs: SimpleQueue[Any] = SimpleQueue()
        self.done = new_signal()
        threading.Thread(target=_serve, args=(self.jobs, start, self.done, spin), name="sqdp", daemon=True).start()
        weakref.finalize(self, self.jobs.put, None)


def _serve(jobs: SimpleQueue[Any], start: Array, done: Array, spin: Callable[..., None]) -> None:
    unheard = new_signal()
    while job := jobs.get():
        function, arguments, results = job
        try:
            found: int | Exception = function(*arguments, unheard)
        except Exception as error:
            found = error
        del job, arguments  # they may be large
        last_seen = start.item(0)
        results.put(found)
        spin(done, start, last_seen, _SPINS)


class _ThreadPool(threading.local):
    """Each calling thread has its own."""

    def __init__(self) -> None:
        self.workers: list[_Worker] = []
        self._start, self.unheard = new_signal(), new_signal()
        self._lost = self._alone_until = 0.0

    def share(self, function: Callable[..., int], shares: list[tuple[Any, ...]]) -> int:
        """Return the sum of the function's results. It must send the signal that it gets as a last argument."""
        from sqdp_cli.solvers.kernel.batch import signal_and_spin

        while len(self.workers) < len(shares) - 1:
            self.workers.append(_Worker(self._start, signal_and_spin))
        wall_start, cpu_start = time.perf_counter(), time.thread_time()
        if wall_start < self._alone_until:
            return sum(function(*arguments, self.unheard) for arguments in shares)
        results: SimpleQueue[Any] = SimpleQueue()
        waits = []
        for worker, arguments in zip(self.workers, shares[1:], strict=False):
            waits.append((worker.done, worker.done.item(0)))
            worker.jobs.put((function, arguments, results))
        total = function(*shares[0], self._start)
        time_alone = len(shares) * machine.cpu_seconds(time.thread_time() - cpu_start, time.perf_counter() - wall_start)
        for done, last_seen in waits:
            signal_and_spin(self.unheard, done, last_seen, _SPINS)
            found = results.get()
            if isinstance(found, Exception):
                raise found
            total += found
        self._note_loss(time.perf_counter() - wall_start - time_alone)
        return int(total)

    def _note_loss(self, seconds: float) -> None:
        """On a busy machine, waiting for the others takes longer than doing their work. Then go on alone a while."""
        self._lost = max(self._lost + seconds, -_MOST_LOST)
        if self._lost > _MOST_LOST:
            self._lost = 0.0
            self._alone_until = time.perf_counter() + _TIME_ALONE


THREADS = _ThreadPool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: THREADS.workers.clear())  # a child has the objects but not the threads
