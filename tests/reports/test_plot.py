"""`sqdp plot`, on fresh results and on those of each release."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from conftest import ROOT
from sqdp_cli.commands.run import load_experiments, run
from sqdp_cli.reports.plots.errors import errors_of, over_seeds
from sqdp_cli.reports.plots.matching import by_case
from sqdp_cli.reports.plots.traces import read_traces
from sqdp_cli.reports.style import panels, set_title

STORED = ROOT / "tests" / "stored"
MAXQUAD_100 = -0.09967429
CONFIGS = {
    "ours": "problem: maxquad\ncases: {mu: [100, 1000]}\nmethods: [qcsc, proximal-bundle]\nstop: {tolerance: 1e-3}",
    "seeds": "problem: {name: randmaxquad, n: 3}\ncases: {seed: {count: 3}}\nmethod: qcsc\nstop: {tolerance: 1e-3}",
    "other": "problem: {name: maxquad, mu: 100, n: 4}\nmethod: proximal-qcsc",
}


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fresh")
    for name, text in CONFIGS.items():
        (folder / f"{name}.yaml").write_text(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sqdp_cli.reports.figures.draw_figures", lambda *arguments: None)
        experiments = load_experiments([str(folder / f"{name}.yaml") for name in CONFIGS], [], None)
        assert run(experiments, folder, 1, None, False, True) == 0
    return folder


@pytest.fixture
def drawn(monkeypatch):
    """The figures that would have been saved."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *arguments, **options: figures.append(figure))
    return figures


def lines_of(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


@pytest.mark.parametrize("missing", [("logs", ".runs"), ("curves.csv",)])
def test_a_line_is_the_runs_error_from_the_curves_or_the_logs(sqdp, fresh, drawn, missing):
    shutil.copytree(fresh / "ours", "ours", ignore=shutil.ignore_patterns(*missing))
    result = sqdp("plot", "ours", "--x", "oracle_calls")
    assert (result.exit_code, result.stderr, result.stdout.strip()) == (0, "", "plots/error_by_oracle_calls.png")
    (log,) = (fresh / "ours" / "logs").glob("qcsc-mu-100-*")
    best = pd.read_csv(log).set_index("oracle_calls").upper_bound
    calls, errors = lines_of(drawn[0].axes[0])["QCSC"].T
    assert len(calls) > 8 and calls[-1] == best.index[-1]
    assert errors == pytest.approx(best[calls].to_numpy() - MAXQUAD_100, abs=1e-6)


def test_folders_stand_side_by_side_and_one_without_curves_says_so(sqdp, fresh, drawn):
    result = sqdp("plot", fresh / "ours", STORED / "v1" / "results" / "maxquad")
    assert "lacks curves.csv" in result.stderr
    panel = {axes.get_title().split()[-1]: lines_of(axes) for axes in drawn[0].axes}
    assert list(panel) == ["100", "1000", "1", "10"] and len(panel["100"]["QCSC [ours]"]) > 8
    ((iterations, error),) = panel["100"]["QCSC [maxquad]"]
    assert iterations == 15 and 0 < error < 1e-4


def test_a_band_holds_the_quartiles_of_the_seeds(sqdp, fresh, drawn):
    seeds = [(np.array([1.0, last]), np.array([10.0 * last, last])) for last in (2, 3, 4)]
    efforts, (low, median, high) = over_seeds(seeds)
    assert [efforts.tolist(), median.tolist(), low[0], high[-1]] == [[1, 2, 3, 4], [30, 30, 3, 3], 25, 3.5]
    assert sqdp("plot", fresh / "seeds").exit_code == 0
    (axes,) = drawn[0].axes
    assert "3 seeds" in drawn[0].get_suptitle() and len(axes.collections) == 1


def test_a_profile_counts_the_instances_within_each_factor(sqdp, drawn):
    folders = [STORED / "v3" / "results" / name for name in ("maxquad", "badguy")]
    assert sqdp("plot", *folders, "--profile").exit_code == 0
    lines = lines_of(drawn[0].axes[0])
    assert lines["QCSC"][:2] == pytest.approx(np.array([[1, 0.75], [174 / 78, 1]]))
    assert lines["LVL"][:2] == pytest.approx(np.array([[1, 0.25], [67 / 43, 0.5]]))


@pytest.mark.parametrize("release", ["v1", "v2", "v3"])
def test_every_released_folder_has_errors_to_draw(release):
    for folder in (STORED / release / "results").glob("*/"):
        case = next(iter(by_case(read_traces(folder)).values()))
        assert all(np.isfinite(errors).all() for errors in errors_of(case)[1].values()), folder


@pytest.mark.parametrize(("ending", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_formats(sqdp, fresh, ending, start):
    assert sqdp("plot", fresh / "other", "--profile", "--format", ending, "--out", "figures").exit_code == 0
    assert Path(f"figures/profile_by_iterations.{ending}").read_bytes().startswith(start)


def test_what_cannot_be_drawn_is_refused(sqdp, fresh):
    for arguments, message in [
        (["nowhere"], "no such folder"),
        ([fresh], "name the folders in it"),
        ([fresh / "ours", fresh / "seeds"], "another problem, randmaxquad"),
        ([fresh / "ours", fresh / "other"], "it has n = 4"),
        ([fresh / "ours", fresh / "other", "--profile"], "was run on another problem"),
        ([STORED / "v3" / "results" / "multistage", "--x", "oracle_calls"], "no oracle calls"),
        ([fresh / "ours", "--format", "jpg"], "Valid: png, pdf, svg"),
        ([fresh / "ours", "--out", fresh / "ours.yaml"], "is a file"),
    ]:
        result = sqdp("plot", *arguments)
        assert result.exit_code == 2 and message in result.stderr and not Path("plots").exists(), message


@pytest.mark.parametrize("name", ["runs.csv", "curves.csv", "provenance.json"])
@pytest.mark.parametrize("share", [0, 0.3, 0.8])
def test_a_file_that_is_cut_short_is_named(sqdp, fresh, name, share):
    path = Path(shutil.copytree(fresh / "ours", "ours"), name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    result = sqdp("plot", "ours")
    assert result.exit_code == 2 and "damaged" in result.stderr and name in result.stderr


def test_a_title_over_a_narrow_panel_stays_in_the_figure(tmp_path):
    with panels(tmp_path / "figure.png", 3, "title") as axes:
        for each in axes:
            each.set_yticks([0], ["3.0004962029034994000000000"])
            set_title(each, "T = 4, n = 100, M = 5, lambda0 = 1e6")
    assert axes[-1].title.get_window_extent().x1 <= axes[-1].figure.bbox.x1
