"""Before a command replaces a file that may be the user's, it moves that file aside and says where."""

import itertools
import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqdp_cli.core import interrupts
from sqdp_cli.core.files import content_hash, write_atomically

_RECORD = Path(".runs", "written.json")
_EARLIER = Path(".runs", "earlier")
# What shows that an output with no record began as sqdp's: a file of the folder, and text in that file.
_PROVENANCE = ("provenance.json", b'"code_hash"')
_SIMULATION = ("simulation.json", b'"half_width"')
_REPORT = ("README.md", b"`sqdp report` wrote this page")
_MARKS = {
    "table.tex": ("table.tex", rb"\sqdpend"),
    "runs.csv": ("runs.csv", b"method,label,seed,status"),
    "README.md": _REPORT,
    "performance_profile.png": _REPORT,
    "trajectories.csv": ("trajectories.csv", b"path,stage,outcome"),
    "simulation.json": _SIMULATION,
    "fans.png": _SIMULATION,
}


@contextmanager
def replacing(folder: Path, names: Iterable[str]) -> Iterator[None]:
    """Guards the writing of these outputs of a results folder. Only what sqdp wrote itself is simply replaced.

    Outputs from before the folder had a record look like sqdp's, but may hold edits. They are kept out of sight.
    """
    written, earlier = _read_record(folder)
    before = {name: content_hash(folder / name) for name in names}
    stamps = {name: _stamp(folder / name) for name in before}
    hidden: list[Path] = []

    def finish() -> None:
        if any(path.exists() for path in hidden):
            _say(f"the earlier outputs had no record, and are kept in {folder / _EARLIER}")
        replaced = [name for name in before if _stamp(folder / name) != stamps[name]]
        if changed := {name: content_hash(folder / name) for name in replaced}:
            write_atomically(folder / _RECORD, json.dumps({"written": written | changed, "earlier": earlier}))

    with interrupts.postponed(), ExitStack() as stack:
        stack.callback(finish)
        unrecorded = [name for name in before if _is_from_before_the_record(folder, name, written)]
        for name, found in before.items():
            if found is not None and found == written.get(name):
                continue
            if found is not None and (name in unrecorded or found == earlier.get(name)):
                earlier[name] = found  # it comes back with `git checkout`
                hidden.append(stack.enter_context(_kept(folder / name, folder / _EARLIER)))
            else:
                stack.enter_context(moved_aside(folder / name))
        yield


@contextmanager
def moved_aside(path: Path) -> Iterator[None]:
    """If the block replaces the file by another content, the old one is left under a new name beside it."""
    if path.is_dir() or not os.path.lexists(path):
        yield
        return
    backup = None
    with interrupts.postponed():
        try:
            with _kept(path, path.parent) as backup:
                yield
        finally:
            if backup is not None and os.path.lexists(backup):
                _say(f"moved the earlier {path} to {backup}")


@contextmanager
def _kept(path: Path, folder: Path) -> Iterator[Path]:
    """Gives the file an unused name in this folder, and takes that back unless the file is replaced."""
    is_new_folder = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    candidates = (folder / f"{path.stem}.backup-{number}{path.suffix}" for number in itertools.count(1))
    backup = next(candidate for candidate in candidates if not os.path.lexists(candidate))
    try:
        os.link(path, backup, follow_symlinks=False)  # so that a kill finds the file still in its place
    except (OSError, NotImplementedError):
        path.rename(backup)
    try:
        yield backup
    finally:
        if not os.path.lexists(path):
            backup.rename(path)
        elif _are_alike(path, backup):
            backup.unlink()
        if is_new_folder and not any(folder.iterdir()):
            folder.rmdir()


def _are_alike(first: Path, second: Path) -> bool:
    if os.path.samestat(first.lstat(), second.lstat()):
        return True
    found = content_hash(first)
    return found is not None and found == content_hash(second)


def _stamp(path: Path) -> tuple[int, int] | None:
    """Changes when the file is replaced, by the same content too."""
    try:
        status = path.lstat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _read_record(folder: Path) -> tuple[dict[str, str], dict[str, str]]:
    """By name, the hashes of what sqdp wrote last, and of the outputs that it found there before it kept a record."""
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        return dict(record["written"]), dict(record["earlier"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}, {}


def _is_from_before_the_record(folder: Path, name: str, written: dict[str, str]) -> bool:
    witness, mark = _MARKS.get(name, _PROVENANCE)
    if name in written or witness in written:
        return False
    try:
        return not (folder / name).is_symlink() and mark in (folder / witness).read_bytes()
    except OSError:
        return False


def _say(line: str) -> None:
    print(f"note: {line}", file=sys.stderr, flush=True)
