"""How the kernel is compiled, and where its machine code is kept."""

import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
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
    if folder and hasattr(dispatcher, "_cache"):
        _GuardedCache(dispatcher._cache, function.__name__)
    return cast(Function, dispatcher)


def for_known_types(function: Function) -> Function:
    """Return the code for the types of the first call. Working them out at each call would cost as much as a solve."""
    signatures = getattr(function, "signatures", None)  # NUMBA_DISABLE_JIT leaves a plain function
    return cast(Function, cast(Any, function).compile(signatures[0])) if signatures else function


class _GuardedCache:
    """A guard takes over the reading and saving of one function's code, so that no cache can fail a run.

    Damaged machine code would crash the process. So each file ends in its checksum, which unpickling ignores.
    """

    def __init__(self, stored: Any, name: str) -> None:
        self._name = name
        self._folder = Path(stored.cache_path)
        # The public reader first imports all that Numba can compile, which takes longer than a small solve.
        self._read = getattr(stored, "_load_overload", stored.load_overload)
        self._write = stored.save_overload
        stored.load_overload, stored.save_overload = self._read_or_lock, self._save

    def _read_or_lock(self, *key: Any) -> Any:
        """Return the cached code. With None, this process compiles it, and others that want it wait for that."""
        with suppress(Exception):
            if not self._unsealed() and (code := self._read(*key)):
                return code
        from filelock import FileLock

        with suppress(OSError, NotImplementedError):  # not every file system has locks
            LOCKS.enter_context(FileLock(self._folder / f"{self._name}.lock", thread_local=False))
        with suppress(Exception):
            for file in self._unsealed():
                file.unlink()
            if code := self._read(*key):
                return code
        if self._name == "solve_all":
            print("Compiling the stage solver; this happens once, and takes under half a minute.", file=sys.stderr)
        return None

    def _save(self, *key_and_code: Any) -> None:
        try:
            self._write(*key_and_code)
            for file in self._unsealed():
                checksum = hashlib.sha256(file.read_bytes()).digest()
                with file.open("ab") as end:
                    end.write(checksum)
        except Exception as error:
            if self._name == "solve_all":
                print(f"The stage solver cannot be kept for the next run in {self._folder}: {error}", file=sys.stderr)

    def _unsealed(self) -> list[Path]:
        contents = {file: file.read_bytes() for file in self._folder.glob(f"*.{self._name}-*.nb[ic]")}
        return [file for file, content in contents.items() if hashlib.sha256(content[:-32]).digest() != content[-32:]]


def _jit(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_OPTIONS, fastmath=_ARITHMETIC, **options)(function))


@cache
def _cache_folder() -> Path | None:
    """Choose a folder outside the package. Numba watches only one file, so the name covers all the source."""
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
