"""A results folder: each run is saved when it ends, whole or not at all, and one command writes at a time."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from sqdp_cli.core.errors import InputError
from sqdp_cli.core.files import remove_leftovers, write_atomically
from sqdp_cli.core.versions import code_hash
from sqdp_cli.experiments.checkpoints import Checkpoints
from sqdp_cli.experiments.plan import Run
from sqdp_cli.experiments.provenance import FORMAT_VERSION
from sqdp_cli.runs.result import Record, Result

_RUN_FILE = re.compile(r"([a-z0-9-]+-[0-9a-f]{10})\.(csv|partial\.csv|json|policy\.json|lp)")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another sqdp command is writing here; wait for it, or choose another --out"
        ) from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be used for results: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def _stamp(run: Run) -> dict[str, object]:
    return {"format_version": FORMAT_VERSION, "code_hash": code_hash(), "run": run.identity}


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.checkpoints: Checkpoints | None = None  # then the policy goes to their file, not to solutions/

    def live_log(self, run: Run) -> Path:
        """The log keeps this name until its run has finished, so that an earlier whole log is not lost."""
        return self.folder / "logs" / f"{run.file_stem}.partial.csv"

    def attachment(self, run: Run, suffix: str) -> Path:
        return self.folder / ("failures" if suffix == ".lp" else "solutions") / f"{run.file_stem}{suffix}"

    def load(self, run: Run) -> Result | None:
        """The run's finished result, if the same code made it from the same resolved config and files."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads(self._record(run).read_bytes())
            if _stamp(run).items() <= dict(saved).items():
                result = Result(**saved["result"])
                result.history = [Record(*record) for record in result.history]
                return result
        return None

    def solution(self, run: Run) -> Path:
        return self.folder / "solutions" / f"{run.file_stem}.json"

    def save(self, run: Run, result: Result) -> None:
        """The record comes last: a run counts as finished only when all its files are there."""
        if self.checkpoints is not None and ".policy.json" in result.attachments:
            self.checkpoints.write(result.attachments.pop(".policy.json"))
        log = self.live_log(run)
        if ".csv" in result.attachments:
            write_atomically(log, result.attachments.pop(".csv"))
        if result.status == "interrupted" and self.checkpoints is None and self.load(run) is not None:
            return
        for suffix, content in result.attachments.items():
            write_atomically(self.attachment(run, suffix), content)
        if ".lp" in result.attachments:
            result.reason += f" The subproblem is in {self.attachment(run, '.lp')}"
        result.attachments = {}
        if result.solution is not None:
            solution = {"format_version": FORMAT_VERSION, "label": run.label, "case": run.case, "seed": run.seed}
            solution |= {"status": result.status, **result.solution}
            write_atomically(self.solution(run), json.dumps(solution) + "\n")
        if log.exists():
            log.replace(log.with_name(f"{run.file_stem}.csv"))
        if result.is_finished:
            write_atomically(self._record(run), json.dumps(_stamp(run) | {"result": vars(result) | {"solution": None}}))

    def tidy(self, runs: list[Run]) -> None:
        """Show the files of these runs only. Those of others wait beside their records, in case they come back."""
        current = {run.file_stem for run in runs}
        for place in ("logs", "solutions", "failures"):
            shown, aside = self.folder / place, self.folder / ".runs" / place
            for file in [*shown.glob("*"), *aside.glob("*")]:
                if (found := _RUN_FILE.fullmatch(file.name)) is None or not file.exists():
                    continue
                home = (shown if found[1] in current else aside) / file.name
                if found[2] == "partial.csv" or (home != file and home.parent == shown and home.exists()):
                    file.unlink()
                elif home != file:
                    home.parent.mkdir(parents=True, exist_ok=True)
                    file.replace(home)
        for place in ("", "logs", "solutions", ".runs"):
            remove_leftovers(self.folder / place)

    def _record(self, run: Run) -> Path:
        return self.folder / ".runs" / f"{run.file_stem}.json"
