"""How the kernel is compiled, and where its machine code is kept."""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_ARITHMETIC = {"reassoc", "contract", "nsz"}
# Nothing is allocated, so Numba's reference counting is off: it would cost more than a small solve.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """For a function that only other compiled functions call."""
    return _jit(function, fastmath=_ARITHMETIC, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    return _jit(function, fastmath=_ARITHMETIC, no_cpython_wrapper=True, forceinline=True)


def entry_point(function: Function) -> Function:
    """Its machine code, which holds that of all that it calls, is kept on disk."""
    folder = _cache_folder()
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher = _jit(function, fastmath=_ARITHMETIC, cache=folder is not None)
    finally:
        numba.config.CACHE_DIR = usual
    # Before it reads a cache, Numba imports all that it can compile. That takes longer than the rest of a small solve,
    # and this code needs none of it.
    stored = getattr(dispatcher, "_cache", None)
    if stored is not None and hasattr(stored, "_load_overload"):
        stored.load_overload = partial(_read_unless_damaged, stored._load_overload)
    return dispatcher


def _read_unless_damaged(read: Callable[..., Any], *key: Any) -> Any:
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        return read(*key)
    return None


def _jit(function: Function, **options: Any) -> Function:
    dispatcher: Function = numba.njit(**_OPTIONS, **options)(function)
    return dispatcher


def announce_compiling(function: Any) -> None:
    """Numba tells of compiling only when the cache has missed."""

    class Announcer(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"] is function:
                print("Compiling the stage solver; this happens once, and takes under half a minute.", file=sys.stderr)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())


@cache
def _cache_folder() -> Path | None:
    """Never in the package, which may be read-only. Numba watches one file only, so the name covers all the source."""
    here = Path(__file__).parent
    source = b"".join(
        file.read_bytes() for file in [*sorted(here.glob("*.py")), *sorted(here.with_name("checking").glob("*.py"))]
    )
    name = hashlib.sha256(source + numba.__version__.encode()).hexdigest()[:16]
    for choose in (_users_cache, _private_temporary):
        with suppress(OSError, RuntimeError):
            folder = choose() / name
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _users_cache() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sqdp")


def _private_temporary() -> Path:
    """Cached code is run, so nobody else may be able to write here."""
    if not hasattr(os, "getuid"):
        return Path(tempfile.gettempdir(), "sqdp")  # on Windows that folder is the user's own
    folder = Path(tempfile.gettempdir(), f"sqdp-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(folder)
    return folder
