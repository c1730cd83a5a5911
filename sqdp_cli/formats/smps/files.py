"""The three files of an SMPS problem, from the one that the user names."""

from pathlib import Path
from typing import NamedTuple

from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.files import read_text

_SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc", ".sce"),
}
_COMPRESSED = (".gz", ".bz2", ".xz")


class SmpsFiles(NamedTuple):
    stoch: Path
    core: Path
    time: Path


def smps_files(path: Path, core: Path | None, time: Path | None) -> SmpsFiles | None:
    """None if `path` is of another format."""
    role = _role(path)
    suffix = _uncompressed(path).suffix.lower()
    if role in ("core", "time"):
        raise InputError(f"{path}: this is a {role} file by its name; give the stoch file (.sto) as the model")
    if suffix == ".smps":
        listed = _listed_in(path)
        return SmpsFiles(listed["stoch"], core or listed["core"], time or listed["time"])
    if core is None and time is None and role is None:
        return None
    if suffix == ".json":
        raise InputError(f"{path}: only an SMPS problem has a core file and a time file")
    try:
        path.stat()  # a missing stoch file is the plainer news
        return SmpsFiles(path, core or _beside(path, "core"), time or _beside(path, "time"))
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from None


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path


def _role(path: Path) -> str | None:
    return next((role for role, known in _SUFFIXES.items() if _uncompressed(path).suffix.lower() in known), None)


def _listed_in(path: Path) -> dict[str, Path]:
    """The files by role. Unless their suffixes tell, they are in the order core, time, stoch."""
    with located(path):
        lines = [line.strip() for line in read_text(path, limits.CONFIG_BYTES).split("\n")]
    listed = [line for line in lines if line and line[0] not in "*#"]
    if len(listed) == 1:
        listed = listed[0].split()
    if len(listed) != len(_SUFFIXES):
        raise InputError(f"{path}: expected the names of a core file, a time file and a stoch file, one a line")
    files = [path.parent / name.replace("\\", "/") for name in listed]
    roles = [_role(file) or usual for file, usual in zip(files, _SUFFIXES, strict=True)]
    if missing := [role for role in _SUFFIXES if role not in roles]:
        raise InputError(f"{path}: it lists no {missing[0]} file")
    return dict(zip(roles, files, strict=True))


def _beside(stoch: Path, role: str) -> Path:
    stem = _uncompressed(stoch).stem
    files = sorted(stoch.parent.iterdir(), reverse=True)  # small letters come first
    for spelling in (str, str.lower):
        for suffix in _SUFFIXES[role]:
            for ending in (suffix, *(suffix + compressed for compressed in _COMPRESSED)):
                for file in files:
                    if spelling(file.name[: len(stem)]) == spelling(stem) and file.name[len(stem) :].lower() == ending:
                        return file
    raise InputError(
        f"{stoch}: there is no {role} file {stem}{_SUFFIXES[role][0]} beside it; "
        f"name one with --{role}, or with `{role}` in a config or in read_model"
    )
