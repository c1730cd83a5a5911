"""The runs that a config asks for. Everything that can be refused is refused here, before any run starts."""

import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from sqdp_cli.core import limits, names
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.core.files import content_hash
from sqdp_cli.core.parameters import validate
from sqdp_cli.experiments.config import Config, MethodEntry, Repeats, SeedRange
from sqdp_cli.experiments.problems import build_for_plan
from sqdp_cli.methods.base import Method
from sqdp_cli.methods.registry import METHODS
from sqdp_cli.models.convex import ConvexProblem
from sqdp_cli.models.problem import KindName, Problem
from sqdp_cli.problems.base import Recipe
from sqdp_cli.problems.registry import PROBLEMS
from sqdp_cli.runs.rules.registry import check_stop
from sqdp_cli.runs.rules.stop import Stop
from sqdp_cli.training.spreading.coordinator import Workers


@dataclass(frozen=True)
class Run:
    recipe: Recipe
    case: dict[str, Any]
    method: Method
    label: str
    stop: Stop
    solver: str
    seed: int
    repeats: Repeats
    folder: Path
    kind: KindName
    files: dict[Path, str | None]  # the user's, with their hashes when the run was planned
    save_policy: bool = False
    start_policy: Path | None = None
    trusts_policy: bool = False  # to be of this model, whatever its file says
    threads: int = 1
    workers: Workers | None = None
    reports_gap: bool = False  # whatever the stopping rule
    reports_tail: bool = False  # the mean and the tail of simulated costs, whatever the risk measure
    built: Problem | None = None  # the problem, where the command has built it already

    def resolved(self) -> dict[str, Any]:
        """All that decides the result, apart from the code."""
        return {
            "problem": {"name": self.recipe.name, **self.recipe.model_dump()},
            "method": {"name": self.method.name, **self.method.model_dump()},
            "label": self.label,
            "stop": self.stop.model_dump(),
            "solver": self.solver,
            "seed": self.seed,
            "repeats": self.repeats.model_dump(),
            "save_policy": self.save_policy,
            "files": list((self.files | _hashed([self.start_policy] if self.start_policy else [])).values()),
        } | ({"reports_tail": True} if self.reports_tail else {})

    def changed_files(self, suffix: str = "") -> list[Path]:
        """List the files with this ending that are no longer as they were planned."""
        return [file for file, was in self.files.items() if file.name.endswith(suffix) and content_hash(file) != was]

    @cached_property
    def identity(self) -> str:
        return hashlib.sha256(json.dumps(self.resolved(), sort_keys=True).encode()).hexdigest()

    @cached_property
    def description(self) -> str:
        parts = [self.label, in_words(self.case), f"seed {self.seed}" if self.seed and "seed" not in self.case else ""]
        return ", ".join(filter(None, parts))

    @cached_property
    def file_stem(self) -> str:
        """Readable, and the same in whatever order the config lists things."""
        words = f"{self.label} {in_words(dict(sorted(self.case.items())))}"
        return f"{names.slug(words) or 'run'}-{self.identity[:10]}"


@dataclass(frozen=True)
class Experiment:
    name: str
    config: Config
    runs: list[Run]


def with_settings(experiment: Experiment, **settings: Any) -> Experiment:
    """With these fields of all its runs replaced."""
    return replace(experiment, runs=[replace(run, **settings) for run in experiment.runs])


def in_words(parameters: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {shown(value)}" for key, value in parameters.items())


def shown(value: Any) -> str:
    if isinstance(value, float):
        is_large_and_round = abs(value) >= 1e5 and float(f"{value:.0e}") == value
        return f"{value:.0e}".replace("e+0", "e") if is_large_and_round else f"{value:.12g}"
    if isinstance(value, dict) and value:
        return "(" + ", ".join(f"{key} {shown(part)}" for key, part in value.items() if part is not None) + ")"
    return value if isinstance(value, str) else json.dumps(value)


def plan(name: str, config: Config, folder: Path, built: Problem | None = None) -> Experiment:
    """`built` is the problem of a config with one case, if the caller has it."""
    if config.method is None and config.methods is None:
        raise InputError("give either `method` or `methods`")
    if config.method is not None and config.methods is not None:
        raise InputError("give either `method` or `methods`, not both")
    listed = {f"methods[{i}]": entry for i, entry in enumerate(config.methods or [])}
    entries = {"method": config.method} if config.method else listed
    with located("problem.name"):
        kind = PROBLEMS[names.resolve("problem", config.problem.name, PROBLEMS)]
    with located("seed"):
        seeds = [None] if config.seed is None else _seeds(config.seed)
    with located("cases"):
        cases = _cases(config.cases)
    _check_count(len(cases) * len(seeds) * sum(_grid_size(_swept(entry)) for entry in entries.values()))
    methods = _methods(entries, config.stop)

    reports_tail = not {"mean_cost", "tail_cost"}.isdisjoint(config.table.columns or ())
    runs = []
    for given in cases:
        recipe, case, problem = _problem(kind, config.problem.model_extra or {}, given, folder, built)
        problem_files = _hashed(recipe.files(folder))
        for place, method, label, stop in methods:
            with located(f"{place} (case {in_words(case)})" if case else place):
                method.check(problem, folder)
                check_stop(stop, method, problem)
            files = problem_files | _hashed(method.files(folder))
            for seed in seeds:
                sampling = case.get("seed", 0) if seed is None else seed
                settings = (stop, config.solver, sampling, config.repeats, folder, method.kind(problem), files)
                runs.append(
                    Run(
                        recipe,
                        case,
                        method,
                        label,
                        *settings,
                        config.save_policy,
                        reports_tail=reports_tail,
                        built=built,
                    )
                )
        _check_figure(config, problem)
    if len({run.identity for run in runs}) < len(runs):
        raise InputError("cases: two cases or seeds give the same run")
    return Experiment(name, config, runs)


def _check_count(count: int) -> None:
    if count > limits.RUNS:
        raise InputError(f"the config asks for more than the limit of {limits.RUNS:,} runs")


def _grid_size(axes: dict[str, list[Any]]) -> int:
    return math.prod(map(len, axes.values()))


def _grid(axes: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    _check_count(_grid_size(axes))
    if empty := [key for key, values in axes.items() if not values]:
        raise InputError(f"{empty[0]}: the list is empty")
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


def _seeds(given: Any) -> list[Any]:
    if isinstance(given, dict | SeedRange):
        seeds = validate(SeedRange, given)
        _check_count(seeds.count)
        return list(range(seeds.start, seeds.start + seeds.count))
    return given if isinstance(given, list) else [given]


def _cases(given: dict[str, Any] | list[dict[str, Any]] | None) -> list[dict[str, Any]]:
    """In a grid every list is an axis. In a list of cases only the seed is, for other lists are vectors."""
    if given == []:
        raise InputError("the list is empty")
    cases: list[dict[str, Any]] = []
    for entry in given if isinstance(given, list) else [given or {}]:
        axes = {key: value if isinstance(value, list) and entry is given else [value] for key, value in entry.items()}
        if key := names.find("seed", entry):
            axes[key] = _seeds(entry[key])
        cases += _grid(axes)
        _check_count(len(cases))
    return cases


def _problem(
    kind: type[Recipe], shared: dict[str, Any], given: dict[str, Any], folder: Path, built: Problem | None
) -> tuple[Recipe, dict[str, Any], Problem]:
    def respelled(parameters: dict[str, Any]) -> dict[str, Any]:
        fields = {names.find(key, kind.model_fields) or key: value for key, value in parameters.items()}
        return fields if len(fields) == len(parameters) else parameters

    case = respelled(given)
    with located(f"problem, with cases ({in_words(case)})" if case else "problem"):
        if "seed" in case:
            validate(SeedRange, {"count": 1, "start": case["seed"]})
        only_samples = "seed" not in kind.model_fields and kind.model_config.get("extra") != "allow"
        parameters = respelled(shared)
        for key, value in case.items():
            outer, dot, inner = key.partition(".")
            if dot and outer in kind.model_fields and isinstance(parameters.get(outer, {}), dict):
                parameters = parameters | {outer: parameters.get(outer, {}) | {inner: value}}  # as in risk.weight
            elif not (key == "seed" and only_samples):
                parameters = parameters | {key: value}
        recipe = validate(kind, parameters)
        values = recipe.model_dump()
        problem = built or build_for_plan(recipe, folder)
        return recipe, {key: values.get(key, value) for key, value in case.items()}, problem


def _swept(entry: MethodEntry) -> dict[str, list[Any]]:
    return {key: value for key, value in (entry.model_extra or {}).items() if isinstance(value, list)}


def _methods(entries: dict[str, MethodEntry], shared_stop: Stop) -> list[tuple[str, Method, str, Stop]]:
    found = []
    for place, entry in entries.items():
        with located(place):
            kind = METHODS[names.resolve("method", entry.name, METHODS)]
            stop = shared_stop.model_copy(update=entry.stop.model_dump(exclude_unset=True) if entry.stop else {})
            for swept in _grid(_swept(entry)):
                method = validate(kind, (entry.model_extra or {}) | swept)
                label = entry.label or method.default_label()
                suffix = f" ({in_words(swept)})" if swept else ""
                found.append((place, method, label.removesuffix(suffix) + suffix, stop))
    # Methods that would share a label are told apart by the parameters that the config gives them.
    counts = Counter(label for _, _, label, _ in found)
    for i, (place, method, label, stop) in enumerate(found):
        if counts[label] > 1 and (given := method.model_dump(exclude_unset=True)):
            found[i] = (place, method, f"{label} ({in_words(given)})", stop)
    counts = Counter(label for _, _, label, _ in found)
    for place, _, label, _ in reversed(found):
        if counts[label] > 1:
            raise InputError(f"{place}: two methods have the label '{label}'; give one a `label` of its own")
    return found


def _check_figure(config: Config, problem: Problem) -> None:
    kind = config.figure and config.figure.kind
    if kind == "cuts" and not (isinstance(problem, ConvexProblem) and len(problem.x0) == 1):
        raise InputError("figure: `cuts` needs a deterministic problem in one variable")
    if kind == "milestones" and not config.stop.milestones:
        raise InputError("figure: `milestones` needs stop.milestones")


def _hashed(files: list[Path]) -> dict[Path, str | None]:
    return {file: content_hash(file) for file in files}
