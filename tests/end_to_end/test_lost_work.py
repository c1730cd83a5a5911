"""Signals, checkpoints, and files that are in a command's way."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from conftest import ROOT, SQDP
from sqdp_cli.core import interrupts
from sqdp_cli.policies import policy_file
from waiting import wait_for

MODEL = f"{ROOT / 'examples' / 'reservoir.py'}:build"
SOLVE = ["solve", MODEL, "--out", "out", "--rule", "iterations"]
ENDLESS = [*SQDP, *SOLVE, "--time-limit", "200"]
SMALL = "problem: {name: maxquad, n: 3}\nmethod: qcsc\n"

pytestmark = pytest.mark.usefixtures("blank_pictures")


def iterations(path="out/policy.json"):
    return json.loads(Path(path).read_text())["iterations"]


def backups(folder="out"):
    return sorted(path.name for path in Path(folder).glob("*.backup-*"))


def test_a_closed_terminal_saves_the_policy(sqdp):
    ours, theirs = os.openpty()
    with subprocess.Popen(ENDLESS, stdout=theirs, stderr=theirs) as process:
        wait_for(lambda: any(log.stat().st_size > 500 for log in Path().glob("out/logs/*")))
        os.close(theirs)
        os.close(ours)
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 130 and iterations() > 0 and Path("out/runs.csv").exists()


def test_the_printed_command_goes_on_after_a_kill(sqdp):
    with subprocess.Popen([*ENDLESS, "--checkpoint", "0.05", "--quiet"], stderr=subprocess.PIPE, text=True) as process:
        wait_for(Path("out/policy.json").exists)
        process.kill()
        arguments = process.stderr.read().partition("To go on from it: sqdp")[2].split()
    before = iterations()
    assert sqdp(*arguments, "--rule", "iterations", "--max-iterations", 2).exit_code == 0
    assert iterations() == before + 2


@pytest.mark.parametrize("checkpoint", [0, 60])
def test_signals_during_the_saving_lose_nothing(sqdp, monkeypatch, checkpoint):
    dumps = policy_file.dumps

    def disturbed(policy):
        signal.raise_signal(signal.SIGTERM)
        return dumps(policy)

    monkeypatch.setattr(policy_file, "dumps", disturbed)
    assert sqdp(*SOLVE, "--max-iterations", 3, "--checkpoint", checkpoint).exit_code == 130
    assert iterations() == (3 if checkpoint else 1)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_nohup_is_respected():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with interrupts.handled():
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGHUP, before)


def test_each_solve_moves_the_earlier_policy_aside_once(sqdp):
    for count in (4, 3, 2):
        result = sqdp(*SOLVE, "--max-iterations", count, "--checkpoint", 0)
    assert backups() == ["policy.backup-1.json", "policy.backup-2.json"] and "policy.backup-2.json" in result.stderr
    assert [iterations(f"out/{name}") for name in [*backups(), "policy.json"]] == [4, 3, 2]


def test_only_the_users_files_are_moved_aside(run_config):
    Path("out").mkdir()
    Path("out/table.tex").write_text("mine")
    Path("out/figure.png").write_text("not in the way")
    assert "table.backup-1.tex" in run_config(SMALL)[0].stderr
    assert run_config(SMALL, "--quiet")[0].stderr == ""
    edited = Path("out/table.tex").read_text() + "% edited"
    Path("out/table.tex").write_text(edited)
    run_config(SMALL)
    assert [Path("out", name).read_text() for name in backups()] == ["mine", edited]
    assert Path("out/figure.png").read_text() == "not in the way"
    assert "figure.backup-1.png" in run_config(SMALL + "figure: time")[0].stderr


def test_results_with_no_record_are_kept_out_of_sight(sqdp, run_config):
    stored = ROOT / "tests" / "stored" / "v1" / "results"
    shutil.copytree(stored / "maxquad", "out")
    result, _ = run_config(SMALL)
    assert backups() == [] and str(Path("out/.runs/earlier")) in result.stderr
    assert Path("out/.runs/earlier/table.backup-1.md").read_bytes() == (stored / "maxquad/table.md").read_bytes()


def test_report_and_init_keep_the_users_files(sqdp):
    Path("README.md").write_text("mine")
    assert sqdp("report", ".").exit_code == 2 and [path.name for path in Path().iterdir()] == ["README.md"]
    shutil.copytree(ROOT / "tests/stored/v1/results/maxquad", "maxquad")
    Path("sqdp.schema.json").write_text("mine")
    for command in (["report", "."], ["report", "."], ["init", "a.yaml"], ["init", "b.yaml"]):
        assert sqdp(*command).exit_code == 0
    assert backups(".") == ["README.backup-1.md", "sqdp.schema.backup-1.json"]
    assert all(Path(name).read_text() == "mine" for name in backups("."))


def test_report_keeps_a_users_picture(sqdp):
    shutil.copytree(ROOT / "tests/stored/v1/results", "results", ignore=shutil.ignore_patterns("README.md"))
    Path("results/performance_profile.png").write_text("mine")
    assert sqdp("report").exit_code == 0
    assert Path("results/performance_profile.backup-1.png").read_text() == "mine"
