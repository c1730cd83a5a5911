"""Our own question on Tables 1-5: how QCSC does against rivals at their best settings, all under one stopping rule."""

import json
from collections import Counter
from typing import Any

import pandas as pd

from sqdp_cli.paper.deterministic import TABLES
from sqdp_cli.paper.results import Results, Section, table
from sqdp_cli.paper.timing import outcome, time_ratio
from sqdp_cli.reports.plots.profiles import draw_profile
from sqdp_cli.reports.stored import Frame
from sqdp_cli.reports.style import colour, line_styles, panels

_COMPOSITE = "U-PB composite"
_METHODS = {
    "QCSC": "qcsc",
    "LVL": "level-bundle",
    "PBM-1": "proximal-bundle",
    "U-PB": "u-pb",
    _COMPOSITE: "u-pb",
    "SUBGRAD RS": "restarted-subgradient",
}
_SETTINGS = {"LVL": ["lower_bound"], "PBM-1": ["step", "min_step"], "U-PB": ["step", "cycle_length"]}
_SETTINGS[_COMPOSITE] = _SETTINGS["U-PB"]
_MEASURES = {"oracle_calls": "oracle calls", "cpu_seconds": "CPU time"}


def fair_comparison(results: Results) -> Section:
    runs = pd.concat(
        [results.runs(f"fair_{config}").assign(problem=name) for config, name in TABLES.items()], ignore_index=True
    )
    runs["case"] = (runs.problem + ", " + runs.case).str.removesuffix(", ")
    runs["parameters"] = runs.parameters.map(json.loads)
    runs["line"] = [_line(run) for run in runs.itertuples()]
    cases, lines = runs.case.unique(), [line for line in _METHODS if line in set(runs.line)]
    solved = runs[runs.status == "converged"]
    best = {
        measure: solved.pivot_table(measure, "case", "line", "min").reindex(index=cases, columns=lines)
        for measure in _MEASURES
    }
    title = f"Performance profiles on the {len(cases)} cases of Tables 1-5"
    styles = line_styles({line: colour(_METHODS[line], {}) for line in lines})
    with panels(results.folder / "performance_profile.png", 2, title) as axes:
        for each, (measure, name) in zip(axes, _MEASURES.items(), strict=True):
            draw_profile(each, best[measure], name, styles)

    def cell(case: str, line: str) -> str:
        calls, seconds = best["oracle_calls"][line][case], best["cpu_seconds"][line][case]
        return "none converged" if pd.isna(calls) else f"{calls:.0f} / {1e3 * seconds:.1f}"

    def setting(case: str, line: str) -> str:
        tried = solved[(solved.case == case) & (solved.line == line)]
        parameters = {} if tried.empty else tried.parameters[tried.oracle_calls.idxmin()]
        values = [parameters[key] for key in _SETTINGS[line] if key in parameters]
        return ", ".join(value if isinstance(value, str) else f"{value:g}" for value in values)

    tuned = [line for line in lines if line in _SETTINGS]
    text = (
        "This is our question and no claim of the paper, so it has no verdict. In Tables 1-5, QCSC and LVL stop on "
        "their own gap, and the others when they are near the known optimum. Here all stop on f - f* <= eps, and each "
        "rival takes, case by case and measure by measure, the best of the parameter values that the paper lists. "
        f"Against the rivals that are not told mu, {_score(solved[solved.line != _COMPOSITE], len(cases))}."
    )
    if _COMPOSITE in lines:
        against = _score(solved[solved.line.isin(["QCSC", _COMPOSITE])], len(cases))
        text += f" The composite U-PB is told mu too, and against it {against}."
    return Section(
        [
            text,
            "Each cell has oracle calls / milliseconds.",
            table(["Case", *lines], [[case, *(cell(case, line) for line in lines)] for case in cases]),
            "These are the settings with the fewest calls.",
            table(
                ["Case", *(f"{line}: {', '.join(_SETTINGS[line])}" for line in tuned)],
                [[case, *(setting(case, line) for line in tuned)] for case in cases],
            ),
            "![Dolan-Moré performance profiles](performance_profile.png)",
        ]
    )


def _line(run: Any) -> str:
    if run.parameters.get("composite"):
        return _COMPOSITE
    return {method: line for line, method in reversed(_METHODS.items())}[run.method]


def _score(solved: Frame, cases: int) -> str:
    """How QCSC does against the best of the other runs, in words. It loses a case that it did not solve."""
    fewest, outcomes = 0, Counter[str]()
    for _, case in solved.groupby("case"):
        own, rivals = case[case.line == "QCSC"], case[case.line != "QCSC"]
        if len(own):
            fewest += not (rivals.oracle_calls < own.oracle_calls.min()).any()
            outcomes[outcome(time_ratio(rivals.nsmallest(1, "cpu_seconds"), own)) if len(rivals) else "wins"] += 1
    return (
        f"QCSC needs the fewest oracle calls, or as few, on {fewest} of {cases} cases, and on time it wins "
        f"{outcomes['wins']}, ties {outcomes['ties']} and loses {cases - outcomes['wins'] - outcomes['ties']}"
    )
