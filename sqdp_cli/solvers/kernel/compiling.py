"""How the kernel is compiled, and where its machine code is kept."""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_ARITHMETIC = {"reassoc", "contract", "nsz"}
# Nothing is allocated, so Numba's reference counting is off: it would cost more than a small solve.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
LOCKS = ExitStack()  # whoever first calls the entry points closes it afterwards


def compiled(function: Function) -> Function:
    """Only other compiled functions can call this one."""
    return _jit(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    return _jit(function, no_cpython_wrapper=True, forceinline=True)


def entry_point(function: Function) -> Function:
    """Python calls this function. Its machine code, which holds that of all that it calls, is kept on disk."""
    folder = _cache_folder()
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher: Any = _jit(function, cache=folder is not None)
    finally:
        numba.config.CACHE_DIR = usual
    # Numba's public reader first imports all that it can compile, which takes longer than the rest of a small solve.
    if stored := getattr(dispatcher, "_cache", None):
        read = getattr(stored, "_load_overload", stored.load_overload)
        stored.load_overload = partial(_read_or_lock, function.__name__, read)
    return cast(Function, dispatcher)


def _read_or_lock(name: str, read: Callable[..., Any], *key: Any) -> Any:
    """Return the cached code. With None, this process compiles it, and others that want it wait for that."""
    if code := _read_unless_damaged(read, *key):
        return code
    from filelock import FileLock

    if folder := _cache_folder():
        with suppress(OSError, NotImplementedError):  # not every file system has locks
            LOCKS.enter_context(FileLock(folder / f"{name}.lock", thread_local=False))
    code = _read_unless_damaged(read, *key)
    if code is None and name == "solve_all":
        print("Compiling the stage solver; this happens once, and takes under half a minute.", file=sys.stderr)
    return code


def _read_unless_damaged(read: Callable[..., Any], *key: Any) -> Any:
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        return read(*key)
    return None


def _jit(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_OPTIONS, fastmath=_ARITHMETIC, **options)(function))


@cache
def _cache_folder() -> Path | None:
    """It is never in the package, which may be read-only. Numba watches one file, so its name covers all the source."""
    here = Path(__file__).parent
    files = sorted([*here.glob("*.py"), *here.with_name("checking").glob("*.py")])
    source = b"".join(file.read_bytes() for file in files)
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
