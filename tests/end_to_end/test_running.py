"""`sqdp run`: its outputs, user code, and that nothing finished is lost."""

import csv
import errno
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from conftest import ROOT, SQDP, read_runs
from sqdp_cli.core import files
from sqdp_cli.experiments import store
from sqdp_cli.reports.text import Table
from waiting import wait_for

SMALL = """\
problem: {name: maxquad, n: 3}
cases: {mu: [10, 100]}
methods: [qcsc, proximal-bundle]
table: {columns: [iterations, upper_bound]}
"""
USER_CODE = """\
import os, pathlib, time
import numpy as np
from sqdp_cli import ConvexProblem

def build(shift=0, trouble=None):
    def fun(x):
        if trouble == "nan" and x[0] != 1:
            return np.nan, x
        if trouble == "raise":
            raise KeyError("mine")
        if trouble == "die":
            os._exit(7)
        while trouble == "wait" and not pathlib.Path("go").exists():
            pathlib.Path("waiting").touch()
            time.sleep(0.02)
        return x @ x + np.abs(x - shift).sum(), 2 * x + np.sign(x - shift)
    return ConvexProblem(fun, np.ones(2), mu=2)
"""
WAITING = """\
problem: {name: python, factory: mine.py:build}
cases: [{shift: 1}, {shift: 2}, {shift: 3, trouble: wait}]
method: qcsc
table: {columns: [iterations, upper_bound]}
"""


@pytest.fixture(autouse=True)
def user_code(sqdp):
    Path("mine.py").write_text(USER_CODE)


def without_times(folder):
    return [{key: value for key, value in row.items() if "seconds" not in key} for row in read_runs(folder)]


def test_a_run_writes_what_the_contract_lists(run_config):
    result, runs = run_config(SMALL)
    assert result.exit_code == 0 and "PBM-1" in result.stdout and "[4/4]" in result.stderr
    assert {"table.csv", "table.md", "table.tex", "provenance.json", "convergence.png"} <= {
        p.name for p in Path("out").iterdir()
    }
    assert [(run["mu"], run["method"], run["status"], bool(run["lower_bound"])) for run in runs[:2]] == [
        ("10.0", "qcsc", "converged", True),
        ("10.0", "proximal-bundle", "converged", False),
    ]
    (log,), (solution,) = Path("out/logs").glob("qcsc-mu-10-*"), Path("out/solutions").glob("qcsc-mu-10-*")
    assert len(log.read_text().splitlines()) == 1 + int(runs[0]["iterations"])
    assert json.loads(solution.read_text())["value"] == float(runs[0]["upper_bound"])
    provenance = json.loads(Path("out/provenance.json").read_text())
    assert provenance["format_version"] == 1 and provenance["config"]["methods"][1]["growth"] == 2


def test_a_time_limit_ends_a_single_long_solve(run_config):
    _, (run,) = run_config(
        "problem: {name: linear-control, n: 30, T: 6}\nmethod: extensive-form\nstop: {time_limit: 0.3}"
    )
    assert (run["status"], run["lower_bound"]) == ("time_limit", "")


@pytest.mark.usefixtures("blank_pictures")
def test_repeats_are_cut_short_by_their_budget(run_config):
    assert run_config(SMALL + "repeats: 3")[1][0]["repeats"] == "3"
    assert run_config(SMALL + "repeats: {count: 3, budget: 1e-9}")[1][0]["repeats"] == "1"


def test_failures_are_named_and_the_other_runs_finish(run_config):
    result, runs = run_config(
        "problem: {name: python, factory: mine.py:build}\ncases: {trouble: [nan, raise, none]}\nmethod: qcsc"
    )
    assert result.exit_code == 1 and [run["status"] for run in runs] == ["failed", "failed", "converged"]
    assert "iteration 1: the oracle returned the value nan" in result.stderr
    assert 'mine.py, line 10, in fun: raise KeyError("mine")' in result.stderr


def test_errors_in_a_factory_show_the_users_line(run_config):
    Path("broken.py").write_text("def build():\n    return 1 / 0\n")
    result, _ = run_config("problem: {name: python, factory: broken.py:build}\nmethod: qcsc")
    assert result.exit_code == 2 and "broken.py, line 2, in build: return 1 / 0" in result.stderr


def test_an_infeasible_stage_is_written_to_the_results(run_config):
    Path("model.py").write_text(
        "from sqdp_cli import *\ndef build():\n    return MultistageModel([Stage(['x'], lower=1, A_ub=[[1]], b_ub=0)])"
    )
    result, _ = run_config("problem: {name: python, factory: model.py:build}\nmethod: sddp")
    (written,) = Path("out/failures").iterdir()
    assert result.exit_code == 1 and str(written) in result.stderr


def test_labels_stay_text(run_config):
    label = "=1+1 | a_b 5% $x^ ../../é μ"
    run_config(f"title: '{label}'\nproblem: badguy\nmethod: {{name: qcsc, label: '{label}'}}")
    with Path("out/table.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file))[1][0] == read_runs("out")[0]["label"] == "'" + label
    assert r"=1+1 \| a\_b 5% \$x^" in Path("out/table.md").read_text(encoding="utf-8")
    assert r"=1+1 \textbar{} a\_b 5\% \$x\textasciicircum{} ../../é $\mu$" in Path("out/table.tex").read_text(
        encoding="utf-8"
    )
    assert [path.name[:-15] for path in Path("out/logs").iterdir()] == ["1-1-a-b-5-x-e"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_alone_and_inside_a_document():
    odd = "[=a|b_c%d&e#f\\g{~^} é α 漢 ±"  # noqa: RUF001
    Path("table.tex").write_text(
        Table(odd, [("", odd), ("mu = 1", "x")], [[odd, "1"]] * 2).to_latex(), encoding="utf-8"
    )
    Path("paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    for name in ("table.tex", "paper.tex"):
        assert (
            subprocess.run(
                ["pdflatex", "-halt-on-error", name], capture_output=True, stdin=subprocess.DEVNULL
            ).returncode
            == 0
        )


@pytest.mark.usefixtures("blank_pictures")
def test_resume_reuses_exactly_what_is_unchanged(run_config, monkeypatch):
    Path("go").touch()
    first = run_config(WAITING)[1]
    reordered = WAITING.replace("{shift: 1}, {shift: 2}", "{shift: 2}, {shift: 1}, {shift: 4}")
    result, second = run_config(reordered, "--resume")
    assert "reusing 3" in result.stderr and second[1]["seconds"] == first[0]["seconds"]
    assert "reusing" not in run_config(WAITING, "--resume", "--set", "stop.tolerance=1e-3")[0].stderr
    run_config(WAITING)
    Path("mine.py").write_text(USER_CODE + "# changed")
    assert "reusing" not in run_config(WAITING, "--resume")[0].stderr
    monkeypatch.setattr(store, "code_hash", lambda: "other")
    assert "reusing" not in run_config(WAITING, "--resume")[0].stderr


@pytest.mark.usefixtures("blank_pictures")
def test_failures_are_not_reused(run_config):
    text = WAITING.replace("wait", "nan")
    run_config(text)
    result, _ = run_config(text, "--resume")
    assert "reusing 2" in result.stderr and result.exit_code == 1


@pytest.mark.parametrize(
    ("how", "jobs"), [(signal.SIGKILL, 1), (signal.SIGKILL, 2), (signal.SIGINT, 1), (signal.SIGTERM, 2)]
)
@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_table(sqdp, how, jobs):
    Path("config.yaml").write_text(WAITING)
    with subprocess.Popen([*SQDP, "run", "config.yaml", "--out", "out", "--jobs", str(jobs), "--quiet"]) as process:
        wait_for(lambda: Path("waiting").exists() and len(list(Path("out/.runs").glob("[a-z]*.json"))) == 2)
        second = sqdp("run", "config.yaml", "--out", "out")
        process.send_signal(how)
    assert second.exit_code == 2 and "another sqdp command" in second.stderr
    if how != signal.SIGKILL:
        assert process.returncode == 130
        assert [run["status"] for run in read_runs("out")] == ["converged", "converged", "interrupted"]
    Path("go").touch()
    assert "reusing 2" in sqdp("run", "config.yaml", "--out", "out", "--resume").stderr
    sqdp("run", "config.yaml", "--out", "whole")
    assert Path("out/table.csv").read_text() == Path("whole/table.csv").read_text()


@pytest.mark.usefixtures("blank_pictures")
def test_a_dead_worker_fails_only_its_own_run(run_config):
    result, runs = run_config(WAITING.replace("{shift: 1}", "{trouble: die}").replace("wait", "none"), "--jobs", 2)
    assert result.exit_code == 1 and [run["status"] for run in runs] == ["failed", "converged", "converged"]


def test_a_full_disk_leaves_earlier_results_whole(run_config, monkeypatch):
    run_config(SMALL)
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(files.os, "fsync", full)
    result, _ = run_config(SMALL)
    assert result.exit_code == 1 and "No space left" in result.stderr
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.slow
def test_results_are_the_same_however_they_ran(sqdp, request):
    from distributed import LocalCluster

    configs = sorted(ROOT.glob("configs/smoke/*.yaml"))
    assert sqdp("run", *configs, "--out", "here").exit_code == 0
    request.getfixturevalue("blank_pictures")
    assert sqdp("run", *configs, "--out", "jobs", "--jobs", 2).exit_code == 0
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert sqdp("run", *configs, "--out", "dask", "--scheduler", cluster.scheduler_address).exit_code == 0
    for config in configs:
        here, jobs, dask = (Path(place, config.stem) for place in ("here", "jobs", "dask"))
        assert without_times(here) == without_times(jobs) == without_times(dask)
        assert sorted(os.listdir(here / "logs")) == sorted(os.listdir(dask / "logs"))  # noqa: PTH208
