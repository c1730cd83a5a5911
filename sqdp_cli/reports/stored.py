"""A results folder of any release, read back from runs.csv and provenance.json."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from sqdp_cli.core.errors import InputError
from sqdp_cli.experiments.provenance import FORMAT_VERSION

Frame: TypeAlias = Any  # a pandas DataFrame

_COUNTS = ["seed", "iterations", "solves", "fallbacks", "seconds", "cpu_seconds", "repeats"]
_FIGURES = ["oracle_calls", "lower_bound", "upper_bound", "true_cost", "optimum"]
_STATUSES = ["converged", "iteration_limit", "time_limit", "interrupted", "failed"]


@dataclass(frozen=True, eq=False)
class StoredResults:
    folder: Path
    provenance: dict[str, Any]
    runs: Frame

    @property
    def case_columns(self) -> list[str]:
        return list(self.runs.columns[: self.runs.columns.get_loc("method")])

    @property
    def config(self) -> dict[str, Any]:
        return dict(self.provenance["config"])


def read_results(folder: Path) -> StoredResults:
    """Raises FileNotFoundError if one of the two files is missing, and InputError if one is damaged."""
    path = folder / "provenance.json"
    try:
        provenance = json.loads(path.read_bytes())
        if (version := provenance["format_version"]) != FORMAT_VERSION:
            raise InputError(f"{folder}: results of format version {version}; this sqdp reads version {FORMAT_VERSION}")
        config = provenance["config"]
        if not isinstance(config["problem"]["name"], str) or not all(
            isinstance(method["label"], str) and isinstance(method["stop"], dict) for method in config["methods"]
        ):
            raise ValueError("its config is not one that sqdp wrote")
        path = folder / "runs.csv"
        runs = read_table(path, _COUNTS, _FIGURES, label=str, seconds_of_repeats=str, cpu_seconds_of_repeats=str)
        if runs.empty or not runs["status"].isin(_STATUSES).all() or runs[["method", "label"]].isna().any(axis=None):
            raise ValueError("it has no runs, or one with no method or status")
        runs["parameters"].map(lambda text: dict(json.loads(text)))  # the last of the columns that are never empty
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from None
    return StoredResults(folder, provenance, runs)


def read_table(path: Path, filled: list[str], optional: list[str], **types: type) -> Frame:
    """Read a CSV file in which these columns hold numbers. Raises ValueError or KeyError if they do not."""
    table = pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])
    for name in (*filled, *optional):
        table[name] = pd.to_numeric(table[name])
    if table[filled].isna().any(axis=None):
        raise ValueError("a row is cut short")
    return table


def damaged(path: Path, error: Exception) -> InputError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
    return InputError(f"{path}: the file is damaged ({cause})")
