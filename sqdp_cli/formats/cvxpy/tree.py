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

from sqdp_cli.core.errors import InputError

_LONGEST_QUOTE = 120  # characters of an expression in a message
_CONTAINERS = (dict, list, tuple)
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
    path: list[tuple[Any, Iterator[Any]]] = [(None, _among([roots]))]
    while path:
        for part in path[-1][1]:
            if id(part) not in seen:
                seen.add(id(part))
                path.append((part, _among([] if isinstance(part, Leaf) else [*_attributes(part).values()])))
                break
        else:
            found.append(path.pop()[0])
    return found[:-1]


def outside_args(node: Any) -> list[Any]:
    """List what an atom or a constraint holds beside its arguments."""
    if isinstance(node, Leaf) or not isinstance(node, Canonical):
        return []
    derived = ("args", "_expr", "dual_variables")  # a constraint makes the last two from the first
    return nodes([value for key, value in _attributes(node).items() if key not in derived], stop_at=node.args)


def copied(roots: Any, stand_ins: Mapping[int, Any]) -> Any:
    """Copy these, with the stand-ins in place of the objects that have their `id`. Copies get new CVXPY numbers."""
    originals = [node for node in nodes(roots) if id(node) not in stand_ins and not isinstance(node, cp.Constant)]
    copies = {id(node): object.__new__(type(node)) for node in originals} | dict(stand_ins)
    for node in originals:
        attributes = _replaced(_attributes(node), copies)
        numbers = {key: get_id() for key in ("id", "constr_id") if key in attributes}
        vars(copies[id(node)]).update(attributes | numbers)
    return _replaced(roots, copies)


def quoted(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + " ..."


def _attributes(node: Any) -> dict[str, Any]:
    """What CVXPY has cached on a node would be wrong for a copy, and is left out."""
    return {key: value for key, value in vars(node).items() if key[:5] != "_lazy" and not key.endswith("__cache__")}


def _among(values: Iterable[Any]) -> Iterator[Any]:
    for value in values:
        kind: type = type(value)
        if _is_node(kind):
            yield value
        elif isinstance(value, _CONTAINERS):
            yield from _among(value.values() if isinstance(value, dict) else value)


@cache
def _is_node(kind: type) -> bool:
    return kind.__module__.startswith("cvxpy.") or issubclass(kind, Canonical)


def _replaced(value: Any, copies: Mapping[int, Any]) -> Any:
    if not isinstance(value, _CONTAINERS):
        return value.copy() if isinstance(value, np.ndarray) else copies.get(id(value), value)
    if isinstance(value, dict):
        return {key: _replaced(part, copies) for key, part in value.items()}
    return getattr(value, "_make", type(value))([_replaced(part, copies) for part in value])
