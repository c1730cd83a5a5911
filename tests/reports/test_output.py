"""What a person reads: the summary of `solve`, tables, progress and plots."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from sqdp_cli.experiments.config import Config
from sqdp_cli.experiments.plan import plan
from sqdp_cli.reports.convergence import draw_convergence
from sqdp_cli.reports.style import line_styles
from sqdp_cli.reports.summary import summary
from sqdp_cli.reports.tables import build_table, grouped
from sqdp_cli.reports.text import Table, latex
from sqdp_cli.runs import display
from sqdp_cli.runs.result import Record, Result


def finished(**fields):
    return Result("converged", iterations=3, seconds=1.0, **fields)


def exact(unit=1.0, **fields):
    gap = {"gap": unit, "gap_limit": unit, "gap_kind": "exact", "policy_bound": "exact"}
    return finished(lower_bound=100 * unit, upper_bound=101 * unit, **gap, **fields)


def sampled_value(**fields):
    estimate = {"estimated_cost": 198.0, "estimated_cost_half_width": 1.5, "gap": 2.0, "gap_kind": "sampled"}
    return finished(sign=-1.0, upper_bound=200.0, confidence=0.9, **estimate, **fields)


def history(lower=(None,) * 3, upper=(None,) * 3, gaps=(None,) * 3):
    return [Record(i + 1, 0.0, None, lower[i], upper[i], None, None, gaps[i]) for i in range(3)]


@pytest.fixture(scope="module")
def experiment():
    config = Config(problem={"name": "simplex-qp", "T": 2, "n": 2, "M": 2}, methods=["sddp", "sqdp"])
    return plan("small", config, Path())


@pytest.mark.parametrize(
    ("result", "ending"),
    [
        (exact(), "Lower bound: 100\nPolicy cost: 101 (exact)\nGap: 1 or 1% (exact)"),
        (exact(1e-30), "Lower bound: 1e-28\nPolicy cost: 1.01e-28 (exact)\nGap: 1e-30 or 1% (exact)"),
        (exact(sign=-1.0), "Upper bound: 101\nPolicy value: 100 (exact)\nGap: 1 or 0.99% (exact)"),
        (
            sampled_value(gap_limit=3.0),
            "Upper bound: 200\nPolicy value: 198 ± 1.5 (sampled, 90% confidence)\n"
            "Gap: 2 or 1% (sampled), at most 3 or 1.5% with 90% confidence",
        ),
        (sampled_value(), "Gap: 2 or 1% (sampled, with no confidence limit)"),
        (finished(true_cost=7.5, optimum=7.0), "Gap: 0.5 (exact, from the known optimum)"),
        (finished(lower_bound=5.0, note="too large"), "Lower bound: 5\nGap: not measured\nNote: too large"),
        (finished(lower_bound=5.0, upper_bound=6.0, policy_bound="statistical"), "not a bound)\nGap: not measured"),
        (finished(lower_bound=5.0, upper_bound=5 + 1e-15, oracle_calls=4), "Best value: 5\nGap: 0 (exact)"),
    ],
)
def test_the_summary_ends_with_bound_cost_and_gap(result, ending):
    assert summary(result).endswith(ending)


@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_decisions_have_no_noise_and_nothing_is_left_out_unsaid(unit):
    decision = {"a": 3 * unit, "b": 5.6e-28 * unit, "c": [unit] * 25}
    flat = [{"stage": 2, "smallest": 0.0, "largest": 0.0}]
    text = summary(exact(solution={"first_stage": [decision] * 5, "curvature": flat}))
    assert f"  a = {3 * unit:g}\n  b = 0\n" in text and "Curvature" not in text
    assert "2 more outcomes" in text and "and 5 more in solutions/" in " ".join(text.split())
    assert max(map(len, text.splitlines())) <= 80


def test_a_limit_is_one_footnote(run_config):
    config = "problem: maxquad\ncases: {mu: [10, 100]}\nmethods: [qcsc, proximal-bundle]\nstop: {max_iterations: 2}"
    result, runs = run_config(config, "--quiet")
    assert result.exit_code == 0 and result.stderr == "" and {run["status"] for run in runs} == {"iteration_limit"}
    for text in (result.stdout, Path("out/table.md").read_text(), Path("out/table.tex").read_text()):
        assert text.count("iteration limit") == 1 and len(re.findall(r"\d \(a\)", text)) == 8
    assert Path("out/table.csv").read_text().count("(iteration limit)") == 8


def test_a_table_says_which_gaps_are_sampled(experiment):
    table = build_table(experiment, [sampled_value(gap_limit=3.0), finished(sign=-1.0, upper_bound=200.0)])
    sampled, unmeasured = csv.DictReader(table.to_csv().splitlines())
    assert (sampled["Gap"], sampled["Gap limit"], unmeasured["Gap"]) == ("2 (sampled)", "3", "not measured")
    assert "90% confidence" in table.to_markdown() and "cost" not in table.to_markdown().lower()


def test_a_wide_table_fits_the_terminal_and_loses_no_cell():
    headers = [("", "Method"), *((f"n = {n}", name) for n in range(9) for name in ("Time(s)", "Oracle calls"))]
    rows = [["a long label " * 9, *(f"{row}.{column:05}" for column in range(18))] for row in range(3)]
    text = Table("caption " * 20, headers, rows, notes=["note " * 30]).to_terminal()
    assert max(map(len, text.splitlines())) <= 80
    assert sorted(re.findall(r"\d\.\d+", text)) == [cell for row in rows for cell in row[1:]]


def test_latex_has_comparisons():
    assert latex("a ≤ b <= c ≥ d < e") == r"a $\leq$ b $\leq$ c $\geq$ d \textless{} e"


def test_progress_shows_bound_and_gap_in_80_columns(monkeypatch, capsys):
    monkeypatch.setattr(display, "_LINE_SECONDS", 0.0)
    display.Display(1, quiet=False).update("a long name " * 20, Record(7, 1.0, None, None, 200.0, 150.0, None, 2.0))
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("iteration 7, bound 200, gap 2") and len(line) <= 80


def plotted(experiment, results):
    axes = Figure().add_subplot()
    (case,) = grouped(experiment, results).values()
    draw_convergence(axes, case, line_styles(dict.fromkeys(case, "#000000")))
    assert axes.get_yscale() == ("linear" if axes.get_ylabel().startswith("bound and") else "log")
    return axes.get_ylabel(), axes.lines[0].get_ydata()


@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_the_plot_shows_the_error_else_a_closed_gap_else_the_bound(experiment, unit):
    bounds, gaps = unit * np.array([20.0, 12.0, 11.0]), [None, 5 * unit, 3 * unit]

    def run(**fields):
        return finished(sign=-1.0, upper_bound=bounds[-1], history=history(upper=bounds, gaps=gaps), **fields)

    label, heights = plotted(experiment, [run(optimum=10 * unit), run()])
    assert label == "|bound - optimum|" and heights / unit == pytest.approx([10, 2, 1])
    label, heights = plotted(experiment, [run(gap_kind="exact")] * 2)
    assert label == "gap" and heights / unit == pytest.approx([5, 3])
    better = finished(sign=-1.0, history=history(upper=bounds - 2 * unit))
    label, heights = plotted(experiment, [run(policy_bound="statistical"), better])
    assert label == "bound and policy's value" and heights == pytest.approx(bounds, abs=0)


def test_variants_of_a_method_look_different():
    styles = line_styles({f"variant {i}": "#009E73" for i in range(10)}).values()
    assert len({style["marker"] for style in styles}) == 10


def test_variables_do_not_repeat_the_columns_of_trajectories(sqdp):
    Path("odd.py").write_text(
        "from sqdp_cli import *\n"
        "def build():\n"
        "    names = ['path', 'variable_path', 'stage', 'outcome', 'stage_cost']\n"
        "    return MultistageModel([Stage(names, cost=1, lower=[2, 3, 4, 5, 6])])\n"
    )
    assert sqdp("solve", "odd.py:build", "--out", "out").exit_code == 0
    assert sqdp("simulate", "odd.py:build", "out/policy.json", "--samples", 2, "--out", "out").exit_code == 0
    first, _ = csv.DictReader(Path("out/trajectories.csv").read_text().splitlines())
    expected = {"path": 1, "stage": 1, "stage_cost": 20, "variable_variable_path": 2, "variable_path": 3}
    expected |= {"variable_stage": 4, "variable_outcome": 5, "variable_stage_cost": 6}
    assert {name: float(first[name]) for name in expected} == pytest.approx(expected)


@pytest.mark.usefixtures("blank_pictures")
def test_a_column_that_is_asked_for_is_filled_or_explained(run_config):
    Path("model.py").write_text(
        "from sqdp_cli import *\n"
        "def build():\n"
        "    return MultistageModel([Stage(['x'], cost=1, outcomes=[{'lower': 1}, {'lower': 3}])] * 2)\n"
    )
    config = "problem: {name: python, factory: 'model.py:build'}\nmethod: sqdp\n"
    result, (run,) = run_config(config + "table: {rows: cases, columns: [mean_cost, tail_cost, oracle_calls]}")
    assert [float(run["mean_cost"]), float(run["tail_cost"])] == pytest.approx([4, 6], abs=0.15)
    assert "oracle_calls is empty, for it needs a deterministic problem" in " ".join(result.stdout.split())
