"""Problems and methods from the user's own Python file. Nothing else in a config runs code."""

import inspect
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import ConfigDict

from sqdp_cli.core import names
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.parameters import Parameters
from sqdp_cli.formats.python import user_modules


def explain(error: BaseException) -> str | None:
    """The error with the last line of user code that it passed through. None if it passed through none."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {(error.text or '').strip()}\n  SyntaxError: {error.msg}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if Path(frame.filename).is_absolute() and not user_modules.is_library(frame.filename):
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
            module = _load(self._path(folder))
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
        path = self._path(folder)
        _load(path)
        return [*user_modules.source_files(path), *filter(Path.is_file, named)]

    def _path(self, folder: Path) -> Path:
        file, _, function = self.factory.rpartition(":")
        if not file.endswith(".py") or not function:
            raise InputError(f"expected file.py:function, not '{self.factory}'")
        path = folder / file.replace("\\", "/")
        if "\0" in file or len(file) > 1000 or not path.is_file():
            raise InputError(f"there is no file {path}")
        return path.resolve()


def _load(path: Path) -> ModuleType:
    try:
        return user_modules.load(path)
    except (Exception, SystemExit) as error:
        raise InputError(explain(error) or str(error)) from None
