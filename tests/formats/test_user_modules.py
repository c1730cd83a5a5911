"""A run uses the modules that are on disk beside its config, here and on a Dask cluster."""

import os
import threading
from pathlib import Path

import pytest
from distributed import LocalCluster

from conftest import read_runs
from sqdp_cli.core import clusters

# The least value is helper.LEAST + late.LEAST.
MODEL = """\
import os
import numpy as np
import helper
from sqdp_cli import ConvexProblem

def build(crash=False):
    def oracle(x):
        from parts import late
        if crash:
            os._exit(7)
        return x @ x + helper.LEAST + late.LEAST, 2 * x
    return ConvexProblem(oracle, np.ones(1), mu=2)
"""
CONFIG = "problem: {name: python, factory: model.py:build}\nmethod: qcsc\n"

pytestmark = pytest.mark.usefixtures("blank_pictures")


def write(name, early, late):
    Path(name, "parts").mkdir(parents=True, exist_ok=True)
    for file, least in (("helper.py", early), ("parts/late.py", late)):
        Path(name, file).write_text(f"LEAST = {least}\n")
        os.utime(Path(name, file), (0, 0))  # cached bytecode would look current
    Path(name, "model.py").write_text(MODEL)
    Path(name, f"{name}.yaml").write_text(CONFIG)


def least(name):
    return round(float(read_runs(f"results/{name}")[-1]["upper_bound"]), 4)


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


def check_two_folders_and_an_edit(sqdp, *options):
    write("a", 1, 10)
    write("b", 2, 20)
    sqdp("run", "a/a.yaml", "b/b.yaml", *options)
    assert (least("a"), least("b")) == (11, 22)
    write("a", 1, 30)
    assert "reusing 1" in sqdp("run", "a/a.yaml", "b/b.yaml", "--resume", *options).stderr
    assert (least("a"), least("b")) == (31, 22)


def test_each_folder_has_its_own_current_modules(sqdp, monkeypatch):
    write(".", 5, 50)
    monkeypatch.syspath_prepend(Path.cwd())
    check_two_folders_and_an_edit(sqdp)


def test_a_method_from_another_folder_leaves_the_problem_its_modules(sqdp):
    write("a", 1, 10)
    write("b", 2, 20)
    Path("b/method.py").write_text("from parts import late\ndef go(task):\n    task.oracle([late.LEAST])\n    yield\n")
    sqdp("run", "a/a.yaml", "--set", "method={name: python, factory: ../b/method.py:go}")
    assert least("a") == 20**2 + 11


@pytest.mark.slow
def test_threaded_workers_import_afresh_and_survive_a_crash(sqdp):
    with local_cluster(1) as cluster:
        options = ["--scheduler", cluster.scheduler_address]
        check_two_folders_and_an_edit(sqdp, *options)
        result = sqdp("run", "b/b.yaml", "--set", "cases.crash=[true, false]", *options)
    assert [run["status"] for run in read_runs("results/b")] == ["failed", "converged"]
    assert "exit code 7" in result.stderr


@pytest.mark.filterwarnings("ignore")
def test_no_worker_and_a_lost_scheduler_are_named(sqdp, monkeypatch):
    write("a", 1, 10)
    with local_cluster(0) as cluster:
        closing = threading.Thread(target=cluster.close)

        def say_and_close(*words, **options):
            print(*words, **options)
            closing.start()

        monkeypatch.setattr(clusters, "print", say_and_close, raising=False)
        result = sqdp("run", "a/a.yaml", "--scheduler", cluster.scheduler_address)
        closing.join()
    assert result.exit_code == 1 and "has no worker" in result.stderr and "lost the scheduler" in result.stderr
