"""`sqdp list` and `sqdp init`: what a config can say."""

import json
import textwrap
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from sqdp_cli.core.backups import moved_aside
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.files import content_hash, write_atomically
from sqdp_cli.core.parameters import Parameters
from sqdp_cli.experiments.config import Config, MethodEntry
from sqdp_cli.experiments.loading import bundled_configs, load_config
from sqdp_cli.experiments.plan import shown
from sqdp_cli.methods.registry import METHODS
from sqdp_cli.problems.registry import PROBLEMS
from sqdp_cli.runs.rules.stop import Stop
from sqdp_cli.solvers.solver import SOLVERS

_WIDTH = 80
_SCHEMA_FILE = "sqdp.schema.json"
_RELEASED_SCHEMAS = (
    "96b36225374a00efd49dd2cfa8e822d0a5e822cca3f745a5975cf2282e23fa2d",
    "6eae0684e70002d8779ab65d5cf768415768f7e06fb886fb93ddb4168d953959",
    "90719c2dea5cff6a41f854db70eb685ab2131fef170c098d71a9b21ee47b2661",
)  # their hashes
_STARTER = f"""\
# yaml-language-server: $schema={_SCHEMA_FILE}
# Run this with `sqdp run`. `sqdp list` shows every problem and method, with parameters and defaults.
title: My experiment

# A built-in problem. For your own: {{name: file, path: model.sof.json}} or {{name: python, factory: model.py:build}}
problem: {{name: maxquad, n: 10}}

# A grid, or a list of mappings. Each case overrides the problem's parameters.
cases: {{mu: [10, 100]}}

methods:
  - qcsc
  - {{name: proximal-bundle, step: [0.1, 1.0]}}  # a list sweeps a parameter

stop:
  tolerance: 1e-4  # absolute
  time_limit: 60   # seconds a run
"""


def list_all() -> None:
    for heading, registry in (("Problems", PROBLEMS), ("Methods", METHODS)):
        print(heading)
        for name, kind in registry.items():
            print(f"  {name}\n{wrapped((kind.__doc__ or '').splitlines()[0], 6, 6)}")
            if kind.model_fields:
                print(_defaults(kind))
        print()
    print("Solvers")
    _print_columns(SOLVERS)
    print(f"\nStopping\n{_defaults(Stop)}\n\nBundled configs")
    _print_columns({name: load_config(path).title or "" for name, path in bundled_configs().items()})


def wrapped(text: str, first_indent: int, later_indent: int) -> str:
    """Lines that fit a terminal."""
    return textwrap.fill(
        text, _WIDTH, initial_indent=" " * first_indent, subsequent_indent=" " * later_indent, break_on_hyphens=False
    )


def _print_columns(texts: Mapping[str, str]) -> None:
    width = max(map(len, texts), default=0) + 2
    for name, text in texts.items():
        print(wrapped(name.ljust(width) + text, 2, 2 + width))


def _defaults(kind: type[Parameters]) -> str:
    return wrapped("  ".join(f"{key}={_default(field)}" for key, field in kind.model_fields.items()), 6, 6)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "(required)"
    # Pydantic 2.10.0 calls no factory without `validated_data`.
    value = field.get_default(call_default_factory=True, validated_data={})
    return shown(value).replace(", ", ",")  # so that no line breaks inside a list


def init(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path}: exists already, and is left as it is")
    write_atomically(path, _STARTER)
    schema = path.with_name(_SCHEMA_FILE)
    with nullcontext() if content_hash(schema) in _RELEASED_SCHEMAS else moved_aside(schema):
        write_atomically(schema, schema_text())
    print(f"Wrote {path}, and {_SCHEMA_FILE} for editors. Next: sqdp run {path}")


def schema_text() -> str:
    """The JSON Schema of a config, in its usual spelling."""
    schema = Config.model_json_schema()
    definitions, keys = schema["$defs"], schema["properties"]
    shared = {key: MethodEntry.model_json_schema()["properties"][key] for key in ("label", "stop")}
    definitions["Entry"] = _entries(PROBLEMS, {}, definitions, sweeps=False)
    definitions["MethodEntry"] = _entries(METHODS, shared, definitions, sweeps=True)
    keys["methods"] = {"anyOf": [keys["methods"], {"$ref": "#/$defs/MethodEntry"}]}
    for key, shorthand in (("stop", "string"), ("repeats", "integer"), ("figure", "string")):
        keys[key] = {"anyOf": [keys[key], {"type": shorthand}]}
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "sqdp config"}
    return json.dumps(schema | head | {"oneOf": [{"required": ["method"]}, {"required": ["methods"]}]}, indent=1) + "\n"


def _entries(
    registry: Mapping[str, type[Parameters]], shared: dict[str, Any], definitions: dict[str, Any], sweeps: bool
) -> dict[str, Any]:
    choices: list[dict[str, Any]] = [{"enum": list(registry)}]
    for name, kind in registry.items():
        own = kind.model_json_schema()
        definitions |= own.pop("$defs", {})
        parameters = own["properties"]
        if sweeps:
            parameters = {
                key: {"anyOf": [value, {"type": "array", "items": value}]} for key, value in parameters.items()
            }
        choices.append(own | {"properties": {"name": {"const": name}} | shared | parameters, "required": ["name"]})
    return {"anyOf": choices}
