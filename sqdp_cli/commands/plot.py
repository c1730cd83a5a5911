"""`sqdp plot`."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from sqdp_cli.core import backups, names
from sqdp_cli.core.errors import InputError, located
from sqdp_cli.reports.plots import matching
from sqdp_cli.reports.plots.errors import EFFORTS, draw_errors, errors_of
from sqdp_cli.reports.plots.profiles import draw_profile
from sqdp_cli.reports.plots.traces import Trace, read_traces
from sqdp_cli.reports.stored import Frame
from sqdp_cli.reports.style import panels, set_title

_FORMATS = ("png", "pdf", "svg")
_MOST_PANELS = 9  # in one file
_DPI = 150


def plot(folders: Sequence[Path], effort: str, is_profile: bool, file_format: str, out: Path) -> list[Path]:
    """Draw the folders' runs, and return the files that were written."""
    with located("--x"):
        effort = names.resolve("axis", effort, EFFORTS)
    with located("--format"):
        file_format = names.resolve("format", file_format, _FORMATS)
    distinct = {folder.resolve(): folder for folder in folders}.values()
    traces = [trace for folder in distinct for trace in _usable(folder, effort)]
    if blocking := next((path for path in (out, *out.parents) if path.is_file()), None):
        raise InputError(f"--out: {blocking} is a file, and the plots need a folder")
    if is_profile:
        return [_profile(traces, effort, out / f"profile_by_{effort}.{file_format}")]
    return _errors(traces, effort, out / f"error_by_{effort}.{file_format}")


def _usable(folder: Path, effort: str) -> list[Trace]:
    traces = read_traces(folder)
    finished = [trace for trace in traces if trace.is_finished]
    if not finished:
        raise InputError(f"{folder}: all its runs failed or were interrupted")
    if effort == "oracle_calls" and any(trace.kind != "deterministic" for trace in finished):
        raise InputError(f"{folder}: its problem is stochastic and has no oracle calls; use --x iterations or seconds")
    return traces


def _errors(everything: list[Trace], effort: str, first_path: Path) -> list[Path]:
    matching.check_one_problem(everything)
    traces = [trace for trace in everything if trace.is_finished]
    cases = list(matching.by_case(traces).items())
    if not any(np.isfinite(errors).any() for _, case in cases for errors in errors_of(case)[1].values()):
        raise InputError(f"{traces[0].folder}: holds no curves, and no optimum or gap from which to tell an error")
    if unfinished := len(everything) - len(traces):
        _note(f"{unfinished} of {len(everything)} runs failed or were interrupted, and are left out")
    for folder in dict.fromkeys(trace.folder for trace in traces if not trace.has_curve and trace.row["iterations"]):
        _note(f"{folder} lacks curves.csv and usable logs, so only the end of a run is drawn; run its config again")
    lines = matching.line_names(traces)
    styles = matching.styles_of(lines)
    seeds = max(max(pd.Series([lines[trace] for trace in case]).value_counts()) for _, case in cases)
    title = traces[0].problem.get("factory") or traces[0].problem.get("path") or traces[0].problem["name"]
    title += f": median and quartiles of {seeds} seeds" if seeds > 1 else ""
    title += "" if any(trace.has_curve for trace in traces) else " (where the runs ended)"
    pages = [cases[start : start + _MOST_PANELS] for start in range(0, len(cases), _MOST_PANELS)]
    paths = [first_path, *(first_path.with_stem(f"{first_path.stem}_{i}") for i in range(2, len(pages) + 1))]
    with backups.replacing(first_path.parent, [path.name for path in paths]):
        for path, page in zip(paths, pages, strict=True):
            with panels(path, len(page), title, _DPI) as axes:
                for each, (name, case) in zip(axes, page, strict=True):
                    draw_errors(each, case, effort, lines, styles)
                    set_title(each, name)
    return paths


def _profile(traces: list[Trace], effort: str, path: Path) -> Path:
    lines = matching.line_names(traces)
    efforts = efforts_to_converge(traces, lines, effort)
    title = f"Performance profile on {names.counted(len(efforts), 'instance')}"
    with backups.replacing(path.parent, [path.name]), panels(path, 1, title, _DPI) as (axes,):
        draw_profile(axes, efforts, effort.replace("_", " "), matching.styles_of(lines))
    return path


def efforts_to_converge(traces: list[Trace], lines: dict[Trace, str], effort: str) -> Frame:
    """Return a row for each instance and seed that all lines were run on, with NaN where a run did not converge."""
    rows, are_tolerances_alike = [], True
    for case in matching.by_case(traces).values():
        for instance in matching.by_instance(case):
            matching.known_optimum(instance)
            asked = {(trace.stop.get("tolerance"), trace.stop.get("relative_tolerance")) for trace in instance}
            are_tolerances_alike &= len(asked) == 1
            for seed in dict.fromkeys(trace.row["seed"] for trace in instance):
                own = [trace for trace in instance if trace.row["seed"] == seed]
                rows.append(
                    {lines[each]: each.row[effort] if each.row["status"] == "converged" else None for each in own}
                )
    everyone = list(dict.fromkeys(lines.values()))
    whole = [row for row in rows if len(row) == len(everyone)]
    if not whole:
        lacking = next(trace for trace in traces if lines[trace] not in rows[0])
        raise InputError(
            f"{lacking.folder}: '{lacking.label}' was run on another problem, case or seed than the methods of "
            f"{traces[0].folder}, and a profile needs instances on which all methods were run"
        )
    efforts = pd.DataFrame(whole, columns=everyone, dtype=float)
    if efforts.isna().all(axis=None):
        raise InputError(f"{traces[0].folder}: no run converged, and a profile compares the effort to converge")
    if len(whole) < len(rows):
        _note(f"{len(rows) - len(whole)} of {len(rows)} instances lack some method, and are left out")
    if not are_tolerances_alike:
        _note("the runs of an instance had different tolerances, which favours those with the looser one")
    return efforts


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)
