"""Containers and Windows, as far as files and mocks can stand for them."""

import errno
import io
import os
import sys
import time
from pathlib import Path

import pytest

from sqdp_cli.core import interrupts, machine

V1 = "4:memory:/other\n3:cpu,cpuacct:/pod/job\n2:cpuset:/\n0::/\n"


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        (None, {}, 64),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "20000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/pod/job\n", {"pod/job/cpu.max": "800000 100000\n", "pod/cpu.max": "150000 50000\n"}, 3),
        (V1, {"cpu/pod/job/cpu.cfs_quota_us": "-1\n", "cpu/pod/job/cpu.cfs_period_us": "100000\n"}, 64),
        (V1, {"cpu/pod/job/cpu.cfs_quota_us": "500000\n", "cpu/pod/job/cpu.cfs_period_us": "100000\n"}, 5),
        (V1, {"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ("nonsense", {"cpu.max": ""}, 64),
    ],
)
def test_the_cores_are_within_the_quota_of_every_group(groups, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    for name, text in (files | {"own": groups} if groups else files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.cores() == cores


@pytest.mark.parametrize(
    ("platform", "line"),
    [
        ("win32", r'sqdp --out C:\runs\a.json "my model.py:build" "R&D"'),
        ("linux", r"sqdp --out 'C:\runs\a.json' 'my model.py:build' 'R&D'"),
    ],
)
def test_a_command_is_quoted_for_the_shell(platform, line, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    assert machine.command_line(["sqdp", "--out", r"C:\runs\a.json", "my model.py:build", "R&D"]) == line


@pytest.mark.parametrize("number", [errno.EPIPE, errno.EINVAL])
def test_a_closed_pipe_stops_no_work(number, tmp_path, monkeypatch):
    class Closed(io.TextIOWrapper):
        def write(self, text):
            raise OSError(number, os.strerror(number))

    with Closed((tmp_path / "pipe").open("wb")) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        with interrupts.handled():
            print("lost")
        assert os.path.samestat(os.fstat(pipe.fileno()), Path(os.devnull).stat())


@pytest.mark.usefixtures("blank_pictures")
def test_a_run_between_two_ticks_of_the_cpu_clock_has_a_cpu_time(run_config, monkeypatch, request):
    machine._cpu_tick.cache_clear()
    request.addfinalizer(machine._cpu_tick.cache_clear)
    readings = iter([0.0, 0.0, 0.0])
    monkeypatch.setattr(time, "thread_time", lambda: next(readings, 1 / 64))
    assert machine.cpu_seconds(0.0, 0.01) == 0.01 and machine.cpu_seconds(0.5, 2.0) == 0.5
    _, (run,) = run_config("problem: {name: maxquad, n: 3}\nmethod: qcsc\nstop: {max_iterations: 2}\n")
    assert float(run["cpu_seconds"]) == float(run["seconds"]) > 0
