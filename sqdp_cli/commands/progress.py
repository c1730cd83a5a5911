"""Progress on stderr: a live bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from sqdp_cli.reports.noise import denoised, largest
from sqdp_cli.reports.terminal import WIDTH
from sqdp_cli.reports.text import counted
from sqdp_cli.runs.result import Record, Result

_LINE_SECONDS = 10.0
_BAR_WIDTH = 8
_TEXT_WIDTH = WIDTH - _BAR_WIDTH - len(" 0:00:00 ")


class Display:
    def __init__(self, total: int, quiet: bool) -> None:
        self._total, self._quiet = total, quiet
        self._done = 0
        self._line_due = time.monotonic() + _LINE_SECONDS
        # It is redrawn only between iterations: a thread of its own would take time from the runs.
        self._bar = Progress(
            BarColumn(bar_width=_BAR_WIDTH),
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
        if not self._bar.disable:
            text = _clipped(name, _TEXT_WIDTH)
            if record is not None:
                text += f"\n{_figures(record)}"
            task = next((task.id for task in self._bar.tasks if task.fields.get("name") == name), None)
            self._bar.update(task or self._bar.add_task(text, total=None, name=name), description=text, refresh=True)
        elif record is not None and not self._quiet and time.monotonic() >= self._line_due:
            figures = _figures(record)
            self.say(f"  {_clipped(name, WIDTH - len(f'  : {figures}'))}: {figures}")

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
            iterations = counted(result.iterations, "iteration")
            ending = f"{result.status.replace('_', ' ')} after {iterations}, {result.seconds:.3g} s"
            self.say(f"[{self._done}/{self._total}] {name}: {ending}")
        if result.note:
            self.say(f"note: {name}: {result.note}")

    def say(self, line: str) -> None:
        self._line_due = time.monotonic() + _LINE_SECONDS
        self._bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)


def _clipped(name: str, width: int) -> str:
    """Runs differ at the end of their names, so the middle is what goes."""
    if len(name) <= width:
        return name
    kept = max(width - len("..."), 2)
    return f"{name[: kept // 2]}...{name[kept // 2 - kept :]}"


def _figures(record: Record) -> str:
    lower, upper = record.lower_bound, record.upper_bound
    parts = [f"iteration {record.iteration}"]
    if record.oracle_calls is not None:
        figures = {"value": upper} if lower is None else {"bound": lower}
    elif lower is None and upper is None:
        figures = {"estimate": record.estimate}
    elif lower is None or upper is None:
        figures = {"bound": upper if lower is None else lower}
    else:
        # A record does not say which of the two is the cuts', nor whether the other is only an estimate.
        figures = {"LB": lower, "UB": upper}
    parts += [f"{name} {value:.6g}" for name, value in figures.items() if value is not None]
    if record.gap is not None:
        parts.append(f"gap {denoised(record.gap, largest([lower, upper])):.2g}")
    return ", ".join(parts)
