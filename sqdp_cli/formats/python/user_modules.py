"""Imports for the user's Python files. Each folder has its own modules, and they are what is on disk now."""

import ast
import builtins
import hashlib
import importlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

_NOT_THE_USERS = [
    Path(__file__).parents[2],
    *(Path(sysconfig.get_path(place)) for place in ("stdlib", "purelib", "platlib", "scripts")),
]


def is_library(file: str) -> bool:
    path = Path(file)
    return "site-packages" in path.parts or any(map(path.is_relative_to, _NOT_THE_USERS))


def load(path: Path) -> ModuleType:
    """Runs the file, unless that was done before and no module of its folder has changed since."""
    folder = _folders.get(path.parent)
    if folder is None or folder.has_changed():
        importlib.invalidate_caches()
        folder = _folders[path.parent] = _Folder(path.parent)
    return folder.load(path)


def source_files(path: Path) -> list[Path]:
    """List a loaded file, the modules that its folder has imported, and those that any of them may import."""
    folder = _folders[path.parent]
    found = {path, *folder.imported_files()}
    unread = list(found)
    while unread:
        new = set(_named_in_imports(unread.pop(), list(map(Path, folder.search_path())))) - found
        found |= new
        unread += new
    return [path, *sorted(found - {path})]


class _Folder:
    """The modules of one folder. Only the active folder's are in `sys.modules`, and it is their finder."""

    _active: ClassVar["_Folder | None"] = None

    def __init__(self, path: Path) -> None:
        self.sources: dict[Path, bytes] = {}
        self.builtins = vars(builtins) | {"__import__": self._import}
        self._path = str(path)
        self._loaded: dict[Path, ModuleType] = {}
        self._imported: dict[str, str | None] = {}  # a module's name to its file
        self._resting_modules: dict[str, ModuleType] = {}
        self._resting_entries: list[str] = []
        self._shared_entries: list[str] = []  # of `sys.path`

    def has_changed(self) -> bool:
        return any(not file.is_file() or file.read_bytes() != source for file, source in self.sources.items())

    def imported_files(self) -> list[Path]:
        return [Path(file) for file in self._imported.values() if file and Path(file).is_file()]

    def search_path(self) -> list[str]:
        """The folder, and what its code has added to `sys.path`."""
        if _Folder._active is not self:
            return [self._path, *self._resting_entries]
        return [self._path, *(entry for entry in sys.path if self._is_added(entry) and entry != self._path)]

    def load(self, path: Path) -> ModuleType:
        self._activate()
        if path not in self._loaded:
            name = "sqdp_user_" + hashlib.sha256(bytes(path)).hexdigest()[:16]
            loader = _Loader(name, str(path), self)
            specification = importlib.util.spec_from_file_location(name, path, loader=loader)
            assert specification is not None
            sys.modules[name] = module = importlib.util.module_from_spec(specification)
            loader.exec_module(module)
            self._loaded[path] = module
        return self._loaded[path]

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if path is None:
            found = self._find_top_level(name)
        else:
            found = PathFinder.find_spec(name, path) if name.partition(".")[0] in self._imported else None
        if found is not None:
            self._imported[name] = found.origin
            if isinstance(found.loader, SourceFileLoader):
                found.loader = _Loader(name, found.loader.path, self)
        return found

    def _find_top_level(self, name: str) -> ModuleSpec | None:
        """An installed library comes first, and then the folder, before the working directory."""
        usual = PathFinder.find_spec(name)
        if usual is None or (usual.origin and is_library(usual.origin)):
            return None
        own = self.search_path()
        ordered = [entry for entry in sys.path if entry in own]
        found = PathFinder.find_spec(name, ordered)
        is_bare_directory = found is not None and found.origin is None
        if is_bare_directory and (usual.origin or any(map(is_library, usual.submodule_search_locations or []))):
            return None
        return found

    def _import(self, *arguments: Any, **keywords: Any) -> ModuleType:
        """An import inside a function may run when another folder has become the active one."""
        self._activate()
        return builtins.__import__(*arguments, **keywords)

    def _is_added(self, entry: str) -> bool:
        return entry not in self._shared_entries and not is_library(entry)

    def _activate(self) -> None:
        if _Folder._active is self:
            return
        if _Folder._active is not None:
            _Folder._active._rest()
        _Folder._active = self
        self._shared_entries = list(sys.path)
        sys.path += [entry for entry in [*self._resting_entries, self._path] if entry not in sys.path]
        sys.modules.update(self._resting_modules)
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)

    def _rest(self) -> None:
        self._resting_entries = self.search_path()[1:]
        self._resting_modules = {name: sys.modules.pop(name) for name in self._imported if name in sys.modules}
        sys.path[:] = [entry for entry in sys.path if not self._is_added(entry)]
        sys.meta_path.remove(self)


_folders: dict[Path, _Folder] = {}


class _Loader(SourceFileLoader):
    """Always runs the source, for cached bytecode can miss an edit that was made within a second."""

    def __init__(self, name: str, path: str, folder: _Folder) -> None:
        super().__init__(name, path)
        self._folder = folder

    def exec_module(self, module: ModuleType) -> None:
        file = Path(self.path).absolute()
        source = self._folder.sources[file] = file.read_bytes()
        vars(module)["__builtins__"] = self._folder.builtins
        exec(compile(source, file, "exec"), vars(module))


def _named_in_imports(file: Path, roots: list[Path]) -> Iterator[Path]:
    """The files under these roots that the import statements name, those inside functions too."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _files_of(alias.name, roots)
        elif isinstance(node, ast.ImportFrom):
            places = list(file.parents)[node.level - 1 : node.level] if node.level else roots
            for alias in node.names:
                yield from _files_of(f"{node.module or ''}.{alias.name}", places)


def _files_of(dotted_name: str, roots: list[Path]) -> Iterator[Path]:
    for place in roots:
        for part in dotted_name.strip(".").split("."):
            for file in (place / f"{part}.py", place / part / "__init__.py"):
                if file.is_file() and not is_library(str(file)):
                    yield file
            place /= part
