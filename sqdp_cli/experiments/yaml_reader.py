"""YAML 1.2's plain values, with duplicate keys, decimal commas and runaway documents refused."""

import itertools
import re
from typing import Any, NoReturn

import yaml

from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError

_COMMA = "write numbers with a decimal point, and put a space after each comma that separates values"
_PLAIN_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+(_[0-9]{3})*",
    "float": r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}
_TAG = "tag:yaml.org,2002:"


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    # PyYAML's own rules read 1e-4 as text, 010 as 8, 1:30 as 90 and `no` as false.
    yaml_implicit_resolvers = {None: [(_TAG + tag, re.compile(f"({text})$")) for tag, text in _PLAIN_VALUES.items()]}  # noqa: RUF012


_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value))


def parse_yaml(text: str) -> Any:
    try:
        _check_size(text)
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_node(root, set())
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_error(error, text)) from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None


def _refuse(where: Any, cause: str) -> NoReturn:
    raise InputError(f"line {where.start_mark.line + 1}: {cause}")


def _check_size(text: str) -> None:
    """From the stream of events, before anything is built."""
    anchors: dict[str, tuple[int, int]] = {}  # to the size and depth of what they name
    open_nodes: list[tuple[str | None, int]] = []
    total, depths = 0, [0]
    for event in yaml.parse(text, _Loader):
        if tag := getattr(event, "tag", None):
            _refuse(event, f"tags such as {tag.replace(_TAG, '!!')} are not supported")
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, total))
            total, depths = total + 1, [*depths, 0]
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), depth = open_nodes.pop(), depths.pop() + 1
            anchors[anchor or ""], depths[-1] = (total - before, depth), max(depths[-1], depth)
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor or ""], total = (1, 0), total + 1
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                _refuse(event, f"the alias *{event.anchor} is not defined before it, or contains itself")
            size, depth = anchors[event.anchor]
            total, depths[-1] = total + size, max(depths[-1], depth)
        if len(open_nodes) + depths[-1] > limits.NESTING:
            _refuse(event, f"nested deeper than the limit of {limits.NESTING} levels")
        if total > limits.YAML_NODES:
            _refuse(event, f"with its aliases written out, the file is past the limit of {limits.YAML_NODES:,} values")


def _check_node(node: yaml.Node, seen: set[int]) -> None:
    if isinstance(node, yaml.ScalarNode) or id(node) in seen:
        return
    seen.add(id(node))
    children = node.value
    if isinstance(node, yaml.MappingNode):
        keys = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                _refuse(key, "a key must be a name")
            if key.value[:1].isdigit() and value.value == "":
                _refuse(key, f"a comma splits a number before '{key.value}': {_COMMA}")
            if key.tag != _TAG + "merge":
                key.tag = _TAG + "str"
            if key.value in keys:
                _refuse(key, f"duplicate key '{key.value}'")
            keys.add(key.value)
        children = [value for _, value in node.value]
    elif all(child.tag == _TAG + "int" for child in children):
        gaps = {after.start_mark.index - before.end_mark.index for before, after in itertools.pairwise(children)}
        on_one_line = node.start_mark.line == node.end_mark.line
        if on_one_line and 1 in gaps and max(gaps) > 1:
            _refuse(node, f"only some commas in this list have a space after them: {_COMMA}")
    for child in children:
        _check_node(child, seen)


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> str:
    mark, lines = error.problem_mark, text.split("\n")
    if mark is None:
        return f"not valid YAML: {error.problem}"
    if mark.line < len(lines) and re.match(r" *\t", lines[mark.line]):
        return f"line {mark.line + 1}: a tab is used for indentation, and YAML allows only spaces"
    if any("\N{NO-BREAK SPACE}" in line for line in lines[max(mark.line - 1, 0) : mark.line + 1]):
        return f"line {mark.line + 1}: a no-break space stands on or just before this line; type a plain space"
    context = f" ({error.context})" if error.context else ""
    return f"line {mark.line + 1}, column {mark.column + 1}: not valid YAML: {error.problem}{context}"
