"""From a path or a bundled name, and overrides, to a validated config."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sqdp_cli.core import limits, names
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.files import read_text
from sqdp_cli.core.parameters import validate
from sqdp_cli.experiments.config import Config
from sqdp_cli.experiments.yaml_reader import parse_yaml

_PACKAGE = Path(__file__).parents[1]
_SHORTHANDS = {"problem": "name", "method": "name", "stop": "rule", "repeats": "count", "figure": "kind"}


def bundled_configs() -> dict[str, Path]:
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(given: str) -> Path:
    path, bundled = Path(given), bundled_configs()
    if path.name == given and not path.suffix and not path.is_file():
        return bundled[names.resolve("config file or bundled config", given, bundled)]
    return path


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    with located(path):
        document = parse_yaml(read_text(path, limits.CONFIG_BYTES))
        if not isinstance(document, dict):
            raise InputError("expected a mapping with the keys `problem` and `method` or `methods`")
        for override in overrides:
            with located(f"--set {override}"):
                document = _overridden(document, override)
        return validate(Config, document)


def _overridden(document: dict[str, Any], override: str) -> dict[str, Any]:
    key, equals, text = override.partition("=")
    keys = re.findall(r"[^.\[\]\s]+", key)
    if not equals or not keys or len(keys) > limits.NESTING:
        raise InputError("expected KEY=VALUE, such as stop.tolerance=1e-6")
    keys[0] = names.resolve("key", keys[0], Config.model_fields)
    if len(keys) == 1 and keys[0] in ("method", "methods"):
        document = {key: value for key, value in document.items() if not names.find(key, ("method", "methods"))}
    if len(keys) == 2 and keys[0] == "problem":
        cases = document.get(names.find("cases", document) or "cases")
        listed = [case for case in (cases if isinstance(cases, list) else [cases]) if isinstance(case, dict)]
        if listed and all(names.find(keys[1], case) for case in listed):
            raise InputError(f"every case sets {keys[1]} itself, so this would have no effect; set `cases` instead")
    changed: dict[str, Any] = _with_value(document, keys, parse_yaml(text), "")
    return changed


def _with_value(node: Any, keys: list[str], value: Any, parent: str) -> Any:
    """A changed copy, for aliases may share the original."""
    if not keys:
        return value
    key = keys[0]
    if isinstance(node, list):
        if not key.isdecimal() or len(key) > 9 or int(key) >= len(node):
            raise InputError(f"{parent} is a list: address an entry as {parent}[0] to {parent}[{len(node) - 1}]")
        entry = _with_value(node[int(key)], keys[1:], value, "method" if parent == "methods" else parent)
        return [*node[: int(key)], entry, *node[int(key) + 1 :]]
    if not isinstance(node, dict):
        node = {_SHORTHANDS[parent]: node} if node is not None and parent in _SHORTHANDS else {}
    spelled = names.find(key, node) or key
    return node | {spelled: _with_value(node.get(spelled), keys[1:], value, key)}
