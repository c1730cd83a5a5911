"""Reading files as people save them, and writing files so that none is ever half there."""

import bz2
import codecs
import gzip
import hashlib
import json
import lzma
import os
import re
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError

_ZIPPED: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def read_text(path: Path, most_bytes: int, comment: bytes = b"") -> str:
    """The text of a plain or compressed file in UTF-8, UTF-16, UTF-32 or Windows-1252.

    Lines that start with `comment` may be in any code page.
    """
    zipped = None
    try:
        with path.open("rb") as file:
            zipped = next((name for name, (mark, _) in _ZIPPED.items() if re.match(mark, file.peek(10))), None)
            stream = _ZIPPED[zipped][1](file) if zipped else file
            data = bytearray()
            while chunk := stream.read(1 << 20):
                data += chunk
                if len(data) > most_bytes:
                    when = " when unzipped" if zipped else ""
                    raise InputError(f"larger than the limit of {most_bytes // 10**6} MB{when}")
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zlib.error, lzma.LZMAError) as error:
        if zipped:
            raise InputError(f"the {zipped} data are damaged or cut short ({error})") from None
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if comment and 0 not in data[:4]:  # in UTF-16 and UTF-32 a byte is no character
        data = bytearray(re.sub(rb"(?<![^\r\n])" + re.escape(comment) + rb"[^\r\n]*", comment, data))
    return _decode(data).replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytearray) -> str:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and 0 in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    try:
        return data.decode(encodings[0] if encodings else "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # Some valid UTF-8, or whole words of high bytes, mean a damaged file or another code page.
    if not encodings and data.decode(errors="ignore").isascii() and not re.search(rb"[\x80-\xff]{4}", data):
        with suppress(UnicodeDecodeError):
            return data.decode("cp1252")
    raise InputError(f"line {line}: not text in UTF-8, UTF-16 or Windows-1252; save the file as UTF-8")


def read_json(path: Path, if_other: str = "") -> Any:
    """`if_other` is the message for a file that is of some other format."""
    text = read_text(path, limits.MODEL_BYTES)
    if if_other and re.match(r"\s*[^\s{\[]", text):
        raise InputError(if_other)
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        cut_short = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "the file is cut short" if cut_short else error.msg
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {cause}") from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"duplicate key '{key}'")
        mapping[key] = value
    return mapping


def content_hash(path: Path) -> str | None:
    """None for a file that is missing or cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def write_atomically(path: Path, content: str | bytes) -> None:
    """The file holds either what it held before or all of `content`, whatever happens."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".sqdp-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def remove_leftovers(folder: Path) -> None:
    """Remove the temporary files of writes that were killed."""
    for file in folder.glob(".sqdp-*.tmp"):
        file.unlink()
