"""A Dask worker hands each run to a child process that serves one command only.

So a crash cannot take the worker and its other runs with it, no module outlives a command, and threads share nothing.
Dask's workers are daemons, which `multiprocessing` allows no children.
"""

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from sqdp_cli.core.versions import code_hash
from sqdp_cli.experiments.execution import Outcome, execute
from sqdp_cli.experiments.plan import Run
from sqdp_cli.experiments.repeats import Race
from sqdp_cli.runs.result import Result

_START = f"from {__name__} import serve; serve()"
_children: dict[int, tuple[str, "subprocess.Popen[bytes]"]] = {}  # a thread's last command, and its process


def work(run: Run | Race, command: str, expected_code: str) -> Outcome:
    child = _child(command)
    assert child.stdin is not None and child.stdout is not None
    try:
        pickle.dump((run, expected_code), child.stdin)
        child.stdin.flush()
        result: Outcome = pickle.load(child.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        return Result("failed", reason=f"its worker process died with exit code {child.wait()}")
    return result


def end_processes(command: str) -> None:
    for served, child in list(_children.values()):
        if served == command:
            child.kill()
            child.wait()


def _child(command: str) -> "subprocess.Popen[bytes]":
    thread = threading.get_ident()
    if thread in _children:
        served, child = _children[thread]
        if served == command and child.poll() is None:
            return child
        with suppress(OSError), child:
            child.kill()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    arguments = [sys.executable, "-P", "-c", _START]
    child = subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
    _children[thread] = (command, child)
    return child


def serve() -> None:
    """The child's main function. Its pipes leave the standard streams, where the user's code may print."""
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: queue.SimpleQueue[tuple[Run | Race, str]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()
    while True:
        pickle.dump(_execute_checked(*waiting.get()), answers)
        answers.flush()


def _listen(requests: BinaryIO, waiting: "queue.SimpleQueue[tuple[Run | Race, str]]") -> None:
    """Ends the process when the worker is gone, in the middle of a run too."""
    try:
        while True:
            waiting.put(pickle.load(requests))
    finally:
        os._exit(1)


def _execute_checked(run: Run | Race, expected_code: str) -> Outcome:
    """The worker may share no disk with the results folder, so the log travels back with the result."""
    if code_hash() != expected_code:
        return Result("failed", reason="the worker has another version of sqdp or of a numerical library")
    if changed := run.changed_files():
        return Result("failed", reason=f"the worker's copy of {changed[0]} differs or is missing")
    try:
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "log.csv")
            result = execute(run, log, lambda record: None)
            if isinstance(result, Result) and log.exists():
                result.attachments[".csv"] = log.read_text(encoding="utf-8")
    except OSError as error:
        return Result("failed", reason=f"on the cluster: {error}")
    return result
