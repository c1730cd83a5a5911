"""The order of repeated timings, and how often a problem is built."""

import statistics
from pathlib import Path

import pytest

from sqdp_cli.experiments import execution
from sqdp_cli.problems.nonsmooth import MaxQuad

pytestmark = pytest.mark.usefixtures("blank_pictures")

CONFIG = """\
problem: {name: maxquad, n: 2}
cases: {mu: [10, 100]}
methods: [{name: qcsc, label: A}, {name: proximal-qcsc, label: B}]
"""
WITH_STATE = """\
from sqdp_cli import ConvexProblem
shared = {}
def build(least=0):
    with open("builds", "a") as file:
        file.write("x")
    shared["least"], calls = least, []
    def fun(x):
        calls.append(x)
        assert len(calls) < 4
        return x @ x + shared["least"], 2 * x
    return ConvexProblem(fun, [1.0], mu=2)
"""


@pytest.fixture
def order(monkeypatch):
    labels, drive = [], execution._drive
    monkeypatch.setattr(execution, "_drive", lambda run, *more: labels.append(run.label) or drive(run, *more))
    return labels


def test_the_methods_of_a_case_take_turns(run_config, order):
    _, runs = run_config(CONFIG + "repeats: 3")
    assert "".join(order) == "ABAB" + "BAAB" * 2
    for run in runs:
        times = list(map(float, run["cpu_seconds_of_repeats"].split()))
        assert len(times) == 3 and statistics.median(times) == pytest.approx(float(run["cpu_seconds"]), rel=1e-5)


def test_resuming_makes_only_the_repeats_that_are_missing(run_config, order, monkeypatch):
    def interrupted(race):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(execution, "_race", interrupted)
        result, runs = run_config(CONFIG + "repeats: 2")
    assert result.exit_code == 130 and {(run["status"], run["repeats"]) for run in runs} == {("converged", "1")}
    for _ in range(2):
        assert {run["repeats"] for run in run_config(CONFIG + "repeats: 2", "--resume")[1]} == {"2"}
        assert "".join(order) == "ABAB" + "BABA"


@pytest.mark.slow
def test_worker_processes_repeat_too(run_config):
    assert {run["repeats"] for run in run_config(CONFIG + "repeats: 3", "--jobs", 2)[1]} == {"3"}


def test_a_case_is_built_once(run_config, monkeypatch):
    builds, build = [], MaxQuad.build
    monkeypatch.setattr("sqdp_cli.experiments.problems._has_room", lambda: True)
    monkeypatch.setattr(MaxQuad, "build", lambda recipe, folder: builds.append(recipe.mu) or build(recipe, folder))
    assert run_config(CONFIG)[0].exit_code == 0 and builds == [10, 100]


def test_user_code_is_built_again_only_where_its_state_may_have_changed(run_config):
    Path("model.py").write_text(WITH_STATE)
    config = "problem: {name: python, factory: 'model.py:build'}\n"
    assert run_config(config + "method: qcsc")[0].exit_code == 0 and Path("builds").read_text() == "x"
    _, runs = run_config(config + "cases: {least: [1, 2]}\nmethods: [qcsc, proximal-qcsc]")
    assert [float(run["upper_bound"]) for run in runs] == pytest.approx([1, 1, 2, 2])
