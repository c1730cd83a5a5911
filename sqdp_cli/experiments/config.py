"""The keys of a config file. docs/configs.md describes them."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from sqdp_cli.core.parameters import Count, Parameters, Positive, Seed
from sqdp_cli.runs.rules.stop import Stop


def _from_text(key: str) -> BeforeValidator:
    """Lets one value stand for a mapping with that key."""
    return BeforeValidator(lambda given: given if isinstance(given, dict | Parameters | list | None) else {key: given})


Metric = Literal[
    "seconds",
    "cpu_seconds",
    "iterations",
    "oracle_calls",
    "solves",
    "lower_bound",
    "upper_bound",
    "bounds",
    "estimated_cost",
    "true_cost",
    "excess_cost",
    "gap",
    "gap_limit",
    "mean_cost",
    "tail_cost",
    "milestones",
]


class Repeats(Parameters):
    """Time a run `count` times, but start no repeat after `budget` seconds."""

    count: Count = 1
    budget: Positive | None = None


class SeedRange(Parameters):
    count: Count
    start: Seed = 0


class TableOptions(Parameters):
    caption: str | None = None
    rows: Literal["methods", "cases", "runs"] | None = None
    columns: list[Metric] | None = Field(default=None, min_length=1)
    over_seeds: Literal["mean", "quartiles"] | None = None


class FigureOptions(Parameters):
    kind: Literal["time", "iterations", "cuts", "excess", "milestones"]
    title: str | None = None


class Entry(Parameters):
    """A problem or a method: its name, and its parameters as further keys."""

    model_config = ConfigDict(extra="allow")
    name: str


class MethodEntry(Entry):
    model_config = ConfigDict(coerce_numbers_to_str=True)
    label: str | None = Field(default=None, min_length=1, max_length=200)
    stop: Stop | None = None


Methods = Annotated[
    list[Annotated[MethodEntry, _from_text("name")]],
    BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
    Field(min_length=1),
]


class Config(Parameters):
    model_config = ConfigDict(coerce_numbers_to_str=True)
    version: Literal[1] = 1
    title: str | None = Field(default=None, max_length=500)
    problem: Annotated[Entry, _from_text("name")]
    cases: dict[str, Any] | list[dict[str, Any]] | None = None
    method: Annotated[MethodEntry, _from_text("name")] | None = None
    methods: Methods | None = None
    stop: Annotated[Stop, _from_text("rule")] = Stop()
    solver: Literal["auto", "highs", "osqp", "daqp", "clarabel"] = "auto"
    seed: Seed | Annotated[list[Seed], Field(min_length=1)] | SeedRange | None = None
    repeats: Annotated[Repeats, _from_text("count")] = Repeats()
    save_policy: bool = False
    table: TableOptions = TableOptions()
    figure: Annotated[FigureOptions, _from_text("kind")] | None = None
