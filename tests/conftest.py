import csv
import os
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from sqdp_cli.cli import app

ROOT = Path(__file__).parents[1]
SQDP = [sys.executable, "-m", "sqdp_cli"]

# The tests start many processes. None should compile the package anew, or keep BLAS threads spinning.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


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
