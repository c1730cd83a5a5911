"""From keyword options to a driver that is ready to run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sqdp_cli.core import names
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.parameters import Count, Parameters, Seed, validate
from sqdp_cli.methods.base import Context
from sqdp_cli.methods.registry import METHODS
from sqdp_cli.models.problem import Problem
from sqdp_cli.runs.driver import Driver
from sqdp_cli.runs.rules.registry import check_stop
from sqdp_cli.runs.rules.stop import Stop
from sqdp_cli.solvers.solver import SOLVERS, Solver


class _Running(Parameters):
    seed: Seed = 0
    threads: Count = 1


def prepare(problem: Problem, method_name: str, options: Mapping[str, Any]) -> Driver:
    """`options` holds the method's parameters, the keys of a config's `stop`, `solver`, `seed` and `threads`."""
    kind = METHODS[names.resolve("method", method_name, [name for name in METHODS if name != "python"])]
    valid = [*kind.model_fields, *Stop.model_fields, "solver", *_Running.model_fields]
    given = {names.resolve("option", key, valid): value for key, value in options.items()}
    if len(given) < len(options):
        raise InputError("an option is given twice, in two spellings")
    method = validate(kind, {key: given[key] for key in kind.model_fields if key in given})
    stop = validate(Stop, {key: given[key] for key in Stop.model_fields if key in given})
    method.check(problem, Path())
    check_stop(stop, method, problem)
    running = validate(_Running, {key: given[key] for key in _Running.model_fields if key in given})
    solver = Solver(names.resolve("solver", given.get("solver", "auto"), SOLVERS), threads=running.threads)
    return Driver(method, problem, stop, Context(solver, running.seed))
