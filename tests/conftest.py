import csv
import gc
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from typer.testing import CliRunner

from sqdp_cli.cli import app

ROOT = Path(__file__).parents[1]
SQDP = [sys.executable, "-m", "sqdp_cli"]
LOAD_KERNEL = "from sqdp_cli.solvers.kernel import host; host.load()"

# The tests start many processes. None should compile the package anew, or keep BLAS threads spinning.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# These need no kernel, so they keep one core busy while the other compiles it.
WITHOUT_KERNEL = ("test_deterministic.py", "test_curvature.py", "test_solvers.py", "test_user_modules.py")


def pytest_sessionstart(session):
    gc.set_threshold(20_000)  # or a sixth of the time goes to the garbage collector
    if session.config.pluginmanager.has_plugin("dsession"):  # xdist's main process has nothing else to do
        threading.Thread(target=subprocess.run, args=([sys.executable, "-c", LOAD_KERNEL],), daemon=True).start()


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the slow tests, and every seed of a property test")


def is_quick(item):
    """The quick run takes every third seed of a property test, and none of the tests that are marked as slow."""
    seed = item.callspec.params.get("seed") if hasattr(item, "callspec") else None
    return item.get_closest_marker("slow") is None and not (isinstance(seed, int) and seed % 3)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
        items[:] = filter(is_quick, items)
    items.sort(key=lambda item: item.path.name not in WITHOUT_KERNEL)
    gc.freeze()  # the modules that have been imported stay for good


@pytest.fixture
def blank_pictures(monkeypatch):
    """Rendering takes longer than a small run. Tests that are about something else save empty files instead."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)


def read_runs(folder):
    with (Path(folder) / "runs.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def sqdp(tmp_path, monkeypatch):
    """The command line, in an empty folder. An exception that a user would see as a traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def run_config(sqdp):
    """Run a config's text. Returns the command's result, and the rows of runs.csv if it was written."""

    def run(text, *arguments):
        Path("config.yaml").write_text(text, encoding="utf-8")
        result = sqdp("run", "config.yaml", "--out", "out", *arguments)
        return result, read_runs("out") if Path("out/runs.csv").exists() else None

    return run


@pytest.fixture
def published_model():
    """Other people's models are not part of this repository. SQDP_MODELS names a folder that has them."""

    def find(name):
        path = Path(os.environ.get("SQDP_MODELS", ROOT.parent / "shared" / "models")) / name
        return path if path.exists() else pytest.skip(f"{name} is not available")

    return find


@pytest.fixture
def published_smps():
    """Likewise for SMPS problems, whose folder SQDP_SMPS names. By default it is smps, beside that of the models."""

    def find(name):
        models = Path(os.environ.get("SQDP_MODELS", ROOT.parent / "shared" / "models"))
        path = Path(os.environ.get("SQDP_SMPS", models.parent / "smps")) / name
        return path if path.exists() else pytest.skip(f"{name} is not available")

    return find
