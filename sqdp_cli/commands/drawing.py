"""Drawing figures. Matplotlib takes as long to load as a small solve, so a second process loads it meanwhile."""

import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

from sqdp_cli.experiments.plan import Experiment, with_settings
from sqdp_cli.runs.result import Result

Draw = Callable[[Experiment, list[Result], Path], None]


def draw_here(experiment: Experiment, results: list[Result], folder: Path) -> None:
    from sqdp_cli.reports.figures import draw_figures

    draw_figures(experiment, results, folder)


@contextmanager
def prepared(cores: int) -> Iterator[Draw]:
    """Give a function that draws one experiment's figures. Enter before taking a lock, which a fork would share."""
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    if cores == 1 or not can_fork or "matplotlib" in sys.modules:
        yield draw_here
        return
    ours, theirs = Pipe()
    with ours:
        with theirs, suppress(OSError):  # with no second process, the pipe is closed at its other end
            if os.fork() == 0:
                try:
                    ours.close()
                    _serve(theirs)
                finally:
                    os._exit(0)
        yield partial(_draw_there, ours)


def _draw_there(pipe: Connection, experiment: Experiment, results: list[Result], folder: Path) -> None:
    """Whatever goes wrong there, the figures are drawn here, where an error reaches the user."""
    with suppress(Exception):
        pipe.send((with_settings(experiment, built=None, workers=None), results, folder.absolute()))
        pipe.recv()
        return
    draw_here(experiment, results, folder)


def _serve(pipe: Connection) -> None:
    """An interrupted run has a plot too, so this process ends only with its work, or when the pipe is closed."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1, 2):
        os.dup2(nowhere, descriptor)
    from matplotlib.figure import Figure

    import sqdp_cli.reports.figures  # noqa: F401

    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "$10^{1}$")  # loads the fonts, and the parser for the labels of a log axis
    figure.savefig(io.BytesIO(), format="png")
    draw_here(*pipe.recv())
    pipe.send(True)
