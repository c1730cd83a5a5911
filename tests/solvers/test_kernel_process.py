"""The kernel in a process: its cache, its threads, and what happens without it."""

import errno
import multiprocessing
import sys
import threading

import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from random_subproblems import random_subproblem
from sqdp_cli import MultistageModel, Stage, train
from sqdp_cli.solvers.kernel import compiling, host
from sqdp_cli.solvers.programs.parametric import Parametric
from waiting import wait_for


def solve_all(number):
    return number + 1


@pytest.fixture
def compiles(tmp_path, monkeypatch, capsys):
    """Call a small entry point as a new process would, and return whether it had to be compiled."""
    monkeypatch.setattr(compiling, "_cache_folder", lambda: tmp_path)

    def call():
        with compiling.LOCKS:
            assert compiling.entry_point(solve_all)(1) == 2
        return "Compiling" in capsys.readouterr().err

    return call


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_made_anew(compiles, tmp_path, suffix):
    assert compiles() and not compiles()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    whole = file.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + b"\xff" * 8 + whole[middle + 8 :]):
        file.write_bytes(damaged)
        assert compiles() and not compiles()


def test_a_full_cache_fails_no_run(compiles, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert compiles() and compiles()
    assert compiles() and not compiles()


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_the_libraries_take_over_from_a_kernel_that_cannot_load(solver, monkeypatch, request):
    monkeypatch.setitem(sys.modules, "sqdp_cli.solvers.kernel.batch", None)
    host.load.cache_clear()
    request.addfinalizer(host.load.cache_clear)
    stage = Stage(["x"], state="x", cost={"x": 1}, A_eq={"x": 1}, outcomes=[{"b_eq": 1}, {"b_eq": 3}])
    with pytest.warns(UserWarning, match="stage solver cannot be loaded .ModuleNotFoundError") as caught:
        assert train(MultistageModel([stage] * 2, {"x": 0}), solver=solver).lower_bound == pytest.approx(4)
    assert len(caught) == 1


def solve_in_two_threads():
    program, affine_cuts, batch = random_subproblem(0, "linear", instances=700)
    kernel = host.Kernel(Parametric(0, [program], [batch], [list(range(700))], np.zeros(700)), None, affine_cuts, 2)
    assert kernel.solve(np.zeros((1, 0)), None, None)[1] == 0


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_starts_its_own_threads():
    solve_in_two_threads()
    child = multiprocessing.get_context("fork").Process(target=solve_in_two_threads, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_helping_threads_end_with_the_thread_that_they_helped():
    before, helpers = set(threading.enumerate()), []

    def call():
        solve_in_two_threads()
        helpers.extend(thread for thread in set(threading.enumerate()) - before if thread.name == "sqdp")

    caller = threading.Thread(target=call)
    caller.start()
    caller.join()
    (helper,) = helpers
    wait_for(lambda: not helper.is_alive())
