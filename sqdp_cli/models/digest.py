"""A hash of a model's numbers. Policy files hold such hashes, so the result must never change."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from sqdp_cli.solvers.programs.hessian import Hessian


def digest(data: Any) -> bytes:
    """A hash of the numbers in nested tuples, Hessians and arrays, whether those are dense or sparse."""
    if isinstance(data, bytes):
        return data  # a part that has been hashed already
    if isinstance(data, Hessian):
        data = (data.diagonal, data.factor, data.core)
    if isinstance(data, tuple | list):
        return hashlib.sha256(b"(" + b"".join(map(digest, data))).digest()
    if data is None or isinstance(data, str):
        return hashlib.sha256(repr(data).encode()).digest()
    if sparse.issparse(data):
        entries = sparse.coo_array(data)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        shape, places, values = entries.shape, entries.row.astype("<i8") * entries.shape[1] + entries.col, entries.data
    else:
        shape, places = np.shape(data), np.flatnonzero(np.not_equal(data, 0))
        values = np.ravel(data)[places]
    parts = (np.array(shape, dtype="<i8"), places.astype("<i8"), values.astype("<f8"))
    return hashlib.sha256(b"|".join(part.tobytes() for part in parts)).digest()
