"""What a result came from: the code, its libraries and the machine."""

import os
import platform
import re
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from sqdp_cli.core.versions import code_hash, versions

FORMAT_VERSION = 1  # of a results folder
_PACKAGE = Path(__file__).parents[1]


@cache
def environment() -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "commit": _commit(),
        "code_hash": code_hash(),
        "python": platform.python_version(),
        "packages": versions(),
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": _cpu(),
        "cpu_count": os.cpu_count(),
    }


def _commit() -> str | None:
    """None unless the package is run from its own checkout."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=_PACKAGE, stderr=subprocess.DEVNULL, text=True).strip()

    with suppress(OSError, subprocess.CalledProcessError):
        git("ls-files", "--error-unmatch", "__init__.py")
        commit = git("rev-parse", "HEAD")
        return f"{commit}-modified" if git("status", "--porcelain", ".") else commit
    return None


def _cpu() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor()
