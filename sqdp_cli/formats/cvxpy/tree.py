"""Walking and copying CVXPY's expressions.

CVXPY's own walks follow `args`, and so miss an exponent, a threshold or the function of a perspective. These follow
every attribute. They also need no recursion, and call no constructor, since some atoms forget options when rebuilt.
"""

import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.utilities.canonical import Canonical
from scipy import sparse

from sqdp_cli.core.errors import InputError

_LONGEST_QUOTE = 120  # characters of an expression in a message
_CONTAINERS = (dict, list, tuple)
_PLAIN = {type(None), bool, int, float, str}
_CONSTANTS_CACHES = ("_imag", "_nonneg", "_nonpos", "_cached_is_pos", "_symm", "_herm", "_skew_symm")
_IN_USE = threading.RLock()


@contextmanager
def using_cvxpy() -> Iterator[None]:
    """One thread at a time may enter, since CVXPY keeps global state. It gets room for all that CVXPY can recurse."""
    with _IN_USE:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(2 * limit)
        try:
            yield
        except RecursionError:
            raise InputError(
                "an expression is nested too deeply for CVXPY; give its steps a Variable, and link them by constraints"
            ) from None
        finally:
            sys.setrecursionlimit(limit)


class Apart(Wrap):  # type: ignore[misc]
    """An expression that equals none with another mark. CVXPY merges terms that look equal, and this prevents it."""

    def __init__(self, expression: Any, mark: int) -> None:
        self._mark = mark
        super().__init__(expression)

    def get_data(self) -> list[int]:
        return [self._mark]

    def is_symmetric(self) -> bool:
        return bool(self.args[0].is_symmetric())

    def is_hermitian(self) -> bool:
        return self.is_symmetric()


def nodes(roots: Any, stop_at: Any = ()) -> list[Any]:
    """List CVXPY's objects in and under these, which may be in lists and mappings. Each comes after its parts."""
    seen = set(map(id, stop_at))
    found = []
    path: list[tuple[Any, Iterator[Any]]] = [(None, iter(_among([roots])))]
    while path:
        for part in path[-1][1]:
            if id(part) not in seen:
                seen.add(id(part))
                if not isinstance(part, Leaf):
                    path.append((part, iter(_among(attributes_of(part).values()))))
                    break
                found.append(part)
        else:
            found.append(path.pop()[0])
    return found[:-1]


def outside_args(node: Any) -> list[Any]:
    """List what an atom or a constraint holds beside its arguments."""
    if isinstance(node, Leaf) or not isinstance(node, Canonical):
        return []
    derived = ("args", "_expr", "dual_variables")  # a constraint makes the last two from the first
    others = _among([value for key, value in attributes_of(node).items() if key not in derived])
    return nodes(others, stop_at=node.args) if others else []


def copied(roots: Any, stand_ins: Mapping[int, Any], with_constants: bool = False) -> Any:
    """Copy these, with the stand-ins in place of the objects that have their `id`. Copies get new CVXPY numbers."""
    shared = () if with_constants else cp.Constant
    originals = [node for node in nodes(roots) if id(node) not in stand_ins and not isinstance(node, shared)]
    copies = {id(node): object.__new__(type(node)) for node in originals} | dict(stand_ins)
    for node in originals:
        attributes = _replaced(attributes_of(node), copies)
        numbers = {key: get_id() for key in ("id", "constr_id") if key in attributes}
        vars(copies[id(node)]).update(attributes | numbers)
    return _replaced(roots, copies)


def quoted(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + " ..."


def attributes_of(node: Any) -> dict[str, Any]:
    """What CVXPY has cached on a node would be wrong for a copy, and is left out."""
    attributes = dict(vars(node))
    for key in _caches(tuple(attributes)):
        del attributes[key]
    if type(node) is cp.Constant:
        attributes |= dict.fromkeys(_CONSTANTS_CACHES)
    return attributes


@cache
def _caches(keys: tuple[str, ...]) -> list[str]:
    return [key for key in keys if key.startswith("_lazy") or key.endswith("__cache__")]


def _among(values: Iterable[Any]) -> list[Any]:
    found = []
    for value in values:
        kind: type = type(value)
        if kind in _PLAIN:
            continue
        if is_node(kind):
            found.append(value)
        elif isinstance(value, _CONTAINERS):
            found += _among(value.values() if isinstance(value, dict) else value)
    return found


@cache
def is_node(kind: type) -> bool:
    return kind.__module__.startswith("cvxpy.") or issubclass(kind, Canonical)


def _replaced(value: Any, copies: Mapping[int, Any]) -> Any:
    if id(value) in copies:
        return copies[id(value)]
    if not isinstance(value, _CONTAINERS):
        return value.copy() if isinstance(value, np.ndarray) or sparse.issparse(value) else value
    if isinstance(value, dict):
        return {key: part if type(part) in _PLAIN else _replaced(part, copies) for key, part in value.items()}
    return getattr(value, "_make", type(value))(
        [part if type(part) in _PLAIN else _replaced(part, copies) for part in value]
    )
