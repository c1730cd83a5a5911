"""The problems that this process has built, so that a run need not build again what planning or the last run did."""

import gc
import sys
import time
from pathlib import Path
from typing import TypeAlias

from sqdp_cli.models.problem import Problem
from sqdp_cli.problems.base import Recipe

_Key: TypeAlias = tuple[str, str, Path]
_ROOM = 10**9  # bytes: a process that has been larger keeps one problem at a time
_COLLECTING_PAUSE = 2.0  # seconds. A collection takes longer than a small run, which leaves little to collect

_last_collection = -_COLLECTING_PAUSE
_planned: dict[_Key, Problem] = {}  # that no run has used yet
_latest_of_user: dict[_Key, Problem] = {}  # user code may have state, which its next call or a run changes
_in_use: dict[_Key, Problem] = {}


def build_for_plan(recipe: Recipe, folder: Path) -> Problem:
    """Build the problem from the files as they are, and keep it for its first run."""
    _in_use.clear()
    _latest_of_user.clear()
    if not _has_room():
        _planned.clear()
    problem = recipe.build(folder)
    (_latest_of_user if recipe.has_state else _planned)[_key(recipe, folder)] = problem
    return problem


def problem_for_run(recipe: Recipe, folder: Path) -> Problem:
    """Runs in a row share a problem and its reference optimum. What user code has built serves one run only."""
    key = _key(recipe, folder)
    if key in _in_use:
        return _in_use[key]
    problem = (_latest_of_user if recipe.has_state else _planned).pop(key, None)
    _in_use.clear()
    if recipe.has_state:
        _latest_of_user.clear()
    if not _has_room():
        _planned.clear()
    _collect_garbage()
    if problem is None:
        problem = recipe.build(folder)
    if not recipe.has_state:
        _in_use[key] = problem
    return problem


def _collect_garbage() -> None:
    """A model's large arrays hang on few objects, which Python would be slow to look at."""
    global _last_collection
    if time.monotonic() >= _last_collection + _COLLECTING_PAUSE:
        gc.collect()
        _last_collection = time.monotonic()


def _key(recipe: Recipe, folder: Path) -> _Key:
    return recipe.name, repr(recipe.model_dump()), folder


def _has_room() -> bool:
    if sys.platform == "win32":
        return False
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) < _ROOM
