"""Threads that share a batch.

Waking a thread that sleeps can take as long as a whole batch. So each spins for a moment before it waits on its queue,
until a bell tells it that there is work and that Python's lock is free. Only the queues matter for the result.
"""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np

from sqdp_cli.arrays import Array

_SPINS = 4_000_000  # about two milliseconds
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
    while len(_LOCAL.workers) < len(shares) - 1:
        _LOCAL.workers.append(_Worker(_LOCAL.start_bell, ring_and_spin))
    results: SimpleQueue[Any] = SimpleQueue()
    waits = []
    for worker, arguments in zip(_LOCAL.workers, shares[1:], strict=False):
        waits.append((worker.done_bell, worker.done_bell.item(0)))
        worker.jobs.put((function, arguments, results))
    total = function(*shares[0], _LOCAL.start_bell)
    for bell, rung in waits:
        ring_and_spin(_LOCAL.unheard, bell, rung, _SPINS)
        found = results.get()
        if isinstance(found, Exception):
            raise found
        total += found
    return int(total)
