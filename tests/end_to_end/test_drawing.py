"""`sqdp solve` has its plot drawn by a second process, and draws it itself if that fails."""

import json
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from multiprocessing import Pipe
from pathlib import Path

import pytest

from sof_files import market
from sqdp_cli.commands import drawing

SCRIPT = """
import sys
from sqdp_cli.cli import app
try:
    app(["solve", "m.sof.json", "--threads", "2", "--out", "out"])
finally:
    print("loaded:", *(name for name in ("matplotlib", "pandas", "scipy.optimize") if name in sys.modules))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the process forked")
def test_the_command_does_not_load_matplotlib_itself(tmp_path):
    (tmp_path / "m.sof.json").write_text(json.dumps(market()))
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.splitlines()[-1] == "loaded:"
    assert (tmp_path / "out" / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_it_draws_the_plot_if_the_second_process_has_gone(sqdp, monkeypatch, blank_pictures):
    ours, theirs = Pipe()
    theirs.close()
    monkeypatch.setattr("sqdp_cli.commands.solve.prepared", lambda _: nullcontext(partial(drawing._draw_there, ours)))
    Path("m.sof.json").write_text(json.dumps(market()))
    assert sqdp("solve", "m.sof.json", "--out", "out").exit_code == 0 and Path("out/convergence.png").exists()
