"""Names as people type them: any case, with or without hyphens and underscores."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

from sqdp_cli.core.errors import InputError


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def find(name: object, valid: Iterable[str]) -> str | None:
    names = list(valid)
    if name in names:
        return str(name)
    return next((known for known in names if _folded(known) == _folded(str(name))), None)


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    names = list(valid)
    by_folded = {_folded(known): known for known in names}
    nearest = difflib.get_close_matches(_folded(str(name))[:100], by_folded, n=1, cutoff=0.5)
    hint = f"; did you mean '{by_folded[nearest[0]]}'?" if nearest else "."
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"unknown {kind} '{str(name)[:100]}'{hint} " + (f"Valid: {listed}" if names else "There are none here.")


def resolve(kind: str, name: object, valid: Iterable[str]) -> str:
    """The valid name that `name` spells, or an error that suggests the nearest."""
    names = list(valid)
    if (found := find(name, names)) is None:
        raise InputError(unknown(kind, name, names))
    return found


def slug(text: str) -> str:
    """Text as a safe part of a file name."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "-", plain.lower()).strip("-")[:80]


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"
