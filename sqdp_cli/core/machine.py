"""What differs between machines: the cores that a process may use, the CPU clock, and the shell."""

import math
import os
import re
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_FEWEST_TICKS = 30  # that measure a time
_LONGEST_TICK = 0.05  # seconds


def cores() -> int:
    """Count the cores that this process may use, which under a batch scheduler or in a container are not all."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.floor(min([allowed, *_quotas()])), 1)


def _quotas() -> Iterator[float]:
    """In cores, of the process's control group and of those above it. A container sees its own group as the root."""
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:  # version 2
                root, files = _GROUPS, ["cpu.max"]
            elif "cpu" in controllers.split(","):
                root, files = _GROUPS / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            else:
                continue
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # no quota is no file, "max" or -1
                    quota, period = map(int, " ".join((root / folder / file).read_text() for file in files).split())
                    if quota > 0:
                        yield quota / period


def cpu_seconds(counted: float, elapsed: float) -> float:
    """The CPU time that was counted, or the elapsed time if that is too short for the CPU clock to measure."""
    return counted if elapsed >= _FEWEST_TICKS * _cpu_tick() else elapsed


@cache
def _cpu_tick() -> float:
    """Measure the CPU clock's tick, for Windows declares a resolution of 100 ns and ticks every 16 ms."""
    end = time.perf_counter() + _LONGEST_TICK
    start = time.thread_time()
    while not (tick := time.thread_time() - start) and time.perf_counter() < end:
        pass
    return tick or _LONGEST_TICK


def command_line(words: list[str]) -> str:
    """Quoted for this system's shell. Double quotes suit both cmd and PowerShell, and no Windows path has one."""
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\+-]+", word) else f'"{word}"' for word in words)
