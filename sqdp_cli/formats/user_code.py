"""Problems and methods from the user's own Python file. Nothing else in a config runs code."""

import hashlib
import importlib.util
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import ConfigDict

from sqdp_cli import names
from sqdp_cli.errors import InputError, located
from sqdp_cli.parameters import Parameters

_NOT_THE_USERS = [
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(place) for place in ("stdlib", "purelib", "platlib", "scripts")),
]
_IMPORTED_BY: dict[str, list[Path]] = {}


def explain(error: BaseException) -> str | None:
    """The error with the last line of user code that it passed through. None if it passed through none."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {(error.text or '').strip()}\n  SyntaxError: {error.msg}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(("<", *_NOT_THE_USERS)) and Path(frame.filename).is_absolute():
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            return f"{frame.filename}, line {frame.lineno}, in {frame.name}: {frame.line}\n  {cause}"
    return None


class Factory(Parameters):
    """`factory` is `file.py:function`. All other keys are passed to that function."""

    model_config = ConfigDict(extra="allow")
    factory: str

    def function(self, folder: Path, *leading: Any) -> Callable[..., Any]:
        """The function, once it is known to take `leading` and then the other keys."""
        with located("factory"):
            module = sys.modules[_load(self._path(folder))]
            functions = [name for name, member in vars(module).items() if callable(member)]
            name = self.factory.rpartition(":")[2]
            if name not in functions:
                raise InputError(names.unknown("function", name, [known for known in functions if known[0] != "_"]))
            function: Callable[..., Any] = getattr(module, name)
            try:
                inspect.signature(function).bind(*leading, **self.arguments)
            except (TypeError, ValueError) as error:
                raise InputError(f"{self.factory} does not take these keys: {error}") from None
        return function

    @property
    def arguments(self) -> dict[str, Any]:
        return self.model_extra or {}

    def files(self, folder: Path) -> list[Path]:
        """The file, the user's modules that it imports, and any file that an argument names."""
        named = [folder / value for value in self.arguments.values() if isinstance(value, str) and len(value) < 250]
        return [*_IMPORTED_BY[_load(self._path(folder))], *filter(Path.is_file, named)]

    def _path(self, folder: Path) -> Path:
        file, _, function = self.factory.rpartition(":")
        if not file.endswith(".py") or not function:
            raise InputError(f"expected file.py:function, not '{self.factory}'")
        path = folder / file.replace("\\", "/")
        if "\0" in file or len(file) > 1000 or not path.is_file():
            raise InputError(f"there is no file {path}")
        return path.resolve()


def _load(path: Path) -> str:
    """Run the file, once for each content that it has, and return its module's name."""
    source = path.read_bytes()
    name = "sqdp_user_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name in _IMPORTED_BY:
        return name
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification is not None
    sys.modules[name] = module = importlib.util.module_from_spec(specification)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))  # cached bytecode can miss an edit made within a second
    except (Exception, SystemExit) as error:
        raise InputError(explain(error) or str(error)) from None
    loaded = [(key, vars(other).get("__file__")) for key, other in list(sys.modules.items()) if inspect.ismodule(other)]
    files = {Path(file) for key, file in loaded if file and not key.startswith(("sqdp_user_", "__"))}
    beside = [
        file for file in files if file.is_relative_to(path.parent) and not str(file).startswith(tuple(_NOT_THE_USERS))
    ]
    _IMPORTED_BY[name] = [path, *sorted(beside)]
    return name
