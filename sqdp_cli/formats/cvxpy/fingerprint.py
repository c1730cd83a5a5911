"""A hash of all that a CVXPY problem holds, so that one which has been compiled is recognised, and no other is."""

import hashlib
import pickle
from typing import Any

import cvxpy as cp

from sqdp_cli.formats.cvxpy.tree import attributes_of, is_node

# None of these has an effect on a stage. The values of Parameters are put in after the compilation.
_NUMBERS = ("id", "constr_id", "dual_variables")
_VALUES = ("_value", "delta", "gradient")


class _Hasher(pickle.Pickler):
    """Pickles into a hash. A node of CVXPY's stands there as its number, and is listed in `nodes`."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.nodes: list[Any] = []
        super().__init__(self, pickle.HIGHEST_PROTOCOL)

    def write(self, data: bytes) -> None:
        self.hash.update(pickle.PickleBuffer(data).raw())

    def reducer_override(self, value: Any) -> Any:
        kind: type = type(value)
        if not is_node(kind):
            return NotImplemented
        self.nodes.append(value)
        return int, (len(self.nodes),)


def fingerprint(roots: Any) -> tuple[bytes, list[Any]] | None:
    """Return the hash and the nodes under these roots, or None if one of them holds something that cannot be hashed."""
    hasher = _Hasher()
    try:
        hasher.dump(roots)
        done = 0
        while waiting := hasher.nodes[done:]:
            done += len(waiting)
            hasher.dump([(id(type(node)), _content(node)) for node in waiting])
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return hasher.hash.digest(), hasher.nodes


def _content(node: Any) -> dict[str, Any]:
    content = attributes_of(node)
    if type(node) is cp.Variable and node.name() == f"var{node.id}":
        del content["_name"]
    for key in _NUMBERS + _VALUES if type(node) in (cp.Variable, cp.Parameter) else _NUMBERS:
        content.pop(key, None)
    return content
