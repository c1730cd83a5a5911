"""The policy file of one run, saved from time to time while it trains."""

import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from sqdp_cli.core import interrupts
from sqdp_cli.core.backups import moved_aside
from sqdp_cli.core.files import content_hash, write_atomically
from sqdp_cli.policies import policy_file
from sqdp_cli.runs.driver import Driver


class Checkpoints:
    def __init__(self, path: Path, seconds: float, announce: Callable[[], None]) -> None:
        """`announce` is called before the first checkpoint."""
        self.path = path
        self._seconds = seconds
        self._announce = announce
        self._due = time.monotonic() + seconds
        self._driver: Driver | None = None
        self._written: str | None = None  # the hash of what this run saved last

    @property
    def has_saved(self) -> bool:
        return self._written is not None

    def after_iteration(self, driver: Driver) -> None:
        self._driver = driver
        if driver.work.policy is not None and time.monotonic() >= self._due:
            if not self.has_saved:
                self._announce()
            try:
                self.save_now()
            except OSError as error:  # the disk may have room again at the next one
                print(f"note: no checkpoint in {self.path}: {error.strerror}; training goes on", file=sys.stderr)
            self._due = time.monotonic() + self._seconds

    def save_now(self) -> None:
        if self._driver is not None and self._driver.work.policy is not None:
            self.write(policy_file.dumps(self._driver.work.policy))

    def write(self, text: str) -> None:
        """Any file but this run's own last checkpoint is moved aside."""
        is_own = self.has_saved and self._written == content_hash(self.path)
        with interrupts.postponed(), nullcontext() if is_own else moved_aside(self.path):
            write_atomically(self.path, text)
            self._written = content_hash(self.path)
