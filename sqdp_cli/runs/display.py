"""Progress on stderr: a live bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from sqdp_cli.core.names import counted
from sqdp_cli.runs.noise import denoised, largest, shown_gap
from sqdp_cli.runs.result import Record, Result

_LINE_SECONDS = 10.0
_UNNOTICED_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_WIDTH = 80
_BAR_WIDTH = 8
_TEXT_WIDTH = _WIDTH - _BAR_WIDTH - len(" 0:00:00 ")


def is_quiet(progress: bool | None) -> bool:
    """By default, progress is shown if a person sees standard error as it is written: in a terminal or a notebook."""
    if progress is not None:
        return not progress
    return sys.stderr is None or not (sys.stderr.isatty() or "ipykernel" in sys.modules)


class Display:
    def __init__(self, total: int, quiet: bool) -> None:
        self._total, self._quiet = total, quiet
        self._done = 0
        self._line_due = time.monotonic() + _LINE_SECONDS
        self._redraw_due = 0.0
        # It is redrawn only between iterations: a thread of its own would take time from the runs.
        self._bar = Progress(
            BarColumn(bar_width=_BAR_WIDTH),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True, force_jupyter=False),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            disable=quiet or not sys.stderr.isatty(),
        )
        self._overall = self._bar.add_task(f"0/{total} runs", total=total, visible=total > 1)

    @contextmanager
    def shown(self) -> Iterator[None]:
        with nullcontext() if self._bar.disable else self._bar:
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Take the bar away, so that a table can be printed."""
        if not self._bar.disable:
            self._bar.stop()
        yield
        self._bar.start()

    def update(self, name: str, record: Record | None) -> None:
        self.show(name, None if record is None else lambda: _figures(record))

    def show(self, name: str, figures: Callable[[], str] | None) -> None:
        """The figures are worked out only when they are due. Without them, the bar shows that a task has started."""
        if not self._bar.disable and (figures is None or time.monotonic() >= self._redraw_due):
            self._redraw_due = time.monotonic() + (0.0 if figures is None else _REDRAW_SECONDS)
            text = _clipped(name, _TEXT_WIDTH)
            if figures is not None:
                text += f"\n{figures()}"
            task = next((task.id for task in self._bar.tasks if task.fields.get("name") == name), None)
            self._bar.update(task or self._bar.add_task(text, total=None, name=name), description=text, refresh=True)
        elif self._bar.disable and figures is not None and not self._quiet and time.monotonic() >= self._line_due:
            text = figures()
            self.say(f"  {_clipped(name, _WIDTH - len(f'  : {text}'))}: {text}")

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
            self.say(f"[{self._done}/{self._total}] {name}: {_ending(result)}")
        if result.note:
            self.say(f"note: {name}: {result.note}")

    def conclude(self, name: str, result: Result) -> None:
        """The last word on a run that prints no summary."""
        if self._quiet or result.status == "failed":
            return
        bound = result.lower_bound if result.sign > 0 else result.upper_bound
        figures = {
            "bound": bound,
            "gap": shown_gap(result),
            "at most": result.gap_limit if result.gap_kind == "sampled" else None,
        }
        known = [f", {word} {value:.6g}" for word, value in figures.items() if value is not None]
        self.say(f"{name}: {_ending(result)}{''.join(known)}")

    def say(self, line: str) -> None:
        self._line_due = time.monotonic() + _LINE_SECONDS
        self._bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)


@contextmanager
def shown_share(name: str, quiet: bool) -> Iterator[Callable[[float], None]]:
    """Give a function that shows the share of a task that is done. A task that ends at once shows nothing."""
    display = Display(1, quiet)
    started = time.monotonic()

    def report(share: float) -> None:
        if not quiet and (spent := time.monotonic() - started) > _UNNOTICED_SECONDS and share > 0:
            display.show(name, lambda: f"{share:.0%} done, about {spent / share - spent:.0f} s left")

    with display.shown():
        yield report


def _ending(result: Result) -> str:
    return f"{result.status.replace('_', ' ')} after {counted(result.iterations, 'iteration')}, {result.seconds:.3g} s"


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
