"""`sqdp list` and `sqdp init`: what a config can say."""

import json
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sqdp_cli.errors import InputError
from sqdp_cli.experiments.config import Config, MethodEntry
from sqdp_cli.experiments.loading import bundled_configs, load_config
from sqdp_cli.experiments.plan import shown
from sqdp_cli.files import write_atomically
from sqdp_cli.methods.registry import METHODS
from sqdp_cli.parameters import Parameters
from sqdp_cli.problems.registry import PROBLEMS
from sqdp_cli.runs.stop import Stop
from sqdp_cli.solvers.solver import SOLVERS

_SCHEMA_FILE = "sqdp.schema.json"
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
            print(f"  {name}\n{_indented((kind.__doc__ or '').splitlines()[0])}")
            if kind.model_fields:
                print(_indented(_defaults(kind)))
        print()
    print("Solvers", *(f"  {name:<10}{text}" for name, text in SOLVERS.items()), sep="\n")
    print(f"\nStopping\n{_indented(_defaults(Stop))}\n\nBundled configs")
    for name, path in bundled_configs().items():
        print(f"  {name:<26}{load_config(path).title}")


def _indented(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent=" " * 6, subsequent_indent=" " * 6, break_on_hyphens=False)


def _defaults(kind: type[Parameters]) -> str:
    return "  ".join(
        f"{key}=" + ("(required)" if field.is_required() else shown(field.get_default(call_default_factory=True)))
        for key, field in kind.model_fields.items()
    )


def init(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path}: exists already, and is left as it is")
    write_atomically(path, _STARTER)
    write_atomically(path.with_name(_SCHEMA_FILE), schema_text())
    print(f"Wrote {path}, and {_SCHEMA_FILE} for editors. Next: sqdp run {path}")


def schema_text() -> str:
    """The JSON Schema of a config, in its usual spelling."""
    schema = Config.model_json_schema()
    definitions, keys = schema["$defs"], schema["properties"]
    shared = {key: MethodEntry.model_json_schema()["properties"][key] for key in ("label", "stop")}
    definitions["Entry"] = _entries(PROBLEMS, {}, sweeps=False)
    definitions["MethodEntry"] = _entries(METHODS, shared, sweeps=True)
    keys["methods"] = {"anyOf": [keys["methods"], {"$ref": "#/$defs/MethodEntry"}]}
    for key, shorthand in (("stop", "string"), ("repeats", "integer"), ("figure", "string")):
        keys[key] = {"anyOf": [keys[key], {"type": shorthand}]}
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "sqdp config"}
    return json.dumps(schema | head | {"oneOf": [{"required": ["method"]}, {"required": ["methods"]}]}, indent=1) + "\n"


def _entries(registry: Mapping[str, type[Parameters]], shared: dict[str, Any], sweeps: bool) -> dict[str, Any]:
    choices: list[dict[str, Any]] = [{"enum": list(registry)}]
    for name, kind in registry.items():
        own = kind.model_json_schema()
        parameters = own["properties"]
        if sweeps:
            parameters = {
                key: {"anyOf": [value, {"type": "array", "items": value}]} for key, value in parameters.items()
            }
        choices.append(own | {"properties": {"name": {"const": name}} | shared | parameters, "required": ["name"]})
    return {"anyOf": choices}
