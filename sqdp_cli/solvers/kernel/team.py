"""Threads that share a batch.

Waking a thread that sleeps can take as long as a whole batch. So each spins for a moment before it waits on its queue,
until a bell tells it that there is work and that Python's lock is free. Only the queues matter for the result.
"""

import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np

from sqdp_cli.arrays import Array

_SPINS = 4_000_000  # about two milliseconds
_MOST_LOST, _ALONE = 0.25, 1.5  # seconds. A brief stall must not count
_LOCAL = threading.local()


def new_bell() -> Array:
    """A counter with a cache line to itself."""
    return np.zeros(16, dtype=np.int64)


class _Worker:
    def __init__(self, start_bell: Array, ring_and_spin: Callable[..., None]) -> None:
        self.jobs: SimpleQueue[tuple[Callable[..., int], tuple[Any, ...], SimpleQueue[Any]]] = SimpleQueue()
        self.done_bell = new_bell()
        threading.Thread(target=self._serve, args=(start_bell, ring_and_spin), name="sqdp", daemon=True).start()

    def _serve(self, start_bell: Array, ring_and_spin: Callable[..., None]) -> None:
        unheard = new_bell()
        while True:
            function, arguments, results = self.jobs.get()
            try:
                found: int | Exception = function(*arguments, unheard)
            except Exception as error:
                found = error
            rung, arguments = start_bell.item(0), ()
            results.put(found)
            ring_and_spin(self.done_bell, start_bell, rung, _SPINS)


def share(function: Callable[..., int], ring_and_spin: Callable[..., None], shares: list[tuple[Any, ...]]) -> int:
    """The sum of the function's results. It rings the bell that it gets as a last argument. This thread takes part."""
    if not hasattr(_LOCAL, "workers"):
        _LOCAL.workers, _LOCAL.start_bell, _LOCAL.unheard = [], new_bell(), new_bell()
        _LOCAL.lost = _LOCAL.alone_until = 0.0
    while len(_LOCAL.workers) < len(shares) - 1:
        _LOCAL.workers.append(_Worker(_LOCAL.start_bell, ring_and_spin))
    started, own_start = time.perf_counter(), time.thread_time()
    if started < _LOCAL.alone_until:
        return sum(function(*arguments, _LOCAL.unheard) for arguments in shares)
    results: SimpleQueue[Any] = SimpleQueue()
    waits = []
    for worker, arguments in zip(_LOCAL.workers, shares[1:], strict=False):
        waits.append((worker.done_bell, worker.done_bell.item(0)))
        worker.jobs.put((function, arguments, results))
    total = function(*shares[0], _LOCAL.start_bell)
    alone = len(shares) * (time.thread_time() - own_start)
    for bell, rung in waits:
        ring_and_spin(_LOCAL.unheard, bell, rung, _SPINS)
        found = results.get()
        if isinstance(found, Exception):
            raise found
        total += found
    _note_loss(time.perf_counter() - started - alone)
    return int(total)


def _note_loss(seconds: float) -> None:
    """On a busy machine, waiting for the others takes longer than doing their work. Then go on alone for a while."""
    _LOCAL.lost = max(_LOCAL.lost + seconds, -_MOST_LOST)
    if _LOCAL.lost > _MOST_LOST:
        _LOCAL.lost, _LOCAL.alone_until = 0.0, time.perf_counter() + _ALONE
