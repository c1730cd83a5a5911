"""An experiment's results in the paper's layouts, and as runs.csv."""

import dataclasses
import json
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.experiments.plan import Experiment, Run, in_words, shown
from sqdp_cli.reports.text import Cell, Mark, Table, csv_text, status_mark
from sqdp_cli.runs.noise import cost_scale, denoised, shown_gap
from sqdp_cli.runs.result import Result

_FIELDS = [field.name for field in dataclasses.fields(Result)]
_RESULT_COLUMNS = _FIELDS[: _FIELDS.index("note") + 1]
_RUN_COLUMNS = ["method", "label", "seed", *_RESULT_COLUMNS, "parameters"]
_CAPTION_PARAMETERS = ("T", "n", "M", "mu", "lambda0", "limit", "alpha", "beta", "x0", "path")
_SAMPLED = Mark("sampled", "A sampled gap, which is an estimate.")

Case = dict[str, list[tuple[Run, Result]]]  # by label, a run for each seed


def seconds(value: float) -> str:
    return f"{value:.4f}" if value >= 1e-3 else f"{value:.5f}"


def count(value: float) -> str:
    return f"{value:.1f}".removesuffix(".0")


def cost(value: float) -> str:
    return f"{value:.9g}" if abs(value) < 1e7 else f"{value:.11g}"


class Column(NamedTuple):
    header: str
    values: Callable[[Result], tuple[float | None, ...]]
    styles: tuple[Callable[[float], str], ...]
    pattern: str = "{}"
    marked: bool = True  # if its run did not converge
    header_if_maximised: str | None = None


def _field(name: str, header: str, style: Callable[[float], str]) -> Column:
    return Column(header, lambda result: (getattr(result, name),), (style,))


def _costs(*names: str) -> Callable[[Result], tuple[float | None, ...]]:
    """Reads fields in units of cost, without their rounding noise."""

    def values(result: Result) -> tuple[float | None, ...]:
        scale = cost_scale(result)
        figures = [getattr(result, name) for name in names]
        return tuple(None if figure is None else denoised(figure, scale) for figure in figures)

    return values


def _cost_field(name: str, header: str, digits: int, header_if_maximised: str | None = None) -> Column:
    return Column(header, _costs(name), (f"{{:.{digits}g}}".format,), header_if_maximised=header_if_maximised)


_COLUMNS = {
    "seconds": _field("seconds", "Time(s)", seconds),
    "cpu_seconds": _field("cpu_seconds", "CPU (s)", seconds),
    "iterations": _field("iterations", "Iterations", count),
    "oracle_calls": _field("oracle_calls", "Oracle calls", count),
    "solves": _field("solves", "Solves", count),
    "lower_bound": Column("LB", _costs("lower_bound"), (cost,)),
    "upper_bound": Column("UB", _costs("upper_bound"), (cost,)),
    "bounds": Column("LB/UB", _costs("lower_bound", "upper_bound"), (cost, cost), "{}/{}"),
    "true_cost": Column("True cost", _costs("true_cost"), (cost,), header_if_maximised="True value"),
    "excess_cost": _cost_field("excess_cost", "True excess cost", 3, "True shortfall"),
    "estimated_cost": Column(
        "Estimated Expected Total Cost",
        _costs("estimated_cost", "estimated_cost_half_width"),
        ("{:.7g}".format, "{:.3g}".format),
        "{} ± {}",
        header_if_maximised="Estimated Expected Total Value",
    ),
    "mean_cost": _cost_field("mean_cost", "Sample mean cost", 6, "Sample mean value"),
    "tail_cost": _cost_field("tail_cost", "Cost in worst 5%", 6, "Value in worst 5%"),
    "gap": Column("Gap", lambda result: (shown_gap(result),), ("{:.3g}".format,)),
    "gap_limit": _cost_field("gap_limit", "Gap limit", 3),
}


_MEASURED_GAP = "a policy whose gap was measured, as under the rule `sampled-gap` or with `stop.samples`"
_SIMULATION = "a policy from sddp or sqdp that could be simulated, and `stop.samples` other than 0"
_NEEDS = {
    "oracle_calls": "a deterministic problem",
    "lower_bound": "a method that bounds the optimum from below",
    "upper_bound": "a method that bounds the optimum from above, or a policy that was judged on its whole tree",
    "bounds": "a method that bounds the optimum",
    "true_cost": "a two-stage decision whose expected cost can be worked out",
    "excess_cost": "a two-stage decision whose expected cost and optimum are known",
    "estimated_cost": f"a two-stage decision, or {_MEASURED_GAP}",
    "gap_limit": _MEASURED_GAP,
    "mean_cost": _SIMULATION,
    "tail_cost": _SIMULATION,
}


def _milestone(error: float, relative: bool = False) -> Column:
    def reached(result: Result) -> tuple[float | None, ...]:
        return next(((iteration, time) for at, iteration, time in result.milestones if at == error), (None, None))

    header = f"{'Relative error' if relative else 'Error'} {error:g}: iterations / s"
    return Column(header, reached, (count, seconds), "{} / {}", marked=False)


def case_of(experiment: Experiment, run: Run) -> dict[str, Any]:
    """The case that a run is shown under: without its seed where the table summarises over seeds."""
    return {key: value for key, value in run.case.items() if key != "seed" or not experiment.config.table.over_seeds}


def grouped(experiment: Experiment, results: list[Result]) -> dict[str, Case]:
    """By case, in words, and then by label."""
    groups: dict[str, Case] = {}
    for run, result in zip(experiment.runs, results, strict=True):
        groups.setdefault(in_words(case_of(experiment, run)), {}).setdefault(run.label, []).append((run, result))
    return groups


def build_table(experiment: Experiment, results: list[Result]) -> Table:
    options, groups = experiment.config.table, grouped(experiment, results)
    is_deterministic = experiment.runs[0].kind == "deterministic"
    columns = _columns(experiment, results)
    cases = {case: case_of(experiment, next(iter(by_label.values()))[0][0]) for case, by_label in groups.items()}
    keys = list(dict.fromkeys(key for case in cases.values() for key in case))
    labels = list(next(iter(groups.values())))
    notes = list(dict.fromkeys(result.note for result in results if result.note))

    def cell(case: str, label: str, column: Column) -> Cell:
        return _cell([result for _, result in groups[case][label]], column, options.over_seeds, notes)

    def parameters(case: str) -> list[str]:
        return [shown(cases[case][key]) if key in cases[case] else "" for key in keys]

    layout = options.rows or ("methods" if is_deterministic and len(cases) <= 6 else "runs")
    rows: list[list[str | Cell]]
    if layout == "methods":
        headers = [("", "Method"), *((case, column.header) for case in cases for column in columns)]
        rows = [[label, *(cell(case, label, column) for case in cases for column in columns)] for label in labels]
    elif layout == "cases":
        titles = [f"{label} {column.header.replace('CPU (s)', '(CPU)')}" for column in columns for label in labels]
        headers = [("", name) for name in keys + titles]
        rows = [
            [*parameters(case), *(cell(case, label, column) for column in columns for label in labels)]
            for case in cases
        ]
    else:
        headers = [("", name) for name in (*keys, "Method", *(column.header for column in columns))]
        rows = [
            [*parameters(case), label, *(cell(case, label, c) for c in columns)] for case in cases for label in labels
        ]
    text_columns = {"methods": 1, "cases": len(keys), "runs": len(keys) + 1}[layout]
    return Table(_caption(experiment, keys), headers, rows, text_columns, _remarks(experiment, results, columns))


def _remarks(experiment: Experiment, results: list[Result], columns: list[Column]) -> list[str]:
    remarks = []
    side = "UB" if _is_minimised(results) else "LB"
    is_shown = any(column.header in (side, "LB/UB") for column in columns)
    if is_shown and any(result.policy_bound == "statistical" for result in results):
        remarks.append(f"{side} is a statistical estimate from the last forward passes, not a bound.")
    levels = sorted({result.confidence for result in results if result.gap_kind == "sampled"})
    if levels and _COLUMNS["gap_limit"] in columns:
        percent = " or ".join(f"{100 * level:g}%" for level in levels)
        remarks.append(f"The gap is at most its limit, with {percent} confidence where it is sampled.")
    finished = [result for result in results if result.is_finished]
    for name in experiment.config.table.columns or ():
        if name in _NEEDS and finished and all(set(_COLUMNS[name].values(result)) == {None} for result in finished):
            remarks.append(f"The column {name} is empty, for it needs {_NEEDS[name]}.")
    seeds = max(len(runs) for case in grouped(experiment, results).values() for runs in case.values())
    if seeds > 1:
        average = "Median [quartiles]" if experiment.config.table.over_seeds == "quartiles" else "Mean"
        remarks.append(f"{average} of {seeds} seeds.")
    return remarks


def _is_minimised(results: list[Result]) -> bool:
    """A run that never started has the default sign."""
    return all(result.sign > 0 for result in results)


def _usual_columns(experiment: Experiment, results: list[Result]) -> list[str]:
    names = ["seconds", "iterations"]
    if experiment.runs[0].kind != "deterministic":
        optional = ["lower_bound", "upper_bound", "estimated_cost", "true_cost", "mean_cost", "tail_cost", "gap"]
        names += [name for name in optional if any(getattr(result, name) is not None for result in results)]
    if any(result.gap_kind == "sampled" and result.gap_limit is not None for result in results):
        names.append("gap_limit")
    return [*names, "milestones"]


def _columns(experiment: Experiment, results: list[Result]) -> list[Column]:
    names = experiment.config.table.columns or _usual_columns(experiment, results)
    reached = [_milestone(error, experiment.runs[0].stop.is_relative) for error in _milestones(experiment)]
    columns = [column for name in names for column in (reached if name == "milestones" else [_COLUMNS[name]])]
    if not _is_minimised(results):
        columns = [column._replace(header=column.header_if_maximised or column.header) for column in columns]
    return columns or [_COLUMNS["iterations"]]


def _milestones(experiment: Experiment) -> list[float]:
    return sorted({error for run in experiment.runs for error in run.stop.milestones}, reverse=True)


def _cell(results: list[Result], column: Column, summary: str | None, notes: list[str]) -> Cell:
    ran = [result for result in results if result.status != "failed" and result.iterations + result.seconds > 0]
    parts = []
    for values, style in zip(zip(*map(column.values, ran), strict=True), column.styles, strict=bool(ran)):
        numbers = [value for value in values if value is not None]
        if len(numbers) < len(values):
            parts.append("")
        elif summary == "quartiles":
            low, median, high = map(style, np.percentile(numbers, [25, 50, 75]))
            parts.append(f"{median} [{low}, {high}]")
        else:
            parts.append(style(float(np.mean(numbers))))
    text = column.pattern.format(*parts).removesuffix(" ± ") if any(parts) else ""
    marks = []
    if column.marked or not text or len(ran) < len(results):
        statuses = Counter(result.status for result in results if result.status != "converged")
        for status, number in statuses.items():
            marks.append(status_mark(status, f"{number} of {len(results)}" if number < len(results) else ""))
    if column == _COLUMNS["gap"]:
        if not text:
            text = "not measured"
        elif any(result.gap_kind == "sampled" for result in ran):
            marks.append(_SAMPLED)
    for number, note in enumerate(notes, 1):
        if any(result.note == note for result in results):
            marks.append(Mark(f"note {number}", f"Note: {note}."))
    return Cell(text, marks)


def _caption(experiment: Experiment, varied: list[str]) -> str:
    config, first = experiment.config, experiment.runs[0]
    if config.table.caption is not None:
        return config.table.caption
    values = first.recipe.model_dump()
    fixed = {key: values[key] for key in _CAPTION_PARAMETERS if key in values and key not in varied}
    if isinstance(fixed.get("x0"), float):
        fixed["x0"] = f"({shown(fixed['x0'])}, ..., {shown(fixed['x0'])})"
    elif len(fixed.get("x0") or ()) > 5:
        del fixed["x0"]
    tolerances = {"eps": config.stop.tolerance, "relative eps": config.stop.relative_tolerance}
    details = in_words({key: value for key, value in tolerances.items() if value is not None} | fixed)
    title = config.title or experiment.name
    return f"{title} ({details})" if details else title


def runs_csv(experiment: Experiment, results: list[Result]) -> str:
    keys = list(dict.fromkeys(key for run in experiment.runs for key in run.case))
    milestones = _milestones(experiment)
    headers = [f"problem_{key}" if key in _RUN_COLUMNS else key for key in keys] + _RUN_COLUMNS
    headers += [f"{what}_to_{error:g}" for error in milestones for what in ("iterations", "seconds")]
    is_repeated = experiment.config.repeats.count > 1
    headers += ["seconds_of_repeats", "cpu_seconds_of_repeats"] if is_repeated else []
    rows = []
    for run, result in zip(experiment.runs, results, strict=True):
        parameters_of_case = dict(run.recipe) | run.case
        case = [parameters_of_case.get(key) for key in keys]
        figures = [getattr(result, name) for name in _RESULT_COLUMNS]
        reached = [value for error in milestones for value in _milestone(error).values(result)]
        parameters = json.dumps(run.method.model_dump(exclude_none=True))
        timings = [" ".join(f"{pair[i]:.6g}" for pair in result.timings) for i in (0, 1)] if is_repeated else []
        rows.append([*case, run.method.name, run.label, run.seed, *figures, parameters, *reached, *timings])
    return csv_text(headers, rows)
