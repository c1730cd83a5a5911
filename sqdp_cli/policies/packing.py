"""Large tables in a policy file. Each is text: its numbers as little-endian doubles, by zlib and then Base64."""

import base64
import binascii
import zlib

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError


def packed(table: Array) -> str:
    return base64.b64encode(zlib.compress(table.astype("<f8").tobytes(), 1)).decode()


def unpacked(key: str, text: str, rows: int, columns: int) -> Array:
    size = 8 * rows * columns
    try:
        content = zlib.decompressobj().decompress(
            base64.b64decode(text, validate=True), min(size + 1, limits.MODEL_BYTES)
        )
    except (binascii.Error, zlib.error, ValueError):
        raise InputError(f"the policy is damaged: its {key} cannot be unpacked") from None
    if len(content) != size:
        raise InputError(f"the policy is damaged: its {key} are not {rows:,} rows of {columns:,} numbers")
    return np.frombuffer(content, "<f8").reshape(rows, columns).astype(float)
