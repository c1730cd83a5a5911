"""What decides a run's numbers besides its input: the code and its libraries."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

from sqdp_cli import __version__

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("numpy", "scipy", "highspy", "osqp", "daqp", "clarabel", "numba")


@cache
def versions() -> dict[str, str]:
    return {"sqdp": __version__, **{library: version(library) for library in _LIBRARIES}}


@cache
def code_hash() -> str:
    """Return a hash of the package's source and the versions of the numerical libraries."""
    hashed = hashlib.sha256(repr(versions()).encode())
    for file in sorted(_PACKAGE.rglob("*.py")):
        hashed.update(file.read_bytes())
    return hashed.hexdigest()[:16]
