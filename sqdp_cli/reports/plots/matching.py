"""Which stored runs belong together: those of one case share a panel, and those of one method a line."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from sqdp_cli.core.errors import InputError
from sqdp_cli.experiments.plan import in_words, shown
from sqdp_cli.reports.plots.traces import Trace
from sqdp_cli.reports.style import Styles, colour, line_styles

_SAME_OPTIMUM = 1e-6  # relative, beyond the runs' own tolerances


def by_case(traces: list[Trace]) -> dict[str, list[Trace]]:
    """Group the runs by their problem's parameters, apart from its seed. The key names what tells the cases apart.

    A parameter counts only if all folders of its problem record it, since a release may have added it.
    """
    cases: dict[str, list[Trace]] = defaultdict(list)
    problems = _grouped(traces, "name")
    for name, own in problems.items():
        recorded = [
            {key for trace in own if trace.folder == folder for key in trace.problem} for folder in _folders(own)
        ]
        varied = dict.fromkeys(key for trace in own for key in trace.varied)
        differing = [key for key in set.intersection(*recorded) if len(_grouped(own, key)) > 1]
        keys = [key for key in varied | dict.fromkeys(sorted(differing)) if key != "seed"]
        for trace in own:
            words = in_words({key: trace.problem[key] for key in keys if key in trace.problem})
            cases[", ".join(filter(None, [name if len(problems) > 1 else "", words]))].append(trace)
    return cases


def by_instance(traces: list[Trace]) -> list[list[Trace]]:
    """Split the runs of one case by the seed of its data."""
    return list(_grouped(traces, "seed").values())


def check_one_problem(traces: list[Trace]) -> None:
    """Refuse a folder that shares no case with another."""
    first, folders = traces[0], _folders(traces)
    for trace in traces:
        if trace.problem["name"] != first.problem["name"]:
            raise InputError(
                f"{trace.folder}: holds results of another problem, {trace.problem['name']}, "
                f"where {first.folder} has {first.problem['name']}"
            )
    together = [_folders(own) for own in by_case(traces).values()]
    for folder in reversed(folders[1:] and folders):
        if not any(folder in each and len(each) > 1 for each in together):
            ours = next(trace.problem for trace in traces if trace.folder == folder)
            other = next(trace for trace in traces if trace.folder != folder)
            keys = [key for key in ours if shown(ours[key]) != shown(other.problem.get(key, ours[key]))]
            words = [in_words({key: each[key] for key in keys}) for each in (ours, other.problem)]
            cause = f": it has {words[0]}, and {other.folder} has {words[1]}" if keys else ""
            raise InputError(f"{folder}: holds results of another problem, for no other folder has its cases{cause}")


def known_optimum(instance: list[Trace]) -> float | None:
    """The optimum that any run of this instance knows. Folders that disagree on it are of different problems."""
    knowing = sorted((trace for trace in instance if pd.notna(trace.row["optimum"])), key=tolerance)
    if not knowing:
        return None
    optimum = float(knowing[0].row["optimum"])
    for trace in knowing:
        if abs(trace.row["optimum"] - optimum) > tolerance(trace) + _SAME_OPTIMUM * abs(optimum):
            raise InputError(
                f"{trace.folder}: holds results of another problem, whose optimum is {trace.row['optimum']:.9g}, "
                f"where {knowing[0].folder} has {optimum:.9g}"
            )
    return optimum


def tolerance(trace: Trace) -> float:
    """The absolute error that the run aimed at, with the usual one where its config gave none."""
    size = next((abs(trace.row[key]) for key in ("optimum", "lower_bound") if pd.notna(trace.row[key])), 0.0)
    return max(trace.stop.get("tolerance") or 0.0, (trace.stop.get("relative_tolerance") or 0.0) * size) or 1e-6


def line_names(traces: list[Trace]) -> dict[Trace, str]:
    """A line is named by its label, and by its folder too where two folders have that label on one case."""
    shared = {
        label
        for own in by_case(traces).values()
        for label in {trace.label for trace in own}
        if len(_folders([trace for trace in own if trace.label == label])) > 1
    }
    folders = _short_names(_folders(traces))
    return {each: f"{each.label} [{folders[each.folder]}]" if each.label in shared else each.label for each in traces}


def styles_of(lines: dict[Trace, str]) -> Styles:
    return line_styles({name: colour(trace.row["method"], trace.parameters) for trace, name in lines.items()})


def _short_names(folders: list[Path]) -> dict[Path, str]:
    """Each folder's own name or, where two have one name, the parts of its path that not all paths share."""
    parts = [list(folder.resolve().parts) for folder in folders]
    if len({each[-1] for each in parts}) == len(parts):
        parts = [each[-1:] for each in parts]
    for end in (0, -1):
        while all(len(each) > 1 and each[end] == parts[0][end] for each in parts):
            parts = [each[1:] if end == 0 else each[:-1] for each in parts]
    return {folder: "/".join(each) for folder, each in zip(folders, parts, strict=True)}


def _folders(traces: list[Trace]) -> list[Path]:
    return list(dict.fromkeys(trace.folder for trace in traces))


def _grouped(traces: list[Trace], parameter: str) -> dict[Any, list[Trace]]:
    groups = defaultdict(list)
    for trace in traces:
        groups[shown(trace.problem.get(parameter))].append(trace)
    return groups
