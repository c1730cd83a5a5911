"""Progress on stderr: a live bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from sqdp_cli.runs.result import Record, Result

_LINE_SECONDS = 10.0


class Display:
    def __init__(self, total: int, quiet: bool) -> None:
        self._total, self._quiet, self._done = total, quiet, 0
        self._line_due = time.monotonic() + _LINE_SECONDS
        # It is redrawn only between iterations: a thread of its own would take time from the runs.
        self._bar = Progress(
            BarColumn(bar_width=20),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            disable=quiet or not sys.stderr.isatty(),
        )
        self._overall = self._bar.add_task(f"0/{total} runs", total=total)

    @contextmanager
    def shown(self) -> Iterator[None]:
        with nullcontext() if self._bar.disable else self._bar:
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        """So that a table can be printed."""
        if not self._bar.disable:
            self._bar.stop()
        yield
        self._bar.start()

    def update(self, name: str, record: Record | None) -> None:
        text = name if record is None else f"{name}: {_figures(record)}"
        if not self._bar.disable:
            task = next((task.id for task in self._bar.tasks if task.fields.get("name") == name), None)
            self._bar.update(task or self._bar.add_task(text, total=None, name=name), description=text, refresh=True)
        elif record is not None and not self._quiet and time.monotonic() >= self._line_due:
            self.say(f"  {text}")

    def finished(self, name: str, result: Result) -> None:
        self._done += 1
        for task in self._bar.tasks:
            if task.fields.get("name") == name:
                self._bar.remove_task(task.id)
        self._bar.update(
            self._overall, completed=self._done, description=f"{self._done}/{self._total} runs", refresh=True
        )
        if result.status == "failed":
            self.say(f"failed: {name}: {result.reason}")
        elif self._bar.disable and not self._quiet:
            ending = f"{result.status.replace('_', ' ')} after {result.iterations} iterations, {result.seconds:.3g} s"
            self.say(f"[{self._done}/{self._total}] {name}: {ending}")
        if result.note:
            self.say(f"note: {name}: {result.note}")

    def say(self, line: str) -> None:
        self._line_due = time.monotonic() + _LINE_SECONDS
        self._bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)


def _figures(record: Record) -> str:
    figures = {"gap": record.gap, "bound": record.lower_bound, "value": record.upper_bound, "estimate": record.estimate}
    known = next(
        (f", {name} {value:.{3 if name == 'gap' else 8}g}" for name, value in figures.items() if value is not None), ""
    )
    return f"iteration {record.iteration}{known}"
